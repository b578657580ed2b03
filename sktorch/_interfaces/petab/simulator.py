"""An SBML model under PEtab's conditions: initial values, pre-equilibration and steady states.

No answer may depend on the model's units. So each state's absolute tolerance follows its own size,
and a simulation is repeated if some state turns out far smaller than was assumed.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sktorch._errors import check_between, check_count, import_extra
from sktorch._interfaces.petab.sbml import ARMED, INITIAL, prepared
from sktorch._types import Array

_ABSOLUTE = 1e-4  # of the relative tolerance, times a state's size
_OVERRATED = 1e-6  # of its assumed size, below which a state has too few digits
_ROUNDING = 1e-15  # of the largest concentration
_DECADES = 12  # of time, in which to look for a steady state
_STEPS_FOR_INPUTS = 300, 5000  # over an experiment: at least, and at most
#: By name: a number, or the name of a parameter whose value it takes.
Settings = Mapping[str, float | str]


class SolverError(Exception):
    """The equations could not be integrated at these parameters."""


@dataclass(frozen=True)
class Solver:
    """The fields are documented in :func:`from_petab`."""

    rtol: float
    atol: float | None
    max_step: float | None
    max_steps: int

    def __post_init__(self) -> None:
        check_between("rtol", self.rtol, 0, 1)
        check_count("max_steps", self.max_steps, 1)
        for name in "atol", "max_step":
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name), 0)


class Simulator:
    """Can be pickled: each thread compiles the model for itself, when it first needs it."""

    def __init__(self, document: Any, outputs: Sequence[str], span: float, solver: Solver) -> None:
        """``span`` is the latest time of any measurement."""
        self._model, self._solver, self._span = prepared(document, outputs), solver, span or 1.0
        self._outputs = [self._selector(name) for name in outputs]
        self._states = [self._selector(name) for name in self._model.states]
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_local"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _local=threading.local())

    def _selector(self, name: str) -> str:
        return self._model.selectors.get(name, name)

    @property
    def runner(self) -> Any:
        if not hasattr(self._local, "runner"):
            roadrunner = import_extra("roadrunner", "petab")
            roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
            runner = roadrunner.RoadRunner(self._model.text)
            runner.integrator.relative_tolerance = float(self._solver.rtol)
            runner.integrator.maximum_num_steps = int(self._solver.max_steps)
            count = len(runner.integrator.getAbsoluteToleranceVector())
            self._local.integrated = [runner.model.getStateVectorId(k) for k in range(count)]
            self._local.runner = runner
        return self._local.runner

    def _read(self, selectors: Sequence[str]) -> Array:
        model = self.runner.model
        return np.array([model[selector] for selector in selectors])

    def _start(self, given: Settings) -> None:
        """Set the values at time 0, and then let its events happen."""
        self.runner.resetAll()
        model, species = self.runner.model, self._model.compartments
        sources = {name: INITIAL + name for name in self._model.assigned if name not in given}
        sources |= {k: self._selector(cell) for k, cell in given.items() if isinstance(cell, str)}
        numbers, values = {k: v for k, v in given.items() if k not in sources}, dict[str, Any]()
        for _ in range(len(sources) + 1):  # they may depend on one another
            now = numbers | values
            for name in now.keys() - species.keys():
                model[name] = now[name]
            for name, concentration in self._model.concentrations.items():
                model[f"[{name}]"] = concentration
            for name in now.keys() & species.keys():
                model[self._selector(name)] = now[name]
            before, values = values, {name: model[source] for name, source in sources.items()}
            if values == before:
                break
        model[ARMED] = 1.0
        model.setTime(-1.0)  # where each trigger has its initialValue
        self.runner.integrator.restart(0.0)

    def _integrate(self, times: Array, max_step: float) -> Array:
        """The outputs, the states, and what the solver integrates, side by side."""
        self.runner.integrator.maximum_time_step = max_step
        selections = ["time", *self._outputs, *self._states, *self._local.integrated]
        return np.array(self.runner.simulate(times=times, selections=selections))[:, 1:]

    def _max_step(self, times: Array) -> float:
        """Zero for no limit. A system at rest takes steps long enough to miss an input."""
        if self._solver.max_step or not self._model.driven:
            return float(self._solver.max_step or 0)
        longest, shortest = times[-1] / np.array(_STEPS_FOR_INPUTS)
        return float(np.clip(np.diff(times).min() / 2, shortest, longest))

    def _path(self, times: Array) -> Array:
        """At sorted ``times``, the last of which may be infinite; then at others on the way."""
        finite = times[np.isfinite(times)]
        end = finite.max(initial=0) or self._span
        grid = np.union1d([0, end], finite)
        if end == finite.max(initial=0) or np.isinf(times[-1]):
            step, grid = self._max_step(grid), np.union1d(grid, end * np.pi ** -np.arange(1.0, 9))
            path = self._integrate(grid, step)
        else:
            path = self._read([*self._outputs, *self._states, *self._local.integrated])[None]
        steady = [self._settled(end, path)] if np.isinf(times[-1]) else []
        return np.vstack([path[np.searchsorted(grid, finite)], *steady, path])

    def _settled(self, now: float, path: Array) -> Array:
        """A slow process changes little at first, but more with each decade."""
        states = slice(len(self._outputs), len(self._outputs) + len(self._states))
        rtol, last, change = self._solver.rtol, path[-1], np.inf
        peaks = np.abs(path[:, states]).max(axis=0)
        for length in max(now, 10) * 10.0 ** np.arange(1, _DECADES + 1):
            try:
                before, last = last, self._integrate(np.array([now, now + length]), 0.0)[-1]
            except RuntimeError:
                if change < 100 * rtol:  # at rest, very long steps are lost in rounding
                    break
                raise
            now, peaks = now + length, np.maximum(peaks, np.abs(last[states]))
            sizes = np.abs(last[states]) + _ABSOLUTE * peaks + 1e-300
            earlier, change = change, np.max(np.abs(last - before)[states] / sizes, initial=0)
            if earlier < 100 * rtol and change <= max(earlier, _ABSOLUTE * rtol):
                break
        if not change < 100 * rtol:
            raise SolverError("There is no steady state.")
        return last

    def _resolving(self, given: Settings, inherited: set[str], path: Callable[[], Array]) -> Array:
        """``path``, with absolute tolerances that resolve every state."""
        self._start(given)
        names, homes, solver = self._local.integrated, self._model.compartments, self._solver
        volumes = np.array([self.runner.model[homes[k]] if k in homes else 1 for k in names])
        volumes, species = np.where(volumes > 0, volumes, 1), np.isin(names, list(homes))

        def attempt(tolerances: Array) -> Array:
            if names:
                self.runner.integrator.absolute_tolerance = np.maximum(tolerances, 1e-300).tolist()
            return path()

        def largest(amounts: Array) -> Array:
            return np.max(amounts / volumes, where=species, initial=0) * volumes * species

        if solver.atol:
            per_volume = np.isin(names, list(self._model.selectors))
            return attempt(solver.atol * np.where(per_volume, volumes, 1))
        sizes = np.abs(self._read(names))
        # A value of zero, or one left by an earlier simulation, says nothing of a state's size.
        usual = np.where(largest(sizes) > 0, largest(sizes) * _OVERRATED**0.5, volumes)
        unknown = (sizes == 0) | (np.isin(names, list(inherited)) & (largest(sizes) > 0))
        sizes = np.where(unknown, np.maximum(sizes, usual), sizes)
        found = attempt(_ABSOLUTE * solver.rtol * sizes)
        with suppress(RuntimeError, SolverError):  # a state that is only rounding has no digits
            for _ in range(3):
                peaks = np.abs(found[:, found.shape[1] - len(names) :]).max(axis=0)
                coarse = (peaks < _OVERRATED * sizes) & (peaks > _ROUNDING * largest(peaks))
                if not coarse.any():
                    break
                sizes = np.where(
                    peaks > _ROUNDING * largest(peaks), np.minimum(sizes, peaks), sizes
                )
                self._start(given)
                found = attempt(_ABSOLUTE * solver.rtol * sizes)
        return found

    def _rows(self, settings: Settings, carried: Mapping[str, float], times: Array) -> Array:
        given, inherited = {**carried, **settings}, carried.keys() - settings.keys()
        try:
            return self._resolving(given, inherited, lambda: self._path(times))[: len(times)]
        except RuntimeError as error:
            raise SolverError(str(error)) from None

    def equilibrium(self, settings: Settings) -> dict[str, float]:
        """The states after pre-equilibration."""
        found = self._rows(settings, {}, np.array([np.inf]))[0, len(self._outputs) :]
        return dict(zip(self._model.states, found.tolist(), strict=False))

    def run(self, settings: Settings, carried: Mapping[str, float], times: Array) -> Array:
        """The outputs at sorted ``times``, of which the last may be infinite. (times, outputs)

        ``settings`` override the ``carried`` states, and both the model.
        """
        return self._rows(settings, carried, times)[:, : len(self._outputs)]
