"""Locks on a run's folder, which the system releases when their holder dies.

Importing `filelock` for this would delay every launch by as long as the broker takes to start.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from helics_mase.results.folder import write_failure
from helics_mase.supervision.state import STATE, already_running


@contextmanager
def locked(folder: Path, purpose: str, wait: bool) -> Iterator[None]:
    try:
        (folder / STATE).mkdir(exist_ok=True)
        file = (folder / STATE / f"{purpose}.lock").open("ab")
    except OSError as error:
        raise write_failure(folder, "write in the folder", error) from None
    with file:
        while not _take(file.fileno()):
            if not wait:
                raise already_running(folder)
            time.sleep(0.05)
        yield


def _take(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True
