"""From a solved OpenDSS circuit to a `Network`: the one place where engineering units end."""

from __future__ import annotations

import json
import os
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.errors import InputError, MaseWarning
from helics_mase.limits import MAX_NODES
from helics_mase.network import neutrals
from helics_mase.network.circuit import Circuit, open_circuit
from helics_mase.network.comparison import differences
from helics_mase.network.elements import enabled, leg_admittance, read_injections, weigh_legs, yprim
from helics_mase.network.engine import refine
from helics_mase.network.model import LIVE_PU, Branches, Network, Regulators
from helics_mase.network.no_load import impedance
from helics_mase.network.opendss import DSSJSONFlags
from helics_mase.network.regulators import read_regulators
from helics_mase.network.switching import is_closed, open_disabled_ties, switch_states

_BRANCHES = ("Vsource", "Line", "Transformer", "AutoTrans", "Capacitor", "Reactor", "Fault")
_REFUSED = ("VCCS", "UPFC", "IndMach012", "GICsource", "GICLine", "GICTransformer", "VSConverter")
# By OpenDSS's LineUnits: none, mi, kft, km, m, ft, in, cm, mm.
_KM_PER_UNIT = (0.0, 1.609344, 0.3048, 1.0, 1e-3, 3.048e-4, 2.54e-5, 1e-5, 1e-6)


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


def load_network(path: str | os.PathLike[str]) -> Network:
    """Read the feeder that an OpenDSS master file describes."""
    return read_network(open_circuit(path, shapes=False))


def read_network(circuit: Circuit) -> Network:
    """Read an open circuit. Its disabled tie lines become open switches, so that they can close.

    One warning names the elements for which the network does not give OpenDSS's own solution.
    """
    dss = circuit.dss
    if dss.Circuit.NumNodes() > MAX_NODES:
        raise InputError(
            f"{dss.Circuit.NumNodes():,} nodes; the limit is {MAX_NODES:,}", circuit.path
        )
    for kind in _REFUSED:
        for element in enabled(circuit, kind):
            raise InputError(
                f"{element.Name()} cannot be modelled; disable it, or describe it as a Load or a "
                "Generator",
                circuit.path,
            )
    open_disabled_ties(circuit)
    tolerance = refine(circuit.dss)
    if tolerance is None:
        dss.Solution.SolveDirect()

    nodes = np.char.lower(np.array(dss.Circuit.YNodeOrder()))
    buses = np.array(dss.Circuit.AllBusNames())
    bus_index = {name: row for row, name in enumerate(buses.tolist())}
    node_bus = np.array([bus_index[node.rpartition(".")[0]] for node in nodes.tolist()])
    bus_kv, bus_xy = _read_buses(dss)
    base_kv = bus_kv[node_bus]
    voltage = np.append(np.asarray(dss.Circuit.YNodeVArray()).view(complex) / (1000 * base_kv), 0)
    live = np.abs(voltage[:-1]) > LIVE_PU
    primary = live & (base_kv >= 1) & (base_kv <= 40)
    source_current = _source_amperes(circuit, len(nodes)) * base_kv
    injections, models = read_injections(circuit)
    branches = _read_branches(circuit, base_kv)
    network = Network(
        name=dss.Circuit.Name(),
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
    if not live.any():
        raise InputError("no node is energised; check the source and its bus", circuit.path)
    network = replace(network, regulators=read_regulators(circuit, network))
    network = neutrals.energise(network, circuit.path)
    network = neutrals.load_open_phases(network, voltage, leg_admittance(network, models))
    if tolerance is None:
        reason = neutrals.without_return(network) or "the model cannot be compared with it"
        cause = f"OpenDSS's power flow does not converge at rated load; {reason}"
    else:
        solver = impedance(network)
        network = weigh_legs(circuit, network, models, voltage, solver @ network.source_current)
        cause = differences(circuit, network, models, voltage, solver, tolerance)
    if cause:
        warnings.warn(f"{circuit.path}: {cause}", MaseWarning, stacklevel=2)
    return network


def _read_buses(dss: Any) -> tuple[Floats, Floats]:
    kv, xy = np.empty(dss.Circuit.NumBuses()), np.full((dss.Circuit.NumBuses(), 2), np.nan)
    bus = dss.Bus
    for row in range(len(kv)):
        dss.Circuit.SetActiveBusi(row)
        kv[row] = bus.kVBase()
        if bus.Coorddefined():
            xy[row] = bus.X(), bus.Y()
    return kv, xy


def _source_amperes(circuit: Circuit, count: int) -> Complexes:
    matrix = circuit.dss.YMatrix
    matrix.ZeroInjCurr()
    matrix.GetSourceInjCurrents()
    return np.array(matrix.getI()).view(complex)[1 : count + 1]


def _read_branches(circuit: Circuit, base_kv: Floats) -> Branches:
    dss = circuit.dss
    regulated = {control.Transformer().lower(): control.TapWinding() for control in dss.RegControls}
    controlled = {control.Capacitor().lower() for control in dss.CapControls}
    found: list[_Branch] = []
    for kind in _BRANCHES:
        for element in enabled(circuit, kind):
            node = np.asarray(element.NodeRef(), dtype=np.int64) - 1
            branch = _Branch(element.Name(), element.NumTerminals(), node, [yprim(element)])
            name = branch.name.partition(".")[2]
            if kind == "Line":
                line = dss.Lines
                branch.steps, branch.closed = 1, int(is_closed(element))
                branch.is_switch = line.IsSwitch()
                branch.length_km = line.Length() * _KM_PER_UNIT[line.Units()]
            elif kind == "Capacitor":
                states = dss.Capacitors.States()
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
        switched, switch_states(circuit, [b.name for b in switched], yprim), strict=True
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
    dss = circuit.dss
    if kind == "Transformer":
        dss.Transformers.Wdg(winding)
        return float(dss.Transformers.Tap())
    taps = dss.Properties.Value("taps")
    return float(taps.strip("[] ").replace(",", " ").split()[winding - 1])


def _tap_range(circuit: Circuit, kind: str, winding: int) -> tuple[float, float, int]:
    """The winding's lowest and highest ratios, and the number of steps between them."""
    dss = circuit.dss
    if kind == "Transformer":
        dss.Transformers.Wdg(winding)
        return dss.Transformers.MinTap(), dss.Transformers.MaxTap(), dss.Transformers.NumTaps()
    # Choosing an autotransformer's winding would be an edit; its JSON lists them all.
    listed = json.loads(dss.Element.ToJSON(DSSJSONFlags.Full))
    low, high, count = (listed[name][winding - 1] for name in ("MinTap", "MaxTap", "NumTaps"))
    return low, high, count
