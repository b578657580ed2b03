"""Filling in a batch's outcome, whatever runs the calls and however they fail."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sktorch._core.outcome import (
    LOST,
    MISSHAPEN,
    NOT_FINITE,
    STARVED,
    TIMED_OUT,
    Failure,
    Need,
    Outcome,
)
from sktorch._errors import (
    MachineryError,
    ModelError,
    ModelOutputError,
    ModelTimeoutError,
    WorkerLostError,
)
from sktorch._evaluation.calls import FAULT, UNLOADABLE, Reply, call_model
from sktorch._evaluation.dispatch import Dispatcher, Task
from sktorch._evaluation.pools import Pool
from sktorch._problem.model import Model
from sktorch._types import Array

_ATTEMPTS = 3  # at a point whose failure may be the machinery's
_UNHURRIED = 2.5  # times as long before a call is copied, while the round may yet do without it
_TASK_SECONDS = 0.05  # quick calls are bundled up to this, to hide the cost of sending them
_ERRORS = {
    MISSHAPEN: ModelOutputError,
    TIMED_OUT: ModelTimeoutError,
    LOST: WorkerLostError,
    FAULT: MachineryError,
}
_REJECTING = 'on_error="reject", in the Likelihood or a project file\'s [model]'
_SUSPECT = (LOST, STARVED)  # the point's doing only if the machinery works for other points


@dataclass(frozen=True)
class Policy:
    """How calls are made, and what becomes of one that fails."""

    has_failed: Callable[[Array], Array]  #: from outputs (n, width) to a mask (n,)
    reject: bool = False  #: whether an error is a failure at its point, or stops the run
    retries: int = 0
    bundle: bool = True  #: whether a task may hold several calls
    asynchronous: bool = False
    copies: bool = False  #: whether a free worker may repeat a call that is overdue


class Evaluator:
    """With no ``pool``, the model runs in this process."""

    def __init__(self, model: Model, pool: Pool | None, policy: Policy) -> None:
        self.model = model
        self.pool = pool
        self.policy = policy
        self.dispatcher = Dispatcher(pool, policy.asynchronous) if pool else None
        self.retries = policy.retries
        self.control: Array | None = None  #: a point (d,) at which the model is known to work
        self.notes: list[str] = []
        self.n_unused = 0  #: calls that filled no row: copies, and late ones that were given up
        self.repeated: set[bytes] = set()  #: the values of failed calls that are being repeated
        self.has_recovered = False  #: whether one of those has worked
        self.seconds = 0.0  #: of all calls, summed over the workers
        self._seconds_per_call = np.inf
        self._late: list[Task] = []  # out for a batch that has been closed
        self._unsent: deque[Array] = deque()  # values that such a batch has yet to call

    @property
    def workers(self) -> tuple[int, int]:
        """How many are busy, and how many there are. Both are 0 if the pool does not say."""
        size = self.pool.size if self.pool else None
        return (min(self.dispatcher.n_out, size), size) if self.dispatcher and size else (0, 0)

    def fill(
        self,
        values: Array,
        outcome: Outcome,
        deadline: float,
        on_progress: Callable[[], None],
        most: int | None = None,
        spare: float = np.inf,
        need: Callable[[int], Need] = lambda n_begun: Need.ALL,
    ) -> int | None:
        """Evaluate the unfinished rows in order, or the first ``most``.

        No call starts after ``deadline``, and retries and copies take at most ``spare`` calls.
        ``need`` is told how many rows have been begun. If it has enough, that number is returned,
        and the calls that are out go on: a later batch with the same values takes them over.
        """
        rows = np.flatnonzero(~outcome.finished)[:most]
        running = self._taken_over(values, rows)
        rows = np.setdiff1d(rows, [task.rows[0] for task in running])
        job = _Job(self, values, outcome, deque(self._tasks(rows)), running, spare, need)
        job.run(deadline, on_progress)
        while job.suspects and self._still_works(job, deadline):
            for row, failure in job.suspects:
                outcome.record(row, failure)
            job.suspects.clear()
            job.run(deadline, on_progress)
        if job.timed_calls:
            self._seconds_per_call = job.seconds / job.timed_calls
        self._late = job.running
        return job.n_begun if job.has_enough else None

    def _taken_over(self, values: Array, rows: Array) -> list[Task]:
        """The late tasks at any of these ``rows`` of the ``values``. The rest are given up."""
        places: dict[bytes, list[int]] = {}
        for row in rows.tolist() if self._late else ():
            places.setdefault(values[row].tobytes(), []).append(row)
        found = [
            Task(task.values, np.array([own.pop(0)]), task.sent)
            for task in self._late
            if (own := places.get(task.values.tobytes()))
        ]
        self.n_unused += len(self._late) - len(found)
        self._late = []
        self._unsent.clear()
        return found

    def expect(self, values: Array) -> None:
        """Say that the next batch will hold these ``values`` (n, d), so that ``tend`` may start."""
        out = {task.values.tobytes() for task in self._late}
        self._unsent = deque(row[None] for row in values if row.tobytes() not in out)

    def tend(self) -> None:
        """Between batches: give free workers the points that are expected."""
        if self.dispatcher and (self._late or self._unsent):
            self.dispatcher.tick()
            for _ in range(min(self.dispatcher.n_free, len(self._unsent))):
                self._late.append(Task(self._unsent.popleft(), np.zeros(1, int)))
                self.dispatcher.send(self._late[-1])

    def outcome(self, values: Array) -> Outcome:
        """Of calls at ``values`` (n, d), outside any batch."""
        apart = Evaluator(self.model, self.pool, self.policy)
        apart.dispatcher = self.dispatcher
        apart.control = self.control
        outcome = Outcome.waiting(len(values), self.model.width)
        apart.fill(values, outcome, np.inf, lambda: None)
        self.notes += apart.notes[: not self.notes]
        self.n_unused += apart.n_unused
        self.control = apart.control
        return outcome

    def _still_works(self, job: "_Job", deadline: float) -> bool:
        """Repeat a good call. Raises if that fails too, and is false if time ran out first."""
        row, failure = job.suspects[0]
        error = job.error(row[0], failure, "So do other calls, so the fault is not this point's.")
        if self.control is None:
            raise error
        outcome = Outcome.waiting(1, self.model.width)
        control = _Job(self, self.control[None], outcome, deque([np.arange(1)]), [])
        try:
            control.run(deadline, lambda: None)
        finally:
            job.outcome.calls[row] += outcome.n_calls
        if control.suspects or outcome.failures:
            raise error
        return bool(outcome.finished.all())

    def _tasks(self, rows: Array) -> list[Array]:
        workers = 1 if self.pool is None else self.pool.workers
        if self.pool and self.policy.asynchronous:
            count = len(rows)
        elif self.model.vectorize:
            count = workers
        elif self.pool is None or not self.policy.bundle:
            count = len(rows)
        else:
            busy = min(self._seconds_per_call, _TASK_SECONDS) * len(rows) / _TASK_SECONDS
            count = max(int(np.ceil(busy)), 2 * workers)
        return np.array_split(rows, min(count, len(rows))) if len(rows) else []


class _Job:
    """The evaluation of one batch. The arguments are as for ``Evaluator.fill``."""

    def __init__(
        self,
        evaluator: Evaluator,
        values: Array,
        outcome: Outcome,
        queue: deque[Array],
        running: list[Task],
        spare: float = np.inf,
        need: Callable[[int], Need] = lambda n_begun: Need.ALL,
    ) -> None:
        self.evaluator = evaluator
        self.model = evaluator.model
        self.reject = evaluator.policy.reject
        self.values = values
        self.outcome = outcome
        self.queue = queue
        self.running = running
        self.spare = spare
        self.need = need
        self.suspects: list[tuple[Array, Failure]] = []
        self.unanswered = np.zeros(len(values), bool)  # by a worker that lacked the model
        self.losses = np.zeros(len(values), int)
        self.seconds = 0.0
        self.timed_calls = 0
        self.n_copies = 0
        self.has_enough = False

    @property
    def n_begun(self) -> int:
        """The rows up to the last that has been called or sent."""
        rows = [*np.flatnonzero(self.outcome.calls)[-1:], *(t.rows[-1] for t in self.running)]
        return int(max(rows, default=-1)) + 1

    def run(self, deadline: float, on_progress: Callable[[], None]) -> None:
        if self.evaluator.dispatcher:
            self._run_on(self.evaluator.dispatcher, deadline, on_progress)
            return
        while self._has_work(deadline):
            rows = self.queue.popleft()
            self.accept(rows, call_model(self.model, self.values[rows]))
            on_progress()

    def _has_work(self, deadline: float) -> bool:
        """It pauses for a suspect, once there is a good point to check the machinery with."""
        paused = self.suspects and self.evaluator.control is not None
        return bool(self.queue) and not paused and time.monotonic() < deadline

    def _run_on(
        self, dispatcher: Dispatcher, deadline: float, on_progress: Callable[[], None]
    ) -> None:
        try:
            while self.running or self._has_work(deadline):
                is_in_time = time.monotonic() < deadline
                if not is_in_time:
                    self.running = [t for t in self.running if not all(f.cancel() for f in t.sent)]
                self._send(dispatcher, deadline)
                on_progress()
                if is_in_time and not self.suspects and self.evaluator.policy.asynchronous:
                    need = self.need(self.n_begun)
                    self.has_enough = need is Need.NO_MORE
                    if self.has_enough:
                        return
                    if self.evaluator.policy.copies:
                        self._copy_overdue(dispatcher, 1 if need is Need.ALL else _UNHURRIED)
                if not any(all(future.done() for future in task.sent) for task in self.running):
                    dispatcher.wait()
                for task in list(self.running):
                    if reply := dispatcher.reply(task):
                        self.running.remove(task)
                        self.accept(task.rows, reply)
        except BaseException:
            for task in self.running:
                ended = [future for future in task.sent if not future.cancel() and future.done()]
                for future in [future for future in ended if future.exception() is None][:1]:
                    self._keep_outputs(task.rows, future.result())
            raise

    def _send(self, dispatcher: Dispatcher, deadline: float) -> None:
        """A task for each free worker."""
        for _ in range(min(dispatcher.n_free, len(self.queue))):
            if not self._has_work(deadline):
                return
            rows = self.queue.popleft()
            task = Task(self.values[rows], rows)
            dispatcher.send(task, bool(self.unanswered[rows].any()))
            self.running.append(task)
            self.unanswered[rows] = False

    def _copy_overdue(self, dispatcher: Dispatcher, patience: float) -> None:
        """On the workers that are left over. The fewer spare calls remain, the longer it waits."""
        for _ in range(dispatcher.n_free if not self.queue else 0):
            if self.spare < 1:
                return
            overdue = dispatcher.overdue(self.running, patience + self.n_copies / self.spare)
            if not overdue:
                return
            dispatcher.send(overdue[0])
            self.spare -= 1
            self.n_copies += 1
            self.evaluator.n_unused += 1

    def _keep_outputs(self, rows: Array, reply: Reply) -> tuple[Array, Failure | None]:
        """Record the calls that returned. Gives the other rows, and the failure that ended them."""
        evaluator = self.evaluator
        share = len(rows) if self.model.vectorize else 1
        for answer in reply.answers:
            if isinstance(answer, Failure):
                return rows, answer
            own = rows[:share]
            is_kept = np.ones(share, bool)
            if evaluator.retries or evaluator.repeated:
                has_failed = evaluator.policy.has_failed(answer)
                is_kept = ~has_failed | (self.outcome.calls[own] >= evaluator.retries)
                worked = {values.tobytes() for values in self.values[own[~has_failed]]}
                evaluator.has_recovered |= not worked.isdisjoint(evaluator.repeated)
                self._retry(own[~is_kept])
                answer = answer[is_kept]
            self.outcome.record(own[is_kept], answer, reply.seconds / len(reply.answers))
            if np.isfinite(answer[:1, : self.model.n_outputs]).any():
                evaluator.control = self.values[own[is_kept][0]]
            rows = rows[share:]
        return rows, None

    def _retry(self, rows: Array) -> None:
        """Count these failed calls, and make them again. A limit leaves them for a later run."""
        self.outcome.calls[rows] += 1
        rows = rows[: int(np.clip(self.spare, 0, len(rows)))]
        self.spare -= len(rows)
        self.queue.extendleft([rows] if len(rows) else [])

    def accept(self, rows: Array, reply: Reply) -> None:
        left, failure = self._keep_outputs(rows, reply)
        self.evaluator.notes += reply.notes[: not self.evaluator.notes]
        self.evaluator.seconds += reply.seconds
        self.seconds += reply.seconds
        self.timed_calls += len(rows) - len(left)
        if failure is None:
            self.unanswered[left] = True
            self.queue.extendleft([left] if len(left) else [])
        elif failure.cause == UNLOADABLE or (failure.cause == MISSHAPEN and not self._is_rare):
            self.outcome.calls[left if self.model.vectorize else left[:1]] += 1
            raise self.error(left[0], failure, self._about_shape * (failure.cause == MISSHAPEN))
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

    @property
    def _about_shape(self) -> str:
        """What to do about an output that does not match the data."""
        if self.reject:
            return (
                'No call has matched yet, so on_error="reject" takes this for a mistake. If the '
                "model only stopped early here, have it return NaN, or try another seed."
            )
        return f"If the model only stops early at some points, pass over them with {_REJECTING}."

    def _settle(self, row: Array, failure: Failure) -> None:
        uncertain = failure.cause in (*_SUSPECT, FAULT)
        self.losses[row] += uncertain
        if uncertain and self.losses[row[0]] < _ATTEMPTS:
            self.outcome.calls[row] += 1
            # Once a good point is known, a dead pool shows sooner if one point is seen through.
            (self.queue.append if self.evaluator.control is None else self.queue.appendleft)(row)
        elif failure.cause != FAULT and self.outcome.calls[row[0]] < self.evaluator.retries:
            self._retry(row)
        elif self.reject and failure.cause in _SUSPECT:
            self.suspects.append((row, failure))
        elif failure.cause == NOT_FINITE or (self.reject and not uncertain):
            self.outcome.record(row, failure)
        else:
            self.outcome.calls[row] += 1
            advice = f"To pass over such points, give {_REJECTING}."
            if self.evaluator.control is None:
                advice = "No call has worked yet, so check the set-up."
            raise self.error(row[0], failure, "" if failure.cause == FAULT else advice)

    def error(self, row: int, failure: Failure, advice: str = "") -> ModelError:
        message = failure.describe(self.model.describe(self.values[row]))
        if failure.cause not in (MISSHAPEN, UNLOADABLE):
            advice = f"Finished calls are kept. {advice}"
        kind = _ERRORS.get(failure.cause, ModelError)
        return kind(f"{message}\n{advice}".rstrip(), self.model.own(self.values[row]).copy())
