"""Filling in a batch's outcome, whatever runs the calls and however they fail."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager

import numpy as np

from sktorch._core.outcome import LOST, MISSHAPEN, NOT_FINITE, STARVED, TIMED_OUT, Failure, Outcome
from sktorch._errors import (
    MachineryError,
    ModelError,
    ModelOutputError,
    ModelTimeoutError,
    SktorchError,
    WorkerLostError,
)
from sktorch._evaluation.calls import FAULT, UNLOADABLE, Reply, call_model
from sktorch._evaluation.pools import Pool
from sktorch._problem.model import Model
from sktorch._types import Array

_ATTEMPTS = 3  # at a point whose failure may be the machinery's
_TASK_SECONDS = 0.05  # quick calls are bundled up to this, to hide the cost of sending them
_TICK = 0.05
_ERRORS = {
    MISSHAPEN: ModelOutputError,
    TIMED_OUT: ModelTimeoutError,
    LOST: WorkerLostError,
    FAULT: MachineryError,
}
_SUSPECT = (LOST, STARVED)  # the point's doing only if the machinery works for other points


class Evaluator:
    """With no ``pool``, the model runs in this process. ``bundle`` allows several calls a task."""

    def __init__(self, model: Model, pool: Pool | None, reject: bool, bundle: bool) -> None:
        self.model, self.pool, self.reject, self.bundle = model, pool, reject, bundle
        self.control: Array | None = None  #: a point (d,) at which the model is known to work
        self.notes: list[str] = []
        self._seconds_per_call = np.inf

    def fill(
        self,
        values: Array,
        outcome: Outcome,
        deadline: float,
        on_progress: Callable[[], None],
        most: int | None = None,
    ) -> None:
        """Evaluate the unfinished rows, or the first ``most``. None starts after ``deadline``."""
        rows = np.flatnonzero(~outcome.finished)[:most]
        job = _Job(self, values, outcome, deque(self._tasks(rows)))
        job.run(deadline, on_progress)
        while job.suspects and self._still_works(job, deadline):
            for row, failure in job.suspects:
                outcome.record(row, failure)
            job.suspects.clear()
            job.run(deadline, on_progress)
        if job.timed_calls:
            self._seconds_per_call = job.seconds / job.timed_calls

    def outcome(self, values: Array) -> Outcome:
        """Of calls at ``values`` (n, d), outside any batch."""
        outcome = Outcome.waiting(len(values), self.model.width)
        self.fill(values, outcome, np.inf, lambda: None)
        return outcome

    def _still_works(self, job: "_Job", deadline: float) -> bool:
        """Repeat a good call. Raises if that fails too, and is false if time ran out first."""
        row, failure = job.suspects[0]
        error = job.error(row[0], failure, "So do other calls, so the fault is not this point's.")
        if self.control is None:
            raise error
        outcome = Outcome.waiting(1, self.model.width)
        control = _Job(self, self.control[None], outcome, deque([np.arange(1)]))
        try:
            control.run(deadline, lambda: None)
        finally:
            job.outcome.calls[row] += outcome.n_calls
        if control.suspects or outcome.failures:
            raise error
        return bool(outcome.finished.all())

    def _tasks(self, rows: Array) -> list[Array]:
        workers = 1 if self.pool is None else self.pool.workers
        if self.model.vectorize:
            count = workers
        elif self.pool is None or not self.bundle:
            count = len(rows)
        else:
            busy = min(self._seconds_per_call, _TASK_SECONDS) * len(rows) / _TASK_SECONDS
            count = max(int(np.ceil(busy)), 2 * workers)
        return np.array_split(rows, min(count, len(rows))) if len(rows) else []


class _Job:
    """The evaluation of one batch."""

    def __init__(
        self, evaluator: Evaluator, values: Array, outcome: Outcome, queue: deque[Array]
    ) -> None:
        self.evaluator, self.model, self.reject = evaluator, evaluator.model, evaluator.reject
        self.suspects: list[tuple[Array, Failure]] = []
        self.values, self.outcome, self.queue = values, outcome, queue
        self.unanswered = np.zeros(len(values), bool)  # by a worker that lacked the model
        self.losses = np.zeros(len(values), int)
        self.seconds, self.timed_calls = 0.0, 0

    def run(self, deadline: float, on_progress: Callable[[], None]) -> None:
        if self.evaluator.pool is not None:
            self._run_on(self.evaluator.pool, deadline, on_progress)
        while self._has_work(deadline):
            rows = self.queue.popleft()
            self.accept(rows, call_model(self.model, self.values[rows]))
            on_progress()

    def _has_work(self, deadline: float) -> bool:
        """It pauses for a suspect, once there is a good point to check the machinery with."""
        paused = self.suspects and self.evaluator.control is not None
        return bool(self.queue) and not paused and time.monotonic() < deadline

    def _run_on(self, pool: Pool, deadline: float, on_progress: Callable[[], None]) -> None:
        running: dict[Future[Reply], Array] = {}
        try:
            while running or self._has_work(deadline):
                if time.monotonic() >= deadline:
                    running = {f: rows for f, rows in running.items() if not f.cancel()}
                with pool_faults():
                    slots = pool.slots
                while len(running) < slots and self._has_work(deadline):
                    rows = self.queue.popleft()
                    with pool_faults():
                        task = pool.submit(self.values[rows], bool(self.unanswered[rows].any()))
                    running[task] = rows
                    self.unanswered[rows] = False
                on_progress()
                with pool_faults():
                    pool.tick()
                wait(running, _TICK, FIRST_COMPLETED)
                for future in [future for future in running if future.done()]:
                    self.accept(running.pop(future), _reply(future))
        finally:
            for future, rows in running.items():
                if not future.cancel() and future.done() and future.exception() is None:
                    self._keep_outputs(rows, future.result())

    def _keep_outputs(self, rows: Array, reply: Reply) -> tuple[Array, Failure | None]:
        """Record the successful calls. Returns the other rows, and the failure that ended them."""
        share = len(rows) if self.model.vectorize else 1
        for answer in reply.answers:
            if isinstance(answer, Failure):
                return rows, answer
            self.outcome.record(rows[:share], answer, reply.seconds / len(reply.answers))
            if np.isfinite(answer[0, : self.model.n_outputs]).any():
                self.evaluator.control = self.values[rows[0]]
            rows = rows[share:]
        return rows, None

    def accept(self, rows: Array, reply: Reply) -> None:
        left, failure = self._keep_outputs(rows, reply)
        self.evaluator.notes += reply.notes[: not self.evaluator.notes]
        self.seconds += reply.seconds
        self.timed_calls += len(rows) - len(left)
        if failure is None:
            self.unanswered[left] = True
            self.queue.extendleft([left] if len(left) else [])
        elif failure.cause == UNLOADABLE or (failure.cause == MISSHAPEN and not self._is_rare):
            self.outcome.calls[left if self.model.vectorize else left[:1]] += 1
            raise self.error(left[0], failure)
        elif len(left) > 1 and (self.model.vectorize or failure.cause == LOST):
            # Any of them may be to blame, so each is tried alone.
            self.outcome.calls[left if self.model.vectorize else left[:1]] += 1
            self.queue.extendleft(left[::-1, None])
        else:
            self.queue.extendleft([left[1:]] if len(left) > 1 else [])
            self._settle(left[:1], failure)

    @property
    def _is_rare(self) -> bool:
        """A wrong shape is a mistake in the model, unless other calls have had the right one."""
        return self.reject and self.evaluator.control is not None

    def _settle(self, row: Array, failure: Failure) -> None:
        uncertain = failure.cause in (*_SUSPECT, FAULT)
        self.losses[row] += uncertain
        if uncertain and self.losses[row[0]] < _ATTEMPTS:
            self.outcome.calls[row] += 1
            # Once a good point is known, a dead pool shows sooner if one point is seen through.
            (self.queue.append if self.evaluator.control is None else self.queue.appendleft)(row)
        elif self.reject and failure.cause in _SUSPECT:
            self.suspects.append((row, failure))
        elif failure.cause == NOT_FINITE or (self.reject and not uncertain):
            self.outcome.record(row, failure)
        else:
            self.outcome.calls[row] += 1
            advice = 'on_error="reject" would pass over such points.'
            if self.evaluator.control is None:
                advice = "No call has worked yet, so check the set-up."
            raise self.error(row[0], failure, "" if failure.cause == FAULT else advice)

    def error(self, row: int, failure: Failure, advice: str = "") -> ModelError:
        message = failure.describe(self.model.describe(self.values[row]))
        if failure.cause not in (MISSHAPEN, UNLOADABLE):
            message += f"\nFinished calls are kept. {advice}".rstrip()
        return _ERRORS.get(failure.cause, ModelError)(
            message, self.model.own(self.values[row]).copy()
        )


@contextmanager
def pool_faults() -> Iterator[None]:
    """The model's own errors arrive as data, so any exception is the pool's."""
    try:
        yield
    except SktorchError:
        raise
    except Exception as error:
        raise MachineryError(
            f"The pool has lost a worker or was shut down, and takes no more work ({error!r}). "
            "Finished calls are kept: continue with a new pool."
        ) from error


def _reply(future: Future[Reply]) -> Reply:
    error = RuntimeError("The task was cancelled.") if future.cancelled() else future.exception()
    if error is None:
        return future.result()
    if isinstance(error, SktorchError | KeyboardInterrupt | BrokenExecutor):
        with pool_faults():
            raise error
    # Dask's word for a task that was on several workers as they died.
    cause = LOST if type(error).__name__ == "KilledWorker" else FAULT
    return Reply([Failure(cause, f"The pool gave {type(error).__name__}: {error}")], 0.0)
