"""A federate's messages: encoded, sorted by subject, and lost or delayed as the scenario says."""

from __future__ import annotations

import random
from typing import Any, TypeVar

import numpy as np

from helics_mase.federates import clock, wire
from helics_mase.federates.link import LINK, RECORD, Link
from helics_mase.federates.manifest import Manifest

Message = dict[str, Any]
_Content = TypeVar("_Content")
_FAULT_CLASS = {"request": "rounds", "reply": "rounds", "readings": "readings"}
_ENVELOPE = {"subject": str, "sender": str, "step": int, "content": dict}
_CONTENT: dict[str, dict[str, Any]] = {
    "truth": {"values": np.ndarray},
    "readings": {"value": np.ndarray, "sigma": np.ndarray},
    "request": {"step": int, "number": int, "calls": list},
    "reply": {"area": str, "number": int, "results": list},
    "estimate": {"estimate": dict, "timings": dict},
}
_ENDPOINT = dict.fromkeys(_CONTENT, LINK) | {"estimate": RECORD}


class Mailbox:
    """It also keeps the federate's place in the step."""

    def __init__(self, link: Link, manifest: Manifest) -> None:
        self.link, self._step_seconds, self._faults = link, manifest.step_seconds, manifest.faults
        self.step = self.tick = 0
        self._inbox: dict[str, list[Message]] = {}
        self._random = random.Random(f"{manifest.seed} {link.name}")
        self._silences = [span for name, *span in self._faults.silences if name == link.name]
        self._has_faults = bool(self._silences or self._faults.drop or self._faults.delay)

    def at(self, step: int, tick: int) -> float:
        """The time to yield in order to act at that tick."""
        self.step, self.tick = step, tick
        return clock.seconds(step, tick, self._step_seconds)

    @property
    def silent(self) -> bool:
        now = self.step * self._step_seconds * (1 + 1e-12)
        return bool(self._silences) and any(start <= now < end for start, end in self._silences)

    def send(self, to: str, subject: str, content: Message, held: bool = False) -> None:
        """A message that is `held` arrives no sooner than the time last given to `at`."""
        faults, at = self._faults, self.at(self.step, self.tick) if held else None
        if self._has_faults and subject in _FAULT_CLASS:
            if self.silent:
                return
            if faults.applies_to in ("all", _FAULT_CLASS[subject]):
                if faults.drop and self._random.random() < faults.drop:
                    return
                if faults.delay and self._random.random() < faults.delay:
                    at = self.at(self.step, self.tick) + faults.delay_seconds
        message = {
            "subject": subject,
            "sender": self.link.name,
            "step": self.step,
            "content": content,
        }
        self.link.send(_ENDPOINT[subject], to, wire.encode(message), at)

    def receive(self, subject: str) -> list[Message]:
        """The new messages on a subject, each with `sender`, `step` and `content`."""
        for data in self.link.receive(_ENDPOINT[subject]):
            message = wire.decode(data)
            if message is not None and _well_formed(message):
                self._inbox.setdefault(message["subject"], []).append(message)
        return self._inbox.pop(subject, [])


def parse(kind: type[_Content], message: Message) -> _Content | None:
    """The message's content as a `kind`, if that is what it is."""
    try:
        return kind(**message["content"])
    except TypeError:
        return None


def _well_formed(message: Message) -> bool:
    if not _has(message, _ENVELOPE) or message["subject"] not in _CONTENT:
        return False
    return _has(message["content"], _CONTENT[message["subject"]])


def _has(fields: Message, kinds: dict[str, Any]) -> bool:
    return all(map(isinstance, map(fields.get, kinds), kinds.values()))
