"""Decide a scenario's channels, and check every name in it against the feeder."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields

import numpy as np

from helics_mase.arrays import Floats, Ints
from helics_mase.channels import Channels
from helics_mase.errors import InputError, unknown
from helics_mase.estimation.kinds import KINDS
from helics_mase.files.meter_lists import read_meter_list
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network, offsets
from helics_mase.network.switching import open_disabled_ties
from helics_mase.network.tree import bus_tree
from helics_mase.scenario import Scenario
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.head import head_sites
from helics_mase.simulation.meter_plan import POSITIONS, Faults, MeterPlan
from helics_mase.simulation.noise import Stream, generator
from helics_mase.simulation.probes import Probes
from helics_mase.simulation.shapes import assign_shapes
from helics_mase.simulation.sites import (
    element_kva,
    element_sites,
    matching,
    possible_sites,
    spelled,
)
from helics_mase.simulation.targets import control_targets, controllers, event_targets

__all__ = ["MeterPlan", "plan_meters"]

_EXACT = 1e-6  # the sigma of a position
_METER_SHARE = 0.02  # of the rated value: the default sigma of a power or a current
_LEAST_FORECAST = 0.02  # of the rating: a forecast below it is no more certain
_LEAST_FLOW = 5.0  # kVA or A, for a branch that carries little at rated load


@dataclass(frozen=True)
class _Channel:
    kind: str
    location: str
    federate: int
    sigma: float
    period_seconds: float = 0.0
    pseudo: bool = True
    interval_seconds: float = 0.0
    delay_seconds: float = 0.0
    calibration: float = 0.0


def plan_meters(scenario: Scenario, network: Network, circuit: Circuit | None = None) -> MeterPlan:
    """`circuit` is the one that `network` was read from; without it the feeder is opened again."""
    circuit = circuit or open_grid_circuit(scenario)
    open_disabled_ties(circuit)
    rank = _rank(network)
    place = rank / max(1, len(rank) - 1)
    assign_shapes(scenario, circuit, network, place)  # so that a wrong profile fails the build
    meters = _meters(scenario, circuit, network)
    positions = _positions(scenario, circuit, network, meters)
    channels = _pseudo(scenario, network) + positions + [m for m in meters if not m.pseudo]
    idle = set(range(scenario.federation.meter_federates)) - {c.federate for c in channels}
    if idle and channels:
        cause = f"meters{min(idle) + 1} would have no meter"
        raise scenario.error(cause, "federation", "meter_federates")

    def column(name: str, kind: type) -> np.ndarray:
        return np.array([getattr(channel, name) for channel in channels], kind)

    return MeterPlan(
        kinds=column("kind", str),
        locations=column("location", str),
        federate=column("federate", np.int64),
        pseudo=column("pseudo", bool),
        sigma=column("sigma", float),
        period_seconds=column("period_seconds", float),
        place=place,
        neighbourhood=rank // scenario.pseudo.neighbours,
        pseudo_sigma=scenario.pseudo.sigma,
        pseudo_shared=scenario.pseudo.shared,
        persistence_seconds=scenario.pseudo.persistence_seconds,
        faults=_faults(scenario, channels),
        interval_seconds=column("interval_seconds", float),
        delay_seconds=column("delay_seconds", float),
        calibration=column("calibration", float),
    )


def _rank(network: Network) -> Ints:
    """Each injection element's turn in a depth-first walk of the feeder."""
    injections = network.injections
    node = injections.leg_nodes[offsets(injections.legs)[:-1]].max(axis=1, initial=0)
    turn = np.argsort(bus_tree(network).order)[network.node_bus[node]]
    return np.argsort(np.argsort(turn, kind="stable"))


def _pseudo(scenario: Scenario, network: Network) -> list[_Channel]:
    pseudo = scenario.pseudo
    least = (pseudo.sigma * _LEAST_FORECAST * element_kva(network)).tolist()
    forecasts = ("forecast_kw", "forecast_kvar"), 0.0
    powers = ("p_kw", "q_kvar"), pseudo.period_seconds or 0.0
    sent = {"truth": [forecasts, powers], "forecast": [forecasts], "rating": []}[pseudo.basis]
    return [
        _Channel(kind, name, pseudo.federate - 1, sigma, period)
        for kinds, period in sent
        for name, sigma in zip(network.injections.names.tolist(), least, strict=True)
        for kind in kinds
    ]


def _positions(
    scenario: Scenario, circuit: Circuit, network: Network, listed: list[_Channel]
) -> list[_Channel]:
    """A channel for each branch that can move, or that the scenario names.

    Of an unreported class, only those that a `[[meters]]` table lists have one.
    """
    branches = network.branches
    targets = control_targets(scenario, circuit, network)
    targets += event_targets(scenario, circuit, network)
    rows = set(np.flatnonzero(branches.regulated).tolist())
    rows |= set(np.flatnonzero(np.char.startswith(branches.names, "Capacitor.")).tolist())
    rows |= {row for row in controllers(circuit, network).values() if branches.steps[row]}
    rows |= {target.row for target in targets if target.is_position}
    for index, bad in enumerate(scenario.bad_meter):
        if bad.kind in POSITIONS and bad.location:
            try:
                row = KINDS[bad.kind].locate(network, bad.location).row
            except InputError as error:
                raise scenario.error(error.cause, "bad_meter", index, "location") from None
            rows.add(row)
            name = str(branches.names[row])
            metered = any(item.pseudo and item.location == name for item in listed)
            if _class_of(name) in scenario.grid.unreported and not metered:
                cause = f"{name} has no reading to spoil, as {_class_of(name)} are unreported"
                raise scenario.error(cause, "bad_meter", index, "location")
    found = {}
    for row in sorted(rows):
        kind, name = "closed" if branches.steps[row] else "tap", str(branches.names[row])
        if _class_of(name) not in scenario.grid.unreported:
            found[name] = _Channel(kind, name, scenario.pseudo.federate - 1, _EXACT)
    return list((found | {item.location: item for item in listed if item.pseudo}).values())


