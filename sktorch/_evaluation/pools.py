"""The user's own pools, behind one interface.

Their workers cannot be addressed one by one. So a large model is left out of tasks, and a worker
that lacks it sends its task back unanswered, to be sent again with the model.
"""

import multiprocessing.pool
import os
import sys
import time
from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from numbers import Real
from typing import Any, cast

from sktorch._errors import ArgumentTypeError
from sktorch._evaluation.calls import Reply
from sktorch._evaluation.tasks import ModelHandle, SerializedModel, run_task
from sktorch._problem.model import Model
from sktorch._types import Array

_TICK = 0.05  # seconds


class Pool:
    """Runs tasks elsewhere. This base class drives a ``concurrent.futures.Executor``."""

    def __init__(self, pool: Any, model: Model) -> None:
        self.pool, self.serialized = pool, SerializedModel(model)

    @property
    def size(self) -> int | None:
        names = ("num_workers", "_max_workers", "_processes", "size", "ncpus")
        sizes = (getattr(self.pool, name, None) for name in names)
        return next((size for size in sizes if isinstance(size, int) and size > 0), None)

    @property
    def workers(self) -> int:
        return self.size or os.cpu_count() or 1

    @property
    def slots(self) -> int:
        """How many tasks to have out at once."""
        return self.size or sys.maxsize

    @property
    def capacity(self) -> int:
        """Likewise in an asynchronous run, where a task that waited in the pool would go stale."""
        return self.workers

    def now(self) -> float:
        """In seconds. A simulated pool has a clock of its own."""
        return time.monotonic()

    def wait(self, futures: Collection[Future[Reply]]) -> None:
        """Until one of them is done, or for a moment."""
        wait(futures, _TICK, FIRST_COMPLETED)

    def submit(self, values: Array, with_model: bool) -> Future[Reply]:
        return self.pool.submit(run_task, (ModelHandle(self.serialized, with_model), values))

    def tick(self) -> None:
        """Called often while tasks are out."""

    def close(self) -> None:
        """A borrowed pool stays open for its owner."""


class _Applied(Pool):
    """A ``multiprocessing.Pool``, for an asynchronous run."""

    def submit(self, values: Array, with_model: bool) -> Future[Reply]:
        future: Future[Reply] = Future()
        future.set_running_or_notify_cancel()
        job = ModelHandle(self.serialized, with_model), values
        self.pool.apply_async(
            run_task, (job,), callback=future.set_result, error_callback=future.set_exception
        )
        return future

    def tick(self) -> None:
        self.pool.imap(abs, ())  # a terminated pool would never answer, but refuses this


class _Map(Pool):
    """Tasks wait until the next tick, and then go to ``map`` together."""

    def __init__(self, pool: Any, model: Model) -> None:
        super().__init__(pool, model)
        self._waiting: list[tuple[Future[Reply], Any]] = []
        self._started: deque[Future[Reply]] = deque()
        self._replies: Iterator[Reply] = iter(())

    @property
    def slots(self) -> int:
        # A blocking map shows nothing until it ends, and a kill would lose all of it.
        return 4 * self.size if self.size else sys.maxsize

    def submit(self, values: Array, with_model: bool) -> Future[Reply]:
        future: Future[Reply] = Future()
        self._waiting.append((future, (ModelHandle(self.serialized, with_model), values)))
        return future

    def tick(self) -> None:
        lazy = hasattr(self.pool, "imap")
        if not self._started:
            jobs = [job for job in self._waiting if job[0].set_running_or_notify_cancel()]
            self._started, self._waiting = deque(future for future, _ in jobs), []
            apply = self.pool.imap if lazy else self.pool.map
            self._replies = iter(apply(run_task, [task for _, task in jobs]))
        if not self._started:
            return
        try:
            patient = isinstance(self._replies, multiprocessing.pool.IMapIterator)
            reply = cast(Any, self._replies).next(1.0) if patient else next(self._replies)
        except multiprocessing.TimeoutError:
            self.pool.imap(abs, ())  # a terminated pool would never answer, but refuses this
            return
        self._started.popleft().set_result(reply)


def is_dask(pool: Any) -> bool:
    return hasattr(pool, "get_executor") and hasattr(pool, "nthreads")


def can_overlap(pool: Any) -> bool:
    """Whether the user's ``pool`` takes calls one at a time, as an asynchronous run needs."""
    return isinstance(pool, Real) or hasattr(pool, "submit") or hasattr(pool, "apply_async")


def check_pool(pool: Any, asynchronous: bool) -> None:
    if not (hasattr(pool, "submit") or hasattr(pool, "map")):
        raise ArgumentTypeError(
            "pool must be a number of workers, an Executor, a Dask Client or an object with map; "
            f"got {pool!r}."
        )
    if asynchronous and not can_overlap(pool):
        raise ArgumentTypeError(
            f"A {type(pool).__name__} has only map, which waits for a whole batch. For "
            "asynchronous=True, give a number of workers, a Dask Client, or an Executor such as "
            "mpi4py's MPIPoolExecutor."
        )


def borrow(pool: Any, model: Model, asynchronous: bool) -> Pool:
    if isinstance(pool, Pool):  # the benchmarks' own, with a simulated clock
        pool.serialized = SerializedModel(model)
        return pool
    if hasattr(pool, "submit"):
        return Pool(pool, model)
    return _Applied(pool, model) if asynchronous else _Map(pool, model)
