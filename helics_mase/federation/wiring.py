"""From `[[source]]` tables to each area's subscriptions, and the factor to each reading's unit."""

from __future__ import annotations

import math

import numpy as np

from helics_mase.channels import Channels
from helics_mase.estimation.kinds import KINDS, Site
from helics_mase.estimation.routing import ReadingError, locate
from helics_mase.federates.models import Feed, Sources
from helics_mase.federation.feeds import make_feed
from helics_mase.network.areas import Partition
from helics_mase.network.model import Network, offsets
from helics_mase.scenario import Scenario
from helics_mase.scenario.coupling import SKIP, Source

_TO_OUR_UNIT = {
    **dict.fromkeys(("W", "var", "VA", "V"), 1e-3),
    **dict.fromkeys(("MW", "Mvar"), 1e3),
    "rad": math.degrees(1),
}
_PART_OF_PHASOR = {
    "pu": "magnitude",
    "A": "magnitude",
    "deg": "angle",
    "kW": "real",
    "kvar": "imaginary",
}
_Row = tuple[Source, int, Site]  # and its turn among the source's places


def wire_sources(scenario: Scenario, parts: Partition) -> tuple[Feed, dict[str, Sources]]:
    """All channels, and by area, how that area reads its own."""
    places = [
        (table, source, turn)
        for table, source in enumerate(scenario.source)
        for turn, place in enumerate(source.places)
        if place != SKIP
    ]
    channels = Channels(
        tuple(source.kind for _, source, _ in places),
        tuple(source.places[turn] for _, source, turn in places),
    )
    try:
        sites = locate(parts.network, channels)
    except ReadingError as error:
        table, source, turn = places[error.row]
        key = ("location",) if source.location else ("locations", source.places[turn])
        raise scenario.error(error.cause, "source", table, *key) from None
    feed = make_feed(scenario, parts, channels, np.zeros(len(channels), np.int64))
    rows = [(source, turn, site) for (_, source, turn), site in zip(places, sites, strict=True)]
    return feed, {
        area.name: _sources(parts.network, [rows[r] for r in np.flatnonzero(feed.area == number)])
        for number, area in enumerate(parts.areas)
    }


def _sources(network: Network, rows: list[_Row]) -> Sources:
    topics = {source.topic: source for source, _, _ in rows}
    lengths = np.array([source.length for source in topics.values()], np.int64)
    start = dict(zip(topics, offsets(lengths).tolist(), strict=False))
    return Sources(
        topics=np.array(list(topics), str),
        types=np.array([source.type for source in topics.values()], str),
        lengths=lengths,
        entry=np.array(
            [start[s.topic] + turn * (1 + s.is_phasor) for s, turn, _ in rows], np.int64
        ),
        part=np.array(
            [_PART_OF_PHASOR[KINDS[s.kind].unit] if s.is_phasor else "value" for s, *_ in rows], str
        ),
        scale=np.array([_scale(network, source, site) for source, _, site in rows], float),
        sigma=np.array([source.sigma or np.nan for source, *_ in rows], float),
    )


def _scale(network: Network, source: Source, site: Site) -> float:
    if KINDS[source.kind].unit == "deg" and source.is_phasor:  # whatever unit its magnitude has
        return source.sign
    scale = source.sign * _TO_OUR_UNIT.get(source.unit or "", 1.0)
    if source.unit in ("V", "kV"):
        scale /= network.base_kv[site.row] * (math.sqrt(3) if site.parts else 1)
    return scale