def _class_of(branch: str) -> str:
    """As `unreported` names it."""
    return {"Line": "switches", "Capacitor": "capacitors"}.get(branch.partition(".")[0], "taps")


def _meters(scenario: Scenario, circuit: Circuit, network: Network) -> list[_Channel]:
    found: list[_Channel] = []
    for index, meters in enumerate(scenario.meters):
        locations = _locations(scenario, network, index)
        kind = KINDS[meters.kind]
        usual = _EXACT if kind.role == "position" else kind.sigma * (not kind.relative_sigma)
        sigmas = [meters.sigma or usual] * len(locations)
        if not all(sigmas):
            share = meters.relative_sigma or _METER_SHARE
            sigmas = (share * _rated(circuit, network, meters.kind, locations)).tolist()
        common = (meters.period_seconds or 0.0, meters.kind in POSITIONS)
        smart = (meters.interval_seconds or 0.0, meters.delay_seconds, meters.calibration)
        for location, sigma in zip(locations, sigmas, strict=True):
            turn = len(found) % scenario.federation.meter_federates
            federate = meters.federate - 1 if meters.federate else turn
            found.append(_Channel(meters.kind, location, federate, sigma, *common, *smart))
    return found


def _locations(scenario: Scenario, network: Network, index: int) -> list[str]:
    meters = scenario.meters[index]
    if meters.head:
        if not (sites := head_sites(network, KINDS[meters.kind].on_branch)):
            cause = "no primary line feeds a load, so there is no head; give locations instead"
            raise scenario.error(cause, "meters", index, "head")
        return sites
    if meters.elements:
        elements = network.injections.names.tolist()
        rows = matching(scenario, elements, meters.elements, "meters", index)
        return element_sites(network, meters.kind, rows)
    if meters.share is not None or meters.count:
        sites = possible_sites(network, meters.kind)
        count = meters.count or round((meters.share or 0) * len(sites))
        if meters.share:
            count = min(max(count, 3), len(sites))
        if count > len(sites):
            cause = f"there are only {len(sites)} places for a {meters.kind} meter"
            raise scenario.error(cause, "meters", index, "count")
        # Classes of related kinds draw alike, so that kW and kvar meters stand together.
        family = meters.kind.replace("q_kvar", "p_kw").replace("kvar", "kw")
        earlier = [other.kind for other in scenario.meters[:index]].count(meters.kind)
        stream = 1000 * earlier + sum(family.encode())
        chosen = generator(scenario.seed, Stream.PLACES, stream).permutation(len(sites))[:count]
        return [sites[row] for row in sorted(chosen)]
    path = scenario.locate(meters.file) if meters.file else None
    if path and not path.exists():
        raise scenario.error(f"there is no file {path}", "meters", index, "file")
    names = []
    for name, line in read_meter_list(path) if path else [(n, 0) for n in meters.locations]:
        try:
            names.append(spelled(network, meters.kind, name))
        except InputError as error:
            if path:
                raise InputError(error.cause, path, line) from None
            raise scenario.error(error.cause, "meters", index, "locations", name) from None
    return names


def _rated(circuit: Circuit, network: Network, kind: str, locations: list[str]) -> Floats:
    """The kVA or amperes at each location, with every element at its rating."""
    if KINDS[kind].role == "power":
        return element_kva(network)[[network.injections.index[n.lower()] for n in locations]]
    probes = Probes(circuit, network, Channels([kind] * len(locations), locations))
    return np.fmax(probes.sizes(in_amperes=KINDS[kind].unit == "A"), _LEAST_FLOW)


def _faults(scenario: Scenario, channels: list[_Channel]) -> Faults:
    rows = []
    for index, bad in enumerate(scenario.bad_meter):
        of_kind = {
            row: channel.location
            for row, channel in enumerate(channels)
            if channel.kind == bad.kind and (not channel.pseudo or bad.kind in POSITIONS)
        }
        if bad.location:
            chosen = [r for r, name in of_kind.items() if name.lower() == bad.location.lower()][:1]
            if not chosen:
                cause = unknown(f"{bad.kind} meter", bad.location, of_kind.values())
                raise scenario.error(cause, "bad_meter", index, "location")
        else:
            random = generator(scenario.seed, Stream.BAD_PLACES, index)
            chosen = random.permutation(list(of_kind))[: bad.count].tolist()
            if len(chosen) != bad.count:
                cause = f"there are only {len(of_kind)} {bad.kind} meters"
                raise scenario.error(cause, "bad_meter", index, "count")
        rows += [bad.model_dump() | {"channel": c, "end": bad.end or math.inf} for c in chosen]
    types = {"channel": np.int64, "stuck": bool}
    return Faults(
        **{
            field.name: np.array([row[field.name] for row in rows], types.get(field.name, float))
            for field in fields(Faults)
        }
    )
