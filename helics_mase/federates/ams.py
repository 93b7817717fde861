"""The AMS federate: take the area's readings, answer the DSO, publish the area's estimate."""

from __future__ import annotations

import json

from helics_mase.estimation.boundary import Reply, Request
from helics_mase.estimation.estimate import Estimate, Rejection
from helics_mase.federates import clock
from helics_mase.federates.area_agent import AreaAgent, publish_estimate
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.messaging import Mailbox, parse


def act(link: Link, manifest: Manifest) -> Acting:
    mailbox = Mailbox(link, manifest)
    agent = AreaAgent(mailbox, manifest)
    area = agent.model.area
    link.publish(
        "nodes", json.dumps(area.network.nodes[area.owned[agent.model.published]].tolist())
    )
    link.publish("elements", json.dumps(area.network.injections.names.tolist()))
    yield 0.0
    waiting: dict[int, Request] = {}
    for step in range(1, manifest.steps + 1):
        tick = idle_since = clock.AREAS
        yield mailbox.at(step, tick)
        agent.read(step)
        published = False
        while not mailbox.silent:
            linger = True
            for message in mailbox.receive("request"):
                if request := parse(Request, message):
                    waiting[request.number] = request
            for number in sorted(n for n, request in waiting.items() if request.step <= step):
                request = waiting.pop(number)
                reply = agent.answer(request) if request.step == step else None
                if reply is None:
                    continue
                mailbox.send("dso", "reply", vars(reply))
                idle_since = tick
                if request.closes_step:
                    linger = request.linger
                    if not published and link.is_heard():
                        _publish(link, step * manifest.step_seconds, agent, reply)
                    published = True
            tick = clock.next_wake(tick, idle_since)
            if waiting or not linger or tick > clock.LAST:  # what waits is for the next step
                break
            yield mailbox.at(step, tick)
        else:
            mailbox.receive("request")


def _publish(link: Link, time: float, agent: AreaAgent, reply: Reply) -> None:
    assert agent.ams.model.report.last is not None
    (report, verdict), model = agent.ams.model.report.last, agent.model
    estimate = Estimate(
        voltage=report.voltage,
        sigma_pu=report.sigma_pu,
        rejected=tuple(Rejection(*row) for row in report.rejected),
        stale_areas=(link.name,) * reply.late,
        **verdict._asdict(),
    )
    publish_estimate(link, time, estimate, model.published, model.primary)
    if estimate.converged:
        power = agent.ams.model.state.delivered
        link.publish("p_kw", power[:, 0])
        link.publish("q_kvar", power[:, 1])
