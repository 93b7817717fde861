"""From a solved OpenDSS circuit to a `Network`: the one place where engineering units end."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dss import DSSJSONFlags

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.errors import InputError
from helics_mase.limits import MAX_NODES
from helics_mase.network.circuit import Circuit, open_circuit
from helics_mase.network.model import GROUND, Branches, Injections, Network, Regulators
from helics_mase.network.regulators import read_regulators
from helics_mase.network.switching import is_closed, open_disabled_ties, switch_states

_BRANCHES = ("Vsource", "Line", "Transformer", "AutoTrans", "Capacitor", "Reactor", "Fault")
_INJECTIONS = ("Load", "Generator", "PVSystem", "Storage")
_REFUSED = ("VCCS", "UPFC", "IndMach012", "GICsource", "GICLine", "GICTransformer", "VSConverter")
_OWN_CURSOR = ("Line", "Transformer", "Capacitor", "Load", "Generator", "PVSystem")
# By OpenDSS's LineUnits: none, mi, kft, km, m, ft, in, cm, mm.
_KM_PER_UNIT = (0.0, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)
_LIVE_PU = 0.3  # below it a node is a neutral, where a relative error means nothing


@dataclass
class _Branch:
    name: str
    terminals: int
    node: Ints
    siemens: list[Complexes]
    tap: float = np.nan
    tap_terminal: int = 0
    tap_low: float = np.nan
    tap_high: float = np.nan
    tap_step: float = np.nan
    regulated: bool = False
    switched: bool = False
    steps: int = 0
    closed: int = 0
    is_switch: bool = False
    length_km: float = 0.0


@dataclass
class _Injection:
    name: str
    leg_nodes: list[tuple[int, int]] = field(default_factory=list)
    rated: tuple[float, float] = (0.0, 0.0)
    nameplate: tuple[float, float] = (0.0, 0.0)


def load_network(path: str | os.PathLike[str]) -> Network:
    """Read the feeder that an OpenDSS master file describes."""
    return read_network(open_circuit(path))


def read_network(circuit: Circuit) -> Network:
    """Read an open circuit. Its disabled tie lines become open switches, so that they can close."""
    dss = circuit.dss.ActiveCircuit
    if dss.NumNodes > MAX_NODES:
        raise InputError(f"{dss.NumNodes:,} nodes; the limit is {MAX_NODES:,}", circuit.path)
    for kind in _REFUSED:
        for element in _enabled(circuit, kind):
            raise InputError(
                f"{element.Name} cannot be modelled; disable it, or describe it as a Load or a "
                "Generator",
                circuit.path,
            )
    open_disabled_ties(circuit)
    if not dss.Solution.Converged or circuit.dss.YMatrix.SystemYChanged:
        dss.Solution.SolveDirect()

    nodes = np.char.lower(np.array(dss.YNodeOrder))
    buses = np.array(dss.AllBusNames)
    bus_index = {name: row for row, name in enumerate(buses.tolist())}
    node_bus = np.array([bus_index[node.rpartition(".")[0]] for node in nodes.tolist()])
    bus_kv, bus_xy = _read_buses(dss)
    base_kv = bus_kv[node_bus]
    live = np.abs(np.asarray(dss.YNodeVarray).view(complex)) > _LIVE_PU * 1000 * base_kv
    primary = live & (base_kv >= 1) & (base_kv <= 40)
    source_current = _source_amperes(circuit, len(nodes)) * base_kv
    injections = _read_injections(circuit)
    branches = _read_branches(circuit, base_kv)
    network = Network(
        name=dss.Name,
        nodes=nodes,
        node_bus=node_bus,
        base_kv=base_kv,
        primary=primary if primary.sum() >= 6 else live,
        energised=live,
        source_current=source_current,
        buses=buses,
        bus_xy=bus_xy,
        branches=branches,
        injections=injections,
        regulators=Regulators.none(),
    )
    regulators = read_regulators(circuit, network)
    network = replace(network, energised=_connected(network), regulators=regulators)
    _check(network, circuit)
    return network


def _enabled(circuit: Circuit, kind: str) -> Iterator[Any]:
    """Make each enabled element of a class the active one in turn."""
    dss = circuit.dss.ActiveCircuit
    circuit.dss.SetActiveClass(kind)
    # A class with an interface of its own keeps its own cursor, which the general one leaves alone.
    cursor = getattr(dss, kind + "s") if kind in _OWN_CURSOR else dss.ActiveClass
    more = cursor.First
    while more:
        if dss.ActiveCktElement.Enabled:
            yield dss.ActiveCktElement
        more = cursor.Next


def _read_buses(dss: Any) -> tuple[Floats, Floats]:
    kv, xy = np.empty(dss.NumBuses), np.full((dss.NumBuses, 2), np.nan)
    bus = dss.ActiveBus
    for row in range(len(kv)):
        dss.SetActiveBusi(row)
        kv[row] = bus.kVBase
        if bus.Coorddefined:
            xy[row] = bus.x, bus.y
    return kv, xy


def _source_amperes(circuit: Circuit, count: int) -> Complexes:
    matrix = circuit.dss.YMatrix
    matrix.ZeroInjCurr()
    matrix.GetSourceInjCurrents()
    return np.array(matrix.getI()).view(complex)[1 : count + 1]


def _read_branches(circuit: Circuit, base_kv: Floats) -> Branches:
    dss = circuit.dss.ActiveCircuit
    regulated = {control.Transformer.lower(): control.TapWinding for control in dss.RegControls}
    controlled = {control.Capacitor.lower() for control in dss.CapControls}
    found: list[_Branch] = []
    for kind in _BRANCHES:
        for element in _enabled(circuit, kind):
            node = np.asarray(element.NodeRef, dtype=np.int64) - 1
            branch = _Branch(element.Name, element.NumTerminals, node, [_yprim(element)])
            name = branch.name.partition(".")[2]
            if kind == "Line":
                line = dss.Lines
                branch.steps, branch.closed = 1, int(is_closed(element))
                branch.is_switch = line.IsSwitch
                branch.length_km = line.Length * _KM_PER_UNIT[line.Units]
            elif kind == "Capacitor":
                states = dss.Capacitors.States
                branch.steps, branch.switched = len(states), name in controlled
                branch.closed = int(sum(states)) if is_closed(element) else 0
            elif kind in ("Transformer", "AutoTrans"):
                winding = regulated.get(name, min(2, branch.terminals))
                branch.regulated, branch.tap_terminal = name in regulated, winding - 1
                branch.tap = _tap(circuit, kind, winding)
                low, high, count = _tap_range(circuit, kind, winding)
                branch.tap_low, branch.tap_high = low, high
                branch.tap_step = (high - low) / count if count > 0 else 0.0
                branch.siemens.append(_to_ground(branch))
            found.append(branch)
    switched = [b for b in found if b.steps > 1 or b.closed != b.steps]
    for branch, states in zip(
        switched, switch_states(circuit, [b.name for b in switched], _yprim), strict=True
    ):
        branch.siemens += states
        branch.closed = next((n + 1 for n, y in enumerate(states) if _same(y, branch)), 0)
        if not branch.closed and not _is_open(branch):
            branch.closed = -1
    kv = np.append(base_kv, 0.0)  # so that ground's rows and columns vanish
    per_unit = [
        (y * np.outer(kv[b.node], 1000 * kv[b.node])).ravel() for b in found for y in b.siemens
    ]

    def column(name: str) -> Any:
        return np.array([getattr(branch, name) for branch in found])

    return Branches(
        names=column("name"),
        size=np.array([len(b.node) for b in found]),
        terminals=column("terminals"),
        node=np.concatenate([b.node for b in found]),
        matrices=np.array([len(b.siemens) for b in found]),
        y=np.concatenate(per_unit),
        tap=column("tap"),
        tap_terminal=column("tap_terminal"),
        tap_low=column("tap_low"),
        tap_high=column("tap_high"),
        tap_step=column("tap_step"),
        regulated=column("regulated"),
        switched=column("switched"),
        steps=column("steps"),
        closed=column("closed"),
        is_switch=column("is_switch"),
        length_km=column("length_km"),
    )


def _yprim(element: Any) -> Complexes:
    values = np.asarray(element.Yprim).view(complex)
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T  # OpenDSS stores columns


def _to_ground(transformer: _Branch) -> Complexes:
    """What no tap changes: neutral impedances, and the tiny shunts that stop a winding floating."""
    winding = np.arange(len(transformer.node)) * transformer.terminals // len(transformer.node)
    return np.diag((transformer.siemens[0] * (winding[:, None] == winding)).sum(axis=1))


def _same(siemens: Complexes, branch: _Branch) -> bool:
    return np.allclose(siemens, branch.siemens[0], rtol=1e-9, atol=0)


def _is_open(branch: _Branch) -> bool:
    """Whether nothing passes from one end of the branch to the other."""
    half = len(branch.node) // 2
    through = branch.siemens[0][:half, half:] if branch.terminals == 2 else branch.siemens[0]
    return bool(np.abs(through).max() < 1e-11)


def _tap(circuit: Circuit, kind: str, winding: int) -> float:
    dss = circuit.dss.ActiveCircuit
    if kind == "Transformer":
        dss.Transformers.Wdg = winding
        return float(dss.Transformers.Tap)
    taps = dss.ActiveCktElement.Properties["taps"].Val
    return float(taps.strip("[] ").replace(",", " ").split()[winding - 1])


def _tap_range(circuit: Circuit, kind: str, winding: int) -> tuple[float, float, int]:
    """The winding's lowest and highest ratios, and the number of steps between them."""
    dss = circuit.dss.ActiveCircuit
    if kind == "Transformer":
        dss.Transformers.Wdg = winding
        return dss.Transformers.MinTap, dss.Transformers.MaxTap, dss.Transformers.NumTaps
    # Choosing an autotransformer's winding would be an edit; its JSON lists them all.
    listed = json.loads(dss.ActiveDSSElement.ToJSON(DSSJSONFlags.Full))
    low, high, count = (listed[name][winding - 1] for name in ("MinTap", "MaxTap", "NumTaps"))
    return low, high, count


