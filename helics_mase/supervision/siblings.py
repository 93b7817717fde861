"""What one of our processes sees of the others on its host, and of the runner that started it."""

from __future__ import annotations

import os
import re
import select
import signal
import socket
from contextlib import suppress

import psutil

from helics_mase.supervision.state import SUPERVISOR, State, is_alive, is_frozen

_HELICS_RUN = re.compile(r"(^|[\\/\0])helics([._-]cli)?(\.exe|-script\.py)?\0(-[^\0]*\0)*run\0")


class Siblings:
    def __init__(self, state: State, names: list[str]) -> None:
        """Call it from the main thread: it takes over the signals that ask a process to end."""
        self._state, self._names = state, names
        self._living: dict[str, psutil.Process] = {}
        self._handles: dict[psutil.Process, int] = {}
        self._ready: list[int] = []
        supervisor = state.read(SUPERVISOR)
        self._supervised = supervisor is not None
        self._runner = supervisor.process() if supervisor else _helics_run()
        if self._runner:
            self._wake_on_exit(self._runner)
        # Python runs no signal handler while the main thread waits in HELICS, but it does write.
        self._signals, self._wakeup = socket.socketpair()
        self._wakeup.setblocking(False)
        signal.set_wakeup_fd(self._wakeup.fileno())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)

    def told_to_stop(self, wait_seconds: float) -> bool:
        """By a signal, or by the supervisor's record, as Windows has no signal for it."""
        signals = self._signals.fileno()
        self._ready = select.select([signals, *self._handles.values()], [], [], wait_seconds)[0]
        return signals in self._ready or bool(self._supervised and self._state.cause([SUPERVISOR]))

    def runner_has_gone(self) -> bool:
        return self._runner is not None and self._has_exited(self._runner)

    def dead(self) -> str:
        """One that has gone before it was done."""
        for name in self._names:
            if name in self._living and self._has_exited(self._living[name]):
                del self._living[name]
            if name in self._living or not (record := self._state.read(name)):
                continue
            if process := record.process():
                self._living[name] = process
                self._wake_on_exit(process)
            elif (last := self._state.read(name)) and last.phase != "done":
                return name
        return ""

    def frozen(self) -> list[str]:
        return [name for name, process in self._living.items() if is_frozen(process)]

    def _wake_on_exit(self, process: psutil.Process) -> None:
        """Only Linux can. It is worth it: `helics run` soon kills the rest, and exits with 0."""
        with suppress(AttributeError, OSError):
            self._handles[process] = os.pidfd_open(process.pid)  # type: ignore[attr-defined,unused-ignore]

    def _has_exited(self, process: psutil.Process) -> bool:
        if process not in self._handles:
            return not is_alive(process)
        if exited := self._handles[process] in self._ready:
            self._ready.remove(self._handles[process])  # its number will be used again
            os.close(self._handles.pop(process))
        return exited


def _helics_run() -> psutil.Process | None:
    """Not just the parent: a script may end before us, and on Windows a launcher stands between."""
    for ancestor in psutil.Process().parents():
        with suppress(psutil.Error):
            if _HELICS_RUN.search("\0".join(ancestor.cmdline())):
                return ancestor
    return None
