"""The sampler: the one place where the algorithm meets the model, the disk and the user."""

import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sktorch import _losses
from sktorch._emulation.emulator import Emulator
from sktorch._engine.verdict import standing
from sktorch._errors import (
    ArgumentError,
    ArgumentTypeError,
    ConvergenceWarning,
    SktorchWarning,
    check_between,
    check_count,
)
from sktorch._evaluation.choice import Evaluation
from sktorch._evaluation.evaluator import Evaluator
from sktorch._heartbeat import OutOfTime, listening
from sktorch._inputs import read_reuse, read_start
from sktorch._interrupts import as_interrupt
from sktorch._likelihood import Likelihood
from sktorch._pacing import Pacing
from sktorch._parts.flow.preconditioner import FlowPreconditioner
from sktorch._parts.kernels import TPCNKernel
from sktorch._parts.movers import EKIMover
from sktorch._parts.protocols import Kernel, Mover, Preconditioner
from sktorch._problem.prior import Prior
from sktorch._problem.problem import Problem
from sktorch._progress import Progress, Status, forecast, status_of
from sktorch._results.result import Result
from sktorch._resuming import check_model, is_outage
from sktorch._run import Run
from sktorch._settings import make_setup
from sktorch._types import Array

_GRACE = 5.0  # seconds past max_time, in which a step of our own may still finish
_OUTAGE = (
    "an outage: the model now fails even at a point where it had worked. The calls that failed "
    "will be made again, so mend the model or its machines"
)


