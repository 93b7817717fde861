"""Every kind of reading: where it can be, what it measures, and its default sigma.

To add a kind of meter, write its function and add a line to `KINDS`. The estimator, the simulated
meters and scenarios all take it from there.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import InputError, unknown
from helics_mase.network.model import GROUND, Network

_TERMINAL = re.compile(r"(.+)@(\d{1,9})(\.\d+)?")


class Site(NamedTuple):
    table: Literal["node", "branch", "element"]
    row: int
    parts: tuple[int, ...] = ()  # a pair's second node, a branch's conductor ends, or a leg
    scale: float = 1.0  # from the reading to the element's total


def node(network: Network, location: str) -> Site:
    row = network.node_index.get(location.lower())
    if row is None:
        raise InputError(unknown("node", location, network.nodes.tolist()))
    return Site("node", row)


def node_or_pair(network: Network, location: str) -> Site:
    head, _, second = location.rpartition(".")
    if head.lower() not in network.node_index:
        return node(network, location)
    one = node(network, head).row
    if second == "0":
        return Site("node", one)
    other = node(network, f"{head.rpartition('.')[0]}.{second}").row
    if one == other:
        raise InputError(f"{location!r} names one conductor twice")
    return Site("node", one, (other,))


def base_kv(network: Network, site: Site) -> float:
    """What one per unit is at a node. Between any two conductors it is the line-to-line base."""
    return float(network.base_kv[site.row]) * (math.sqrt(3) if site.parts else 1)


def element(network: Network, location: str) -> Site:
    """An element, or one phase of it."""
    injections = network.injections
    row, phase = _split(injections.index, injections.names, location, "load or generator")
    if phase is None:
        return Site("element", row)
    _check_conductor(location, phase, injections.legs[row])
    return Site("element", row, (phase - 1,), scale=float(injections.legs[row]))


def conductors(network: Network, location: str) -> Site:
    """One conductor of a branch's terminal, or all of them. `Line.x@2.1` is at the second."""
    branches, name, terminal = network.branches, location, 1
    end = _TERMINAL.fullmatch(location)
    if end and end[1].lower() in branches.index:
        name, terminal = end[1] + (end[3] or ""), int(end[2])
    row, number = _split(branches.index, branches.names, name, "line or transformer")
    if branches.names[row].startswith("Vsource."):
        raise InputError(f"{location!r} is a source; name the line or transformer that it feeds")
    if not 1 <= terminal <= branches.terminals[row]:
        cause = f"names terminal {terminal}, but it has terminals 1 to {branches.terminals[row]}"
        raise InputError(f"{location!r} {cause}")
    count = int(branches.size[row] // branches.terminals[row])
    ends = range((terminal - 1) * count, terminal * count)
    if number is not None:
        _check_conductor(location, number, count)
        ends = ends[number - 1 : number]
    nodes = branches.nodes_of(row)
    if not (live := tuple(end for end in ends if nodes[end] != GROUND)):
        raise InputError(f"{location!r} is a grounded conductor, which is not modelled")
    return Site("branch", row, live)


def conductor(network: Network, location: str) -> Site:
    site = conductors(network, location)
    if len(site.parts) != 1:
        raise InputError(f"a current is read on one conductor: write {location + '.1'!r}, say")
    return site


def transformer(network: Network, location: str) -> Site:
    return _branch(network, location, "transformer", ("transformer.", "autotrans."))


def switch(network: Network, location: str) -> Site:
    return _branch(network, location, "line or capacitor", ("line.", "capacitor."))


def _branch(network: Network, location: str, what: str, classes: tuple[str, ...]) -> Site:
    row = network.branches.index.get(location.lower())
    if row is None or not location.lower().startswith(classes):
        names = [n for n in network.branches.names.tolist() if n.lower().startswith(classes)]
        raise InputError(unknown(what, location, names))
    return Site("branch", row)


def _split(
    index: dict[str, int], names: np.ndarray, location: str, what: str
) -> tuple[int, int | None]:
    row = index.get(location.lower())
    if row is not None:
        return row, None
    name, _, number = location.lower().rpartition(".")
    if name not in index or not number.isdecimal() or len(number) > 9:
        raise InputError(unknown(what, location, names.tolist()))
    return index[name], int(number)


def _check_conductor(location: str, number: int, count: int) -> None:
    if not 1 <= number <= count:
        raise InputError(
            f"{location!r} names conductor {number}, but it has conductors 1 to {count}"
        )


# From the voltage u, the current i and the base kV: the value h, and a and b in
# dh = Re(conj(a) du + conj(b) di).
Measured = tuple[Floats, Complexes | float, Complexes | float]
TINY = 1e-30  # keeps a dead node's derivative finite


def _magnitude(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    size = np.abs(u)
    return size, u / (size + TINY), 0.0


def _angle(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    return np.degrees(np.angle(u)), 1j * math.degrees(1) * u / (np.abs(u) ** 2 + TINY), 0.0


def _real_flow(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    return (u * i.conj()).real, i, u


def _reactive_flow(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    return (u * i.conj()).imag, 1j * i, -1j * u


def _current(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    size = np.abs(i)
    return size / kv, 0.0, i / (size + TINY) / kv


def _compensated(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    size = np.abs(u + i)
    return size, (u + i) / (size + TINY), (u + i) / (size + TINY)


@dataclass(frozen=True)
class Kind:
    """A meter sees the network's voltages; the other roles set the prior or the network itself."""

    role: Literal["meter", "power", "forecast", "position"]
    unit: Literal["pu", "deg", "kW", "kvar", "A", "ratio", "steps"]
    locate: Callable[[Network, str], Site]
    measure: Callable[[Complexes, Complexes, Floats], Measured] | None = None
    column: int = 0  # 0 for kW, 1 for kvar
    sigma: float = 0.0  # the default is this, or
    relative_sigma: float = 0.0  # this share of the reading if that is more
    period: float = math.inf  # readings this far apart are the same
    gross: float = math.inf  # a reading this far from the power flow cannot be true
    signed: bool = True

    @property
    def on_branch(self) -> bool:
        return self.locate in (conductor, conductors)


_FLOW: dict[str, Any] = {"sigma": 1.0, "relative_sigma": 0.02}
KINDS: dict[str, Kind] = {
    "v_pu": Kind("meter", "pu", node_or_pair, _magnitude, sigma=0.01, gross=0.45, signed=False),
    "angle_deg": Kind("meter", "deg", node, _angle, sigma=0.1, period=360, gross=45),
    "p_kw": Kind("power", "kW", element),
    "q_kvar": Kind("power", "kvar", element, column=1),
    "flow_kw": Kind("meter", "kW", conductors, _real_flow, **_FLOW),
    "flow_kvar": Kind("meter", "kvar", conductors, _reactive_flow, **_FLOW),
    "current_a": Kind(
        "meter", "A", conductor, _current, sigma=0.2, relative_sigma=0.02, signed=False
    ),
    "tap": Kind("position", "ratio", transformer, signed=False),
    "closed": Kind("position", "steps", switch, signed=False),
    "forecast_kw": Kind("forecast", "kW", element),
    "forecast_kvar": Kind("forecast", "kvar", element, column=1),
}
# No one reads this: it is the voltage that a regulator's control keeps within its band.
RELAY = Kind("meter", "pu", transformer, _compensated)
