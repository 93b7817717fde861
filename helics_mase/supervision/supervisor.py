"""Start a federation's processes, follow them, and find who is at fault when it fails."""

from __future__ import annotations

import queue
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from helics_mase.errors import RunError
from helics_mase.federates.manifest import Manifest
from helics_mase.supervision.children import Child, Children
from helics_mase.supervision.entries import Entry
from helics_mase.supervision.state import BROKER, State
from helics_mase.supervision.watchdog import POLL_SECONDS, frozen_cause

_SETTLE_SECONDS = 3.0  # for what is under way to show: a last word, an exit, a record


class Supervisor:
    def __init__(
        self,
        manifest: Manifest,
        state: State,
        children: Children,
        on_step: Callable[[int], object],
        on_warning: Callable[[str], object],
    ) -> None:
        self._manifest, self._state, self._children = manifest, state, children
        self._on_step, self._on_warning = on_step, on_warning
        self._names = [BROKER] * manifest.broker_here + manifest.processes
        self._warned: set[str] = set()
        self._polls: Counter[tuple[str, str]] = Counter()

    def run(self, entries: list[Entry]) -> None:
        """Return when all have ended well, or raise the cause."""
        children = self._children
        waiting = [entry for entry in entries if entry.name not in self._names]
        for entry in entries:
            if entry not in waiting:
                children.start(entry)
        looked = time.monotonic()
        while waiting or any(child.status is None for child in children.values()):
            # Only once the port is known to be ours, or they might join a stranger's broker.
            while waiting and self._accepting():
                children.start(waiting.pop(0))
            with suppress(queue.Empty):
                children.events.get(timeout=0.02 if waiting else POLL_SECONDS)
            self._check_exits()
            if time.monotonic() - looked >= POLL_SECONDS:
                looked = time.monotonic()
                self._report()
                if not self._look_over():
                    break
        self._check_exits()

    def settle(self) -> None:
        """Give ours the time to write their last, and pass it on."""
        deadline = time.monotonic() + _SETTLE_SECONDS
        while time.monotonic() < deadline and any(
            child.status is None and not child.frozen and self._state.read(child.name)
            for child in self._ours()
        ):
            time.sleep(0.02)
        self._report()

    def _ours(self) -> list[Child]:
        return [child for child in self._children.values() if child.name in self._names]

    def _accepting(self) -> bool:
        if BROKER not in self._names or BROKER not in self._children:
            return True
        return (broker := self._state.read(BROKER)) is not None and broker.phase != "starting"

    def _dismissed(self) -> list[str]:
        return broker.dismissed.splitlines() if (broker := self._state.read(BROKER)) else []

    def _check_exits(self) -> None:
        """Victims exit badly too. One that left no word of why comes before any that did."""
        ended = [child for child in self._children.values() if child.status is not None]
        for child in ended:
            if child.name in self._names:
                record = self._state.read(child.name)
                if not record or not (record.cause or record.phase == "done"):
                    raise RunError(child.ending())
        failed = [child for child in ended if child.status and child.name not in self._dismissed()]
        for child in failed:
            if child.name not in self._names and child.popen.returncode < 0:
                raise RunError(child.ending())
        if failed:
            raise RunError(self._state.cause(self._names) or failed[0].ending())

    def _report(self) -> None:
        for child in self._ours():
            for warning in child.new_warnings():
                if warning not in self._warned:
                    self._warned.add(warning)
                    self._on_warning(warning)
        federates = (child.name for child in self._ours() if child.name != BROKER)
        if record := next(filter(None, map(self._state.read, federates)), None):
            self._on_step(min(int(record.time / self._manifest.step_seconds), self._manifest.steps))

    def _look_over(self) -> bool:
        """Raise for what only a parent can see. False when none is worth waiting for any more."""
        manifest, children = self._manifest, self._children
        stall, broker = manifest.stall_seconds, self._state.read(BROKER)
        ours_ended = all(child.status is not None for child in self._ours())
        for name, child in list(children.items()):
            if name not in self._names and self._lasted(name, "untraced", True, 1.0):
                del self._polls[name, "untraced"]
                children.trace(child)
            if self._lasted(name, "frozen", child.frozen, stall):
                raise RunError(frozen_cause(name, manifest))
            absent = broker is not None and name in broker.absent.splitlines()
            gone = absent and child.status == 0 and len(child.family) == 1
            if self._lasted(name, "gone", gone, _SETTLE_SECONDS):
                raise RunError(f"{child.ending()} and never joined")
        left = [name for name, child in children.items() if child.status is None]
        if ours_ended and left and set(left) <= set(self._dismissed()):
            return not self._lasted("", "dismissed", True, 1.0)
        if self._lasted("", "lingering", ours_ended and bool(self._ours()), stall):
            self._on_warning(f"{', '.join(left)} still ran {stall:g} s after the end; stopped it")
            return False
        return True

    def _lasted(self, name: str, condition: str, holds: bool, seconds: float) -> bool:
        """Counted in polls, so that time for which the supervisor was suspended does not count."""
        self._polls[name, condition] = (self._polls[name, condition] + 1) * holds
        return self._polls[name, condition] * POLL_SECONDS > seconds
