"""The rules by which a federation is stopped, and what each cause is called.

HELICS cannot be relied on for that: it waits for ever for a federate that never joins, and, in a
loop of value publications, for one that has died. So each of our processes has a watcher, which
applies the rules to whatever evidence that process has:

    evidence                                      who has it
    the records in `.state/`                      all
    our other processes here, and the runner      the federates and the broker
    the broker's answers, and its members' ports  the broker
    exit statuses and logs                        `helics-mase run`
"""

from __future__ import annotations

import signal
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from helics_mase.federates.manifest import Manifest
from helics_mase.supervision.ports import PortProbe
from helics_mase.supervision.state import BROKER, SUPERVISOR, OwnRecord, State

if TYPE_CHECKING:
    from helics_mase.supervision.broker import Broker
    from helics_mase.supervision.children import Child
    from helics_mase.supervision.siblings import Siblings

POLL_SECONDS = 0.25
SETTLE_SECONDS = 3.0  # for what is under way to show: a last word, an exit, a record
INTERRUPTED = "the run was interrupted"
_GRACE_SECONDS = 5.0  # past a limit, left to the broker, which can tell who is at fault
_OVERTIME_SECONDS = 5.0  # for federates that go on stepping after the last step


class Watcher:
    def __init__(
        self, manifest: Manifest, state: State, record: OwnRecord, warn: Callable[[str], object]
    ) -> None:
        # The evidence, which the process fills in as it gets it.
        self.clock: Callable[[], float] | None = None  # a federate's simulated time
        self.steps_a_wake = 1  # for which that clock may stand still while all is well
        self.siblings: Siblings | None = None
        self.broker: Broker | None = None
        self.children: dict[str, Child] = {}

        self._manifest, self._state, self._record, self._warn = manifest, state, record, warn
        self._ours = [BROKER] * manifest.broker_here + manifest.processes
        # The grid and the meters may run ahead, so the areas' time is the federation's.
        self._timekeepers = sorted(manifest.processes, key=lambda name: name not in manifest.areas)
        self._expected = manifest.processes + manifest.foreign
        self._broker_name = f"the broker at {manifest.broker_address}:{manifest.port}"
        self._broker_port: PortProbe | None = None  # of a broker that keeps no record here
        self._start_note = f"(start_seconds = {manifest.start_seconds:g})"
        self._stall_note = f"(stall_seconds = {manifest.stall_seconds:g})"
        self._stall_limit = manifest.stall_seconds + manifest.realtime * manifest.step_seconds

        self.time = 0.0  # simulated
        self._idle = 0.0  # seconds since the time or this process's phase changed
        self._progress = (record.now.phase, self.time)
        self._looked, self._elapsed = time.monotonic(), 0.0
        self._durations: dict[str, float] = defaultdict(float)
        self._overtime_grants: dict[str, float] = {}

    def look(self) -> str:
        """The cause, if the federation must be stopped. Call it every `POLL_SECONDS`."""
        self._keep_time()
        if self.broker and self._record.now.phase == "done":
            self._cut_off_overstayers(self.broker)
            return self._died()
        if self.broker:
            self._ask(self.broker)
        return (
            self._failed()
            or self._died()
            or self._frozen()
            or self._never_joined()
            or self._holds_time_back()
            or self._timed_out()
        )

    def known_cause(self) -> str:
        """What another of our processes has already found."""
        return self._state.cause([SUPERVISOR, *self._ours])

    def await_broker(self) -> str:
        """Returns the cause if it never accepts."""
        manifest = self._manifest
        if not manifest.broker_here:
            self._broker_port = PortProbe(manifest.broker_address, manifest.port)
        while self._idle <= manifest.start_seconds:
            # Ours says when it accepts. Whatever else listens on its port is a stranger's.
            port, record = self._broker_port, self._state.read(BROKER)
            if port.has_listened if port else record and record.phase == "running":
                return ""
            time.sleep(0.02)
        return f"{self._broker_name} never started {self._start_note}"

    def brokers_last_error(self, broker: Broker) -> str:
        """Why the broker has ended, if not well. HELICS also logs errors that it recovers from."""
        records = filter(None, map(self._state.read, self._manifest.processes))
        finished = self._record.now.phase == "done" or {r.phase for r in records} == {"done"}
        return broker.errors[-1] if broker.errors and not finished else ""

    def only_overstayers_run(self) -> bool:
        """Whether the children that still run, after ours have ended, are not worth waiting for."""
        running = [name for name, child in self.children.items() if child.status is None]
        ours, limit = set(self.children) & set(self._ours), self._manifest.stall_seconds
        if not running or not ours or ours & set(running):
            return False
        waited = self._duration("ours have ended", True)
        if set(running) <= set(self._brokers_list("dismissed")):
            return waited > 1
        if waited > limit:
            self._warn(f"{', '.join(running)} still ran {limit:g} s after the end; stopped it")
        return waited > limit

    # The rules. Each returns its cause, or "".

    def _failed(self) -> str:
        """Someone has reported an error, or exited badly."""
        if self.broker and (failed := self.broker.failed):
            message = self.broker.errors[0] if self.broker.errors else "an error in HELICS"
            foreign = [name for name in failed if name not in self._ours]  # ours name themselves
            return f"{', '.join(foreign)} failed: {message}" if foreign else message
        # Victims exit badly too, so one that left no word of why comes before any that did.
        ended = [child for child in self.children.values() if child.status is not None]
        for child in ended:
            if child.name in self._ours:
                record = self._state.read(child.name)
                if not record or not (record.cause or record.phase == "done"):
                    return _ending(child)
        bad = [c for c in ended if c.status and c.name not in self._brokers_list("dismissed")]
        for child in bad:
            if child.name not in self._ours and child.popen.returncode < 0:
                return _ending(child)
        return (self.known_cause() or _ending(bad[0])) if bad else ""

    def _died(self) -> str:
        """A process has gone without a word, or its port has closed without a farewell."""
        if self.siblings and self.siblings.runner_has_gone():
            return "the process that started the federation has gone"
        if self.siblings and (name := self.siblings.dead()):
            return f"{name} died"
        phase = self._record.now.phase
        if self.broker and phase == "running" and (name := self.broker.vanished()):
            return f"{name} died"
        port = self._broker_port
        if port and port.has_closed and phase == "running" and self._idle > 1:
            return f"{self._broker_name} died"
        return ""

    def _frozen(self) -> str:
        limit = self._manifest.stall_seconds
        frozen = self.siblings.frozen() if self.siblings and self._idle > limit else []
        for name, child in self.children.items():
            if self._duration(f"{name} is frozen", child.frozen) > limit:
                frozen.append(name)
        if not frozen:
            return ""
        return f"{frozen[0]} is frozen: its process is suspended {self._stall_note}"

    def _never_joined(self) -> str:
        for name, child in self.children.items():
            gone = child.has_left_quietly and name in self._brokers_list("absent")
            if self._duration(f"{name} is gone", gone) > SETTLE_SECONDS:
                return f"{_ending(child)} and never joined"
        if not self.broker:
            return ""
        joined = self.broker.joined
        absent = [name for name in self._expected if name not in joined] * self._awaits_members()
        strangers = [name for name in joined if name not in self._expected]
        self._record.update(absent="" if strangers else "\n".join(absent))
        if self._idle <= self._manifest.start_seconds:
            return ""
        if absent:
            others = f"; joined under other names: {', '.join(strangers)}" * bool(strangers)
            return f"{', '.join(absent)} never joined {self._start_note}{others}"
        if not self.time and self.broker.unready:
            return f"{', '.join(self.broker.unready)} never got ready {self._start_note}"
        return ""

    def _holds_time_back(self) -> str:
        if not (broker := self.broker):
            return ""
        starting = self._awaits_members() or (not self.time and broker.unready)
        if self._duration("stalled", self._idle > 0 and not starting) <= self._stall_limit:
            return ""
        silent, holders = broker.silent_and_granted()
        if silent:
            return f"{', '.join(silent)} does not answer {self._stall_note}"
        if (not holders or set(holders) & set(self._ours)) and self._idle <= self._step_limit():
            self._durations["stalled"] = 0.0
            return ""
        who = f"{', '.join(holders)} holds time back" if holders else "no federate can go on"
        return f"{who} at time {self.time:.0f} {self._stall_note}"

    def _timed_out(self) -> str:
        """The last resort of a process that cannot ask the broker, and has heard nothing."""
        if self.broker or self.children:
            return ""
        if self._record.now.phase == "starting":
            late = self._idle > self._manifest.start_seconds + _GRACE_SECONDS
            return f"not every federate has joined {self._broker_name} {self._start_note}" * late
        limit = self._step_limit() * self.steps_a_wake
        if self._idle <= limit + _GRACE_SECONDS:
            return ""
        silence = f"no word from {self._broker_name}"
        return f"no progress for {limit:g} s at time {self.time:.0f}, and {silence}"

    def _cut_off_overstayers(self, broker: Broker) -> None:
        """Ours have left. One that is still stepping may do so for ever; others get more time."""
        limit = self._manifest.stall_seconds
        waited = self._duration("ours have left", True)
        if self._duration("since asking", True) < min(_OVERTIME_SECONDS, limit) / 2:
            return
        self._durations["since asking"] = 0.0
        broker.refresh()
        before, now = self._overtime_grants, broker.granted(broker.present)
        self._overtime_grants = now
        stepping = all(now[name] > before.get(name, now[name]) for name in now)
        if now and (stepping or waited > limit):
            self._record.update(dismissed="\n".join(now))
            self._warn(f"{', '.join(now)} had not left after the last step, and was cut off")
            broker.disconnect()

    # What the rules rest on.

    def _keep_time(self) -> None:
        now = time.monotonic()
        # Capped, so that suspending the whole federation, or the machine, is no stall.
        self._elapsed, self._looked = min(now - self._looked, 1.0), now
        self.time = max(self.time, self.clock() if self.clock else self._time_of_ours())
        before, self._progress = self._progress, (self._record.now.phase, self.time)
        self._idle = self._duration("idle", self._progress == before)
        if self.clock:
            self._record.update(time=self.time)

    def _time_of_ours(self) -> float:
        """From a record if there is one here, since a question costs the federation more."""
        for record in map(self._state.read, self._timekeepers):
            if record and record.phase != "done":
                return record.time
        if not self.broker:
            return 0.0
        ours = [name for name in self._timekeepers if name in self.broker.present]
        return max(self.broker.granted(ours[:1]).values(), default=0.0)

    def _ask(self, broker: Broker) -> None:
        """While time advances, there is nothing to learn."""
        if self._awaits_members() or self._idle > 1.5 * POLL_SECONDS or broker.errors:
            broker.refresh()
            broker.probe_ports(lambda name: self._state.read(name) is None)
        ours_left = not self._awaits_members() and not set(broker.present) & set(self._ours)
        if ours_left and not broker.failed:
            self._record.update(phase="done")

    def _awaits_members(self) -> bool:
        return self.broker is not None and len(self.broker.joined) < len(self._expected)

    def _step_limit(self) -> float:
        """Numba may compile in the first step, and in the second, in which the first is scored."""
        warming_up = self.time < 3 * self._manifest.step_seconds
        return max(self._stall_limit, self._manifest.start_seconds * warming_up)

    def _brokers_list(self, field: str) -> list[str]:
        return getattr(self._state.read(BROKER), field, "").splitlines()

    def _duration(self, condition: str, holds: bool) -> float:
        """The seconds for which it has held. Call it once in each look."""
        self._durations[condition] = (self._durations[condition] + self._elapsed) * holds
        return self._durations[condition]


def _ending(child: Child) -> str:
    status = child.popen.returncode
    with suppress(ValueError):  # unless it is a signal's number
        return f"{child.name} died: it was killed by {signal.Signals(-status).name}"
    words = f": {line}" if (line := child.last_line()) else ""
    return f"{child.name} exited with status {status}{words} (see {child.log})"
