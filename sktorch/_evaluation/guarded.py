"""A timeout on somebody else's worker, whose threads cannot be ended. The model runs in a child."""

import multiprocessing
import threading

from sktorch._evaluation import tasks
from sktorch._evaluation.calls import Reply
from sktorch._evaluation.workers import LocalWorkers
from sktorch._types import Array

_children: dict[tuple[str, int], LocalWorkers] = {}  # by the model's key, and the thread
_starting = threading.Lock()


def run_task(task: tuple[tasks.ModelHandle | tasks.RemoteHandle, Array], timeout: float) -> Reply:
    """As ``tasks.run_task``, for a call that is ended after ``timeout`` seconds."""
    handle, values = task
    model = tasks.opened(handle)
    if isinstance(model, Reply):
        return model
    key = handle.key, threading.get_ident()
    if key not in _children:
        _children[key] = LocalWorkers(1, model, timeout)
    child = _children[key]
    with _starting:
        # Python denies a daemon any children, lest they outlive it. Ours watch for that.
        process = multiprocessing.current_process()
        was_daemon = process.daemon
        process.daemon = False
        try:
            future = child.submit(values, False)
        finally:
            process.daemon = was_daemon
    while not future.done():
        child.tick()
        child.wait([future])
        if key not in _children:  # the run is over
            return Reply([], 0.0)
    return future.result()


def close(model_key: str) -> None:
    """End the children that hold this model."""
    for key in [key for key in _children if key[0] == model_key]:
        _children.pop(key).close()
