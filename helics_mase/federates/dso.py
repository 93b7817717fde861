"""The DSO federate: carry the DSO's rounds to the areas, and publish the whole estimate."""

from __future__ import annotations

import json
import time
from collections.abc import Generator
from contextlib import nullcontext
from dataclasses import astuple, replace
from functools import partial

from helics_mase.arrays import Bools
from helics_mase.estimation.boundary import Reply, Request, Rounds
from helics_mase.estimation.coordinator import Dso
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.power_flow import Simulator
from helics_mase.federates import clock
from helics_mase.federates.area_agent import AreaAgent, Extremes, extremes_of
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.messaging import Mailbox, parse
from helics_mase.federates.models import OperatorModel
from helics_mase.federates.publishing import publish_feeder
from helics_mase.federates.recording import open_recorder
from helics_mase.network import store

_BRIEF_TICKS = 16  # the wait for an area that was absent in the last step,
_PATIENT_EVERY = 10  # except once in this many steps
# With an own part this large, working beside the areas saves more than a further wake costs.
_BUSY_NODES = 2000


def act(link: Link, manifest: Manifest) -> Acting:
    mailbox = Mailbox(link, manifest)
    model = store.load(manifest.model("operator"), OperatorModel)
    step_seconds = manifest.step_seconds if manifest.stream else None
    known = model.known if manifest.private else None
    simulator = _simulator(manifest)
    dso = Dso(model.layout, manifest.settings, step_seconds, simulator, model.at_ratings, known)
    courier = _Courier(mailbox, manifest)
    link.publish("nodes", json.dumps(model.layout.nodes[model.published].tolist()))
    yield 0.0
    # The grid records if there is one, as it has the truth.
    with nullcontext() if manifest.readings_from == "grid" else open_recorder(manifest) as recorder:
        for step in range(1, manifest.steps + 1):
            now = step * manifest.step_seconds
            rounds = dso.estimate(
                step, float(model.seconds[step - 1]) if len(model.seconds) else now
            )
            estimate, timings = yield from courier.carry(step, rounds)
            extremes = partial(courier.extremes, estimate, model.layout.primary)
            publish_feeder(link, now, estimate, model.published, extremes)
            if recorder is not None:
                recorder.record(step, now, estimate, None, None, timings)
            else:
                fields = vars(estimate) | {
                    "rejected": [astuple(rejection) for rejection in estimate.rejected],
                    "model": [astuple(finding) for finding in estimate.model],
                }
                mailbox.send("grid", "estimate", {"estimate": fields, "timings": timings})


class _Courier:
    """Asks again until an area answers or patience ends, so a lost message changes no number."""

    def __init__(self, mailbox: Mailbox, manifest: Manifest) -> None:
        self._mailbox, self._areas = mailbox, manifest.areas
        self._numbers = {name: number for number, name in enumerate(manifest.areas)}
        self._own = AreaAgent(mailbox, manifest)
        self._beside_areas = len(self._areas) > 1 and len(self._own.model.primary) >= _BUSY_NODES
        self._absent: set[int] = set()
        self._lossy = bool(manifest.faults.drop or manifest.faults.delay)
        self._told_extremes: dict[str, Extremes] = {}

    def carry(
        self, step: int, rounds: Rounds[Estimate]
    ) -> Generator[float, None, tuple[Estimate, dict[str, float]]]:
        """A step's estimate, and the seconds for which each area computed."""
        started = time.perf_counter()
        requests = next(rounds)
        joining = time.perf_counter() - started
        self._send(requests)  # a step early, so that the areas find it with their readings
        yield self._mailbox.at(step, clock.AREAS if self._beside_areas else clock.DSO)
        self._own.read(step)
        try:
            while True:
                replies = yield from self._collect(requests)
                started = time.perf_counter()
                try:
                    requests = rounds.send(replies)
                finally:
                    joining += time.perf_counter() - started
                self._send(requests)
        except StopIteration as stop:
            estimate: Estimate = stop.value
        self._absent = {self._numbers[name] for name in estimate.stale_areas}
        if late := {reply.area for reply in replies.values() if reply.late}:
            stale = tuple(a for a in self._areas if a in late or a in estimate.stale_areas)
            estimate = replace(estimate, stale_areas=stale)
        timings = {}
        for reply in replies.values():
            timings[reply.area] = reply.seconds
            if reply.extremes is not None:
                self._told_extremes[reply.area] = reply.extremes
        timings["dso"] += joining
        return estimate, timings

    def extremes(self, estimate: Estimate, primary: Bools) -> Extremes:
        """Those of the voltages that the DSO has, and those that private areas last told it."""
        told = [value for pair in self._told_extremes.values() for value in pair]
        return [*extremes_of(estimate.voltage, primary), *told]

    def _send(self, requests: dict[int, Request]) -> None:
        for area, request in requests.items():
            if area:
                request.linger = self._lossy
                self._mailbox.send(self._areas[area], "request", vars(request))

    def _collect(self, requests: dict[int, Request]) -> Generator[float, None, dict[int, Reply]]:
        mailbox, missing = self._mailbox, {area: r for area, r in requests.items() if area}
        asked = clock.DSO - 2 if requests[0].opens_step else mailbox.tick
        wake = None
        if missing and mailbox.tick < min(asked + 2, clock.LAST):
            wake = mailbox.at(mailbox.step, asked + 2)
            if self._beside_areas:
                mailbox.link.request_early(wake)
        own = self._own.answer(requests[0])
        assert own is not None
        replies = {0: own}
        if wake is not None:
            yield wake
        while missing:
            for message in mailbox.receive("reply"):
                reply = parse(Reply, message)
                if reply and reply.number == own.number:
                    area = self._numbers.get(reply.area, 0)
                    if missing.pop(area, None):
                        replies[area] = reply
            if not missing:
                break
            waited, tick = mailbox.tick - asked, clock.next_wake(mailbox.tick, asked)
            brief = missing.keys() <= self._absent and mailbox.step % _PATIENT_EVERY
            if waited > (_BRIEF_TICKS if brief else clock.PATIENCE) or tick > clock.LAST:
                break
            self._lossy = True
            self._send(missing)
            yield mailbox.at(mailbox.step, tick)
        return replies


def _simulator(manifest: Manifest) -> Simulator | None:
    """The DSO's own copy of the feeder, for the paper's step 5."""
    if manifest.settings.feedback != "opendss":
        return None
    from helics_mase.network.model import Network
    from helics_mase.scenario import load_scenario
    from helics_mase.simulation.circuit import open_grid_circuit
    from helics_mase.simulation.feedback import OpenDssModel

    circuit = open_grid_circuit(load_scenario(manifest.home_folder))
    return OpenDssModel(circuit, store.load(manifest.model("network"), Network)).solve
