"""Calling the model on a few points. This runs on workers, and turns exceptions into data."""

import errno
import signal
import time
import traceback
from dataclasses import dataclass, field

from sktorch._core.outcome import LOST, MISSHAPEN, NOT_FINITE, RAISED, STARVED, TIMED_OUT, Failure
from sktorch._errors import (
    MachineryError,
    ModelError,
    ModelOutputError,
    ModelTimeoutError,
    WorkerLostError,
)
from sktorch._parts.devices import is_device_fault
from sktorch._problem.labels import mismatches
from sktorch._problem.model import Model, is_bare_failure
from sktorch._types import Array

FAULT = "could not be run"
UNLOADABLE = "could not be loaded on a worker"
_SYSTEM_FAULTS = ("ENOSPC", "EDQUOT", "EROFS", "EIO", "ESTALE", "EMFILE", "ENFILE", "EAGAIN")


@dataclass(frozen=True, eq=False)
class Reply:
    #: One entry for a vectorized call. Otherwise one per point, up to the first failure.
    answers: list[Array | Failure]
    seconds: float
    notes: list[str] = field(
        default_factory=list
    )  #: for the user, who cannot see a worker's warnings


def call_model(model: Model, values: Array) -> Reply:
    start, answers = time.perf_counter(), []
    with mismatches() as notes:
        for argument in [values] if model.vectorize else values:
            answers.append(_call_once(model, argument))
            if isinstance(answers[-1], Failure):
                break
    return Reply(answers, time.perf_counter() - start, notes[:1])


def _call_once(model: Model, values: Array) -> Array | Failure:
    try:
        returned = model.called(values)
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # sys.exit too
        if _came_from_a_signal(error):
            raise
        return _failure(error)
    if model.vectorize and len(values) > 1 and is_bare_failure(returned):
        return Failure(NOT_FINITE)  # for one of these points, presumably
    try:
        return model.rows(returned, len(values) if model.vectorize else None)
    except ModelOutputError as error:
        return Failure(MISSHAPEN, str(error))


def _came_from_a_signal(error: BaseException) -> bool:
    """A handler runs inside whatever is running, but what it raises is not the model's."""
    ending = [
        getattr(signal, n) for n in ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1") if hasattr(signal, n)
    ]
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in ending}
    return any(frame.f_code in handlers for frame, _ in traceback.walk_tb(error.__traceback__))


def _failure(error: BaseException) -> Failure:
    causes = (MachineryError, FAULT), (ModelTimeoutError, TIMED_OUT), (WorkerLostError, LOST)
    for kind, cause in (*causes, (ModelError, RAISED)):
        if isinstance(error, kind):
            return Failure(cause, str(error))
    if isinstance(error, MemoryError) or (
        is_device_fault(error) and "memory" in repr(error).lower()
    ):
        return Failure(STARVED, traceback.format_exc())
    system = isinstance(error, OSError) and errno.errorcode.get(error.errno or 0) in _SYSTEM_FAULTS
    return Failure(FAULT if system or is_device_fault(error) else RAISED, traceback.format_exc())
