"""From a reading's location, as text, to its place in a network."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from helics_mase.errors import InputError, unknown
from helics_mase.network.model import GROUND, Network


class Site(NamedTuple):
    table: Literal["node", "branch", "element"]
    row: int
    parts: tuple[int, ...] = ()  # a pair's second node, or a branch's conductors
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


def element(network: Network, location: str) -> Site:
    """An element, or one phase of it, which stands for the whole as the phases share equally."""
    injections = network.injections
    row, phase = _split(injections.index, injections.names, location, "load or generator")
    if phase is None:
        return Site("element", row)
    _check_conductor(location, phase, injections.legs[row])
    return Site("element", row, scale=float(injections.legs[row]))


def conductors(network: Network, location: str) -> Site:
    """One conductor of a branch's first terminal, or all of them."""
    branches = network.branches
    row, number = _split(branches.index, branches.names, location, "line or transformer")
    if branches.names[row].startswith("Vsource."):
        raise InputError(f"{location!r} is a source; name the line or transformer that it feeds")
    count = branches.size[row] // branches.terminals[row]
    nodes = branches.nodes_of(row)
    if number is None:
        return Site("branch", row, tuple(np.flatnonzero(nodes[:count] != GROUND).tolist()))
    _check_conductor(location, number, count)
    if nodes[number - 1] == GROUND:
        raise InputError(f"{location!r} is a grounded conductor, which is not modelled")
    return Site("branch", row, (number - 1,))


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
