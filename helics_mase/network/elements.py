"""OpenDSS's loads, generators, PV systems and batteries as `Injections`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.errors import InputError
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import GROUND, LIVE_PU, Injections, Network, offsets
from helics_mase.network.switching import is_closed

_CLASSES = ("Load", "Generator", "PVSystem", "Storage")
_OWN_CURSOR = {"PVSystem": "PVsystems"} | {
    kind: kind + "s" for kind in ("Line", "Transformer", "Capacitor", "Load", "Generator")
}
FIXED_KVAR = {"Load": (6, 7), "Generator": (4, 5)}  # models whose kvar nothing scales
_MISRATED = 0.2  # a leg's voltage by its connection, against the element's own kV


@dataclass(frozen=True, eq=False)
class VoltageModels:
    """What OpenDSS knows of each element, and the estimator has no use for."""

    kv: Floats  # (E,) rated, across one leg
    steady: Floats  # (E, 2) the power is constant between these shares of that voltage
    opened: Bools  # (E,) whether it is a load with an open conductor


class _Element(NamedTuple):
    name: str
    leg_nodes: list[tuple[int, int]]
    rated: tuple[float, float]
    nameplate: tuple[float, float]
    kv: float
    steady: tuple[float, float]
    opened: bool


def enabled(circuit: Circuit, kind: str) -> Iterator[Any]:
    """Make each enabled element of a class the active one in turn."""
    dss = circuit.dss
    circuit.dss.Circuit.SetActiveClass(kind)
    # A class with an interface of its own keeps its own cursor, which the general one leaves alone.
    cursor = getattr(dss, _OWN_CURSOR[kind]) if kind in _OWN_CURSOR else dss.ActiveClass
    more = cursor.First()
    while more:
        if dss.CktElement.Enabled():
            yield dss.CktElement
        more = cursor.Next()


def yprim(element: Any) -> Complexes:
    values = np.asarray(element.YPrim()).view(complex)
    size = round(len(values) ** 0.5)
    return values.reshape(size, size).T  # OpenDSS stores columns


def read_injections(circuit: Circuit) -> tuple[Injections, VoltageModels]:
    found = [_read(circuit, kind, item) for kind in _CLASSES for item in enabled(circuit, kind)]

    def pairs(name: str) -> Floats:
        return np.array([getattr(item, name) for item in found], dtype=float).reshape(-1, 2)

    injections = Injections(
        names=np.array([item.name for item in found], dtype=str),
        sign=np.array([-1.0 if item.name.startswith("Load.") else 1.0 for item in found]),
        rated=pairs("rated"),
        nameplate=pairs("nameplate"),
        legs=np.array([len(item.leg_nodes) for item in found], dtype=np.int64),
        leg_nodes=np.array([n for item in found for n in item.leg_nodes], np.int64).reshape(-1, 2),
    )
    kv, opened = np.array([item.kv for item in found]), np.array([i.opened for i in found], bool)
    return injections, VoltageModels(kv, pairs("steady"), opened)


def _read(circuit: Circuit, kind: str, element: Any) -> _Element:
    dss = circuit.dss

    def text(name: str) -> str:
        return str(dss.Properties.Value(name)).lower()

    node, phases = (np.asarray(element.NodeRef()) - 1).tolist(), element.NumPhases()
    delta = dss.Loads.IsDelta() if kind == "Load" else text("conn") == "delta"
    legs = [(node[leg], node[(leg + 1) % len(node) if delta else -1]) for leg in range(phases)]
    to_leg = 1 / math.sqrt(3) if phases in (2, 3) and not delta else 1.0
    if kind == "Load":
        load = dss.Loads
        kv, rated = load.kV() * to_leg, (load.kW(), load.kvar())
        model = load.Model()
        steady = (load.Vminpu(), load.Vmaxpu()) if model == 1 else (1.0, 1.0)
        scale = dss.Solution.LoadMult() if load.Status() == 0 else 1.0
        if dss.Solution.Year() and any(rated):  # only its admittance tells how much it has grown
            admittance = np.abs(yprim(element)).max(axis=1)[:phases].max()
            nominal = 1000 * admittance * kv**2 * phases / (2 if delta and phases > 1 else 1)
            scale = math.copysign(round(nominal / math.hypot(*rated), 12), scale)
        rated = scale * rated[0], rated[1] * (1 if model in FIXED_KVAR[kind] else scale)
        return _Element(element.Name(), legs, rated, (0, 0), kv, steady, not is_closed(element))

    if kind != "Generator" and text("ControlMode") == "gfm":
        raise InputError(
            f"{element.Name()} forms its own grid, which cannot be modelled; set ControlMode=GFL, "
            "or describe it as a Vsource",
            circuit.path,
        )
    steady = (float(text("VMinpu")), float(text("VMaxpu"))) if text("Model") == "1" else (1.0, 1.0)
    delivered = tuple(-np.asarray(element.TotalPowers())[:2])
    if kind == "PVSystem":
        pv = dss.PVsystems
        rated, nameplate = (pv.kW(), pv.kvar()), (min(pv.Pmpp(), pv.kVARated()), pv.kVARated())
    elif kind == "Storage":
        rated, nameplate = delivered, (float(text("kWRated")), float(text("kVA")))
    else:
        unit = dss.Generators  # whose kW and kvar hold GenMult and the dispatch already
        kvar = float(text("kvar")) if unit.Model() in FIXED_KVAR[kind] else unit.kvar()
        rated = unit.kW(), delivered[1] if unit.Model() == 3 else kvar
        nameplate = abs(float(text("kW"))), unit.kVARated()
    return _Element(
        element.Name(), legs, rated, nameplate, float(text("kV")) * to_leg, steady, False
    )


def own_voltage(network: Network, models: VoltageModels, voltage: Complexes) -> Complexes:
    """The voltage across each leg, as a share of its element's rated voltage."""
    legs = network.injections.leg_nodes
    base = np.append(network.base_kv, 0)[legs].max(axis=1)
    kv = np.maximum(models.kv[network.injections.leg_element], 1e-12)
    return (voltage[legs[:, 0]] - voltage[legs[:, 1]]) * base / kv


