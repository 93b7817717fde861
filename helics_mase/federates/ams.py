"""The AMS federate: take the area's readings, answer the DSO, publish the area's estimate."""

from __future__ import annotations

import json
from contextlib import nullcontext

from helics_mase.estimation.boundary import Request
from helics_mase.federates import clock
from helics_mase.federates.area_agent import AreaAgent
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.messaging import Mailbox, parse
from helics_mase.federates.publishing import publish_area
from helics_mase.federates.recording import open_area_recorder


def act(link: Link, manifest: Manifest) -> Acting:
    mailbox = Mailbox(link, manifest)
    agent = AreaAgent(mailbox, manifest)
    network, owned = agent.model.area.network, agent.model.area.owned
    link.publish("nodes", json.dumps(network.nodes[owned[agent.model.published]].tolist()))
    if not agent.private:
        link.publish("elements", json.dumps(network.injections.names.tolist()))
    yield 0.0
    waiting: dict[int, Request] = {}
    # Nobody else has a private area's voltages to record.
    with open_area_recorder(manifest, link.name) if agent.private else nullcontext() as recorder:
        for step in range(1, manifest.steps + 1):
            yield mailbox.at(step, clock.AREAS)
            agent.read(step)
            yield from _answer_rounds(mailbox, agent, waiting, manifest)
            if recorder is not None:
                recorder.record(step, step * manifest.step_seconds, agent.estimate, None, None, {})


def _answer_rounds(
    mailbox: Mailbox, agent: AreaAgent, waiting: dict[int, Request], manifest: Manifest
) -> Acting:
    """One step's. Requests for later steps stay `waiting`, by number."""
    step, tick, idle_since = mailbox.step, mailbox.tick, mailbox.tick
    while not mailbox.silent:
        linger = True
        for message in mailbox.receive("request"):
            if request := parse(Request, message):
                waiting[request.number] = request
        for number in sorted(waiting):
            if waiting[number].step > step:
                continue
            request, closed_before = waiting.pop(number), agent.closed
            if request.step < step or (reply := agent.answer(request)) is None:
                continue
            mailbox.send("dso", "reply", vars(reply))
            idle_since = tick
            if request.closes_step:
                linger = request.linger
                if not closed_before:
                    publish_area(mailbox.link, step * manifest.step_seconds, agent)
        tick = clock.next_wake(tick, idle_since)
        if waiting or not linger or tick > clock.LAST:  # what waits is for the next step
            return
        yield mailbox.at(step, tick)
    mailbox.receive("request")