def _read_injections(circuit: Circuit) -> Injections:
    dss = circuit.dss.ActiveCircuit
    found: list[_Injection] = []
    for kind in _INJECTIONS:
        for element in _enabled(circuit, kind):
            node, phases = (np.asarray(element.NodeRef) - 1).tolist(), element.NumPhases
            item = _Injection(element.Name)
            delta = dss.Loads.IsDelta if kind == "Load" else _says(element, "conn", "delta")
            ends = [(leg + 1) % len(node) if delta else -1 for leg in range(phases)]
            item.leg_nodes = [(node[leg], node[end]) for leg, end in enumerate(ends)]
            if kind in ("PVSystem", "Storage") and _says(element, "ControlMode", "gfm"):
                raise InputError(
                    f"{item.name} forms its own grid, which cannot be modelled; set "
                    "ControlMode=GFL, or describe it as a Vsource",
                    circuit.path,
                )
            item.rated, item.nameplate = _ratings(dss, kind, element)
            found.append(item)
    return Injections(
        names=np.array([item.name for item in found], dtype=str),
        sign=np.array([-1.0 if item.name.startswith("Load.") else 1.0 for item in found]),
        rated=np.array([item.rated for item in found], dtype=float).reshape(-1, 2),
        nameplate=np.array([item.nameplate for item in found], dtype=float).reshape(-1, 2),
        legs=np.array([len(item.leg_nodes) for item in found], dtype=np.int64),
        leg_nodes=np.array([n for item in found for n in item.leg_nodes], np.int64).reshape(-1, 2),
    )


