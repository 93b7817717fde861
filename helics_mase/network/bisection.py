"""Cutting a graph into parts of equal weight that few edges join.

Multilevel recursive bisection: merge neighbours until the graph is small, halve that, and improve
the cut while the merges are undone. Nothing is random, so a feeder always gets the same areas.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import dataclass

_SLACK = 0.1  # of one part's weight: how uneven a bisection may be for the sake of a smaller cut
_SMALL = 60  # vertices in the graph that is halved first
_SEEDS = 12
_PATIENCE = 60  # moves past the best cut before a pass gives up
_PASSES = 8

_Score = tuple[float, int, float]  # weight outside the slack, cut, distance from the target


@dataclass(frozen=True, eq=False)
class Graph:
    weight: list[int]
    edges: list[dict[int, int]]  # for each vertex: its neighbours, and the cost of parting them

    def merged(self, group: Sequence[int], count: int) -> Graph:
        """The graph of `count` groups of vertices. Those of group -1 are left out."""
        merged = Graph([0] * count, [{} for _ in range(count)])
        for own, weight, near in zip(group, self.weight, self.edges, strict=True):
            if own < 0:
                continue
            merged.weight[own] += weight
            for other, cost in near.items():
                if 0 <= group[other] != own:
                    merged.edges[own][group[other]] = merged.edges[own].get(group[other], 0) + cost
        return merged


def split(graph: Graph, parts: int) -> list[int]:
    """Each vertex's part. None is empty, given at least as many vertices as parts."""
    count = len(graph.weight)
    if parts == 1:
        return [0] * count
    share = sum(graph.weight) / parts
    side = _bisect(graph, share * (parts // 2), _SLACK * share)
    taken = min(max(parts // 2, parts - side.count(False)), side.count(True))
    part = [0] * count
    for which, first, number in ((True, 0, taken), (False, taken, parts - taken)):
        members = [vertex for vertex in range(count) if side[vertex] == which]
        local = [-1] * count
        for place, vertex in enumerate(members):
            local[vertex] = place
        for vertex, own in zip(
            members, split(graph.merged(local, len(members)), number), strict=True
        ):
            part[vertex] = first + own
    return part


def _bisect(graph: Graph, target: float, slack: float) -> list[bool]:
    """Which vertices to take, so that they weigh about `target`."""
    count = len(graph.weight)
    if count > _SMALL:
        group = _groups(graph, 3 * sum(graph.weight) / _SMALL)
        if (fewer := max(group) + 1) < 0.95 * count:
            coarse = _bisect(graph.merged(group, fewer), target, slack)
            return _Cut(graph, [coarse[own] for own in group], target, slack).improved().side
    seeds = range(0, count, max(1, count // _SEEDS))
    cuts = [_Cut(graph, [False] * count, target, slack).grown(seed).improved() for seed in seeds]
    return min(cuts, key=_Cut.score).side


def _groups(graph: Graph, heaviest: float) -> list[int]:
    """Join each vertex to the neighbour that it is most tied to for their weight, ends first."""
    group = [-1] * len(graph.weight)
    weights: list[int] = []
    for vertex in sorted(range(len(group)), key=lambda v: (len(graph.edges[v]), graph.weight[v])):
        if group[vertex] >= 0:
            continue
        own, options = graph.weight[vertex], []
        for other, cost in graph.edges[vertex].items():
            joint = own + (weights[group[other]] if group[other] >= 0 else graph.weight[other])
            if joint <= heaviest:
                options.append((-cost / joint, other))
        mate = min(options)[1] if options else vertex
        if group[mate] < 0:
            group[mate] = len(weights)
            weights.append(graph.weight[mate])
        if mate != vertex:
            group[vertex] = group[mate]
            weights[group[mate]] += own
    return group


class _Cut:
    """Two sides, and what moving each vertex across would save."""

    def __init__(self, graph: Graph, side: list[bool], target: float, slack: float) -> None:
        self.graph, self.side, self.target, self.slack = graph, side, target, slack
        self.total = sum(graph.weight)
        self.taken = sum(weight for weight, own in zip(graph.weight, side, strict=True) if own)
        self.degree = [sum(near.values()) for near in graph.edges]
        across = [
            sum(cost for other, cost in near.items() if side[other] != own)
            for own, near in zip(side, graph.edges, strict=True)
        ]
        self.cost = sum(across) // 2
        self.gain = [2 * out - degree for out, degree in zip(across, self.degree, strict=True)]

    def score(self) -> _Score:
        off = abs(self.taken - self.target)
        return max(off - self.slack, 0), self.cost, off

    def grown(self, seed: int) -> _Cut:
        """Take `seed`, then the cheapest neighbour each time, up to the target."""
        waiting, rest = [(0, 0, seed)], iter(range(len(self.side)))
        while self.taken < self.target:
            vertex = heapq.heappop(waiting)[2] if waiting else next(rest, -1)
            if vertex < 0:
                break
            if not self.side[vertex] and self._may_move(vertex):
                self._move(vertex)
                for other in self.graph.edges[vertex]:
                    heapq.heappush(waiting, (-self.gain[other], self.taken, other))
        return self

    def improved(self) -> _Cut:
        for _ in range(_PASSES):
            if not self._pass():
                break
        return self

    def _pass(self) -> bool:
        """Fiduccia and Mattheyses: move vertices once each, even uphill, and keep the best cut."""
        waiting: tuple[list[tuple[int, int, int]], ...] = ([], [])  # by side
        for vertex, gain in enumerate(self.gain):
            if gain > -self.degree[vertex] or not self.degree[vertex]:
                heapq.heappush(waiting[self.side[vertex]], (-gain, 0, vertex))
        moved: dict[int, None] = {}
        best, kept = self.score(), 0
        while len(moved) - kept < _PATIENCE:
            heavy = self.taken > self.target
            sides = [heavy] if self.score()[0] else [heavy, not heavy]
            queues = [waiting[side] for side in sides if waiting[side]]
            if not queues:
                break
            loss, _, vertex = heapq.heappop(min(queues, key=lambda queue: queue[0][0]))
            if vertex in moved or loss != -self.gain[vertex] or not self._may_move(vertex):
                continue
            self._move(vertex)
            moved[vertex] = None
            for other in self.graph.edges[vertex]:  # the latest first, to follow a chain
                heapq.heappush(waiting[self.side[other]], (-self.gain[other], -len(moved), other))
            if self.score() < best:
                best, kept = self.score(), len(moved)
        for vertex in list(moved)[kept:]:
            self._move(vertex)
        return kept > 0

    def _may_move(self, vertex: int) -> bool:
        """Neither side may be left empty."""
        own = self.taken if self.side[vertex] else self.total - self.taken
        return self.graph.weight[vertex] < own

    def _move(self, vertex: int) -> None:
        own = self.side[vertex] = not self.side[vertex]
        self.taken += self.graph.weight[vertex] * (1 if own else -1)
        self.cost -= self.gain[vertex]
        self.gain[vertex] *= -1
        for other, cost in self.graph.edges[vertex].items():
            self.gain[other] += -2 * cost if self.side[other] == own else 2 * cost
