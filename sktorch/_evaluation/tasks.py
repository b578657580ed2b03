"""Getting the model to a worker: pickled once, and opened once per process."""

import threading
import traceback
import uuid
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle

from sktorch._core.outcome import Failure
from sktorch._errors import ArgumentTypeError
from sktorch._evaluation.calls import UNLOADABLE, Reply, call_model
from sktorch._problem.model import Model
from sktorch._programs.shipping import Shipped
from sktorch._types import Array

_SMALL = 100_000  # bytes; a model this small goes with every task
_KEPT = 2  # models per worker, for pools that outlive a run

_opened: dict[str, Model] = {}
_opening = threading.Lock()


class SerializedModel:
    def __init__(self, model: Model) -> None:
        self.model, self.key = model, uuid.uuid4().hex

    @cached_property
    def pickled(self) -> bytes:
        try:
            return cloudpickle.dumps(self.model)
        except Exception as error:
            raise ArgumentTypeError(
                f"The model cannot be sent to another process: {error}. Create locks, files and "
                "connections inside it, or use a ThreadPoolExecutor as the pool, with no timeout."
            ) from error


@dataclass(frozen=True)
class ModelHandle:
    """The model itself to a thread. To a process, only its key, unless it is small or ``full``."""

    serialized: SerializedModel
    full: bool

    @property
    def key(self) -> str:
        return self.serialized.key

    def open(self) -> Model | None:
        return self.serialized.model

    def __reduce__(self) -> tuple[Any, ...]:
        pickled = self.serialized.pickled
        return RemoteHandle, (
            self.serialized.key,
            pickled if self.full or len(pickled) < _SMALL else None,
        )


@dataclass(frozen=True)
class RemoteHandle:
    key: str
    pickled: bytes | None

    def open(self) -> Model | None:
        with _opening:
            if self.key not in _opened and self.pickled is not None:
                _opened[self.key] = cloudpickle.loads(self.pickled)
                for key in list(_opened)[:-_KEPT]:
                    del _opened[key]
            return _opened.get(self.key)


def opened(handle: ModelHandle | RemoteHandle) -> Model | Reply:
    """The model, or the reply of a worker that cannot run it. One without answers asks for it."""
    try:
        model = handle.open()
    except Exception:
        return Reply([Failure(UNLOADABLE, traceback.format_exc())], 0.0)
    if model is None or (isinstance(model.forward, Shipped) and not model.forward.parcel.is_here()):
        return Reply([], 0.0)
    return model


def run_task(task: tuple[ModelHandle | RemoteHandle, Array]) -> Reply:
    """Call the model at each of the values (k, d). With none, only load it."""
    handle, values = task
    model = opened(handle)
    if isinstance(model, Reply):
        return model
    return call_model(model, values) if len(values) else Reply([], 0.0)
