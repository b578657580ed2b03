"""What is out on a pool: which workers are busy, how long calls take, and which are overdue."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from sktorch._core.outcome import LOST, Failure
from sktorch._errors import MachineryError, SktorchError
from sktorch._evaluation.calls import FAULT, Reply
from sktorch._evaluation.pools import Pool
from sktorch._types import Array

_OVERDUE = 0.4, 1.5  # median calls, on an idle pool and on a busy one
_MOST_COPIES = 3  # of one call, the first included
_REMEMBERED = 512  # durations
_FEWEST_RACES = 8  # between a call and its copy, from which to judge whether copies help
_HELPFUL = 0.1  # the share of those that the copies must win


@dataclass(eq=False)
class Task:
    """The calls at ``values`` (k, d), which one worker makes in turn."""

    values: Array
    rows: Array  #: (k,), in the present batch
    #: When each copy was sent, by the pool's clock. The original comes first.
    sent: dict[Future[Reply], float] = field(default_factory=dict)


class Dispatcher:
    """Sends tasks to a ``pool``. If it is ``asynchronous``, only as workers come free."""

    def __init__(self, pool: Pool, asynchronous: bool) -> None:
        self.pool = pool
        self._asynchronous = asynchronous
        self._out: set[Future[Reply]] = set()  # with those whose reply nobody needs any more
        self._durations: deque[float] = deque(maxlen=_REMEMBERED)
        self.busy_seconds = 0.0  #: summed over the workers, while they were waited for
        self._n_races = 0
        self._n_won_by_copies = 0

    @property
    def n_out(self) -> int:
        """The tasks that hold a worker, or wait in the pool for one."""
        self._out = {future for future in self._out if not future.done()}
        return len(self._out)

    @property
    def n_free(self) -> int:
        """How many more tasks may be sent now."""
        with pool_faults():
            return (self.pool.capacity if self._asynchronous else self.pool.slots) - self.n_out

    @property
    def median_seconds(self) -> float:
        """Of the latest calls; inf before any."""
        return float(np.median(self._durations)) if self._durations else np.inf

    def send(self, task: Task, with_model: bool = False) -> None:
        """The task, or one more copy of it."""
        if self._asynchronous:  # so that the pool knows which of its workers is the free one
            self.tick()
        with pool_faults():
            future = self.pool.submit(task.values, with_model)
        task.sent[future] = self.pool.now()
        self._out.add(future)

    def tick(self) -> None:
        """Let the pool enforce timeouts, and notice workers that have left."""
        with pool_faults():
            self.pool.tick()

    def wait(self) -> None:
        """Until some worker comes free, or for a moment."""
        start = self.pool.now()
        with pool_faults():
            n_busy = min(len(self._out), self.pool.workers)
            self.pool.tick()
        self.pool.wait(self._out)
        self.busy_seconds += n_busy * (self.pool.now() - start)

    def reply(self, task: Task) -> Reply | None:
        """The first that holds outputs; or the original's, once every copy has failed."""
        replies = {future: _reply(future) for future in task.sent if future.done()}
        for future, reply in replies.items():
            if reply.answers and not isinstance(reply.answers[0], Failure):
                self._durations.append(reply.seconds / len(reply.answers))
                self._n_races += len(task.sent) > 1
                self._n_won_by_copies += future is not next(iter(task.sent))
                return reply
        return next(iter(replies.values())) if len(replies) == len(task.sent) else None

    def overdue(self, tasks: list[Task], patience: float) -> list[Task]:
        """Those worth another copy, the oldest first. ``patience`` is a factor on the wait.

        A copy helps if a call is slow by chance. If the copies lose their races, the parameters set
        the time, and only a call that is far slower than any other is copied.
        """
        if not self._durations:
            return []
        now = self.pool.now()
        # The calls that are still out take at least as long as they have taken.
        ages = [now - min(task.sent.values()) for task in tasks]
        soonest, latest = _OVERDUE
        limit = max(soonest, latest * self.n_out / self.pool.workers)
        limit *= float(np.median([*self._durations, *ages]))
        if self._n_races >= _FEWEST_RACES and self._n_won_by_copies < _HELPFUL * self._n_races:
            limit = 2 * max(self._durations)
        return [
            task
            for task in sorted(tasks, key=lambda task: min(task.sent.values()))
            if len(task.sent) < _MOST_COPIES and now - max(task.sent.values()) > patience * limit
        ]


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