class Sampler:
    """Sequential Kalman Tuning: anneals from the prior to the posterior, and samples there.

    Args:
        prior: A :class:`Prior`, or anything that it accepts.
        likelihood: A :class:`Likelihood`.
        n_particles: The size of the ensemble, and of each batch of model calls. At least ``2 d``.
            The default is ``10 d`` kept between 256 and 512, or ``4 d`` if that is more.
        preconditioner: Makes the ensemble look Gaussian.
        mover: Carries it to the next temperature.
        kernel: Corrects it there. None gives plain ensemble Kalman inversion, which is not exact.
        emulator: True or an :class:`Emulator`, to learn a copy of the model and sample that. Unless
            ``n_particles`` fixes them, batches then start small and grow while learning is slow.
        ess_target: The effective share of the particles that each step in temperature keeps.
        search: Further draws of the prior from which to look for modes. A mode is seen if its basin
            is more than about ``3 / search`` of the prior.
        reuse: Earlier calls of the same model, for the emulator to learn from: a checkpoint's path,
            a :class:`Result`, a pair ``(points, outputs)``, or a list of those. Data, noise and
            prior may differ. Parameters are matched by name.
        start: Points ``(k, d)``, or a dict by name, from an optimizer or a publication. The search
            begins there, in place of the annealing. The posterior is the same.
        pool: A number of local workers, a ``concurrent.futures.Executor``, a Dask ``Client``, or
            anything with ``map``.
        asynchronous: Keep the workers busy, and do not wait for the slowest call. With the
            emulator, late results are learned from when they come. The default sampler can only
            repeat overdue calls. A seed then no longer fixes the samples.
        checkpoint: A file in which the run is kept as it goes. If it exists, the run continues.
        seed: Fixes the result, whatever the pool and however often the run is interrupted.
    """

    def __init__(
        self,
        prior: Prior | Mapping[str, Any] | Sequence[Any],
        likelihood: Likelihood,
        *,
        n_particles: int | None = None,
        preconditioner: Preconditioner = FlowPreconditioner(),
        mover: Mover = EKIMover(),
        kernel: Kernel | None = TPCNKernel(),
        emulator: Emulator | bool | None = None,
        ess_target: float = 0.5,
        search: int = 0,
        reuse: Any = None,
        start: Any = None,
        pool: Any = None,
        asynchronous: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        seed: int | None = None,
    ) -> None:
        if not isinstance(likelihood, Likelihood):
            raise ArgumentTypeError(
                f"likelihood must be a Likelihood, got {type(likelihood).__name__}. "
                "Wrap a plain function with Likelihood.from_log_likelihood."
            )
        problem = Problem(prior, likelihood)
        if start is not None and kernel is None:
            raise ArgumentError("start needs a kernel: drop kernel=None.")
        start = None if start is None else read_start(problem, start)
        setup = make_setup(
            problem, preconditioner, mover, kernel, emulator, ess_target, n_particles, search, start
        )
        if reuse is not None and setup.emulator is None:
            raise ArgumentError("Only the emulator can learn from reuse: add emulator=True.")
        if not isinstance(asynchronous, bool | np.bool_):
            raise ArgumentTypeError(f"asynchronous must be True or False, got {asynchronous!r}.")
        setup.asynchronous = bool(asynchronous) and pool is not None
        self._evaluation = Evaluation(
            problem.model, likelihood, pool, setup.asynchronous, self._may_be_lost
        )
        if not isinstance(checkpoint, str | os.PathLike | None):
            raise ArgumentTypeError(f"checkpoint must be a path, got {checkpoint!r}.")
        seed = None if seed is None else check_count("seed", seed, 0)
        self._run = Run(
            setup,
            seed,
            None if checkpoint is None else Path(checkpoint),
            lambda: [] if reuse is None else read_reuse(problem, reuse),
        )
        self._asked = self._run.state.pending is not None
        self._given: set[str] = set()

    def _may_be_lost(self, outputs: Array) -> Array:
        return _losses.may_be_lost(self._run.setup.problem, outputs)

    @property
    def n_effective(self) -> int:
        """The effective sample size to reach. :meth:`run` sets it; set it yourself for ask/tell."""
        return self._run.state.n_effective

    @n_effective.setter
    def n_effective(self, value: int) -> None:
        self._run.aim_for(check_count("n_effective", value, 0), self._run.state.tolerance)

    @property
    def tolerance(self) -> float | None:
        """The ``tolerance`` of :meth:`run`, which sets it; set it yourself for ask/tell."""
        return self._run.state.tolerance or None

    @tolerance.setter
    def tolerance(self, value: float | None) -> None:
        if value is not None and self._run.setup.emulator is None:
            raise ArgumentError("tolerance bounds the emulator's bias, so it needs emulator=True.")
        bound = 0.0 if value is None else check_between("tolerance", value, 0)
        self._run.aim_for(self.n_effective, bound)

    def run(
        self,
        *,
        n_effective: int = 500,
        tolerance: float | None = None,
        max_calls: int | None = None,
        max_time: float | None = None,
        progress: bool = True,
        callback: Callable[[Status], Any] | None = None,
    ) -> Result:
        """Run until converged, or stopped. Calling it again continues.

        A limit, Ctrl-C or SIGTERM saves the work, and returns a result that is not converged. After
        a limit, that of an emulated run is approximate if fresh calls allow.

        Args:
            n_effective: The effective samples that every parameter needs. 0 stops after the last
                level, unchecked, as the paper does.
            tolerance: With the emulator, stop at its own samples once fresh calls show that no
                mean of theirs is off by more than this many standard deviations. With over 256
                parameters, also stop when it no longer improves, with an approximate result.
            max_calls: The most calls of the whole run. A round that would pass this is not
                started, or if it teaches the emulator one call at a time, is cut short. An
                approximate result makes its last calls, up to 48, at its own samples. The call
                that checks the model after each resume comes on top.
            max_time: No model call starts later than this many seconds from now, and our own
                computing stops within a few more.
            progress: Show a bar on a terminal, or a line now and then in a log.
            callback: Called with a :class:`Status` after each round. Returning True stops the run.
        """
        budget = np.inf if max_calls is None else check_count("max_calls", max_calls, 0)
        seconds = np.inf if max_time is None else check_between("max_time", max_time, 0)
        if callback is not None and not callable(callback):
            raise ArgumentTypeError(f"callback must be callable, got {callback!r}.")
        deadline = time.monotonic() + seconds
        display = Progress(progress, self._run.setup, self._run.calls, budget)
        self.n_effective, self.tolerance, self._asked = n_effective, tolerance, True
        with (
            self._run.saving(),
            self._evaluation.opened() as evaluator,
            as_interrupt("SIGTERM"),
        ):
            try:
                stopped = self._loop(evaluator, budget, deadline, display, callback)
            except KeyboardInterrupt:
                stopped = "an interrupt"
            except OutOfTime:
                stopped = "max_time"
            finally:
                display.close(self._run.state)
                self._run.save()  # before the workers are stopped, which may take a while
            if stopped != "an interrupt":
                self._approximate(deadline + 2 * _GRACE + seconds / 20)
        return self._reported(stopped)

    def _approximate(self, deadline: float) -> None:
        def on_heartbeat() -> None:
            if time.monotonic() > deadline:
                raise OutOfTime

        with suppress(KeyboardInterrupt, OutOfTime), listening(on_heartbeat):
            self._run.approximate()

    def _loop(
        self,
        evaluator: Evaluator,
        max_calls: float,
        deadline: float,
        display: Progress,
        callback: Callable[[Status], Any] | None,
    ) -> str:
        """Returns what stopped the run early, if anything did."""
        run = self._run
        particles = standing(run.state.phase).particles
        evaluator.control = particles.values[0] if particles else None
        if run.calls < max_calls:
            self._check_model(evaluator)

        _losses.follow(run, evaluator)
        pacing = Pacing(run, evaluator, max_calls)
        if run.setup.asynchronous and not run.finished:
            run.amend_tally(asynchronous=True)
            run.propose_again()

        def on_progress() -> None:
            run.offer(evaluator.workers)
            display.show(run.state, run.outcome, evaluator.workers)

        def on_heartbeat() -> None:
            evaluator.tend()
            display.show(run.state)
            if time.monotonic() > deadline + _GRACE:
                raise OutOfTime

        def call(most: int) -> int | None:
            """So many pending points. Returns the rows begun, if the round can be closed early."""
            spare = run.room(max_calls) - most
            pacing.begin_calls()
            display.show(run.state, run.outcome, evaluator.workers)
            try:
                with run.timing_model():
                    return evaluator.fill(
                        run.values, run.outcome, deadline, on_progress, most, spare, pacing.need
                    )
            finally:
                pacing.end_calls()
                run.note(evaluator.notes)

        def stopping(cause: str) -> str:
            """Wait for any late calls first, or the answer would rest on the quick ones."""
            if run.state.late and run.state.pending is None:
                run.turn_to_late_calls()
                call(len(run.values))
            return cause

        while not run.finished:
            pacing.follow_pool()
            if run.state.pending is None:
                if time.monotonic() > deadline:
                    return stopping("max_time")
                with suppress(OutOfTime), listening(on_heartbeat):
                    run.prepare()
                continue
            planned = pacing.planned_calls
            if not (waiting := run.affordable(planned)) and not run.outcome.finished.all():
                with listening(on_heartbeat):
                    if run.turn_to_samples(planned):
                        continue
                return "max_calls"
            self._check_model(evaluator)
            start = time.monotonic()
            n_begun = call(waiting)
            is_over = n_begun is not None or run.outcome.finished.all()
            if not run.state.tally.rounds and is_over:
                self._give_notes(forecast(run.setup, (time.monotonic() - start) / max(waiting, 1)))
            if is_over and _losses.reopen_some(run, evaluator, planned):
                continue
            with run.timing_model():
                if is_outage(run, evaluator, max_calls):
                    return _OUTAGE
            if not is_over:
                if time.monotonic() > deadline:
                    return "max_time"
                continue
            if n_begun is not None:
                pacing.close(n_begun)
            with listening(on_heartbeat):
                run.absorb()
            display.show(run.state)
            self._give_notes([*run.state.notes, *pacing.idle_note()])
            status = status_of(run.state, pacing.workers)
            if callback is not None and callback(status) in (True,):
                return stopping("its callback")
        return ""

    def _check_model(self, evaluator: Evaluator) -> None:
        """Once after resuming, and before any other call."""
        run = self._run
        if run.resumed and not run.setup.problem.stochastic:
            with run.timing_model():
                run.count(repeats=check_model(run, evaluator))
            run.resumed = False

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask."""
        return not self._run.advance()

    def ask(self) -> Array:
        """The points ``(n, d)``, in natural units, at which the model is needed next.

        Asking again before :meth:`tell` gives the same points.
        """
        with self._run.saving():
            if not self._run.advance():
                raise ArgumentError("The run is done. Call result(), or raise n_effective.")
        self._asked = True
        return self._run.setup.problem.model.own(self._run.values[~self._run.outcome.finished])

    @property
    def seeds(self) -> Array:
        """For a stochastic model, the seed of each point of :meth:`ask`, ``(n,)``."""
        self.ask()
        return self._run.seeds[~self._run.outcome.finished]

    def tell(self, outputs: Any) -> None:
        """Give the model's output at each point of :meth:`ask`, in order; NaN for a failure."""
        run = self._run
        if not self._asked or run.state.pending is None:
            raise ArgumentError("No points are waiting for outputs. Call ask() before each tell().")
        rows = np.flatnonzero(~run.outcome.finished)
        checked = run.setup.problem.model.told_rows(outputs, len(rows))
        with run.saving():
            run.outcome.record(rows, checked)
            self._asked = False
            run.absorb()

    def result(self) -> Result:
        """The samples so far. It warns, and says why, unless they have converged."""
        self._run.approximate()
        return self._reported("")

    def _give_notes(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self._given:
                self._given.add(note)
                warnings.warn(note, SktorchWarning, stacklevel=4)

    def _reported(self, stopped: str) -> Result:
        record = self._run.record()
        if stopped and record.failed_checks:
            cause = f"The run was stopped by {stopped}; run it again to continue."
            record = replace(record, failed_checks=[cause, *record.failed_checks])
        self._give_notes(record.notes)
        if record.failed_checks:
            message = " ".join([f"{record.verdict.capitalize()}.", *record.failed_checks])
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return Result._of_run(record, self._run.setup.problem)
