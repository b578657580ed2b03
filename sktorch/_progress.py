"""Showing how far a run has come: a bar on a terminal, and plain lines in a log."""

import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sktorch._core.outcome import Outcome
from sktorch._core.setup import Setup
from sktorch._core.state import State
from sktorch._diagnostics import checks
from sktorch._emulation import phases as e
from sktorch._engine import verdict
from sktorch._engine.prior_draws import PriorDraws
from sktorch._engine.stages import Tempering
from sktorch._search.phases import Search
from sktorch._stochastic.phases import Simulating
from sktorch._tempering import phases as t

_LOG_INTERVALS = (2.0, 60.0)  # seconds between lines, at first and at last
_REDRAW = 0.1  # seconds
_LONG_RUN = 300.0  # seconds, from which the emulator's own time is surely repaid


@dataclass(frozen=True)
class Status:
    """Where a run stands. A callback gets one after every round."""

    beta: float  #: The inverse temperature, from 0 at the prior to 1 at the posterior.
    ess: float  #: The smallest effective sample size; 0 until it is measured at the posterior.
    n_calls: int  #: Model calls so far.
    n_rounds: int  #: Rounds so far.
    n_busy: int = 0  #: The workers that were busy in the latest round, on average.
    n_workers: int = 0  #: All the workers; 0 if there is no pool, or it does not say.

    def __str__(self) -> str:
        enough = f"{self.ess:.0f} effective samples, " if self.ess else ""
        return (
            f"{enough}{self.n_calls:,} calls in {self.n_rounds:,} round{'s' * (self.n_rounds != 1)}"
        )


def status_of(state: State, workers: tuple[int, int] = (0, 0)) -> Status:
    now = verdict.standing(state.phase)
    ess = 0.0 if now.chain is None or now.chain.ess is None else float(now.chain.ess.min())
    return Status(
        now.beta, ess, state.tally.calls + state.tally.aside, state.tally.rounds, *workers
    )


def busy(workers: Sequence[int]) -> str:
    """How many of how many are, as a clause to append; or nothing, if that is not known."""
    return f", with {workers[0]:,} of {workers[1]:,} workers busy" if workers[1] > 1 else ""


def activity(state: State) -> str:
    """What the run is doing, in plain words."""
    if state.waiting:
        return "calling the model at the samples"
    match state.phase:
        case PriorDraws():
            return "trying draws of the prior"
        case e.Recheck():
            return "checking the earlier calls"
        case Search():
            return "searching for better fits"
        case e.Learning() | Simulating():
            return "learning the model"
        case e.Sampling(requests=None):
            return "sampling the learned model"
        case t.Transport() | t.KalmanStep() | t.Mutation() | t.RandomnessTest() | e.Handover():
            return "moving from the prior toward the data"
    return "sampling the posterior"


def expected_calls(setup: Setup, tolerant: bool, emulated: bool | None = None) -> int:
    """From the benchmarks, and good to a factor of three."""
    dim = setup.problem.space.dim
    if setup.problem.stochastic:
        return 2000
    if emulated or (emulated is None and setup.emulator):
        if setup.is_large:
            return 1500 if tolerant else 60_000
        return 400 + 20 * dim + 700 * (not tolerant)
    return setup.n_particles * (120 + 3 * dim)


def calls_left(setup: Setup, state: State) -> float:
    """A guess, which gets better once samples are counted."""
    phase, calls, ess = state.phase, state.tally.calls, status_of(state).ess
    if chain := verdict.standing(phase).chain if ess else None:
        stage = state.history[-1]["stage"]
        before = max((row["n_calls"] for row in state.history if row["stage"] != stage), default=0)
        return (calls - before) * max(checks.goal(chain, state.n_effective) / ess - 1, 0.1)
    if isinstance(phase, e.Sampling):
        return 0 if phase.emulation.bias_bound < state.tolerance else 1.3 * state.n_effective
    emulated = False if isinstance(phase, Tempering) else None
    return max(expected_calls(setup, bool(state.tolerance), emulated) - calls, calls / 2)


def duration(seconds: float) -> str:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), units[-1])
    return f"{seconds / size:,.0f} {name}"


def forecast(setup: Setup, seconds_per_call: float) -> list[str]:
    """A word of warning, if the default will take long at this pace."""
    plain, emulated = (expected_calls(setup, False, choice) for choice in (False, True))
    if setup.emulator or setup.kernel is None or plain * seconds_per_call < _LONG_RUN:
        return []
    return [
        f"At this pace the run will take about {duration(plain * seconds_per_call)}, for some "
        f"{plain:,} model calls. If the model is smooth, emulator=True would need about "
        f"{emulated:,} calls, or {duration(emulated * seconds_per_call)}."
    ]


class Progress:
    def __init__(self, enabled: bool, setup: Setup, calls: int, max_calls: float) -> None:
        self._enabled, self._bar, self._started = enabled, None, time.monotonic()
        self._setup, self._first_calls, self._max_calls = setup, calls, max_calls
        self._due, self._done = self._started + _LOG_INTERVALS[0], 0.0
        if enabled and (sys.stderr.isatty() or "ipykernel" in sys.modules):
            from tqdm import tqdm

            layout = "sktorch {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
            self._bar = tqdm(total=1.0, bar_format=layout, miniters=0)
            self._due = self._started

    def show(
        self, state: State, outcome: Outcome | None = None, workers: tuple[int, int] = (0, 0)
    ) -> None:
        """With the ``outcome`` of a round, as its calls arrive."""
        if not self._enabled or (now := time.monotonic()) < self._due:
            return
        made, waiting = (outcome.n_calls, np.sum(~outcome.finished)) if outcome else (0, 0)
        calls = status_of(state).n_calls + made
        left = max(min(calls_left(self._setup, state) - made, self._max_calls - calls), waiting)
        text = f"{activity(state)}; {replace(status_of(state), n_calls=calls)}"
        if outcome:
            text += f", {outcome.finished.sum()} of {len(outcome.finished)} in this round"
            text += busy(workers)
        if left >= 1:
            text += f"; about {float(f'{left:.2g}'):,.0f} calls"
            if calls > self._first_calls:
                text += (
                    f" and {duration((now - self._started) * left / (calls - self._first_calls))}"
                )
            text += " left"
        self._done = max(self._done, min(calls / max(calls + left, 1), 0.99))
        if self._bar is None:
            _write_line(f"{self._done:.0%}", text)
            self._due = now + float(np.clip((now - self._started) / 2, *_LOG_INTERVALS))
        else:
            self._bar.n = self._done
            self._bar.set_postfix_str(text)
            self._due = now + _REDRAW

    def close(self, state: State) -> None:
        finished = verdict.finished(state)
        if self._bar is not None:
            self._bar.n = 1.0 if finished else self._bar.n
            self._bar.set_postfix_str(str(status_of(state)))
            self._bar.close()
        elif self._enabled:
            _write_line("finished" if finished else "stopped", str(status_of(state)))


def _write_line(headline: str, text: str) -> None:
    print(f"sktorch {headline}: {text}", file=sys.stderr, flush=True)
