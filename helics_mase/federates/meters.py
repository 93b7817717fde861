"""A measurement federate: send each area its readings, simulated or replayed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.channels import Channels
from helics_mase.federates import clock
from helics_mase.federates.feed import Feed
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.messaging import Mailbox
from helics_mase.network import store
from helics_mase.network.model import Network
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.meters import SimulatedMeters

# For this step and any that the grid has solved ahead: a message's arrays, over all channels.
_Readings = Iterator[list[dict[str, Floats]]]


def act(link: Link, manifest: Manifest) -> Acting:
    mailbox = Mailbox(link, manifest)
    feed = store.load(manifest.model("feed"), Feed)
    mine = feed.sender == manifest.meters.index(link.name)
    routes = {
        name: np.flatnonzero(mine & (feed.area == n)) for n, name in enumerate(manifest.areas)
    }
    replaying = manifest.readings_from == "replay"
    readings = _replayed(manifest, feed.channels) if replaying else _simulated(mailbox, manifest)
    yield 0.0
    step = 1
    while step <= manifest.steps:
        yield mailbox.at(step, clock.METERS)
        steps = next(readings)
        for ahead, taken in enumerate(steps):
            mailbox.at(step + ahead, clock.METERS)
            for area, rows in routes.items():
                if len(rows):
                    own = {key: each[rows] for key, each in taken.items()}
                    mailbox.send(area, "readings", own, held=ahead > 0)
        step += max(len(steps), 1)


def _simulated(mailbox: Mailbox, manifest: Manifest) -> _Readings:
    plan = store.load(manifest.model("meters"), MeterPlan)
    meters = SimulatedMeters(plan, manifest.seed, manifest.step_seconds)
    while True:
        arrived, now = mailbox.receive("truth"), mailbox.step  # a filter may lose or delay it
        truth = max(arrived, key=lambda message: message["step"], default=None)
        rows = truth["content"]["values"] if truth else []
        if truth and truth["step"] < now:
            rows = rows[-1:]
        taken = (meters.read(step, values) for step, values in enumerate(rows, now))
        yield [{"value": value, "sigma": sigma, **meters.timing} for value, sigma in taken]


def _replayed(manifest: Manifest, channels: Channels) -> _Readings:
    from helics_mase.scenario import load_scenario

    scenario = load_scenario(manifest.home_folder)
    if manifest.model("network").exists():
        network = store.load(manifest.model("network"), Network)
    else:  # earlier builds did not store it
        from helics_mase.network.reader import load_network

        network = load_network(scenario.feeder_path())
    row_of, layout = {key: row for row, key in enumerate(channels.names())}, None
    for snapshot in scenario.replayed(network):
        if snapshot.channels is not layout:
            layout, rows = snapshot.channels, [row_of[key] for key in snapshot.channels.names()]
        value, sigma = np.full((2, len(channels)), np.nan)
        value[rows], sigma[rows] = snapshot.value, snapshot.sigma
        means = {}
        if snapshot.interval is not None:
            means["interval"] = np.zeros(len(channels))
            means["interval"][rows] = snapshot.interval
        yield [{"value": value, "sigma": sigma, **means}]
