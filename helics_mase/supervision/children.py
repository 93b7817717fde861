"""The supervisor's processes: started, read from and, whatever happens, ended."""

from __future__ import annotations

import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

import psutil

from helics_mase.errors import RunError
from helics_mase.results.folder import write_failure
from helics_mase.supervision import reaper
from helics_mase.supervision.entries import Entry
from helics_mase.supervision.state import is_alive, is_frozen

# A group of its own keeps Ctrl-C from a child, and holds the orphans of its children.
_APART: dict[str, Any] = {"process_group": 0}
if sys.platform == "win32":
    _APART = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
_WARNING = "Warning: "


def _has_group(leader: int) -> bool:
    if sys.platform != "win32":
        with suppress(OSError):
            os.killpg(leader, 0)
            return True
    return False


class Child:
    def __init__(self, entry: Entry) -> None:
        self.name, self._log, self._read = entry.name, entry.log, 0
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
        self.family = [psutil.Process(self.popen.pid)]  # itself first

    @property
    def status(self) -> int | None:
        return self.popen.returncode

    @property
    def frozen(self) -> bool:
        return any(map(is_frozen, self.family))

    def ending(self) -> str:
        """How it ended, with its last words."""
        assert self.status is not None
        if self.status < 0:
            with suppress(ValueError):
                return f"{self.name} died: it was killed by {signal.Signals(-self.status).name}"
        lines = [line.strip() for line in self._text(-4096).splitlines() if line.strip()]
        words = f": {lines[-1][:500]}" if lines else ""
        return f"{self.name} exited with status {self.status}{words} (see {self._log})"

    def new_warnings(self) -> list[str]:
        lines = self._text(self._read).split("\n")[:-1]
        self._read += sum(len(line.encode(errors="surrogateescape")) + 1 for line in lines)
        return [line.removeprefix(_WARNING).strip() for line in lines if line.startswith(_WARNING)]

    def _text(self, start: int) -> str:
        with suppress(OSError):
            if (size := self._log.stat().st_size) > start:
                with self._log.open("rb") as log:
                    log.seek(start if start >= 0 else max(size + start, 0))
                    return log.read().decode(errors="surrogateescape")
        return ""


class Children(dict[str, Child]):
    """By name. `events` gets each as it exits."""

    def __init__(self) -> None:
        self.events: queue.SimpleQueue[Child | None] = queue.SimpleQueue()
        self._born: dict[int, float] = {}
        self._reaper = subprocess.Popen(
            [sys.executable, "-P", reaper.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            **_APART,
        )

    def start(self, entry: Entry) -> None:
        child = self[entry.name] = Child(entry)
        self._note(child.popen.pid, child.family[0].create_time())

        def wait() -> None:
            child.popen.wait()
            self.events.put(child)

        threading.Thread(target=wait, daemon=True).start()

    def trace(self, child: Child) -> None:
        """Note its descendants while they can be found: one may leave the group and be orphaned."""
        known = child.family
        with suppress(psutil.Error):
            for process in known[0].children(recursive=True) if child.status is None else ():
                if process not in known:
                    known.append(process)
                    self._note(process.pid, process.create_time())
        for process in known[1:]:
            if not is_alive(process):
                known.remove(process)
                self._note(process.pid, 0)
        if child.status is not None and self._born[known[0].pid] and not _has_group(known[0].pid):
            self._note(known[0].pid, 0)  # in a long run, its id may go to a stranger

    def end(self) -> None:
        reaper.end({pid: born for pid, born in self._born.items() if born})
        for child in self.values():
            with suppress(subprocess.TimeoutExpired):
                child.popen.wait(5)
        self._reaper.kill()
        self._reaper.communicate()

    def _note(self, pid: int, born: float) -> None:
        self._born[pid] = born
        assert self._reaper.stdin is not None
        with suppress(OSError):
            self._reaper.stdin.write(f"{pid} {born}\n".encode())
