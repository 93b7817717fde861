"""The measurements that `inspect` judges: a readings file's, or a scenario's."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.channels import Channels
from helics_mase.errors import InputError
from helics_mase.estimation.kinds import KINDS
from helics_mase.estimation.routing import ReadingError, Router
from helics_mase.estimation.settings import Settings
from helics_mase.exports.opening import Export
from helics_mase.network.areas import Partition
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.scenario import Scenario
from helics_mase.simulation.plan import plan_meters

MEASURING = frozenset(name for name, kind in KINDS.items() if kind.role in ("meter", "power"))


@dataclass(frozen=True, eq=False)
class Measurements:
    origin: str  # in words
    channels: Channels
    value: Floats
    understood: list[str] = field(default_factory=list)  # of the readings, in words


NONE = Measurements("", Channels((), ()), np.zeros(0))


def from_readings(readings: Export, name: str, parts: Partition) -> Measurements:
    """The time with the fewest measurements, and the positions and forecasts that hold then."""
    held: dict[tuple[str, str], float] = {}
    router, fewest, found = None, np.inf, NONE
    for snapshot in readings:
        channels = snapshot.channels
        try:
            if router is None or not router.serves(channels):
                router = Router(parts, channels, Settings())
                measuring = np.isin(channels.kinds, list(MEASURING))
            router.check(snapshot.value, snapshot.sigma)
        except ReadingError as error:
            raise readings.error(snapshot, error.row, error.cause) from None
        present = np.isfinite(snapshot.value)
        for row in np.flatnonzero(present & ~measuring).tolist():
            held[channels.kinds[row], channels.locations[row].lower()] = snapshot.value[row]
        rows = np.flatnonzero(present & measuring).tolist()
        if 0 < len(rows) < fewest or (not rows and fewest == np.inf):
            fewest, used = len(rows) or np.inf, channels.take(rows)
            when = f", at time {snapshot.time} (the fewest of {len(readings):,} times)"
            found = Measurements(
                f"{name}{when if len(readings) > 1 else ''}",
                Channels(
                    (*used.kinds, *(kind for kind, _ in held)),
                    (*used.locations, *(location for _, location in held)),
                ),
                np.concatenate([snapshot.value[rows], list(held.values())]),
            )
    return replace(found, understood=readings.understood())


def from_scenario(scenario: Scenario, parts: Partition, circuit: Circuit) -> Measurements:
    """Its meters, each as if it reported at every step, with the feeder as filed."""
    network = parts.network
    if scenario.replay:
        return from_readings(
            scenario.replayed(network),
            ", ".join(str(scenario.locate(name)) for name in scenario.replay.files),
            parts,
        )
    if scenario.source:
        listed = [
            (source.kind, location, index)
            for index, source in enumerate(scenario.source)
            for location in source.locations or (source.location or "",)
        ]
    else:
        plan = plan_meters(scenario, network, circuit)
        kinds, locations = plan.kinds[~plan.pseudo].tolist(), plan.locations[~plan.pseudo].tolist()
        listed = [(kind, location, 0) for kind, location in zip(kinds, locations, strict=True)]
    listed = [row for row in listed if row[0] in MEASURING]
    values = []
    for kind, location, index in listed:
        try:
            values.append(_stand_in(network, kind, location))
        except InputError as error:  # a plan has checked its own
            raise scenario.error(error.cause, "source", index) from None
    channels = Channels(tuple(row[0] for row in listed), tuple(row[1] for row in listed))
    return Measurements(str(scenario.path), channels, np.array(values))


def _stand_in(network: Network, kind: str, location: str) -> float:
    """A power reading sets the operating point, so it is the rating. A meter's value is unused."""
    site = KINDS[kind].locate(network, location)
    if site.table != "element":
        return 1.0
    return float(network.injections.rated[site.row, KINDS[kind].column] / site.scale)
