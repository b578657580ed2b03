"""Where, and under which settings, torch runs. It is imported only when a network is needed."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sktorch._errors import ArgumentError


def check_device(device: Any) -> None:
    """Refuse a device that this machine lacks, before any model call."""
    if str(device) in ("auto", "cpu"):
        return
    import torch

    try:
        torch.ones(1, dtype=torch.float64, device=device).item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise ArgumentError(
            f'The device {device!r} is not available ({reason}). Use "auto" or "cpu".'
        ) from None


def resolve_device(device: Any) -> Any:
    import torch

    if str(device) == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    return torch.device(device)


@contextmanager
def torch_settings(grad: bool) -> Iterator[None]:
    """One thread, so results do not depend on the core count. The caller's settings come back."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.inference_mode(False), torch.set_grad_enabled(grad):
            yield
    finally:
        torch.set_num_threads(threads)
