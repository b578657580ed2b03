"""A sign of life from long computations, at which the sampler shows progress or stops them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


class OutOfTime(BaseException):
    """Abandons a step, which leaves the state as it was. Not an error, so nothing may catch it."""


def heartbeat() -> None:
    if listener := _listener.get():
        listener()


@contextmanager
def listening(listener: Callable[[], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
