"""Running jobs, each in a fresh process on one thread, under a cap on CPU time."""

import multiprocessing
import resource
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from multiprocessing.connection import Connection
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from experiments import rows
from experiments.rows import Row

Job = Callable[[], Row]
_GRACE = 5  # seconds, after which the system kills a job that has not heeded its cap
_context = multiprocessing.get_context("forkserver")
_parent: list[Connection] = []  # within a job's process


class CapReached(BaseException):
    """Not an ``Exception``, which the sampler would take for a failure of the model."""


@contextmanager
def cpu_cap(seconds: float, if_killed: Row) -> Iterator[None]:
    """Raise ``CapReached`` after so much CPU time. Compiled code that runs on is killed."""

    def reached(*_: object) -> None:
        raise CapReached

    for parent in _parent:
        parent.send(if_killed)
        limit = int(time.process_time() + seconds) + _GRACE
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
    before = signal.signal(signal.SIGPROF, reached)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def run_jobs(jobs: Sequence[Job], path: Path, workers: int) -> int:
    """Append each job's row to ``path`` as it finishes. Returns how many failed."""
    _context.set_forkserver_preload(["torch._dynamo", "experiments.grid"])  # imports are not timed
    failed = 0
    with ThreadPoolExecutor(workers) as pool:
        futures = {pool.submit(_in_a_process, job): job for job in jobs}
        try:
            for future in tqdm(as_completed(futures), total=len(jobs), unit="run", disable=None):
                if error := future.exception():
                    tqdm.write(f"{futures[future]} failed: {error}")
                    failed += 1
                else:
                    rows.append(path, future.result())
        finally:
            pool.shutdown(cancel_futures=True)
    return failed


def _in_a_process(job: Job) -> Row:
    """The last thing that the job sends."""
    receiver, sender = _context.Pipe(duplex=False)
    process = _context.Process(target=_work, args=(job, sender))
    process.start()
    sender.close()
    sent: Row | str = "its process died"
    with receiver:
        try:
            while True:
                sent = receiver.recv()
        except EOFError:
            process.join()
    if isinstance(sent, str) or process.exitcode not in (0, -signal.SIGKILL):
        raise RuntimeError(sent if isinstance(sent, str) else f"exit code {process.exitcode}")
    return sent


def _work(job: Job, parent: Connection) -> None:
    _parent.append(parent)
    try:
        with threadpool_limits(1):
            parent.send(job())
    except Exception as error:
        parent.send(repr(error))
