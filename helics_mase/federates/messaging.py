"""A federate's messages: encoded, sorted by subject, and lost or delayed as the scenario says."""

from __future__ import annotations

import random
from collections import defaultdict
from typing import Any, TypeVar

import numpy as np

from helics_mase.errors import RunError
from helics_mase.federates import clock, wire
from helics_mase.federates.link import LINK, RECORD, Link
from helics_mase.federates.manifest import Manifest

Message = dict[str, Any]
_Content = TypeVar("_Content")
_FAULT_CLASS = {"request": "rounds", "reply": "rounds", "readings": "readings"}
_ENVELOPE = {"subject": str, "build": str, "sender": str, "step": int}
_CONTENT: dict[str, dict[str, Any]] = {
    "truth": {"values": np.ndarray},
    "readings": {"value": np.ndarray, "sigma": np.ndarray},
    "request": {"step": int, "number": int, "calls": list},
    "reply": {"area": str, "number": int, "results": list},
    "estimate": {"estimate": dict, "timings": dict},
}


class Mailbox:
    def __init__(self, link: Link, manifest: Manifest) -> None:
        self.link, self._manifest = link, manifest
        self.step = self.tick = 0
        self._inbox: dict[str, list[Message]] = defaultdict(list)
        self._random = random.Random(f"{manifest.seed} {link.name}")
        self._silences = [span for name, *span in manifest.faults.silences if name == link.name]

    def at(self, step: int, tick: int) -> float:
        """The time to yield in order to act at that tick."""
        self.step, self.tick = step, tick
        return clock.seconds(step, tick, self._manifest.step_seconds)

    @property
    def silent(self) -> bool:
        now = self.step * self._manifest.step_seconds * (1 + 1e-12)
        return any(start <= now < end for start, end in self._silences)

    def send(self, to: str, subject: str, content: Message) -> None:
        faults, at = self._manifest.faults, None
        if subject in _FAULT_CLASS and self.silent:
            return
        if subject in _FAULT_CLASS and faults.applies_to in ("all", _FAULT_CLASS[subject]):
            if faults.drop and self._random.random() < faults.drop:
                return
            if faults.delay and self._random.random() < faults.delay:
                at = self.at(self.step, self.tick) + faults.delay_seconds
        envelope = subject, self._manifest.identity, self.link.name, self.step
        message = dict(zip(_ENVELOPE, envelope, strict=True)) | {"content": content}
        self.link.send(_endpoint(subject), to, wire.encode(message), at)

    def receive(self, subject: str) -> list[Message]:
        """The new messages on a subject, each with `sender`, `step` and `content`."""
        for data in self.link.receive(_endpoint(subject)):
            message = wire.decode(data)
            if message is None or not _well_formed(message):
                continue
            if message["build"] != self._manifest.identity:
                raise RunError(
                    f"{message['sender']} was built from another scenario or feeder; run "
                    "`helics-mase build` and copy every host's folder again"
                )
            self._inbox[message["subject"]].append(message)
        return self._inbox.pop(subject, [])


def parse(kind: type[_Content], message: Message) -> _Content | None:
    """The message's content as a `kind`, if that is what it is."""
    try:
        return kind(**message["content"])
    except TypeError:
        return None


def _endpoint(subject: str) -> str:
    return RECORD if subject == "estimate" else LINK


def _well_formed(message: Message) -> bool:
    if not _has(message, _ENVELOPE | {"content": dict}) or message["subject"] not in _CONTENT:
        return False
    return _has(message["content"], _CONTENT[message["subject"]])


def _has(fields: Message, kinds: dict[str, Any]) -> bool:
    return all(isinstance(fields.get(key), kind) for key, kind in kinds.items())
