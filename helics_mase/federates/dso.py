"""The DSO federate: carry the DSO's rounds to the areas, and publish the whole estimate."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import astuple, replace

from helics_mase.estimation.boundary import Reply, Request
from helics_mase.estimation.coordinator import Dso
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.power_flow import Simulator
from helics_mase.federates import clock
from helics_mase.federates.area_agent import AreaAgent, publish_estimate
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.messaging import Mailbox, parse
from helics_mase.federates.models import OperatorModel
from helics_mase.federates.recording import open_recorder
from helics_mase.network import store

_BRIEF_TICKS = 16  # the wait for an area that was absent in the last step,
_PATIENT_EVERY = 10  # except once in this many steps


def act(link: Link, manifest: Manifest) -> Acting:
    mailbox = Mailbox(link, manifest)
    model = store.load(manifest.model("operator"), OperatorModel)
    agent, layout = AreaAgent(mailbox, manifest), model.layout
    step_seconds = manifest.step_seconds if manifest.stream else None
    dso = Dso(layout, manifest.settings, step_seconds, _simulator(manifest), model.standby)
    courier = _Courier(mailbox, manifest, agent)
    link.publish("nodes", json.dumps(layout.nodes[model.published].tolist()))
    yield 0.0
    with ExitStack() as stack:
        recorder = None
        if manifest.readings_from != "grid":  # otherwise the grid records, as it has the truth
            recorder = stack.enter_context(open_recorder(manifest))
        for step in range(1, manifest.steps + 1):
            now = step * manifest.step_seconds
            rounds = dso.estimate(
                step, float(model.seconds[step - 1]) if len(model.seconds) else now
            )
            requests = next(rounds)
            courier.send(requests)  # a step early, so that the areas find it with their readings
            yield mailbox.at(step, clock.DSO)
            agent.read(step)
            spent = 0.0
            try:
                while True:
                    replies = yield from courier.collect(requests)
                    started = time.perf_counter()
                    requests = rounds.send(replies)
                    spent += time.perf_counter() - started
                    courier.send(requests)
            except StopIteration as stop:
                estimate: Estimate = stop.value
            courier.absent = {manifest.areas.index(name) for name in estimate.stale_areas}
            late = {reply.area for reply in replies.values() if reply.late}
            stale = tuple(a for a in manifest.areas if a in late or a in estimate.stale_areas)
            estimate = replace(estimate, stale_areas=stale)
            timings = {reply.area: reply.seconds for reply in replies.values()}
            timings["dso"] += spent
            if link.is_heard():
                publish_estimate(link, now, estimate, model.published, layout.primary)
                link.publish("model", _model_json(now, estimate))
            if recorder is not None:
                recorder.record(step, now, estimate, None, None, timings)
            else:
                fields = vars(estimate) | {
                    "rejected": [astuple(rejection) for rejection in estimate.rejected],
                    "model": [astuple(finding) for finding in estimate.model],
                }
                mailbox.send("grid", "estimate", {"estimate": fields, "timings": timings})


def _model_json(now: float, estimate: Estimate) -> str:
    found = [
        vars(finding) | {"sigma": finding.sigma if math.isfinite(finding.sigma) else None}
        for finding in estimate.model
    ]
    model = "field" if estimate.field_model else "exact"
    return json.dumps({"time": now, "model": model, "found": found})


class _Courier:
    """Asks again until an area answers or patience ends, so a lost message changes no number."""

    def __init__(self, mailbox: Mailbox, manifest: Manifest, agent: AreaAgent) -> None:
        self._mailbox, self._areas, self._agent = mailbox, manifest.areas, agent
        self.absent: set[int] = set()
        self._lossy = bool(manifest.faults.drop or manifest.faults.delay)

    def send(self, requests: dict[int, Request]) -> None:
        for area, request in requests.items():
            if area:
                content = vars(request) | {"linger": self._lossy}
                self._mailbox.send(self._areas[area], "request", content)

    def collect(self, requests: dict[int, Request]) -> Generator[float, None, dict[int, Reply]]:
        mailbox, own = self._mailbox, self._agent.answer(requests[0])
        assert own is not None
        replies, missing = {0: own}, {area: r for area, r in requests.items() if area}
        asked = mailbox.tick - 2 * requests[0].opens_step
        if missing and mailbox.tick == asked and mailbox.tick < clock.LAST:
            yield mailbox.at(mailbox.step, mailbox.tick + 2)
        while missing:
            for message in mailbox.receive("reply"):
                reply = parse(Reply, message)
                if reply and reply.area in self._areas and reply.number == own.number:
                    area = self._areas.index(reply.area)
                    if missing.pop(area, None):
                        replies[area] = reply
            waited, wake = mailbox.tick - asked, clock.next_wake(mailbox.tick, asked)
            brief = missing.keys() <= self.absent and mailbox.step % _PATIENT_EVERY
            if not missing or waited > (_BRIEF_TICKS if brief else clock.PATIENCE):
                break
            if wake > clock.LAST:
                break
            self._lossy = True
            self.send(missing)
            yield mailbox.at(mailbox.step, wake)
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
