"""Where each kind of meter can stand."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.errors import InputError, unknown
from helics_mase.network.model import Network

NODE_KINDS = ("v_pu", "angle_deg")
INJECTION_KINDS = ("p_kw", "q_kvar")
BRANCH_KINDS = ("flow_kw", "flow_kvar", "current_a")


@dataclass(frozen=True)
class Site:
    name: str  # as the network spells it
    row: int  # of the node, injection element or branch
    part: int | None = None  # the second node of a voltage, or a branch's conductor from 0


def find_site(network: Network, kind: str, location: str) -> Site:
    """Look a location up, in any letter case. The InputError names no file."""
    name = location.lower()
    if kind in NODE_KINDS:
        return _node(network, kind, location)
    if kind in BRANCH_KINDS:
        return _conductor(network, kind, location)
    table = network.injections if kind in INJECTION_KINDS else network.branches
    row = table.index.get(name)
    if row is not None and kind in INJECTION_KINDS:
        return Site(str(table.names[row]), row)
    if row is not None and _has_position(network, kind)[row]:
        return Site(str(table.names[row]), row)
    raise InputError(unknown(f"place for {kind}", location, possible_sites(network, kind)))


def possible_sites(network: Network, kind: str) -> list[str]:
    """The locations that meters are drawn from."""
    branches = network.branches
    if kind in NODE_KINDS:
        return network.nodes[network.primary].tolist()
    if kind in INJECTION_KINDS:
        return network.injections.names.tolist()
    if kind not in BRANCH_KINDS:
        return branches.names[_has_position(network, kind)].tolist()
    primary = np.append(network.primary, False)
    lines = np.char.startswith(branches.names, "Line.") & (branches.closed == 1)
    return [
        f"{branches.names[row]}.{conductor + 1}"
        for row in np.flatnonzero(lines).tolist()
        for conductor in np.flatnonzero(primary[branches.nodes_of(row)[: branches.size[row] // 2]])
    ]


def _has_position(network: Network, kind: str) -> np.ndarray:
    return ~np.isnan(network.branches.tap) if kind == "tap" else network.branches.steps > 0


def _node(network: Network, kind: str, location: str) -> Site:
    index, name = network.node_index, location.lower()
    if name in index:
        return Site(name, index[name])
    first, _, conductor = name.rpartition(".")
    second = f"{first.rpartition('.')[0]}.{conductor}"
    if kind == "v_pu" and first in index and second in index and first != second:
        return Site(name, index[first], index[second])
    raise InputError(unknown("node", location, network.nodes.tolist()))


def _conductor(network: Network, kind: str, location: str) -> Site:
    branches = network.branches
    element, _, number = location.lower().rpartition(".")
    if location.lower() in branches.index:
        row = branches.index[location.lower()]
        if kind == "current_a":
            raise InputError(f"a current is that of one conductor, such as {location}.1")
        return Site(str(branches.names[row]), row)
    if element not in branches.index:
        name = element if "." in element and number.isdigit() else location
        raise InputError(unknown("line or transformer", name, branches.names.tolist()))
    row = branches.index[element]
    conductors = [str(n + 1) for n in range(branches.size[row] // branches.terminals[row])]
    if number not in conductors:
        raise InputError(f"{branches.names[row]} has conductors 1 to {conductors[-1]}")
    return Site(f"{branches.names[row]}.{number}", row, int(number) - 1)
