"""The AMS federate: take the area's readings, answer the DSO, publish the area's estimate."""

from __future__ import annotations

import json

from helics_mase.estimation.boundary import Reply, Request
from helics_mase.estimation.estimate import Estimate, Rejection
from helics_mase.federates import clock
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.part import Part, publish_estimate
from helics_mase.federates.post import Post, parse


def act(link: Link, manifest: Manifest) -> Acting:
    post = Post(link, manifest)
    part = Part(post, manifest)
    area = part.model.area
    link.publish("nodes", json.dumps(area.network.nodes[area.owned[part.model.published]].tolist()))
    link.publish("elements", json.dumps(area.network.injections.names.tolist()))
    yield 0.0
    waiting: dict[int, Request] = {}
    for step in range(1, manifest.steps + 1):
        tick = idle_since = clock.AREAS
        yield post.at(step, tick)
        part.read(step)
        published = False
        while not post.silent:
            linger = True
            for message in post.receive("request"):
                if request := parse(Request, message):
                    waiting[request.number] = request
            for number in sorted(n for n, request in waiting.items() if request.step <= step):
                request = waiting.pop(number)
                reply = part.answer(request) if request.step == step else None
                if reply is None:
                    continue
                post.send("dso", "reply", vars(reply))
                idle_since = tick
                if request.closes_step:
                    linger = request.linger
                    if not published and link.is_heard():
                        _publish(link, step * manifest.step_seconds, part, reply)
                    published = True
            tick = clock.next_wake(tick, idle_since)
            if waiting or not linger or tick > clock.LAST:  # what waits is for the next step
                break
            yield post.at(step, tick)
        else:
            post.receive("request")


def _publish(link: Link, time: float, part: Part, reply: Reply) -> None:
    assert part.agent.model.report.last is not None
    (report, verdict), model = part.agent.model.report.last, part.model
    estimate = Estimate(
        voltage=report.voltage,
        sigma_pu=report.sigma_pu,
        rejected=tuple(Rejection(*row) for row in report.rejected),
        stale_areas=(link.name,) * reply.late,
        **verdict._asdict(),
    )
    publish_estimate(link, time, estimate, model.published, model.primary)
    if estimate.converged:
        power = part.agent.model.state.delivered
        link.publish("p_kw", power[:, 0])
        link.publish("q_kvar", power[:, 1])