def leg_admittance(network: Network, models: VoltageModels) -> Complexes:
    """What OpenDSS takes each leg of a load for at a low voltage; zero for other elements."""
    injections = network.injections
    owner, base = injections.leg_element, np.append(network.base_kv, 0)[injections.leg_nodes]
    power = injections.rated @ [1, -1j] * (injections.sign < 0) * ~models.opened / injections.legs
    return power[owner] * (base.max(axis=1) / np.maximum(models.kv[owner], 1e-12)) ** 2


def terminal_currents(
    circuit: Circuit, network: Network, row: int, legs: Ints
) -> tuple[Ints, Floats, Complexes]:
    """An element's nodes, the incidence of `legs` on them, and what it draws there in OpenDSS."""
    dss, name = circuit.dss, str(network.injections.names[row])
    dss.Circuit.SetActiveElement(name)
    element = dss.CktElement
    nodes, amperes = np.asarray(element.NodeRef(), np.int64) - 1, np.asarray(element.Currents())
    if name.startswith("Load.") and not is_closed(element):  # it reports as if it were closed
        amperes = yprim(element) @ np.asarray(element.Voltages()).view(complex)
    ends = 1.0 * (nodes[:, None] == legs[:, 0]) - (nodes[:, None] == legs[:, 1])
    drawn = (nodes[:, None] == nodes) @ amperes.view(complex) * network.base_kv[nodes.max()]
    return nodes, ends, drawn


def weigh_legs(
    circuit: Circuit,
    network: Network,
    models: VoltageModels,
    voltage: Complexes,
    no_load: Complexes,
) -> Network:
    """Rate a load at what it draws, leg by leg, if its bus's voltage is not what it works at.

    It may be opened, have a kV that is not its connection's, or return through a displaced neutral.
    """
    injections = network.injections
    legs, owner = injections.leg_nodes, injections.leg_element
    idle, loaded = (own_voltage(network, models, v) for v in (no_load, voltage))
    level = np.abs(no_load[legs]).max(axis=1)
    live = np.abs(no_load[legs] @ [1, -1]) > LIVE_PU
    misrated = live & (np.abs(np.abs(idle) - level) > _MISRATED * level)
    misrated &= np.abs(loaded - idle) < 0.25 * np.abs(idle)  # or it is near collapse, or back-fed
    low, high = models.steady[owner].T
    on_neutral = (legs[:, 1] != GROUND) & (np.abs(voltage[legs[:, 1]]) < LIVE_PU) & (low < high)
    misrated |= live & on_neutral & ((np.abs(loaded) < low) | (np.abs(loaded) > high))
    odd = models.opened | (np.bincount(owner, misrated, len(models.kv)) > 0)
    weight, first = np.ones(len(legs)), offsets(injections.legs)
    for row in np.flatnonzero(odd & (injections.sign < 0) & injections.rated.any(axis=1)).tolist():
        own = np.arange(first[row], first[row + 1])
        own = own[live[own] & (loaded[own] != 0)]
        _, ends, drawn = terminal_currents(circuit, network, row, legs[own])
        share = injections.rated[row] @ [1, 1j] / injections.legs[row]
        unit = ends * np.conj(share / (voltage[legs[own]] @ [1, -1]))
        fitted = np.linalg.lstsq(
            np.vstack([unit.real, unit.imag]), np.append(drawn.real, drawn.imag), rcond=None
        )[0]
        weight[own] = np.where(np.abs(fitted - 1) < 1e-6, 1, np.maximum(fitted.round(8), 0))
    if (weight == 1).all():
        return network
    weighed = replace(injections, leg_weight=weight)
    rated = injections.rated * weighed.drawn[:, None]
    return replace(network, injections=replace(weighed, rated=rated))
