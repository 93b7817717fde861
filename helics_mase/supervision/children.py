"""The supervisor's processes: started, read from and, whatever happens, ended."""

from __future__ import annotations

import os
import queue
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import Any

import psutil

from helics_mase.errors import RunError
from helics_mase.results.folder import write_failure
from helics_mase.supervision.entries import RunnerEntry
from helics_mase.supervision.state import find_process, is_alive, is_frozen

# A group of its own keeps Ctrl-C from a child, and holds the orphans of its children.
_APART: dict[str, Any] = {"process_group": 0}
if sys.platform == "win32":
    _APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
_WARNING = "Warning: "
_TRACE_SECONDS = 1.0
# Its input closes when the supervisor is killed. It imports nothing before, to spare the launch.
_UNDERTAKER = f"""
import sys
notes = dict(map(str.split, sys.stdin))
import site
site.main()
from {__name__} import end_processes
end_processes({{int(pid): float(born) for pid, born in notes.items()}})
"""


class Child:
    def __init__(self, entry: RunnerEntry) -> None:
        self.name, self.log, self._read = entry.name, entry.log, 0
        try:
            log = entry.log.open("wb")
        except OSError as error:
            raise write_failure(entry.log, "write the log", error) from None
        try:
            with log:
                self.popen = subprocess.Popen(
                    entry.command,
                    cwd=entry.directory,
                    env=entry.environment,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    **_APART,
                )
        except OSError as error:
            raise RunError(f"{self.name} cannot start: {entry.command[0]}: {error}") from None
        self.family: list[psutil.Process] = []  # itself and its descendants, while they live

    @property
    def status(self) -> int | None:
        return self.popen.returncode

    @property
    def frozen(self) -> bool:
        return any(map(is_frozen, self.family))

    @property
    def has_left_quietly(self) -> bool:
        """With status 0, and with nothing that it started still running."""
        return self.status == 0 and not any(map(is_alive, self.family))

    def last_line(self) -> str:
        return self._text(-4096).strip().replace("\r", "\n").rpartition("\n")[2].strip()[:500]

    def new_warnings(self) -> list[str]:
        lines = self._text(self._read).split("\n")[:-1]
        self._read += sum(len(line.encode(errors="surrogateescape")) + 1 for line in lines)
        return [line.removeprefix(_WARNING).strip() for line in lines if line.startswith(_WARNING)]

    def _text(self, start: int) -> str:
        with suppress(OSError):
            if (size := self.log.stat().st_size) > start:
                with self.log.open("rb") as log:
                    log.seek(start if start >= 0 else max(size + start, 0))
                    return log.read().decode(errors="surrogateescape")
        return ""


class Children(dict[str, Child]):
    """By name."""

    def __init__(self) -> None:
        self._exits: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._born: dict[int, float] = {}
        self._traced = time.monotonic()
        self._undertaker = subprocess.Popen(
            [sys.executable, "-S", "-P", "-c", _UNDERTAKER],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            **_APART,
        )

    def start(self, entry: RunnerEntry) -> None:
        child = self[entry.name] = Child(entry)
        with suppress(psutil.Error):  # only Linux still shows one that has exited at once
            self._adopt(child, psutil.Process(child.popen.pid))
        threading.Thread(target=lambda: self._exits.put(child.popen.wait()), daemon=True).start()

    def wait(self, seconds: float) -> None:
        """Or until one exits."""
        with suppress(queue.Empty):
            self._exits.get(timeout=seconds)

    def trace(self, children: list[Child]) -> None:
        """Note descendants while they can be found: one may leave the group and be orphaned."""
        if time.monotonic() - self._traced < _TRACE_SECONDS:
            return
        self._traced = time.monotonic()
        for child in children:
            if child.status is None:
                with suppress(psutil.Error):
                    for process in psutil.Process(child.popen.pid).children(recursive=True):
                        self._adopt(child, process)
            for process in list(child.family):
                if not is_alive(process) and not _has_group(process.pid):
                    child.family.remove(process)
                    self._note(process.pid, 0)  # in a long run, its id may go to a stranger

    def end(self) -> None:
        end_processes(self._born)
        for child in self.values():
            with suppress(subprocess.TimeoutExpired):
                child.popen.wait(5)
        self._undertaker.kill()
        self._undertaker.communicate()

    def _adopt(self, child: Child, process: psutil.Process) -> None:
        if process not in child.family:
            child.family.append(process)
            self._note(process.pid, process.create_time())

    def _note(self, pid: int, born: float) -> None:
        self._born[pid] = born
        assert self._undertaker.stdin is not None
        with suppress(OSError):
            self._undertaker.stdin.write(f"{pid} {born}\n".encode())


def end_processes(started: dict[int, float]) -> None:
    """With all that they started. `started` has each one's creation time, or 0 to spare it."""
    started = {pid: born for pid, born in started.items() if born}

    def living() -> list[psutil.Process]:
        return list(filter(None, map(find_process, started, started.values())))

    for process in living():
        with suppress(psutil.Error):
            started |= {one.pid: one.create_time() for one in process.children(recursive=True)}
    for process in living():
        with suppress(psutil.Error):
            process.terminate()
            process.resume()
    deadline = time.monotonic() + 1
    while living() and time.monotonic() < deadline:
        time.sleep(0.02)
    if sys.platform != "win32":
        for pid, born in started.items():
            with suppress(OSError):
                if not _is_reused(pid, born):  # a group outlives its leader, and keeps its id
                    os.killpg(pid, signal.SIGKILL)
    for process in living():
        with suppress(psutil.Error):
            process.kill()


def _is_reused(pid: int, born: float) -> bool:
    try:
        return bool(abs(psutil.Process(pid).create_time() - born) >= 2)
    except psutil.Error:
        return False


def _has_group(leader: int) -> bool:
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(leader, 0)
            return True
    return False
