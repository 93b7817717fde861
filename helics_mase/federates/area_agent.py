"""An area's agent with its readings and its topics. An AMS is one, and the DSO has one."""

from __future__ import annotations

import json

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.estimation.ams import Ams
from helics_mase.estimation.boundary import Reply, Request
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.timing import Timing
from helics_mase.federates.link import Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.messaging import Mailbox, Message
from helics_mase.federates.models import AreaModel
from helics_mase.federates.sources import SourceFeed
from helics_mase.network import store

_OLDEST_STEPS = 5  # readings stand in for lost ones for this long


class MeterFeed:
    """The newest readings from each measurement federate."""

    def __init__(self, mailbox: Mailbox, manifest: Manifest, model: AreaModel) -> None:
        self._mailbox, self._count = mailbox, len(model.feed.sender)
        rows = {
            name: np.flatnonzero(model.feed.sender == n) for n, name in enumerate(manifest.meters)
        }
        self._rows = {name: chosen for name, chosen in rows.items() if len(chosen)}
        self._newest: dict[str, Message] = {}
        self._step_seconds, self._learns = manifest.step_seconds, manifest.settings.learn
        self.timing: Timing | None = None  # of what was last collected

    def collect(self, step: int) -> tuple[Floats, Floats, bool]:
        """Each channel's value and sigma, and whether any are older than this step."""
        for message in self._mailbox.receive("readings"):
            sender = message["sender"]
            if sender in self._rows and message["step"] > self._age(sender):
                self._newest[sender] = message
        value, sigma = np.full((2, self._count), np.nan)
        age, interval = np.zeros((2, self._count))
        for sender, message in self._newest.items():
            if step - message["step"] <= _OLDEST_STEPS:
                rows, content = self._rows[sender], message["content"]
                value[rows], sigma[rows] = content["value"], content["sigma"]
                # A memory must know a stand-in from a new reading.
                waited = self._learns * (step - message["step"]) * self._step_seconds
                age[rows], interval[rows] = (
                    waited + content.get("age", 0),
                    content.get("interval", 0),
                )
        self.timing = (
            Timing(age, interval, self._step_seconds) if age.any() or interval.any() else None
        )
        return value, sigma, any(self._age(sender) < step for sender in self._rows)

    def _age(self, sender: str) -> int:
        return self._newest[sender]["step"] if sender in self._newest else 0


class AreaAgent:
    def __init__(self, mailbox: Mailbox, manifest: Manifest) -> None:
        self.model = store.load(manifest.model(mailbox.link.name), AreaModel)
        self.ams = Ams(self.model.area, manifest.settings, manifest.stream)
        self.ams.bind(self.model.feed.channels)
        self._feed = (
            SourceFeed(mailbox.link, manifest)
            if manifest.readings_from == "sources"
            else MeterFeed(mailbox, manifest, self.model)
        )
        self._late, self._seconds = False, 0.0

    def read(self, step: int) -> None:
        self._seconds = self.ams.seconds
        value, sigma, self._late = self._feed.collect(step)
        self.ams.read(value, sigma, self._feed.timing)

    def answer(self, request: Request) -> Reply | None:
        reply = self.ams.answer(request)
        if reply is not None and request.closes_step:
            reply.late, reply.seconds = self._late, self.ams.seconds - self._seconds
        return reply


def publish_estimate(
    link: Link, time: float, estimate: Estimate, published: Ints, primary: Bools
) -> None:
    """An estimate that did not converge is announced in `status`, and the last one stands."""
    if estimate.converged:
        voltage: Complexes = estimate.voltage
        size = np.abs(voltage)
        link.publish("v_pu", size[published])
        link.publish("angle_deg", np.angle(voltage[published] + 0.0, deg=True))
        live = size[primary & (size > 0)]
        if len(live):
            link.publish("v_min_pu", float(live.min()))
            link.publish("v_max_pu", float(live.max()))
        if estimate.sigma_pu is not None:
            link.publish("sigma_pu", estimate.sigma_pu[published])
    status = {
        "time": time,
        "converged": estimate.converged,
        "iterations": estimate.iterations,
        "message": estimate.message,
        "stale_areas": list(estimate.stale_areas),
        "rejected": [
            {"kind": bad.kind, "location": bad.location, "value": bad.value, "reason": bad.reason}
            for bad in estimate.rejected
        ],
    }
    link.publish("status", json.dumps(status))