def _says(element: Any, name: str, value: str) -> bool:
    return bool(element.Properties[name].Val.lower() == value)


def _ratings(dss: Any, kind: str, element: Any) -> tuple[tuple[float, float], tuple[float, float]]:
    """The active element's kW and kvar as filed, and the kW and kVA that it can reach."""

    def number(name: str) -> float:
        return float(element.Properties[name].Val)

    if kind == "Load":
        scale = dss.Solution.LoadMult if dss.Loads.Status == 0 else 1.0
        return (scale * dss.Loads.kW, scale * dss.Loads.kvar), (0.0, 0.0)
    if kind == "PVSystem":
        pv = dss.PVSystems
        return (pv.kW, pv.kvar), (min(pv.Pmpp, pv.kVArated), pv.kVArated)
    delivered = tuple(-np.asarray(element.TotalPowers)[:2])
    if kind == "Storage":
        return delivered, (number("kWRated"), number("kVA"))
    scale = 1.0 if _says(element, "status", "fixed") else dss.Solution.GenMult
    holds_voltage = dss.Generators.Model == 3
    kvar = delivered[1] if holds_voltage else scale * dss.Generators.kvar
    return (scale * dss.Generators.kW, kvar), (abs(dss.Generators.kW), dss.Generators.kVArated)


def _connected(network: Network) -> Bools:
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    row, column, y = network.branches.entries()
    linked, count = y != 0, len(network.nodes)
    graph = coo_matrix((np.ones(linked.sum()), (row[linked], column[linked])), (count, count))
    island = connected_components(graph, directed=False)[1]
    return np.isin(island, island[network.source_current != 0])


def _check(network: Network, circuit: Circuit) -> None:
    if not network.primary.any():
        raise InputError("no node is energised; check the source and its bus", circuit.path)
    wired = np.zeros(len(network.nodes) + 1, bool)
    wired[network.branches.node] = True
    wired[GROUND] = True
    live = np.append(network.energised, False)
    legs = network.injections.leg_nodes
    floating = (~wired[legs] & live[legs[:, ::-1]]).any(axis=1)
    for leg in np.flatnonzero(floating):
        node = next(network.nodes[n] for n in legs[leg] if not wired[n])
        raise InputError(
            f"{network.injections.names[network.injections.leg_element[leg]]} returns its current "
            f"through node {node}, which no line, transformer or reactor reaches; ground that "
            "node (conductor 0) or connect the element in delta",
            circuit.path,
        )
