"""Matching a run to its pool: how many calls to have out, and when to stop waiting for them."""

import numpy as np

from sktorch._core.outcome import Need
from sktorch._emulation.answer import FEWEST
from sktorch._engine import interim, overlap
from sktorch._evaluation.evaluator import Evaluator
from sktorch._run import Run

_AT_ONCE = 1 / 24, 1 / 3  # of max_calls and of the calls so far
_FOR_COPIES = 0.06  # of max_calls, kept back for the overdue calls of the last rounds
_RECONSIDER = 4  # calls, after which a round that had to be waited for is judged again
_FEWEST_WORKERS = 4  # and the seconds of a call, at which idle workers are worth a word
_SLOW_CALL = 0.005


class Pacing:
    """For one call of ``Sampler.run``. Without ``asynchronous`` it only measures."""

    def __init__(self, run: Run, evaluator: Evaluator, max_calls: float) -> None:
        self._run = run
        self._evaluator = evaluator
        self._max_calls = max_calls
        self._dispatcher = evaluator.dispatcher if run.setup.asynchronous else None
        self._n_counted = 0  # of the evaluator's unused calls
        self._n_ahead = 0  # calls to have ready for the workers that come free during a fit
        self._closed_at: float | None = None
        self._refused = -1, 0  # the round that could not be closed, and its calls by then
        self._first: tuple[float, int, int] | None = None  # seconds, calls and rounds
        self._offered = 0.0  # seconds, summed over the workers
        self._began = 0.0, 0.0  # the pool's time and its workers' seconds, at that batch's start
        self._n_busy = 0

    @property
    def planned_calls(self) -> float:
        """``max_calls``, less what is kept back for copies."""
        if not (self._dispatcher and self._evaluator.policy.copies and self._run.setup.emulator):
            return self._max_calls
        kept = min(_FOR_COPIES * self._max_calls, self._dispatcher.pool.capacity // 2)
        return self._max_calls - max(int(kept) - self._n_counted, 0)

    @property
    def workers(self) -> tuple[int, int]:
        """How many were busy in the latest round, on average, and how many there are."""
        return self._n_busy, self._evaluator.workers[1]

    def follow_pool(self) -> None:
        """Before a batch is proposed, since the pool may have grown or shrunk."""
        n_out = self._dispatcher.pool.capacity + self._n_ahead if self._dispatcher else 1
        # Early calls teach the least, so under a limit the batches grow from small ones.
        most = _AT_ONCE[0] * self._max_calls + _AT_ONCE[1] * self._run.calls
        self._run.setup.n_out = max(int(min(n_out, most)), 1)

    def begin_calls(self) -> None:
        """Before the pending batch is called."""
        if not (dispatcher := self._evaluator.dispatcher):
            return
        self._began = dispatcher.pool.now(), dispatcher.busy_seconds
        if self._dispatcher and self._closed_at is not None:
            share = (self._began[0] - self._closed_at) / max(dispatcher.median_seconds, 1e-9)
            self._n_ahead = round(self._dispatcher.pool.capacity * min(share, 1))
        self._closed_at = None

    def end_calls(self) -> None:
        """Afterwards: count the calls that filled no row, and the time that the workers had."""
        evaluator = self._evaluator
        run = self._run
        run.count(aside=evaluator.n_unused - self._n_counted)
        self._n_counted = evaluator.n_unused
        if not (dispatcher := evaluator.dispatcher):
            return
        elapsed = dispatcher.pool.now() - self._began[0]
        n_workers = evaluator.workers[1]
        if elapsed > 0:
            self._n_busy = min(
                round((dispatcher.busy_seconds - self._began[1]) / elapsed), n_workers
            )
        if self._first is None:  # the first round also starts the workers
            self._first = evaluator.seconds, run.calls, run.state.tally.rounds
        else:
            self._offered += n_workers * elapsed

    def need(self, n_begun: int) -> Need:
        """Of the pending batch, whose first ``n_begun`` rows have been called or sent."""
        run = self._run
        due = overlap.is_due(run.setup, run.state, run.outcome)
        if due is not Need.NO_MORE:
            return due
        finished = run.outcome.finished
        n_late = np.sum(~finished[: n_begun + self._n_ahead])
        # The last round before a limit is the test of an approximate answer.
        wanted = interim.calls_at_samples(self._max_calls) + 3 * FEWEST
        if finished.all() or run.calls_left(self.planned_calls) - n_late < wanted:
            return Need.ALL
        absorbed, n_then = self._refused
        if absorbed == run.state.absorbed and finished.sum() < n_then + _RECONSIDER:
            return Need.ALL
        if run.can_close():
            return Need.NO_MORE
        self._refused = run.state.absorbed, int(finished.sum())
        return Need.ALL

    def close(self, n_begun: int) -> None:
        """Close the round, and have its late calls go on during the next fit."""
        assert self._dispatcher is not None
        run = self._run
        is_late = ~run.outcome.finished[: n_begun + self._n_ahead]
        self._evaluator.expect(run.values[: len(is_late)][is_late])
        run.close(len(is_late))
        self._closed_at = self._dispatcher.pool.now()

    def idle_note(self) -> list[str]:
        """A word of advice, if most workers have been idle while slow calls were out."""
        run = self._run
        n_workers = self._evaluator.workers[1]
        if run.setup.asynchronous or self._first is None or n_workers < _FEWEST_WORKERS:
            return []
        seconds, calls, rounds = self._first
        worked = self._evaluator.seconds - seconds
        is_measured = run.state.tally.rounds >= rounds + 2
        is_slow = worked > _SLOW_CALL * (run.calls - calls) > 0
        if not (is_measured and is_slow and worked < self._offered / 2):
            return []
        advice = "asynchronous=True would go on without waiting for it"
        if not run.setup.emulator:
            advice = "With emulator=True, asynchronous=True would go on without waiting for it"
        return [
            f"Most of the {n_workers} workers are idle, since each round has only so many calls "
            f"and waits for the slowest. {advice}, though a seed would then no longer fix the "
            "samples."
        ]
