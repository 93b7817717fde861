"""From `[[source]]` tables to each area's subscriptions, and the factor to each reading's unit."""

from __future__ import annotations

import numpy as np

from helics_mase.building.feeds import make_feed
from helics_mase.channels import Channels
from helics_mase.errors import InputError
from helics_mase.estimation.kinds import KINDS, Site
from helics_mase.estimation.routing import ReadingError, locate
from helics_mase.exports.conversion import to_own_unit
from helics_mase.federates.feed import Feed
from helics_mase.federates.models import SourceTopics
from helics_mase.files.units import UNITS
from helics_mase.network.areas import Partition
from helics_mase.network.model import Network, offsets
from helics_mase.scenario import Scenario
from helics_mase.scenario.coupling import SKIP, Source

_PART_OF_PHASOR = {
    "pu": "magnitude",
    "A": "magnitude",
    "deg": "angle",
    "kW": "real",
    "kvar": "imaginary",
}
_Row = tuple[Source, int, float, float]  # its turn among the source's places, a scale, an offset


def subscriptions(controls: list[str], sources: SourceTopics | None) -> list[dict[str, str]]:
    """A federate's, for its HELICS config. With no type they take any, and the reader judges it."""
    topics = controls + ([] if sources is None else sources.topics.tolist())
    return [{"key": topic} for topic in dict.fromkeys(topics)]


def wire_sources(scenario: Scenario, parts: Partition) -> tuple[Feed, dict[str, SourceTopics]]:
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
    rows: list[_Row] = []
    for (table, source, turn), site in zip(places, sites, strict=True):
        try:
            rows.append((source, turn, *_conversion(parts.network, source, site)))
        except InputError as error:
            raise scenario.error(error.cause, "source", table, "unit") from None
    return feed, {
        area.name: _sources([rows[r] for r in np.flatnonzero(feed.area == number)])
        for number, area in enumerate(parts.areas)
    }


def _sources(rows: list[_Row]) -> SourceTopics:
    topics = {source.topic: source for source, *_ in rows}
    lengths = np.array([source.length for source in topics.values()], np.int64)
    start = dict(zip(topics, offsets(lengths).tolist(), strict=False))
    return SourceTopics(
        topics=np.array(list(topics), str),
        types=np.array([source.type for source in topics.values()], str),
        lengths=lengths,
        entry=np.array(
            [start[s.topic] + turn * (1 + s.is_phasor) for s, turn, *_ in rows], np.int64
        ),
        part=np.array(
            [_PART_OF_PHASOR[KINDS[s.kind].unit] if s.is_phasor else "value" for s, *_ in rows], str
        ),
        scale=np.array([scale for *_, scale, _ in rows], float),
        offset=np.array([offset for *_, offset in rows], float),
        sigma=np.array([source.sigma or np.nan for source, *_ in rows], float),
    )


def _conversion(network: Network, source: Source, site: Site) -> tuple[float, float]:
    own, unit = KINDS[source.kind].unit, UNITS.get((source.unit or "").replace("VA", "W"))
    if source.is_phasor and own == "deg":  # whatever unit its magnitude has
        unit = None
    elif unit and own in ("kW", "kvar"):  # a complex power's unit serves both its parts
        unit = unit._replace(of=own)
    factor, offset = to_own_unit(network, source.kind, site, unit)
    return source.sign * factor, offset
