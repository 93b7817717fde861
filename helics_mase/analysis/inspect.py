"""The `inspect` command: a feeder's size and areas, and what its measurements determine."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from helics_mase.analysis.theory import Observability, observability
from helics_mase.arrays import Floats
from helics_mase.channels import Channels
from helics_mase.errors import InputError, MaseWarning, some
from helics_mase.estimation.kinds import KINDS
from helics_mase.estimation.routing import ReadingError, Router
from helics_mase.estimation.settings import Settings
from helics_mase.exports.drafting import Draft
from helics_mase.exports.opening import Export, open_readings
from helics_mase.feeders.catalog import resolve
from helics_mase.files.readings import NoMeterError
from helics_mase.network.areas import Partition, partition
from helics_mase.network.circuit import Circuit, open_circuit
from helics_mase.network.model import Network
from helics_mase.network.monitors import read_monitors
from helics_mase.network.reader import read_network
from helics_mase.network.tree import bus_tree
from helics_mase.scenario import Scenario, load_scenario
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.plan import plan_meters

_DEFAULT_AREAS = 4
_Path = str | os.PathLike[str]
_MEASURING = frozenset(name for name, kind in KINDS.items() if kind.role in ("meter", "power"))
_LISTED = 10


@dataclass(frozen=True)
class AreaSize:
    name: str
    root: str | None
    nodes: int
    boundary_nodes: int
    elements: int
    meters: int


@dataclass(frozen=True)
class Inspection:
    """The fields are the keys of `inspect --json`."""

    feeder: str
    nodes: int
    primary_nodes: int
    buses: int
    elements: dict[str, int]
    loops: list[list[str]]
    open_ties: list[list[str]]
    dead_nodes: list[str]
    dead_elements: list[str]
    areas: list[AreaSize]
    measurements_from: str
    measurements: dict[str, int]
    observability: dict[str, Observability]
    unsupported: dict[str, str]
    notes: list[str]
    readings: list[str]
    drafted_map: str | None


def inspect_feeder(
    feeder: _Path | None = None,
    areas: int | Sequence[str] | None = None,
    *,
    readings: _Path | Sequence[_Path] | None = None,
    meters: _Path | None = None,
    every: str | None = None,
    draft: Path | None = None,
    scenario: _Path | None = None,
) -> Inspection:
    """Elements that cannot be modelled are listed in `unsupported`, and the rest is described."""
    files = [readings] if isinstance(readings, str | os.PathLike) else list(readings or ())
    if files and scenario is not None:
        raise InputError("give --readings or --scenario, not both")
    if not files and (meters or every or draft):
        raise InputError("--meters, --every and --draft need --readings")
    if meters and draft:
        raise InputError("give --meters or --draft, not both")
    given, drafted = _NOTHING_GIVEN, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MaseWarning)
        settings = None if scenario is None else load_scenario(scenario)
        circuit = _open(feeder, settings)
        notes = _approximations(circuit)
        network, unsupported = _read_what_can_be(circuit)
        parts = _cut(network, settings.areas if settings and areas is None else areas)
        if settings:
            given = _from_scenario(settings, parts, circuit)
        elif files:
            guesses = Draft(network, lambda: read_monitors(circuit))
            given, drafted = _read_or_draft(files, parts, meters, every, guesses, draft)
        indices = {
            name: observability(network, given.channels, given.value, pseudo=pseudo)
            for name, pseudo in (("without_pseudo", False), ("with_pseudo", True))
        }
    tree, injections = bus_tree(network), network.injections
    live_legs = np.append(network.energised, True)[injections.leg_nodes].all(axis=1)
    live = np.bincount(injections.leg_element, live_legs, len(injections.names)) > 0
    return Inspection(
        feeder=str(circuit.path),
        nodes=len(network.nodes),
        primary_nodes=int(network.primary.sum()),
        buses=len(network.buses),
        elements=_by_class([*network.branches.names.tolist(), *injections.names.tolist()]),
        loops=network.buses[tree.loops].tolist(),
        open_ties=network.buses[tree.open_ties].tolist(),
        dead_nodes=network.nodes[~network.energised].tolist(),
        dead_elements=injections.names[~live].tolist(),
        areas=_sizes(parts, given),
        measurements_from=given.origin,
        measurements=_by_class(kind for kind in given.channels.kinds if kind in _MEASURING),
        observability=indices,
        unsupported=unsupported,
        notes=notes + [str(w.message) for w in caught if issubclass(w.category, MaseWarning)],
        readings=given.understood,
        drafted_map=str(drafted) if drafted else None,
    )


def _read_or_draft(
    files: list[_Path],
    parts: Partition,
    meters: _Path | None,
    every: str | None,
    guesses: Draft,
    draft: Path | None,
) -> tuple[_Given, Path | None]:
    """Tables that need a map and have none are read with the one that is drafted for them."""
    try:
        export = open_readings(files, parts.network, meters or guesses, every)
        given = _from_readings(export, ", ".join(map(str, files)), parts)
    except InputError as error:
        if not guesses.guesses:
            raise
        if not isinstance(error, NoMeterError):
            advice = f"Drafted a meter map, {guesses.write(draft)}, to correct and give as --meters"
            raise InputError(f"{error.cause}\n{advice}", error.file, error.line) from None
        given = replace(_NOTHING_GIVEN, understood=[str(error)])
    notes = Counter(note for *_, note in guesses.guesses if note).most_common(5)
    given.understood.extend(f"{count:,} in the draft: {note}" for note, count in notes)
    return given, guesses.write(draft) if guesses.guesses else None


def _open(feeder: _Path | None, scenario: Scenario | None) -> Circuit:
    path = None if feeder is None else resolve(os.fspath(feeder))
    if scenario is None:
        if path is None:
            raise InputError("name a feeder, or give --scenario")
        return open_circuit(path, shapes=False)
    if path and not path.samefile(scenario.feeder_path()):
        raise scenario.error(f"the scenario is for another feeder than {feeder}", "feeder")
    return open_grid_circuit(scenario)


def _read_what_can_be(circuit: Circuit) -> tuple[Network, dict[str, str]]:
    """The reader stops at the first element that it refuses; take each out, to find them all."""
    dss, refused = circuit.dss, dict[str, str]()
    while True:
        try:
            return read_network(circuit), refused
        except InputError as error:
            named = [n for n in dss.Circuit.AllElementNames() if error.cause.startswith(n + " ")]
            name = max(named, key=len, default=None)
            if name is None or name in refused:
                raise
            refused[name] = error.cause
            dss.Circuit.SetActiveElement(name)
            dss.CktElement.Enabled(False)
            circuit.dss.Text.Command("makebuslist")


def _approximations(circuit: Circuit) -> list[str]:
    dss, notes = circuit.dss, []
    if not dss.Solution.Converged():
        notes.append("OpenDSS's power flow does not converge at rated load")
    if varying := sum(load.Model() != 1 for load in dss.Loads):
        notes.append(
            f"loads that vary with voltage: {varying:,}; the power that each really draws is "
            "estimated, and its rating is only a pseudo-measurement"
        )
    if fixed := [f"Isource.{source.Name()}" for source in dss.Isource]:
        notes.append(f"taken as fixed currents, and not estimated: {', '.join(fixed)}")
    return notes


def _cut(network: Network, areas: int | Sequence[str] | None) -> Partition:
    if areas is None:
        for count in range(_DEFAULT_AREAS, 0, -1):
            with suppress(InputError):
                return partition(network, count)
    return partition(network, areas or 0)


def _sizes(parts: Partition, given: _Given) -> list[AreaSize]:
    rows, kinds = Router(parts, given.channels, Settings()).rows, given.channels.kinds
    return [
        AreaSize(
            name=area.name,
            root=root,
            nodes=len(area.owned),
            boundary_nodes=len(area.network.nodes) - area.interior,
            elements=len(area.network.injections.names),
            meters=sum(kinds[row] in _MEASURING for row in own.tolist()),
        )
        for area, root, own in zip(
            parts.areas, [None, *parts.layout.roots.tolist()], rows, strict=True
        )
    ]


def _by_class(names: Iterable[str]) -> dict[str, int]:
    return dict(Counter(name.partition(".")[0] for name in names))


@dataclass(frozen=True, eq=False)
class _Given:
    """The measurements to judge: a readings file's, or a scenario's."""

    origin: str  # in words
    channels: Channels
    value: Floats
    understood: list[str] = field(default_factory=list)  # of the readings, in words


_NOTHING_GIVEN = _Given("", Channels((), ()), np.zeros(0))


def _from_readings(readings: Export, name: str, parts: Partition) -> _Given:
    """The time with the fewest measurements, and the positions and forecasts that hold then."""
    held: dict[tuple[str, str], float] = {}
    router, fewest, found = None, np.inf, _NOTHING_GIVEN
    for snapshot in readings:
        channels = snapshot.channels
        try:
            if router is None or not router.serves(channels):
                router = Router(parts, channels, Settings())
                measuring = np.isin(channels.kinds, list(_MEASURING))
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
            found = _Given(
                f"{name}{when if len(readings) > 1 else ''}",
                Channels(
                    (*used.kinds, *(kind for kind, _ in held)),
                    (*used.locations, *(location for _, location in held)),
                ),
                np.concatenate([snapshot.value[rows], list(held.values())]),
            )
    return replace(found, understood=readings.understood())


def _from_scenario(scenario: Scenario, parts: Partition, circuit: Circuit) -> _Given:
    """Its meters, each as if it reported at every step, with the feeder as filed."""
    network = parts.network
    if scenario.replay:
        return _from_readings(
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
    listed = [row for row in listed if row[0] in _MEASURING]
    values = []
    for kind, location, index in listed:
        try:
            values.append(_stand_in(network, kind, location))
        except InputError as error:  # a plan has checked its own
            raise scenario.error(error.cause, "source", index) from None
    channels = Channels(tuple(row[0] for row in listed), tuple(row[1] for row in listed))
    return _Given(str(scenario.path), channels, np.array(values))


def _stand_in(network: Network, kind: str, location: str) -> float:
    """A power reading sets the operating point, so it is the rating. A meter's value is unused."""
    site = KINDS[kind].locate(network, location)
    if site.table != "element":
        return 1.0
    return float(network.injections.rated[site.row, KINDS[kind].column] / site.scale)


