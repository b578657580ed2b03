"""The measurement table as a function: from estimated parameters to observables and their noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sktorch._errors import ArgumentError, import_extra
from sktorch._interfaces.petab.priors import SCALES
from sktorch._interfaces.petab.simulator import Simulator, SolverError
from sktorch._types import Array


def _present(value: Any) -> bool:
    return value != "" if isinstance(value, str) else value is not None and value == value


def _number_or_name(cell: Any) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return str(cell).strip()


@dataclass(frozen=True)
class _Formula:
    """A formula that PEtab's own parser has read, so that no text of the user's is run."""

    expression: Any

    @cached_property
    def names(self) -> list[str]:
        return sorted(map(str, self.expression.free_symbols))

    def compiled(self, module: str = "numpy") -> Any:
        symbols = sorted(self.expression.free_symbols, key=str)
        return import_extra("sympy", "petab").lambdify(
            symbols, self.expression, module, dummify=True
        )


class _Group:
    """The rows of one observable. Each placeholder has, by row, a place in a vector of numbers."""

    def __init__(self, name: str, row: Any, table: Any, numbers: dict[float | str, int]) -> None:
        petab = import_extra("petab.v1.math", "petab")
        self.name, self.rows = name, np.flatnonzero(table["observableId"] == name)
        observable = petab.sympify_petab(row["observableFormula"])
        noise = petab.sympify_petab(row["noiseFormula"])
        own = {symbol: observable for symbol in noise.free_symbols if str(symbol) == name}
        self.observable, self.noise = _Formula(observable), _Formula(noise.subs(own))
        # The same noise with the observable as one symbol, where the formula allows.
        symbol = petab.sympify_petab(name)
        self.relative_noise = _Formula(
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
    def __init__(self, problem: Any) -> None:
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
        entities = [*model.getListOfSpecies(), *model.getListOfParameters()]
        self._in_model = {entity.getId() for entity in [*entities, *model.getListOfCompartments()]}
        # A condition may name one of the model's own parameters.
        self._defaults = {p.getId(): p.getValue() for p in model.getListOfParameters()}
        used = {name for g in self.groups for f in (g.observable, g.noise) for name in f.names}
        overridden = {name for condition in self._conditions.values() for name in condition}
        #: The names whose values the parameter table alone settles.
        self.constants = {*self.estimated, *self._fixed} - overridden
        self._outputs = sorted(used & self._in_model - self.constants)
        self._by_condition = sorted(used & overridden - self._in_model)
        self.simulator = Simulator(problem.model.sbml_document, self._outputs)

    def parameters(self, x: Any) -> dict[str, Any]:
        """By name, on the linear scale."""
        linear = (unscale(value) for unscale, value in zip(self._unscale, x, strict=True))
        return self._fixed | dict(zip(self.estimated, linear, strict=True))

    def _resolved(self, cell: float | str, parameters: Mapping[str, Any]) -> Any:
        return parameters.get(cell, self._defaults.get(cell)) if isinstance(cell, str) else cell

    def numbers(self, parameters: Mapping[str, Any]) -> list[Any]:
        """The vector in which placeholders have their places."""
        return [self._resolved(cell, parameters) for cell in self._numbers]

    def cell(self, place: int) -> float | str:
        return list(self._numbers)[place]

    def _settings(self, condition: str, parameters: Mapping[str, float]) -> dict[str, float]:
        cells = self._conditions[condition].items()
        return {**parameters, **{name: self._resolved(cell, parameters) for name, cell in cells}}

    def _simulated(self, parameters: Mapping[str, float]) -> dict[str, Array]:
        """Everything that formulas use and that varies from row to row."""
        names = [*self._outputs, *self._by_condition]
        columns, equilibria = np.empty((len(names), len(self.data))), {"": dict[str, float]()}

        def for_model(settings: dict[str, float]) -> dict[str, float]:
            return {
                name: float(value) for name, value in settings.items() if name in self._in_model
            }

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
                columns[k, rows] = settings.get(name, np.nan)
        return dict(zip(names, columns, strict=True)) | {"time": self.times}

    def _evaluated(self, noise: bool, parameters: Mapping[str, float], by_row: Any) -> Array:
        result, numbers = np.empty(len(self.data)), np.array(self.numbers(parameters), float)
        for group in self.groups:
            formula, function = (
                (group.noise, group.level) if noise else (group.observable, group.observe)
            )
            result[group.rows] = function(
                *(
                    numbers[group.places[name]]
                    if name in group.places
                    else by_row[name][group.rows]
                    if name in by_row
                    else parameters[name]
                    for name in formula.names
                )
            )
        return result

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
    def noise_levels(self, x: Array) -> Array:
        """Where they depend on the parameters alone. A negative one gives zero likelihood."""
        return np.maximum(self._evaluated(True, self.parameters(x), {"time": self.times}), 0)
