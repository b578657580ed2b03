"""Local worker processes. Each has its own loky executor, so that it can die or be killed alone."""

import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress

import loky
import numpy as np
import psutil

from sktorch._core.outcome import LOST, TIMED_OUT, Failure
from sktorch._errors import MachineryError
from sktorch._evaluation.calls import Reply
from sktorch._evaluation.pools import Pool
from sktorch._evaluation.tasks import ModelHandle, SerializedModel, run_task
from sktorch._problem.model import Model
from sktorch._programs.guardian import wait_for_end
from sktorch._types import Array

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def _thread_limits(workers: int) -> dict[str, str]:
    """One thread each, or as many as the user has asked for and the cores allow."""
    share, wanted = max(1, loky.cpu_count() // workers), os.environ.get("OMP_NUM_THREADS", "")
    return dict.fromkeys(_THREAD_VARIABLES, str(min(int(wanted), share) if wanted.isdigit() else 1))


def _prepare_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the main process to handle
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _follow(parent: int) -> None:
    """A killed parent cannot clean up, so its workers watch for that themselves."""
    wait_for_end(parent)  # not by ``getppid``, which never changes on Windows
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(1)


class _Worker:
    def __init__(self, serialized: SerializedModel, env: dict[str, str]) -> None:
        self.executor = loky.ProcessPoolExecutor(
            1,
            context=loky.backend.get_context("loky"),
            initializer=_prepare_worker,
            initargs=(os.getpid(),),
            # loky would replace a worker that has grown, and the model would load all over again.
            env=env | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"},
        )
        self.ready = self.executor.submit(run_task, (ModelHandle(serialized, True), np.empty(0)))
        self.task: Future[Reply] | None = None  #: the future that the evaluator holds
        self.since: float | None = None
        self.dead = False

    def start(self, task: Future[Reply], handle: ModelHandle, values: Array) -> None:
        self.task, self.since = task, None
        try:
            inner = self.executor.submit(run_task, (handle, values))
        except BrokenExecutor as error:
            inner = Future()
            inner.set_exception(error)
        inner.add_done_callback(lambda done: self._finish(task, done))

    def _finish(self, task: Future[Reply], inner: Future[Reply]) -> None:
        if self.dead:
            return
        error = inner.exception()
        if error is not None:
            self.dead = True
        task.set_result(Reply([Failure(LOST, str(error))], 0.0) if error else inner.result())

    @property
    def busy(self) -> bool:
        return self.task is not None and not self.task.done()

    def stop(self) -> None:
        self.dead = True
        self.executor.shutdown(wait=True, kill_workers=True)


class LocalWorkers(Pool):
    def __init__(self, count: int, model: Model, timeout: float | None) -> None:
        super().__init__(None, model)
        self._count, self._timeout, self._env = count, timeout, _thread_limits(count)
        self._workers: list[_Worker] = []
        self._failed_starts = 0
        _ = self.serialized.pickled  # if it cannot be sent, say so before any process is started

    @property
    def size(self) -> int:
        return self._count

    def submit(self, values: Array, with_model: bool) -> Future[Reply]:
        for worker in [w for w in self._workers if w.dead and not w.busy]:
            self._retire(worker)
        idle = next((w for w in self._workers if not w.busy and not w.dead), None)
        if idle is None:
            self._workers.append(idle := _Worker(self.serialized, self._env))
        task: Future[Reply] = Future()
        task.set_running_or_notify_cancel()
        idle.start(task, ModelHandle(self.serialized, with_model), values)
        return task

    def _retire(self, worker: _Worker) -> None:
        worker.stop()
        self._workers.remove(worker)
        self._failed_starts += worker.ready.exception() is not None
        if self._failed_starts > self._count:
            raise MachineryError(
                f"The workers die as they load the model: {worker.ready.exception()}"
            )

    def tick(self) -> None:
        for worker in self._workers if self._timeout else ():
            # Starting a process and loading the model do not count against a call.
            if not (worker.busy and worker.ready.done()):
                continue
            worker.since = worker.since or time.monotonic()
            if self._timeout and time.monotonic() - worker.since > self._timeout:
                worker.stop()
                if worker.task is not None and not worker.task.done():
                    failure = Failure(TIMED_OUT, f"It was ended after {self._timeout:g} s.")
                    worker.task.set_result(Reply([failure], self._timeout))

    def close(self) -> None:
        while self._workers:
            self._workers.pop().stop()
