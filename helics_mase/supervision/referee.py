"""The broker's watch over the whole federation: who is missing, dead, or holding time back."""

from __future__ import annotations

import time
import warnings

from helics_mase.errors import MaseWarning
from helics_mase.federates.manifest import Manifest
from helics_mase.supervision import watchdog as limits
from helics_mase.supervision.broker import Broker
from helics_mase.supervision.ports import is_listening
from helics_mase.supervision.state import OwnRecord, State
from helics_mase.supervision.watchdog import POLL_SECONDS, Watchdog

_OVERTIME_SECONDS = 5.0  # for federates that go on stepping after the last step
_LEFT = "disconnected"


class Referee:
    def __init__(
        self, broker: Broker, manifest: Manifest, state: State, record: OwnRecord, dog: Watchdog
    ) -> None:
        self.time = 0.0  # simulated
        self._broker, self._manifest, self._state = broker, manifest, state
        self._record, self._dog = record, dog
        self._addresses: dict[str, tuple[str, int] | None] = {}
        self._excused = time.monotonic()  # when waiting was last part of the start

    def follow(self) -> str:
        """Until the federation ends. Returns the cause if it must be stopped."""
        broker, manifest = self._broker, self._manifest
        while not broker.has_ended(POLL_SECONDS):
            if (members := broker.members()) is None:
                continue
            present = {name: core for name, (state, core) in members.items() if state != _LEFT}
            if failed := [name for name, (state, _) in members.items() if state == "error"]:
                return self._reported(failed)
            if dead := self._dead(present):
                return f"{dead} died"
            if len(members) < len(manifest.processes) + len(manifest.foreign):
                cause = self._absent(list(members))
            elif present.keys() & set(manifest.processes):
                cause = self._stalled(list(present))
            else:
                self._overtime()
                return ""
            if cause:
                return cause
        # HELICS also logs errors that it recovers from.
        records = filter(None, map(self._state.read, manifest.processes))
        finished = {record.phase for record in records} == {"done"}
        return broker.errors[-1] if broker.errors and not finished else ""

    def _reported(self, failed: list[str]) -> str:
        """Ours put their name in the message."""
        message = self._broker.errors[0] if self._broker.errors else "an error in HELICS"
        foreign = [name for name in failed if name not in self._manifest.processes]
        return f"{', '.join(foreign)} failed: {message}" if foreign else message

    def _dead(self, present: dict[str, str]) -> str:
        """Of those that keep no record here, one whose core has stopped listening unannounced."""
        for name, core in present.items():
            if name not in self._addresses:
                self._addresses[name] = None if self._state.read(name) else self._address(core)
            if (address := self._addresses[name]) and is_listening(*address) is False:
                time.sleep(0.1)  # its farewell may be on the way
                members = self._broker.members()
                if members and members[name][0] not in (_LEFT, "error"):
                    return name
        return ""

    def _address(self, core: str) -> tuple[str, int] | None:
        host, _, port = str(self._broker.ask([core], "address").get(core)).rpartition(":")
        host = host.removeprefix("tcp://")
        return (host, int(port)) if port.isdecimal() and is_listening(host, int(port)) else None

    def _absent(self, joined: list[str]) -> str:
        expected = [*self._manifest.processes, *self._manifest.foreign]
        absent = [name for name in expected if name not in joined]
        strangers = [name for name in joined if name not in expected]
        self._excused = time.monotonic()
        self._record.update(absent="" if strangers else "\n".join(absent))
        if self._dog.idle <= self._manifest.start_seconds:
            return ""
        others = f"; joined under other names: {', '.join(strangers)}" * bool(strangers)
        return f"{', '.join(absent)} never joined {limits.start_note(self._manifest)}{others}"

    def _stalled(self, present: list[str]) -> str:
        manifest, idle = self._manifest, self._dog.idle
        if self._record.now.absent:
            self._record.update(absent="")
        if not self.time and (unready := self._broker.unready()):
            self._excused, late = time.monotonic(), idle > manifest.start_seconds
            return f"{', '.join(unready)} never got ready {limits.start_note(manifest)}" * late
        if self._advanced([name for name in manifest.processes if name in present]):
            return ""
        if min(idle, time.monotonic() - self._excused) <= limits.stall_limit(manifest):
            return ""
        answers = self._broker.ask(present, "global_time_debugging")
        if silent := [name for name in present if name not in answers]:
            return f"{', '.join(silent)} does not answer {limits.stall_note(manifest)}"
        holders = [name for name in present if answers[name].get("granted_mode")]
        ours = not holders or set(holders) & set(manifest.processes)
        if ours and limits.warming_up(manifest, self.time) and idle <= limits.start_limit(manifest):
            self._excused = time.monotonic()
            return ""
        who = f"{', '.join(holders)} holds time back" if holders else "no federate can go on"
        return f"{who} at time {self.time:.0f} {limits.stall_note(manifest)}"

    def _advanced(self, ours: list[str]) -> bool:
        record = next(filter(None, map(self._state.read, ours)), None)
        now = record.time if record else self._granted(ours[:1])[ours[0]]
        before, self.time = self.time, max(self.time, now)
        return self.time > before

    def _granted(self, names: list[str]) -> dict[str, float]:
        answers = self._broker.ask(names, "current_time")
        return {name: answers.get(name, {}).get("granted_time", 0.0) for name in names}

    def _overtime(self) -> None:
        """Ours have left. One that is still stepping may do so for ever; others get more time."""
        self._record.update(phase="done")
        began, limit, before = time.monotonic(), self._manifest.stall_seconds, None
        while not self._broker.has_ended(min(_OVERTIME_SECONDS, limit) / 2):
            members = self._broker.members() or {}
            present = [name for name, (state, _) in members.items() if state != _LEFT]
            now = self._granted(present)
            stepping = before is not None and all(now[name] > before[name] for name in present)
            if present and (stepping or time.monotonic() - began > limit):
                self._record.update(dismissed="\n".join(present))
                message = f"{', '.join(present)} had not left after the last step, and was cut off"
                warnings.warn(message, MaseWarning, stacklevel=1)
                self._broker.disconnect()
                return
            before = now
