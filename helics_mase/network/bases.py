"""Give a voltage base to each bus that the script left without one.

Bases follow from the equipment's ratings, not from a power flow, so dead buses get theirs too.
"""

from __future__ import annotations

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from helics_mase.network.opendss import OpenDSSDirect, context_of, lib

_SQRT3 = math.sqrt(3)
_DEAD_VOLTS = 1e-3
_DEAD_SHARE = 0.55  # of the highest on the bus; a high-leg delta has 0.58
_NEAR = 0.15  # a rating this close to a base that the script lists means that base


class _Levels:
    """Sets of buses at one voltage level."""

    def __init__(self) -> None:
        self._parent: dict[str, str] = {}

    def of(self, bus: str) -> str:
        while (parent := self._parent.get(bus, bus)) != bus:
            self._parent[bus] = self._parent.get(parent, parent)
            bus = parent
        return bus

    def join(self, one: str, other: str) -> None:
        self._parent[self.of(other)] = self.of(one)


def dead_buses(dss: OpenDSSDirect) -> set[str]:
    """The buses whose first node, from which OpenDSS chooses the base, is dead or a neutral."""
    volts = np.asarray(dss.Circuit.AllBusVMag())
    buses = np.array([node.partition(".")[0] for node in dss.Circuit.AllNodeNames()])
    first = np.flatnonzero(np.append(True, buses[1:] != buses[:-1]))
    least = np.maximum(_DEAD_SHARE * np.maximum.reduceat(volts, first), _DEAD_VOLTS)
    return set(buses[first[volts[first] < least]].tolist())


def misfit(dss: OpenDSSDirect) -> tuple[str, float] | None:
    """A node and its per-unit voltage, if that is so far from 1 that the base must be wrong."""
    per_unit = dss.Circuit.AllBusMagPu()
    if not ((per_unit > 2) | ((per_unit > 0.01) & (per_unit < 0.1))).any():
        return None
    highest: dict[str, tuple[float, str]] = {}
    for node, value in zip(dss.Circuit.AllNodeNames(), per_unit.tolist(), strict=True):
        bus, _, conductor = node.rpartition(".")
        if conductor in ("1", "2", "3"):
            highest[bus] = max(highest.get(bus, (0, "")), (value, node))
    return next(((node, pu) for pu, node in highest.values() if pu > 2 or 0.01 < pu < 0.1), None)


def fill_bases(dss: OpenDSSDirect, unbased: Collection[str], listed: bool) -> None:
    """Set a base where there is none, and on `unbased`. `listed`: the script set VoltageBases."""
    names, given = dss.Circuit.AllBusNames(), {}
    for index, name in enumerate(names):
        dss.Circuit.SetActiveBusi(index)
        if (kv := dss.Bus.kVBase()) > 0 and name not in unbased:
            given[name] = kv
    if len(given) == len(names):
        return

    levels, rated = _Levels(), []
    for buses, kvs, kva in _equipment(dss):
        if not kvs or max(kvs) < 1.01 * min(kvs):  # a line or a regulator
            for bus in buses[1:]:
                levels.join(buses[0], bus)
        rated += [(bus, kv, kva) for bus, kv in zip(buses, kvs, strict=False) if kv > 0]
    ratings = defaultdict(list)
    for bus, kv, kva in rated:
        ratings[levels.of(bus)].append((kv, kva))
    legal = [kv / _SQRT3 for kv in dss.Settings.VoltageBases() if listed and kv > 0]
    base = {level: _nearest(_nominal(found), legal) for level, found in ratings.items()}
    neighbours = defaultdict(list)
    for name, kv in given.items():
        neighbours[levels.of(name)].append(kv)
    base |= {level: statistics.mode(kvs) for level, kvs in neighbours.items()}

    usual = statistics.mode(
        [base[key] for name in names if (key := levels.of(name)) in base] or [1]
    )
    for name in names:
        if name not in given:
            dss.Text.Command(f'setkvbase bus="{name}" kvln={base.get(levels.of(name), usual):.17g}')


def _nominal(ratings: list[tuple[float, float]]) -> float:
    """A level's kV from (kV, kVA) ratings: a source's, else the commonest, else the largest's."""
    kv, kva = max(ratings, key=lambda rating: rating[1])
    if math.isinf(kva):
        return kv
    if kva and kv < 1:  # a 240 V load on a 120/240 V service says nothing of the base
        ratings = [rating for rating in ratings if rating[1]]
    votes = Counter(f"{kv:.3g}" for kv, _ in ratings)
    return max(ratings, key=lambda rating: (votes[f"{rating[0]:.3g}"], rating[1]))[0]


def _nearest(kv: float, legal: list[float]) -> float:
    best = min(legal, key=lambda base: abs(kv / base - 1), default=kv)
    return best if abs(kv / best - 1) < _NEAR else kv


def _equipment(dss: OpenDSSDirect) -> Iterator[tuple[list[str], list[float], float]]:
    """Each element's buses, their rated kV to neutral if any, and a transformer's kVA."""
    element = dss.CktElement
    for index, name in enumerate(dss.Circuit.AllElementNames()):
        kind = name.partition(".")[0].lower()
        lib.ctx_Circuit_SetCktElementIndex(context_of(dss), index)  # names may repeat
        terminals = [terminal.lower() for terminal in element.BusNames()]
        buses = [terminal.partition(".")[0] for terminal in terminals]
        if kind in ("line", "reactor", "capacitor", "upfc", "gicline"):
            yield buses, [], 0
        elif kind == "vsource":
            phases, kv = element.NumPhases(), _numbers(dss, "basekv")[0]
            yield buses[:1], [kv / (2 * math.sin(math.pi / phases)) if phases > 1 else kv], math.inf
        elif kind in ("transformer", "autotrans", "load", "generator", "pvsystem", "storage"):
            phases, wound = element.NumPhases(), len(buses) > 1
            rated = zip(_numbers(dss, "kvs" if wound else "kv"), terminals, strict=False)
            kvs = [kv / _SQRT3 if phases > 1 or _across(at) else kv for kv, at in rated]
            steps = wound and max(kvs) >= 1.01 * min(kvs)  # a regulator may be rated for more
            yield buses, kvs, _numbers(dss, "kvas")[0] if steps else 0


def _across(terminal: str) -> bool:
    """Whether a single-phase winding or load sits between two phases."""
    return len({"1", "2", "3"}.intersection(terminal.split(".")[1:])) > 1


def _numbers(dss: OpenDSSDirect, name: str) -> list[float]:
    text = dss.Properties.Value(name)
    return [float(item) for item in text.strip("[] ").replace(",", " ").split()]
