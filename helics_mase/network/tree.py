"""The feeder as a tree of buses, seen from its source."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.network.model import GROUND, Network

_SWITCH, _OPEN = 1e4, 1e8  # path costs, so that a loop is cut at a switch, an open one first


@dataclass(frozen=True, eq=False)
class BusTree:
    """A spanning forest. Parallel branches between two buses are one edge, and no loop."""

    parent: Ints  # (U,) -1 at the source's bus and at the first bus of an isolated part
    order: Ints  # (U,) depth first: every bus before its descendants, each subtree in one run
    size: Ints  # (U,) buses in the subtree
    distance_km: Floats  # (U,) along the tree
    loops: Ints  # (L, 2) the closed edges that are left out
    open_ties: Ints  # (T, 2) the open edges that are left out
    in_loop: Bools  # (U,) whether the edge to the parent is part of a closed loop

    def subtree(self, bus: int) -> Ints:
        first = int(np.flatnonzero(self.order == bus)[0])
        return self.order[first : first + self.size[bus]]

    def total(self, weight: Floats) -> Floats:
        """The sum of a per-bus weight over each bus's subtree."""
        running = np.concatenate([[0], np.cumsum(weight[self.order])])
        first = np.argsort(self.order)
        return running[first + self.size] - running[first]


def branch_buses(network: Network) -> list[list[int]]:
    """The distinct buses of each branch, in the order of its terminals."""
    branches = network.branches
    bus = np.where(branches.node == GROUND, -1, network.node_bus[branches.node]).tolist()
    start = branches.node_start.tolist()
    return [
        [b for b in dict.fromkeys(bus[first:end]) if b >= 0]
        for first, end in zip(start, start[1:], strict=False)
    ]


def bus_tree(network: Network, first: int | None = None) -> BusTree:
    """From the `first` bus, or else the source's."""
    branches, count = network.branches, len(network.buses)
    is_open = (branches.steps > 0) & (branches.closed == 0)
    costs = (1 + _SWITCH * branches.is_switch + _OPEN * is_open).tolist()
    edges: list[dict[int, tuple[float, float]]] = [{} for _ in range(count)]
    ends = branch_buses(network)
    for buses, cost, km in zip(ends, costs, branches.length_km.tolist(), strict=True):
        for other in buses[1:]:
            best = min(edges[other].get(buses[0], (cost, km)), (cost, km))
            edges[other][buses[0]] = edges[buses[0]][other] = best

    parent, distance, order = [-1] * count, [0.0] * count, []
    children: list[list[int]] = [[] for _ in range(count)]
    reached = [False] * count
    starts = ends[0] if first is None else [first]  # the first branch is the circuit's source
    for root in [*starts, *range(count)]:
        if reached[root]:
            continue
        frontier = [(0.0, root, -1)]
        while frontier:
            cost, bus, above = heapq.heappop(frontier)
            if reached[bus]:
                continue
            reached[bus], parent[bus] = True, above
            if above >= 0:
                children[above].append(bus)
                distance[bus] = distance[above] + edges[bus][above][1]
            for other, (more, _) in edges[bus].items():
                if not reached[other]:
                    heapq.heappush(frontier, (cost + more, other, bus))
        stack = [root]
        while stack:
            order.append(stack.pop())
            stack += children[order[-1]]

    size = [1] * count
    for bus in reversed(order):
        if parent[bus] >= 0:
            size[parent[bus]] += size[bus]
    spare = [
        (a, b) for a in range(count) for b in edges[a] if a < b != parent[a] and a != parent[b]
    ]
    ties = [(a, b) for a, b in spare if edges[a][b][0] >= _OPEN]
    loops = [(a, b) for a, b in spare if edges[a][b][0] < _OPEN]
    in_loop = np.zeros(count, bool)
    for a, b in loops:
        while a != b:  # an ancestor has the larger subtree, so the two climbs meet
            a, b = (a, b) if size[a] <= size[b] else (b, a)
            in_loop[a], a = True, parent[a]
    return BusTree(
        parent=np.array(parent),
        order=np.array(order),
        size=np.array(size),
        distance_km=np.array(distance),
        loops=np.array(loops, np.int64).reshape(-1, 2),
        open_ties=np.array(ties, np.int64).reshape(-1, 2),
        in_loop=in_loop,
    )
