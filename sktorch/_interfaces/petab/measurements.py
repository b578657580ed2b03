"""The measurement table as a function: from estimated parameters to observables and their noise."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, import_extra
from sktorch._interfaces.petab.formulas import Formula
from sktorch._interfaces.petab.priors import SCALES
from sktorch._interfaces.petab.sbml import changing
from sktorch._interfaces.petab.simulator import Simulator, Solver, SolverError
from sktorch._types import Array


def _present(value: Any) -> bool:
    return value != "" if isinstance(value, str) else value is not None and value == value


def _number_or_name(cell: Any) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return str(cell).strip()


class _Group:
    """The rows of one observable. Each placeholder has, by row, a place in a vector of numbers."""

    def __init__(self, name: str, row: Any, table: Any, numbers: dict[float | str, int]) -> None:
        petab = import_extra("petab.v1.math", "petab")
        self.name, self.rows = name, np.flatnonzero(table["observableId"] == name)
        observable = petab.sympify_petab(row["observableFormula"])
        noise = petab.sympify_petab(row["noiseFormula"])
        own = {symbol: observable for symbol in noise.free_symbols if str(symbol) == name}
        self.observable, self.noise = Formula(observable), Formula(noise.subs(own))
        # The same noise with the observable as one symbol, where the formula allows.
        symbol = petab.sympify_petab(name)
        self.relative_noise = Formula(
            noise if observable.is_number else noise.subs(observable, symbol)
        )
        self.observe, self.level = self.observable.compiled(), self.noise.compiled()
        scale, family = row.get("observableTransformation"), row.get("noiseDistribution")
        self.scale = scale if _present(scale) else "lin"
        self.family = family if _present(family) else "normal"
        if self.scale not in SCALES or self.family not in ("normal", "laplace"):
            raise ArgumentError(f"{name}: {self.scale} {self.family} noise is not supported.")
        self.places: dict[str, Array] = {}
        for kind in ("observable", "noise"):
            column = table.get(f"{kind}Parameters")
            cells = [] if column is None else column.iloc[self.rows]
            lists = [str(cell).split(";") if _present(cell) else [] for cell in cells]
            for k, entries in enumerate(zip(*lists, strict=False), start=1):
                places = [numbers.setdefault(_number_or_name(e), len(numbers)) for e in entries]
                self.places[f"{kind}Parameter{k}_{name}"] = np.array(places)


class Measurements:
    def __init__(self, problem: Any, solver: Solver) -> None:
        table, parameters = problem.measurement_df.reset_index(drop=True), problem.parameter_df
        estimated = parameters[parameters["estimate"].astype(float) == 1]
        self.estimated = list(estimated.index)
        self._unscale = [SCALES[scale][1] for scale in estimated["parameterScale"]]
        fixed = parameters.drop(self.estimated)
        self._fixed = dict(fixed["nominalValue"].astype(float)) if len(fixed) else {}
        self._numbers: dict[float | str, int] = {}
        observed = problem.observable_df.loc[table["observableId"].unique()]
        self.groups = [_Group(name, row, table, self._numbers) for name, row in observed.iterrows()]
        self.times, self.data = table["time"].to_numpy(float), table["measurement"].to_numpy(float)
        self._conditions = {
            name: {k: _number_or_name(v) for k, v in row.items() if _present(v)}
            for name, row in problem.condition_df.drop(
                columns="conditionName", errors="ignore"
            ).iterrows()
        }
        self._experiments: dict[tuple[str, str], list[int]] = {}
        for k, row in table.iterrows():
            before = row.get("preequilibrationConditionId")
            key = before if _present(before) else "", row["simulationConditionId"]
            self._experiments.setdefault(key, []).append(k)
        model = problem.model.sbml_model
        lists = model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()
        entities = [*model.getListOfReactions(), *(entity for one in lists for entity in one)]
        self._in_model = {entity.getId() for entity in entities}
        used = {name for g in self.groups for f in (g.observable, g.noise) for name in f.names}
        cells = [*self._numbers, *(c for row in self._conditions.values() for c in row.values())]
        overridden = {name for condition in self._conditions.values() for name in condition}
        varying = overridden | changing(model)
        varying |= {a.getSymbol() for a in model.getListOfInitialAssignments()} - set(
            parameters.index
        )
        own = {p.getId(): p.getValue() for p in model.getListOfParameters()}
        self._own = {k: own[k] for k in own.keys() & {*used, *cells} - varying}
        #: The names whose values the parameter table alone settles.
        self.constants = {*self.estimated, *self._fixed, *self._own} - varying
        used |= {cell for cell in self._numbers if isinstance(cell, str)}
        self._by_condition = sorted(used & overridden - self._in_model)
        used |= {
            str(row.get(name)) for row in self._conditions.values() for name in self._by_condition
        }
        self._outputs = sorted(used & self._in_model - self.constants)
        span = self.times[np.isfinite(self.times)].max(initial=0)
        self.simulator = Simulator(problem.model.sbml_document, self._outputs, span, solver)

    def parameters(self, x: Any) -> dict[str, Any]:
        """By name, on the linear scale."""
        linear = (unscale(value) for unscale, value in zip(self._unscale, x, strict=True))
        return self._own | self._fixed | dict(zip(self.estimated, linear, strict=True))

    def numbers(self, parameters: Mapping[str, Any]) -> list[Any]:
        """The vector in which placeholders have their places. NaN for what is simulated."""
        return [parameters.get(c, np.nan) if isinstance(c, str) else c for c in self._numbers]

    def cell(self, place: int) -> float | str:
        return list(self._numbers)[place]

    def _settings(self, condition: str, parameters: Mapping[str, float]) -> dict[str, Any]:
        """Numbers, and the names of those parameters of the model that only it can evaluate."""
        cells = {**parameters, **self._conditions[condition]}

        def resolved(cell: Any) -> Any:
            for _ in cells:  # a cell may name a parameter that the condition also sets
                if cell not in cells:
                    break
                cell = cells[cell]
            return cell if isinstance(cell, str) else float(cell)

        return {name: resolved(cell) for name, cell in cells.items()}

    def _simulated(self, parameters: Mapping[str, float]) -> dict[str, Array]:
        """Everything that formulas use and that varies from row to row."""
        names = [*self._outputs, *self._by_condition]
        columns, equilibria = np.empty((len(names), len(self.data))), {"": dict[str, float]()}

        def for_model(settings: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in settings.items() if name in self._in_model}

        for (before, condition), rows in self._experiments.items():
            if before not in equilibria:
                settings = for_model(self._settings(before, parameters))
                equilibria[before] = self.simulator.equilibrium(settings)
            settings = self._settings(condition, parameters)
            times, which = np.unique(self.times[rows], return_inverse=True)
            carried, explicit = equilibria[before], self._conditions[condition]
            given = {
                k: v for k, v in for_model(settings).items() if k in explicit or k not in carried
            }
            columns[: len(self._outputs), rows] = self.simulator.run(given, carried, times)[which].T
            for k, name in enumerate(self._by_condition, start=len(self._outputs)):
                cell = settings.get(name, np.nan)
                columns[k, rows] = columns[names.index(cell), rows] if cell in names else cell
        return dict(zip(names, columns, strict=True)) | {"time": self.times}

    def _evaluated(self, noise: bool, parameters: Mapping[str, float], by_row: Any) -> Array:
        result, numbers = np.empty(len(self.data)), np.array(self.numbers(parameters), float)
        simulated = [(k, cell) for k, cell in enumerate(self._numbers) if cell in by_row]

        def value(group: _Group, name: str) -> Any:
            if name not in group.places:
                return by_row[name][group.rows] if name in by_row else parameters[name]
            found = numbers[group.places[name]]
            for place, cell in simulated:
                found = np.where(group.places[name] == place, by_row[cell][group.rows], found)
            return found

        for group in self.groups:
            formula, function = (
                (group.noise, group.level) if noise else (group.observable, group.observe)
            )
            result[group.rows] = function(*(value(group, name) for name in formula.names))
        return result

    def needs_no_states(self, group: _Group, formula: Formula) -> bool:
        """Whether it is a function of parameters, time and the group's own observable."""
        cells = {self.cell(k) for name in formula.names for k in group.places.get(name, ())}
        names = {cell for cell in cells if isinstance(cell, str)} | set(formula.names)
        return names <= {*group.places, *self.constants, "time", group.name}

    @np.errstate(all="ignore")
    def transformed(self, values: Array) -> Array:
        """Each row on its observable's scale."""
        values = values.copy()
        for group in self.groups:
            values[group.rows] = SCALES[group.scale][0](values[group.rows])
        return values

    @np.errstate(all="ignore")
    def predict(self, x: Array, with_noise: bool = False) -> Array:
        """The transformed observables, and below them their noise. NaN if the solver fails."""
        parameters = self.parameters(x)
        try:
            by_row = self._simulated(parameters)
        except SolverError:
            return np.full((2, len(self.data)) if with_noise else len(self.data), np.nan)
        outputs = self.transformed(self._evaluated(False, parameters, by_row))
        return (
            np.stack([outputs, self._evaluated(True, parameters, by_row)])
            if with_noise
            else outputs
        )

    @np.errstate(all="ignore")
    def observables(self, x: Array) -> Array:
        """On their linear scales."""
        parameters = self.parameters(x)
        return self._evaluated(False, parameters, self._simulated(parameters))

    @np.errstate(all="ignore")
    def noise_levels(self, x: Array) -> Array:
        """Where they depend on the parameters alone. A negative one gives zero likelihood."""
        return np.maximum(self._evaluated(True, self.parameters(x), {"time": self.times}), 0)
