"""`.state/`: the folder's locks, and a small record of each of our processes for the others here.

It works when HELICS does not: before a federate has joined, and after one has died.
"""

from __future__ import annotations

import json
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import psutil

from helics_mase.errors import RunError
from helics_mase.results.folder import write_failure

STATE = ".state"
BROKER, SUPERVISOR = "broker", "supervisor"
_SIZE = 8192  # bytes. Written in place, a record can still say that the disk is full.
_LONGEST_CAUSE = 1000


@dataclass(frozen=True, kw_only=True)
class Record:
    folder: str  # so that a copy of a running federation's folder counts as idle
    pid: int
    born: float  # tells the process from a later one with its id
    written: float = 0.0
    # A broker is "running" once it accepts. "failed" is at fault; "stopped" is a victim.
    phase: Literal["starting", "running", "done", "failed", "stopped"] = "starting"
    time: float = 0.0  # simulated
    cause: str = ""
    absent: str = ""  # the broker's: federates that it still waits for, one a line
    dismissed: str = ""  # the broker's: federates that it cut off after the last step

    def process(self) -> psutil.Process | None:
        """The process, while it lives."""
        return find_process(self.pid, self.born)


class State:
    """The records of this launch. Those that earlier launches left behind are not seen."""

    def __init__(self, folder: Path, since: float | None = None) -> None:
        """The launch began at `since`, or else with this process."""
        self.folder = folder.resolve() / STATE
        self._since = since or _own_start()

    def read(self, name: str) -> Record | None:
        for _ in range(3):  # it may be half written
            try:
                record = Record(**json.loads((self.folder / f"{name}.json").read_bytes()))
            except OSError:
                return None
            except (ValueError, TypeError):
                continue
            current = record.written >= self._since or record.process()
            return record if current and record.folder == str(self.folder) else None
        return None

    def cause(self, names: list[str]) -> str:
        """Why the federation is ending, if one of these has said: best from the one at fault."""
        records = [record for record in map(self.read, names) if record and record.cause]
        return min(records, key=lambda r: (r.phase != "failed", r.written)).cause if records else ""

    def refuse_second_run(self, names: list[str]) -> None:
        ancestors = {process.pid for process in psutil.Process().parents()} | {os.getpid()}
        for record in map(self.read, names):
            if record and record.pid not in ancestors and record.process():
                raise _already_running(self.folder.parent, f" (process {record.pid})")


class OwnRecord:
    def __init__(self, state: State, name: str) -> None:
        born = psutil.Process().create_time()
        self.now = Record(folder=str(state.folder), pid=os.getpid(), born=born)
        self._lock = threading.Lock()
        try:
            state.folder.mkdir(exist_ok=True)
            path = state.folder / f"{name}.json"
            self._file = path.open("r+b" if path.exists() else "wb", buffering=0)
            self._write()
        except OSError as error:
            raise write_failure(state.folder.parent, "write in the folder", error) from None

    def update(self, **fields: Any) -> None:
        fields = {k: v[:_LONGEST_CAUSE] if isinstance(v, str) else v for k, v in fields.items()}
        with self._lock, suppress(OSError):
            before, self.now = self.now, replace(self.now, **fields)
            if self.now != before:
                self._write()

    def close(self) -> None:
        self._file.close()

    def _write(self) -> None:
        text = json.dumps(vars(self.now) | {"written": time.time()}, ensure_ascii=False)
        self._file.seek(0)
        self._file.write(text.encode(errors="backslashreplace").ljust(_SIZE))


@contextmanager
def locked(folder: Path, purpose: str, wait: bool) -> Iterator[None]:
    """The system releases it when its holder dies. Importing `filelock` would delay each launch."""
    try:
        (folder / STATE).mkdir(exist_ok=True)
        file = (folder / STATE / f"{purpose}.lock").open("ab")
    except OSError as error:
        raise write_failure(folder, "write in the folder", error) from None
    with file:
        while not _take_lock(file.fileno()):
            if not wait:
                raise _already_running(folder)
            time.sleep(0.05)
        yield


def _take_lock(descriptor: int) -> bool:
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


def _already_running(folder: Path, detail: str = "") -> RunError:
    return RunError(f"{folder} is already running{detail}; wait for it, or use another folder")


def find_process(pid: int, born: float) -> psutil.Process | None:
    """None if it has ended, even if its id has been used again, and for a `born` of 0."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if born and abs(process.create_time() - born) < 2 and is_alive(process):
            return process
    return None


def is_alive(process: psutil.Process) -> bool:
    try:  # Windows has no zombies, and reads its whole table of processes for a status
        return process.is_running() and (psutil.WINDOWS or process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False


def is_frozen(process: psutil.Process) -> bool:
    try:
        return process.status() in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
    except psutil.Error:
        return False


def _own_start() -> float:
    born: float = psutil.Process().create_time()
    if sys.platform == "linux":  # there it counts from a boot time that is cut to whole seconds
        born += time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) - psutil.boot_time()
    return born
