"""An area's agent with its readings. An AMS is one, and the DSO has one."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats
from helics_mase.estimation.ams import Ams
from helics_mase.estimation.boundary import Reply, Request
from helics_mase.estimation.estimate import Estimate, Finding, Rejection
from helics_mase.estimation.privacy import Disclosure
from helics_mase.estimation.timing import Timing
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.messaging import Mailbox, Message
from helics_mase.federates.models import AreaModel
from helics_mase.federates.sources import SourceFeed
from helics_mase.network import store

_OLDEST_STEPS = 5  # readings stand in for lost ones for this long
Extremes = list[float]  # the lowest and highest energised primary voltage; none if there is none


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
        if len(self._rows) == len(self._newest) == 1:  # as is usual
            (message,) = self._newest.values()
            if message["step"] == step and len(content := message["content"]) == 2:
                self.timing = None
                return content["value"], content["sigma"], False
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
        name = mailbox.link.name
        self.model = store.load(manifest.model(name), AreaModel)
        self.private = manifest.private and name != "dso"
        self._tells_extremes = self.private and manifest.publish_extremes
        disclosure = Disclosure(name, np.unique(self.model.published)) if self.private else None
        self.ams = Ams(self.model.area, manifest.settings, manifest.stream, disclosure)
        self.ams.bind(self.model.feed.channels)
        self._feed = (
            SourceFeed(mailbox.link, manifest)
            if manifest.readings_from == "sources"
            else MeterFeed(mailbox, manifest, self.model)
        )
        self._late, self._seconds = False, 0.0
        self.closed = False  # whether this step has its estimate

    def read(self, step: int) -> None:
        self._seconds, self.closed = self.ams.seconds, False
        value, sigma, self._late = self._feed.collect(step)
        self.ams.read(value, sigma, self._feed.timing)

    def answer(self, request: Request) -> Reply | None:
        reply = self.ams.answer(request)
        if reply is not None and request.closes_step:
            self.closed = True
            reply.late, reply.seconds = self._late, self.ams.seconds - self._seconds
            if self._tells_extremes:
                reply.extremes = self.extremes()
        return reply

    @property
    def estimate(self) -> Estimate:
        """This step's, of the area's own nodes."""
        if not self.closed or (last := self.ams.model.report.last) is None:
            nothing = np.full(len(self.model.primary), np.nan, complex)
            return Estimate(voltage=nothing, converged=False, message="the DSO was not heard")
        report, verdict = last
        return Estimate(
            voltage=report.voltage,
            sigma_pu=report.sigma_pu,
            rejected=tuple(Rejection(*row) for row in report.rejected),
            field_model=self.ams.model.state.field,
            model=tuple(Finding(*row) for row in report.found),
            stale_areas=(self.model.area.name,) * self._late,
            **verdict._asdict(),
        )

    def extremes(self) -> Extremes:
        return extremes_of(self.estimate.voltage, self.model.primary)


def extremes_of(voltage: Complexes, primary: Bools) -> Extremes:
    size = np.abs(voltage[primary])
    live = size[size > 0]
    return [float(live.min()), float(live.max())] if len(live) else []
