"""Cutting a feeder into areas that meet only at a few boundary nodes.

An AMS has a subtree and the branch that feeds it, so its boundary is the bus above its root. The
DSO's part is the rest, and is an area like the others. In a mesh, an area is any set of buses.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

import numpy as np

from helics_mase.arrays import Bools, Complexes, Ints, Names
from helics_mase.network.model import GROUND, Branches, Injections, Network, Regulators, ranges
from helics_mase.network.roots import balanced_areas, named_roots, subtree_areas
from helics_mase.network.tree import BusTree, branch_buses, bus_tree
from helics_mase.network.ungrounded import anchors

_Table = TypeVar("_Table", Branches, Injections, Regulators)


@dataclass(frozen=True, eq=False)
class Area:
    """All that one agent knows. Its nodes are in elimination order, the boundary last."""

    name: str
    network: Network
    interior: int  # how many nodes come before the boundary
    owned: Ints  # its own nodes, in the feeder's order; the others are its neighbours'
    anchor: Complexes = field(default_factory=lambda: np.zeros(0, complex))  # of each own node


@dataclass(frozen=True, eq=False)
class Layout:
    """How the areas fit together: what the DSO knows beyond its own part. Area 0 is that part."""

    names: Names  # (K + 1,)
    roots: Names  # (K,) bus names; in a mesh, each area's bus that feeds the most
    nodes: Names  # (N,)
    primary: Bools  # (N,)
    node_area: Ints  # (N,)
    elements: Names  # (E,)
    element_area: Ints  # (E,)
    boundary_area: Ints  # (Σ boundary nodes,) for each area's boundary nodes in turn: the area,
    boundary_node: Ints  # and the node


@dataclass(frozen=True, eq=False)
class Partition:
    network: Network
    layout: Layout
    areas: tuple[Area, ...]
    branch_area: Ints  # (B,)


def partition(network: Network, areas: int | Sequence[str] = 0) -> Partition:
    """Cut `network` into that many balanced areas, or at the named root buses."""
    tree = bus_tree(network)
    if isinstance(areas, int | np.integer):
        roots, bus_area = balanced_areas(network, tree, int(areas))
    else:
        roots = named_roots(network, tree, areas)
        bus_area = subtree_areas(tree, roots)
    node_area = bus_area[network.node_bus]
    ends, of_bus = branch_buses(network), bus_area.tolist()
    branch_area = np.array([max((of_bus[bus] for bus in buses), default=0) for buses in ends])
    element_area = np.zeros(len(network.injections.names), np.int64)
    legs = network.injections.leg_nodes.max(axis=1)
    element_area[network.injections.leg_element[legs >= 0]] = node_area[legs[legs >= 0]]

    # An area uses the ends of its branches, and the nodes that its regulators sense.
    regulators = network.regulators
    node = np.append(network.branches.node, regulators.sensed)
    user = np.append(
        np.repeat(branch_area, network.branches.size), np.repeat(branch_area[regulators.branch], 2)
    )
    node, user = node[node != GROUND], user[node != GROUND]
    shared = np.unique(node[node_area[node] != user])
    names = ["dso", *(f"ams{number + 1}" for number in range(len(roots)))]
    parts, boundaries, anchor = [], [], anchors(network)
    for number, name in enumerate(names):
        own = np.flatnonzero(node_area == number)
        boundary = np.intersect1d(shared, np.concatenate([own, node[user == number]]))
        branches = np.flatnonzero(branch_area == number)
        inside = np.setdiff1d(own, boundary)
        rank = _elimination_rank(network, tree, [ends[b] for b in branches], boundary)
        inside = inside[np.argsort(rank[network.node_bus[inside]], kind="stable")]
        nodes = np.concatenate([inside, boundary])
        part = _cut(network, nodes, branches, np.flatnonzero(element_area == number))
        mine = node_area[nodes] == number
        part = replace(part, source_current=np.where(mine, part.source_current, 0))
        owned = np.flatnonzero(mine)
        parts.append(Area(name, part, len(inside), owned[np.argsort(nodes[owned])], anchor[own]))
        boundaries.append(boundary)
    layout = Layout(
        names=np.array(names),
        roots=network.buses[roots],
        nodes=network.nodes,
        primary=network.primary,
        node_area=node_area,
        elements=network.injections.names,
        element_area=element_area,
        boundary_area=np.repeat(np.arange(len(names)), [len(b) for b in boundaries]),
        boundary_node=np.concatenate(boundaries),
    )
    return Partition(network, layout, tuple(parts), branch_area)


def _elimination_rank(
    network: Network, tree: BusTree, ends: list[list[int]], boundary: Ints
) -> Ints:
    """When to eliminate each bus: plain laterals from their far ends, the rest by least degree.

    Laterals then cause no fill, and are summed in the same order whatever the areas are.
    """
    count = len(network.buses)
    held = set(network.node_bus[boundary].tolist())
    marked = np.zeros(count)
    marked[[*held, *tree.loops.ravel(), *tree.open_ties.ravel()]] = 1
    core = tree.total(marked) > 0
    neighbours: dict[int, set[int]] = {}
    is_core = core.tolist()
    for buses in ends:
        linked = {bus for bus in buses if is_core[bus]}
        for bus in linked:
            neighbours.setdefault(bus, set()).update(linked - {bus})

    rank = np.empty(count, np.int64)
    rank[tree.order[::-1]] = np.arange(count)
    deepest = rank.tolist()
    rank[core] += 2 * count
    waiting = [(len(near), deepest[bus], bus) for bus, near in neighbours.items()]
    heapq.heapify(waiting)
    turn = count
    while waiting:
        degree, _, bus = heapq.heappop(waiting)
        if bus in held or bus not in neighbours or degree != len(neighbours[bus]):
            continue
        near = neighbours.pop(bus)
        rank[bus], turn = turn, turn + 1
        for other in near:
            neighbours[other] = (neighbours[other] | near) - {bus, other}
            heapq.heappush(waiting, (len(neighbours[other]), deepest[other], other))
    return rank


def _cut(network: Network, nodes: Ints, branch_rows: Ints, element_rows: Ints) -> Network:
    local = np.full(len(network.nodes) + 1, GROUND)
    local[nodes] = np.arange(len(nodes))
    buses, node_bus = np.unique(network.node_bus[nodes], return_inverse=True)
    branches, injections, regulators = network.branches, network.injections, network.regulators
    laws = np.flatnonzero(np.isin(regulators.branch, branch_rows))
    ends = ranges(branches.node_start[branch_rows], branches.size[branch_rows])
    entries = ranges(branches.y_start[branch_rows], np.diff(branches.y_start)[branch_rows])
    legs = np.isin(injections.leg_element, element_rows)
    weight = injections.leg_weight[legs] if len(injections.leg_weight) else injections.leg_weight
    return Network(
        name=network.name,
        nodes=network.nodes[nodes],
        node_bus=node_bus,
        base_kv=network.base_kv[nodes],
        primary=network.primary[nodes],
        energised=network.energised[nodes],
        source_current=network.source_current[nodes],
        buses=network.buses[buses],
        bus_xy=network.bus_xy[buses],
        branches=_rows(
            branches, branch_rows, node=local[branches.node[ends]], y=branches.y[entries]
        ),
        injections=_rows(
            injections, element_rows, leg_nodes=local[injections.leg_nodes[legs]], leg_weight=weight
        ),
        regulators=_rows(
            regulators,
            laws,
            branch=np.searchsorted(branch_rows, regulators.branch[laws]),
            sensed=local[regulators.sensed[laws]],
        ),
    )


def _rows(table: _Table, rows: Ints, **ragged: Any) -> _Table:
    plain = {f.name: getattr(table, f.name)[rows] for f in fields(table) if f.name not in ragged}
    return type(table)(**plain, **ragged)
