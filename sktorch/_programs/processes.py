"""Running one program to its end, and leaving nothing of it behind."""

import os
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sktorch._errors import MachineryError, ModelError, ModelTimeoutError, WorkerLostError
from sktorch._programs import guardian

STDOUT, STDERR = "sktorch.stdout", "sktorch.stderr"
# SIGKILL and SIGTERM, seen directly or through a shell script.
_KILLED = (-9, -15, 137, 143)
# By these, a program linked with MPI would take itself for a rank of the pool that runs it.
_LAUNCHER = (
    "PMI_",
    "PMIX_",
    "HYDI_",
    "OMPI_COMM_",
    "OMPI_MCA_ess",
    "OMPI_MCA_orte",
    "OMPI_UNIVERSE",
)

# By the process that each one watches, with the mark of that one's programs.
_guardians: dict[int, tuple[subprocess.Popen[bytes], str]] = {}
_starting = threading.Lock()


def _guarded() -> dict[str, str]:
    """The variable by which the guardian knows a program. If none starts, the run goes on."""
    with _starting, suppress(OSError):
        own = _guardians.get(os.getpid())
        if own is None or own[0].poll() is not None:
            mark = uuid.uuid4().hex
            process = subprocess.Popen(
                [sys.executable, "-P", guardian.__file__, str(os.getpid()), mark],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
            own = _guardians[os.getpid()] = process, mark
        return {guardian.MARK: own[1]}
    return {}


def scratch_name() -> str:
    """For a folder among the temporary ones, which the guardian removes when this process ends."""
    return f"sktorch-{_guarded().get(guardian.MARK, '')}-{uuid.uuid4().hex[:12]}"


class Command(NamedTuple):
    arguments: list[str] | str  #: or one line as it is, which only Windows takes
    name: str  #: for errors
    env: Mapping[str, str]  #: variables to add


def run(command: Command, folder: Path, timeout: float, check: Callable[[], None]) -> None:
    """Run it in ``folder``, and raise if it fails. ``check`` is called meanwhile, and may raise."""
    name = command.name
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(_LAUNCHER)}
    try:
        with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
            process = subprocess.Popen(
                command.arguments,
                cwd=folder,
                env=inherited | dict(command.env) | _guarded(),
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
    except OSError as error:
        raise MachineryError(f"{name} could not be started: {error}") from error
    try:
        deadline = time.monotonic() + timeout
        # A wait with a timeout polls, and would see the end several milliseconds late.
        waiter = threading.Thread(target=process.wait, daemon=True)
        waiter.start()
        while waiter.is_alive():
            if time.monotonic() > deadline:
                raise ModelTimeoutError(f"{name} was ended after {timeout:g} s.")
            check()
            waiter.join(0.05)
    finally:
        guardian.kill_tree(process.pid)
        process.wait()
    # A scheduler's or the kernel's kill says nothing about this point, so it is tried again.
    if process.returncode in _KILLED:
        raise WorkerLostError(f"{name} was killed by signal {abs(process.returncode) % 128}.")
    if process.returncode:
        raise ModelError(f"{name} exited with status {process.returncode}.")
