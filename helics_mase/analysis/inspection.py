"""What `inspect` finds out about a feeder. `docs/guides/planning.md` describes each field."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from helics_mase.analysis import measurements
from helics_mase.analysis.measurements import MEASURING, Measurements
from helics_mase.analysis.observability import Observability, observability
from helics_mase.errors import InputError, MaseWarning
from helics_mase.estimation.routing import Router
from helics_mase.estimation.settings import Settings
from helics_mase.exports.drafting import Draft
from helics_mase.exports.opening import open_readings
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

_DEFAULT_AREAS = 4
_Path = str | os.PathLike[str]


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
    given, drafted = measurements.NONE, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MaseWarning)
        settings = None if scenario is None else load_scenario(scenario)
        circuit = _open(feeder, settings)
        notes = _approximations(circuit)
        network, unsupported = _read_what_can_be(circuit)
        parts = _cut(network, settings.areas if settings and areas is None else areas)
        if settings:
            given = measurements.from_scenario(settings, parts, circuit)
        elif files:
            guesses = Draft(network, lambda: read_monitors(circuit))
            given, drafted = _readings(files, parts, meters, every, guesses, draft)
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
        measurements=_by_class(kind for kind in given.channels.kinds if kind in MEASURING),
        observability=indices,
        unsupported=unsupported,
        notes=notes + [str(w.message) for w in caught if issubclass(w.category, MaseWarning)],
        readings=given.understood,
        drafted_map=str(drafted) if drafted else None,
    )


def _readings(
    files: list[_Path],
    parts: Partition,
    meters: _Path | None,
    every: str | None,
    guesses: Draft,
    draft: Path | None,
) -> tuple[Measurements, Path | None]:
    """Tables that need a map and have none are read with the one that is drafted for them."""
    try:
        export = open_readings(files, parts.network, meters or guesses, every)
        given = measurements.from_readings(export, ", ".join(map(str, files)), parts)
    except InputError as error:
        if not guesses.guesses:
            raise
        if not isinstance(error, NoMeterError):
            advice = f"Drafted a meter map, {guesses.write(draft)}, to correct and give as --meters"
            raise InputError(f"{error.cause}\n{advice}", error.file, error.line) from None
        given = replace(measurements.NONE, understood=[str(error)])
    notes = Counter(note for *_, note in guesses.guesses if note).most_common(5)
    given.understood.extend(f"in the draft, for {count:,} of them, {note}" for note, count in notes)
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


def _sizes(parts: Partition, given: Measurements) -> list[AreaSize]:
    rows, kinds = Router(parts, given.channels, Settings()).rows, given.channels.kinds
    return [
        AreaSize(
            name=area.name,
            root=root,
            nodes=len(area.owned),
            boundary_nodes=len(area.network.nodes) - area.interior,
            elements=len(area.network.injections.names),
            meters=sum(kinds[row] in MEASURING for row in own.tolist()),
        )
        for area, root, own in zip(
            parts.areas, [None, *parts.layout.roots.tolist()], rows, strict=True
        )
    ]


def _by_class(names: Iterable[str]) -> dict[str, int]:
    return dict(Counter(name.partition(".")[0] for name in names))
