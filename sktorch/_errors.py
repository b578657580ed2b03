"""Every error and warning that sktorch raises."""

import importlib
import numbers
from types import ModuleType
from typing import Any


class SktorchError(Exception):
    """Base class of all sktorch errors."""


class ArgumentError(SktorchError, ValueError):
    """An argument has a value that cannot work."""


class ArgumentTypeError(ArgumentError, TypeError):
    """An argument is the wrong kind of object."""


class ChangedModelError(ArgumentError):
    """Calls offered for reuse are not those of this model."""


class UnknownNameError(SktorchError, KeyError):
    """A result has nothing of this name."""


class ModelError(SktorchError, RuntimeError):
    """The model failed. ``point`` holds the parameters it was given, where known."""

    def __init__(self, message: str, point: Any = None) -> None:
        super().__init__(message)
        self.point = point


class ModelOutputError(ModelError, ValueError):
    """The model returned something that cannot be compared with the data."""


class TableError(SktorchError, ValueError):
    """A table cannot be read. Its caller knows whether the data or the model is at fault."""


class ModelTimeoutError(ModelError):
    """A model call ran past its timeout and was ended."""


class WorkerLostError(ModelError):
    """A worker or a program was killed."""


class MachineryError(ModelError):
    """A call failed for a reason that says nothing of its point: a pool, a disk, a template."""


class CheckpointError(SktorchError):
    """A checkpoint or saved result cannot be read or written."""


class ChangedProblemError(CheckpointError):
    """A checkpoint holds the run of another problem. Each interface has its own ways on."""

    def __init__(self, change: str, advice: str = "") -> None:
        advice = advice or (
            "Restore the original, or choose another checkpoint file for a fresh start. If the "
            "model's outputs are as before, give the old file as reuse, to keep its calls."
        )
        super().__init__(f"{change} It was left as it is. {advice}")
        self.change = change


class MissingExtraError(SktorchError, ImportError):
    """A feature needs an optional dependency."""


class SktorchWarning(UserWarning):
    """Something about the run that its user should know."""


class ConvergenceWarning(SktorchWarning):
    """The samples are not known to follow the posterior."""


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'This feature needs {module}. In your sktorch checkout, run: pip install ".[{extra}]"'
        ) from error


def check_count(name: str, value: Any, minimum: int) -> int:
    """Return ``value`` as an int. Whole floats such as 1e5 pass."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(f"{name} must be a whole number, got {value!r}.")
    if not (float(value).is_integer() and float(value) >= minimum):
        raise ArgumentError(f"{name} must be a whole number of at least {minimum}, got {value!r}.")
    return int(value)  # type: ignore[call-overload]


def check_between(name: str, value: Any, low: float, high: float = float("inf")) -> float:
    """Return ``value`` as a float strictly between the limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ArgumentTypeError(f"{name} must be a number, got {value!r}.")
    if not low < float(value) < high:
        limits = f"above {low} and finite" if high == float("inf") else f"between {low} and {high}"
        raise ArgumentError(f"{name} must be {limits}, got {value!r}.")
    return float(value)
