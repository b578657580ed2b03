"""A Dask cluster as the pool. Its workers come and go, and may not share our disk."""

import sys
import time
from collections import Counter
from concurrent.futures import CancelledError, Future, InvalidStateError
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sktorch._errors import MachineryError
from sktorch._evaluation import guarded
from sktorch._evaluation.calls import Reply
from sktorch._evaluation.pools import Pool
from sktorch._evaluation.tasks import ModelHandle, run_task
from sktorch._problem.model import Model
from sktorch._programs.runner import Program
from sktorch._programs.shipping import Shipped
from sktorch._types import Array


class DaskPool(Pool):
    """Names the least loaded worker for each task. Dask's own choice often costs an extra wave.

    All tasks go out at once, so that an adaptive cluster sees them and new workers can steal them.
    Dask would wait for ever for a named worker that has left, so its tasks are sent again.
    """

    def __init__(self, client: Any, model: Model, timeout: float | None) -> None:
        self._shipped = Shipped.of(model.forward) if isinstance(model.forward, Program) else None
        super().__init__(client, replace(model, forward=self._shipped or model.forward))
        self._timeout = timeout
        self._equipped: set[str] = set()  # the workers that are known to have a program's files
        self._threads: dict[str, int] = {}
        self._recount_at = 0.0
        self._load: Counter[str] = Counter()
        #: By the future that the evaluator holds: the job, its worker, and Dask's future.
        self._sent: dict[Future[Reply], tuple[Any, str, Future[Reply]]] = {}
        if not timeout:
            job = ModelHandle(self.serialized, True), np.empty(0)
            client.run(run_task, job, on_error="ignore")

    @property
    def size(self) -> int | None:
        if time.monotonic() >= self._recount_at:  # workers come and go during a round
            self._threads, self._recount_at = self.pool.nthreads(), time.monotonic() + 1
        return sum(self._threads.values())

    @property
    def slots(self) -> int:
        return sys.maxsize

    @property
    def capacity(self) -> int:
        """An adaptive cluster grows only if it sees tasks that wait."""
        is_adaptive = getattr(self.pool.cluster, "_adaptive", None) is not None
        return self.workers + is_adaptive * (1 + self.workers // 4)

    def _equip(self) -> None:
        """Send a program's files to each new worker that lacks them.

        One at a time, since workers on one machine can share a copy.
        """
        assert self._shipped is not None
        parcel = self._shipped.parcel
        if not (new := sorted(set(self._threads) - self._equipped)):
            return
        answers = self.pool.run(parcel.is_here, workers=new, on_error="ignore")
        for worker in (worker for worker in new if answers.get(worker) is False):
            here = partial(self.pool.run, workers=[worker], on_error="return")
            if here(parcel.is_here).get(worker) is False:
                error = here(parcel.unpack, self._shipped.archive).get(worker)
                if isinstance(error, MachineryError):  # any other means that the worker has left
                    raise error
        self._equipped |= set(new)

    def submit(self, values: Array, with_model: bool) -> Future[Reply]:
        if self._shipped:
            if with_model:  # some worker has sent a task back, and may lack the files
                self._threads = self.pool.nthreads()
                self._equipped = set()
            self._equip()
        task: Future[Reply] = Future()
        self._send(task, (ModelHandle(self.serialized, with_model), values))
        return task

    def _send(self, task: Future[Reply], job: Any) -> None:
        worker = min(self._threads, key=lambda w: self._load[w] / self._threads[w], default="")
        where = {"workers": [worker], "allow_other_workers": True} if worker else {}
        run: Any = partial(guarded.run_task, timeout=self._timeout) if self._timeout else run_task
        inner = self.pool.get_executor(pure=False, **where).submit(run, job)
        self._sent[task] = job, worker, inner
        self._load[worker] += 1
        task.add_done_callback(lambda _: inner.cancel())
        inner.add_done_callback(lambda _: self._pass_on(task, inner))

    def _pass_on(self, task: Future[Reply], inner: Future[Reply]) -> None:
        if self._sent.get(task, (None,) * 3)[2] is inner:
            with suppress(InvalidStateError):
                error = CancelledError() if inner.cancelled() else inner.exception()
                task.set_exception(error) if error else task.set_result(inner.result())

    def tick(self) -> None:
        _ = self.size
        for task, (job, worker, inner) in list(self._sent.items()):
            if task.done() or (worker and worker not in self._threads and not inner.done()):
                del self._sent[task]
                self._load[worker] -= 1
                if not task.done():
                    inner.cancel()
                    self._send(task, job)

    def close(self) -> None:
        for task in self._sent:
            task.cancel()
        with suppress(Exception):  # the cluster may have gone, and its workers' files with it
            if self._timeout:
                self.pool.run(guarded.close, self.serialized.key, on_error="ignore")
            if self._shipped:
                self.pool.run(self._shipped.parcel.remove, on_error="ignore")
