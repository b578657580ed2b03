"""Where, and under which settings, torch runs. It is imported only when it is needed."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

from sktorch._errors import ArgumentError, SktorchWarning

_CARD = "cuda"  # what "auto" stands for, where there is one


def check_device(device: Any) -> None:
    """Refuse a device that this machine lacks, before any model call.

    It only counts the devices. A card that has been touched cannot be used by a forked worker, and
    one that is full for now is no reason to stop.
    """
    if str(device) in ("auto", "cpu"):
        return
    import torch

    try:
        named = torch.device(device)
        count = getattr(torch, named.type).device_count() if named.type != "cpu" else None
    except (AttributeError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
    else:
        if named.type != "mps" and (count is None or (named.index or 0) < count):
            return
        reason = "it has no float64" if named.type == "mps" else f"torch finds {count} of its kind"
    raise ArgumentError(f'The device {device!r} is not available ({reason}). Use "auto" or "cpu".')


@cache
def _card_works() -> bool:
    """A card can be present and yet be full, taken, or too old for this build of torch."""
    import torch

    try:
        (torch.ones(1, dtype=torch.float64, device=_CARD) + 1).item()
    except (AssertionError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        message = f"The GPU is not available ({reason}). The CPU is used instead."
        warnings.warn(message, SktorchWarning, stacklevel=2)
        return False
    return True


def is_device_fault(error: BaseException) -> bool:
    """Whether it says nothing of the numbers, only of the hardware."""
    words = ("out of memory", "cuda", "cublas", "cudnn", "cusolver", "hip error")
    named = type(error).__name__ in ("OutOfMemoryError", "AcceleratorError")
    return named or (
        isinstance(error, RuntimeError) and any(w in str(error).lower() for w in words)
    )


def resolve_device(device: Any) -> Any:
    """As a ``torch.device``. It touches the card, so call it only when that is to be used."""
    import torch

    if str(device) == "auto":
        device = _CARD if torch.cuda.is_available() and _card_works() else "cpu"
    named = torch.device(device)
    if named.type == "cuda" and named.index is None:
        return torch.empty(0, device=named).device  # the current one, as its tensors will name it
    return named


@contextmanager
def one_thread() -> Iterator[None]:
    """For torch, whatever the caller has set."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def torch_settings(grad: bool) -> Iterator[None]:
    """One thread and full precision, whatever the caller has set. Their settings come back."""
    import torch

    with ExitStack() as stack:
        stack.enter_context(one_thread())
        _set_full_precision(stack)
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(grad))
        yield


def _set_full_precision(stack: ExitStack) -> None:
    """For products in float32, until ``stack`` closes. torch has an old setting and newer ones."""
    import torch

    reduced = []
    for backend in torch.backends.cuda, torch.backends.mkldnn:
        with suppress(AttributeError):  # before torch 2.9
            if (precision := backend.matmul.fp32_precision) not in ("none", "ieee"):
                reduced.append(backend.matmul)
                stack.callback(_restore_precision, backend.matmul, precision)
    with suppress(RuntimeError):  # it cannot be read if it disagrees with the newer ones
        if (precision := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")
    for matmul in reduced:
        matmul.fp32_precision = "ieee"


def _restore_precision(matmul: Any, precision: str) -> None:
    """One that was only inherited from ``torch.backends`` is left to be inherited again."""
    matmul.fp32_precision = "none"
    if matmul.fp32_precision != precision:
        matmul.fp32_precision = precision
