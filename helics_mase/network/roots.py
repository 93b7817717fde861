"""Which buses the areas start at: chosen to balance the work, or named and checked."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from helics_mase.arrays import Bools, Floats
from helics_mase.errors import InputError, unknown
from helics_mase.limits import MAX_AREAS
from helics_mase.network.model import Network
from helics_mase.network.tree import BusTree, bus_tree


def named_roots(network: Network, tree: BusTree, names: Sequence[str]) -> list[int]:
    _check_count(len(names))
    roots: list[int] = []
    for name in names:
        bus = network.bus_index.get(name.strip().lower())
        if bus is None:
            raise InputError(unknown("bus", name, network.buses.tolist()))
        if tree.parent[bus] < 0:
            raise InputError(f"bus {name!r} is fed from no other bus, so it cannot start an area")
        for other in roots:
            if other == bus:
                raise InputError(f"bus {name!r} is named twice as an area's root")
            outer, inner = sorted((other, bus), key=lambda b: -tree.size[b])
            if inner in tree.subtree(outer):
                raise InputError(
                    f"area roots are nested: bus '{network.buses[inner]}' lies below bus "
                    f"'{network.buses[outer]}'; areas must be separate subtrees"
                )
        roots.append(bus)
    return roots


def balanced_roots(network: Network, tree: BusTree, count: int) -> list[int]:
    """`count` separate subtrees that cut no loop and leave the largest part as small as can be."""
    _check_count(count)
    if count == 0:
        return []
    work = tree.total(np.bincount(network.node_bus, minlength=len(network.buses)).astype(float))
    allowed, leaves = _candidates(network, tree)
    if leaves.sum() < count:
        raise InputError(
            f"{count} areas are too many: feeder {network.name!r} has at most {leaves.sum()} "
            "separate subtrees outside its loops"
        )
    # With a cap of 0 only the leaves are allowed, so there is always an option.
    options = []
    for cap in [0, *np.geomspace(1, len(network.nodes), 150)]:
        roots = _largest(tree, work, allowed & ((work <= cap) | leaves), count)
        if len(roots) == count:
            dso = len(network.nodes) - work[roots].sum()
            options.append((max(dso, work[roots].max()), -work[roots].min(), roots))
    return min(options)[2]


def most_areas(network: Network) -> int:
    return int(_candidates(network, bus_tree(network))[1].sum())


def _candidates(network: Network, tree: BusTree) -> tuple[Bools, Bools]:
    """The buses that can be a root, and those of them with no other below."""
    live = np.bincount(network.node_bus, network.energised, len(network.buses)) > 0
    allowed = (tree.parent >= 0) & ~tree.in_loop & live
    return allowed, allowed & (tree.total(allowed.astype(float)) == 1)


def _largest(tree: BusTree, work: Floats, allowed: Bools, count: int) -> list[int]:
    """The `count` heaviest allowed subtrees that lie in no other allowed one."""
    at = np.flatnonzero(allowed[tree.order])
    covered = np.maximum.accumulate(at + tree.size[tree.order[at]])
    tops = tree.order[at[at >= np.concatenate([[0], covered[:-1]])]]
    return tops[np.argsort(-work[tops], kind="stable")[:count]].tolist()


def _check_count(count: int) -> None:
    if not 0 <= count <= MAX_AREAS:
        raise InputError(f"{count} areas were asked for; the number must be 0 to {MAX_AREAS}")
