"""A small process that kills a run's programs if the run is killed, and clears their folders.

It knows them by a mark in their environment, which they have from their first instant. This file
is its script.
"""

import os
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

MARK = "SKTORCH_GUARDIAN"
_INTERVAL = 0.2  # seconds


def kill_tree(pid: int) -> None:
    """The process and its descendants, and where there are process groups, the rest of its own."""
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        for process in [root, *root.children(recursive=True)]:
            with suppress(psutil.Error):
                process.kill()
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, 9)


def wait_for_end(pid: int) -> None:
    """Return once that process has ended, whether or not it is a child of this one."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(_INTERVAL)


def _watch(parent: int, mark: str) -> None:
    wait_for_end(parent)
    time.sleep(_INTERVAL)  # for a program that was just being started
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(MARK) == mark:
                kill_tree(process.pid)
    for folder in Path(tempfile.gettempdir()).glob(f"sktorch-{mark}-*"):
        time.sleep(2 * _INTERVAL)  # for the workers to notice
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2])
