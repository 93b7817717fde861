"""The thread with which each of our processes ends itself when the federation cannot go on.

HELICS cannot be relied on for that: it waits for ever for a federate that never joins, and, in a
loop of value publications, for one that has died. A step does nothing for the watchdog.
"""

from __future__ import annotations

import os
import select
import signal
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import psutil

from helics_mase.federates.manifest import Manifest
from helics_mase.supervision.ports import is_listening
from helics_mase.supervision.state import (
    BROKER,
    INTERRUPTED,
    SUPERVISOR,
    OwnRecord,
    State,
    is_alive,
    is_frozen,
)

POLL_SECONDS = 0.25
_GRACE_SECONDS = 5.0  # past a limit, left to the broker, which can tell who is at fault
_PARENT = "the process that started the federation"


def stall_limit(manifest: Manifest) -> float:
    return manifest.stall_seconds + manifest.realtime * manifest.step_seconds


def start_limit(manifest: Manifest) -> float:
    return max(stall_limit(manifest), manifest.start_seconds)


def warming_up(manifest: Manifest, time: float) -> bool:
    """Numba may compile in the first step, and in the second, in which the first is scored."""
    return time < 3 * manifest.step_seconds


def start_note(manifest: Manifest) -> str:
    return f"(start_seconds = {manifest.start_seconds:g})"


def stall_note(manifest: Manifest) -> str:
    return f"(stall_seconds = {manifest.stall_seconds:g})"


def frozen_cause(name: str, manifest: Manifest) -> str:
    return f"{name} is frozen: its process is suspended {stall_note(manifest)}"


class Watchdog:
    def __init__(self, name: str, manifest: Manifest, state: State, record: OwnRecord) -> None:
        self.idle = 0.0  # seconds since the last progress
        self._manifest, self._state, self._record = manifest, state, record
        self._siblings = [other for other in (BROKER, *manifest.processes) if other != name]
        self._watched: dict[str, psutil.Process] = {}
        self._handles: dict[str, int] = {}
        self._supervised = state.read(SUPERVISOR) is not None
        if parent := psutil.Process().parent():
            self._watch(_PARENT, parent)

    def start(self, clock: Callable[[], float], stop: Callable[[str], object]) -> None:
        """`clock` gives the simulated time. `stop` is called with the cause, from the thread."""
        # Python runs no signal handler while the main thread waits in HELICS, but it does write.
        self._signals, self._wakeup = socket.socketpair()
        self._wakeup.setblocking(False)
        signal.set_wakeup_fd(self._wakeup.fileno())
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: None)
        threading.Thread(target=lambda: stop(self._wait_for_trouble(clock)), daemon=True).start()

    def known_cause(self) -> str:
        return self._state.cause([SUPERVISOR, *self._siblings])

    def _wait_for_trouble(self, clock: Callable[[], float]) -> str:
        last, progress = time.monotonic(), None
        while True:
            waited_for = [self._signals.fileno(), *self._handles.values()]
            ready = select.select(waited_for, [], [], POLL_SECONDS)[0]
            if self._signals.fileno() in ready:
                return self.known_cause() or INTERRUPTED
            now, reached = time.monotonic(), (self._record.now.phase, clock())
            # Capped, so that suspending the whole federation, or the machine, is no stall.
            self.idle, last = self.idle + min(now - last, 1.0), now
            if reached != progress:
                self.idle, progress = 0.0, reached
                self._record.update(time=reached[1])
            if cause := self._death(ready) or self._order() or self._stall():
                return self.known_cause() or cause

    def _watch(self, name: str, process: psutil.Process) -> None:
        """Where it can, a death wakes the thread: `helics run` soon kills the rest, and exits 0."""
        self._watched[name] = process
        with suppress(AttributeError, OSError):
            self._handles[name] = os.pidfd_open(process.pid)

    def _death(self, ready: list[int]) -> str:
        for name, process in list(self._watched.items()):
            if self._handles[name] in ready if name in self._handles else not is_alive(process):
                if name == _PARENT:
                    return f"{name} has gone"
                del self._watched[name]
                if name in self._handles:
                    os.close(self._handles.pop(name))
        for name in self._siblings:
            if name in self._watched or not (record := self._state.read(name)):
                continue
            if living := record.process():
                self._watch(name, living)
            elif (last := self._state.read(name)) and last.phase != "done":
                return f"{name} died"
        return ""

    def _order(self) -> str:
        """The supervisor's word to stop. Windows has no signal that could carry it."""
        return self._state.cause([SUPERVISOR]) if self._supervised else ""

    def _stall(self) -> str:
        manifest, own = self._manifest, self._record.now
        if own.phase == "done" and BROKER not in self._siblings:  # the broker, in overtime
            return ""
        if self.idle > manifest.stall_seconds:
            for name, process in self._watched.items():
                if name != _PARENT and is_frozen(process):
                    return frozen_cause(name, manifest)
        broker = f"the broker at {manifest.broker_address}:{manifest.port}"
        elsewhere = not manifest.broker_here and own.phase == "running" and self.idle > 1
        if elsewhere and is_listening(manifest.broker_address, manifest.port) is False:
            return f"{broker} died"
        if own.phase == "starting":
            if self.idle <= manifest.start_seconds + _GRACE_SECONDS:
                return ""
            return f"not every federate has joined {broker} {start_note(manifest)}"
        limit = start_limit(manifest) if warming_up(manifest, own.time) else stall_limit(manifest)
        if self.idle <= limit + _GRACE_SECONDS:
            return ""
        return f"no progress for {limit:g} s at time {own.time:.0f}, and no word from {broker}"
