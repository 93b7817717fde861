"""Which buses each area gets: chosen to balance the work, or below roots that are named."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.errors import InputError, unknown
from helics_mase.limits import MAX_AREAS
from helics_mase.network.bisection import Graph, split
from helics_mase.network.model import Network
from helics_mase.network.tree import BusTree, branch_buses, bus_tree

# Loops are cut when the largest part is this many times an even share, and only if that shrinks
# it to the second figure or less: every boundary node adds to the DSO's dense system.
_UNBALANCED, _WORTH_CUTTING = 1.5, 0.75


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


def subtree_areas(tree: BusTree, roots: Sequence[int]) -> Ints:
    """Each bus's area: the number of the root above it, from 1, or else 0."""
    bus_area = np.zeros(len(tree.parent), np.int64)
    for number, root in enumerate(roots, 1):
        bus_area[tree.subtree(root)] = number
    return bus_area


def balanced_areas(network: Network, tree: BusTree, count: int) -> tuple[list[int], Ints]:
    """`count` areas' roots, and each bus's area. Loops stay whole unless they are in the way."""
    _check_count(count)
    if count == 0:
        return [], subtree_areas(tree, [])
    if count > (most := _most(network, tree)):
        opened = ", even with its loops cut" if len(tree.loops) else ""
        raise InputError(
            f"{count} areas are too many: feeder {network.name!r} has at most {most} "
            f"separate subtrees{opened}"
        )
    roots = _balanced_roots(network, tree, count)
    if roots is None:
        return _across_loops(network, tree, count)
    whole = subtree_areas(tree, roots)
    largest = np.bincount(whole[network.node_bus]).max()
    if len(tree.loops) and largest > _UNBALANCED * len(network.nodes) / (count + 1):
        entries, cut = _across_loops(network, tree, count)
        looped = np.flatnonzero(tree.in_loop)
        # If no loop is cut, the feeder's shape is to blame, as on a radial one.
        cuts_loop = (cut[looped] != cut[tree.parent[looped]]).any()
        if cuts_loop and np.bincount(cut[network.node_bus]).max() <= _WORTH_CUTTING * largest:
            return entries, cut
    return roots, whole


def most_areas(network: Network) -> int:
    """The largest number of automatic areas: the feeder's far ends, once its loops are opened."""
    return _most(network, bus_tree(network))


def _most(network: Network, tree: BusTree) -> int:
    return int(_leaves(tree, _fed(network, tree)).sum())


def _fed(network: Network, tree: BusTree) -> Bools:
    live = np.bincount(network.node_bus, network.energised, len(network.buses)) > 0
    return (tree.parent >= 0) & live


def _leaves(tree: BusTree, allowed: Bools) -> Bools:
    """The allowed buses with no other below."""
    return allowed & (tree.total(allowed.astype(float)) == 1)


def _balanced_roots(network: Network, tree: BusTree, count: int) -> list[int] | None:
    """`count` separate subtrees that cut no loop and leave the largest part as small as can be."""
    work = tree.total(np.bincount(network.node_bus, minlength=len(network.buses)).astype(float))
    allowed = _fed(network, tree) & ~tree.in_loop
    leaves = _leaves(tree, allowed)
    if leaves.sum() < count:
        return None
    # With a cap of 0 only the leaves are allowed, so there is always an option.
    options = []
    for cap in [0, *np.geomspace(1, len(network.nodes), 150)]:
        roots = _largest(tree, work, allowed & ((work <= cap) | leaves), count)
        if len(roots) == count:
            dso = len(network.nodes) - work[roots].sum()
            options.append((max(dso, work[roots].max()), -work[roots].min(), roots))
    return min(options)[2]


def _across_loops(network: Network, tree: BusTree, count: int) -> tuple[list[int], Ints]:
    """Even parts with few conductors between them. The DSO's is the one with the source."""
    nodes = np.bincount(network.node_bus, minlength=len(network.buses)).tolist()
    edges: list[dict[int, int]] = [{} for _ in nodes]
    for buses in branch_buses(network):
        for other in buses[1:]:
            edges[buses[0]][other] = edges[other][buses[0]] = min(nodes[buses[0]], nodes[other])
    part = np.array(split(Graph(nodes, edges), count + 1))
    # A branch goes to the later of its areas, so those that feed the most come first.
    source = tree.order[0]
    by_size = np.append(source, np.argsort(-tree.size, kind="stable"))
    roots = by_size[np.sort(np.unique(part[by_size], return_index=True)[1])]
    return roots[1:].tolist(), np.argsort(part[roots])[part]


def _largest(tree: BusTree, work: Floats, allowed: Bools, count: int) -> list[int]:
    """The `count` heaviest allowed subtrees that lie in no other allowed one."""
    at = np.flatnonzero(allowed[tree.order])
    covered = np.maximum.accumulate(at + tree.size[tree.order[at]])
    tops = tree.order[at[at >= np.concatenate([[0], covered[:-1]])]]
    return tops[np.argsort(-work[tops], kind="stable")[:count]].tolist()


def _check_count(count: int) -> None:
    if not 0 <= count <= MAX_AREAS:
        raise InputError(f"{count} areas were asked for; the number must be 0 to {MAX_AREAS}")