def inspection_text(found: Inspection) -> str:
    size = {
        "Feeder": found.feeder,
        "Nodes": f"{found.nodes:,} ({found.primary_nodes:,} primary) on {found.buses:,} buses",
        "Elements": _counts(found.elements),
        "Loops": _listed([" to ".join(ends) for ends in found.loops]),
        "Open ties": _listed([" to ".join(ends) for ends in found.open_ties]),
        "Dead nodes": _listed(found.dead_nodes),
        "Dead elements": _listed(found.dead_elements),
        "Unsupported": _listed(list(found.unsupported)),
    }
    width = max(len(area.root or "root") for area in found.areas)
    row = f"{{:<7}}{{:<{width}}}{{:>9}}{{:>10}}{{:>10}}{{:>8}}".format
    areas = [row("area", "root", "nodes", "boundary", "elements", "meters")]
    for area in found.areas:
        numbers = area.nodes, area.boundary_nodes, area.elements, area.meters
        areas.append(row(area.name, area.root or "-", *(f"{number:,}" for number in numbers)))
    alone, helped = (found.observability[name] for name in ("without_pseudo", "with_pseudo"))
    seen = {
        "Measurements": f"{_counts(found.measurements)}, from {found.measurements_from}"
        if found.measurements_from
        else "none; give --readings or --scenario",
        "Observability": f"{alone.index_pct:.2f} % without pseudo-measurements: "
        f"rank {alone.rank:,} of {alone.states:,} states",
        "": f"{helped.index_pct:.2f} % with them",
        "Pseudo only": "the kW, kvar or both of " * bool(alone.undetermined)
        + _listed(alone.undetermined),
    }
    remarks = [f"Unsupported: {cause}" for cause in found.unsupported.values()]
    remarks += [f"Note: {note}" for note in found.notes]
    read = [f"{'' if n else 'Readings':<15}{line}" for n, line in enumerate(found.readings)]
    if found.drafted_map:
        read += _labelled(
            {"Drafted map": f"{found.drafted_map}; check it, and give it as --meters"}
        )
    blocks = _labelled(size), areas, read, _labelled(seen), remarks
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def _labelled(facts: dict[str, str]) -> list[str]:
    return [f"{label:<15}{text}" for label, text in facts.items()]


def _counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{number:,} {name}" for name, number in counts.items()) or "none"


def _listed(names: Sequence[str]) -> str:
    return f"{len(names):,}: {some(names, _LISTED, see='--json')}" if names else "none"
