"""A federation's channels: from the simulated meters, or from a file to replay."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats, Ints
from helics_mase.channels import Channels
from helics_mase.estimation.routing import ReadingError, Roster, Router, locate
from helics_mase.federates.feed import Feed
from helics_mase.network.areas import Partition
from helics_mase.scenario import Scenario


def make_feed(scenario: Scenario, parts: Partition, channels: Channels, sender: Ints) -> Feed:
    try:
        router = Router(parts, channels, scenario.estimator)
    except ReadingError as error:
        raise scenario.error(error.cause, channels.locations[error.row]) from None
    area = np.zeros(len(channels), np.int64)
    for number, rows in enumerate(router.rows):
        area[rows] = number
    return Feed(np.array(channels.kinds, str), np.array(channels.locations, str), sender, area)


def replay_feed(scenario: Scenario, parts: Partition) -> tuple[Feed, Floats]:
    """Every channel that the file ever has, and its times."""
    readings = scenario.replayed(parts.network)
    roster, router, seconds = Roster(), None, []
    for snapshot in readings:
        seconds.append(snapshot.seconds)
        try:
            if router is None or not router.serves(snapshot.channels):
                router = Router(parts, snapshot.channels, scenario.estimator)
                roster.enter(snapshot.channels, [])
            router.check(snapshot.value, snapshot.sigma)
        except ReadingError as error:
            raise readings.error(snapshot, error.row, error.cause) from None
    channels = roster.channels
    sender = np.arange(len(channels)) % scenario.federation.meter_federates
    return make_feed(scenario, parts, channels, sender), np.array(seconds)


def metered_nodes(parts: Partition, feed: Feed) -> Ints:
    channels = feed.take(np.flatnonzero(feed.kinds == "v_pu")).channels
    return np.array([site.row for site in locate(parts.network, channels)], np.int64)
