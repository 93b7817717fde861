"""Where a map draws each bus: at its coordinates, or in a tree where the feeder has none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.network.tree import BusTree
from helics_mase.results.description import RunDescription

_OUTLIER_SPANS = 10  # so far from the rest, a coordinate is a placeholder such as (0, 0)
_OWN_TREE_SHARE = 0.03  # a smaller subtree without coordinates sits on the bus that feeds it
_TREE_HEIGHT = 0.7  # of its width


@dataclass(frozen=True, eq=False)
class Drawing:
    """The primary buses, those with a meter or a watch, and the way from the source to each."""

    xy: Floats  # (U, 2) NaN where not drawn
    buses: Ints  # (D,) the drawn ones, each after its parent
    paths: Floats  # (D, 3, 2) from the parent, round a corner, to the bus
    links: Bools  # (D,) whether the path only joins a tree to the map
    as_tree: Bools  # (U,) not at a coordinate


def place_buses(run: RunDescription) -> Drawing:
    tree = run.tree
    wanted = np.zeros(len(tree.parent))
    for nodes in (run.primary, run.meter_nodes, run.watch):
        wanted[run.node_bus[nodes]] = 1
    drawn = tree.total(wanted) > 0
    buses = tree.order[drawn[tree.order]]
    size = tree.total(drawn.astype(float))
    xy = _trusted(np.where(drawn[:, None], run.bus_xy, np.nan))
    known = ~np.isnan(xy[:, 0])
    as_tree = drawn
    if known.sum() > 0.1 * len(buses):
        bare = drawn & (tree.total(known.astype(float)) == 0)
        tops = bare & ((tree.parent < 0) | ~bare[tree.parent])
        as_tree = np.zeros_like(drawn)
        for top in np.flatnonzero(tops & (size > max(2, _OWN_TREE_SHARE * len(buses)))):
            as_tree[tree.subtree(int(top))] = True
        as_tree &= drawn
        _fill_from_neighbours(xy, tree, buses[~as_tree[buses]])
    if as_tree.any():
        members = buses[as_tree[buses]]
        xy[members] = _beside(_as_tree(tree, members, size), xy[drawn & ~as_tree])

    parent = np.where(tree.parent[buses] < 0, buses, tree.parent[buses])
    start, end = xy[parent], xy[buses]
    square = as_tree[buses] & as_tree[parent]
    corner = np.where(square[:, None], np.column_stack([start[:, 0], end[:, 1]]), start)
    links = as_tree[buses] & ~square
    return Drawing(xy, buses, np.stack([start, corner, end], axis=1), links, as_tree)


def _trusted(xy: Floats) -> Floats:
    known = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    if known.any():
        low, middle, high = np.percentile(xy[known], [10, 50, 90], axis=0)
        span = (high - low).max()
        known &= (span > 0) & (np.abs(xy - middle).max(axis=1) <= _OUTLIER_SPANS * span)
    return np.where(known[:, None], xy, np.nan)


def _fill_from_neighbours(xy: Floats, tree: BusTree, buses: Ints) -> None:
    """Put a bus without coordinates on its parent; above the first that has some, on a child."""
    lacking = buses[np.isnan(xy[buses, 0])]
    for bus in lacking[tree.parent[lacking] >= 0]:
        xy[bus] = xy[tree.parent[bus]]
    if np.isnan(xy[buses]).any():
        for bus in buses[::-1][tree.parent[buses[::-1]] >= 0]:
            if np.isnan(xy[tree.parent[bus], 0]):
                xy[tree.parent[bus]] = xy[bus]
        for bus in lacking[np.isnan(xy[lacking, 0]) & (tree.parent[lacking] >= 0)]:
            xy[bus] = xy[tree.parent[bus]]


def _as_tree(tree: BusTree, buses: Ints, size: Floats) -> Floats:
    """Depth and row of each bus. The largest child goes straight on; laterals take free rows.

    Laterals are placed from the far end backwards, so that none crosses another.
    """
    children: dict[int, list[int]] = {bus: [] for bus in buses.tolist()}
    roots: list[int] = []
    for bus in buses[np.argsort(-size[buses], kind="stable")].tolist():
        children.get(int(tree.parent[bus]), roots).append(bus)
    place = np.zeros((len(size), 2))
    skyline = {side: np.zeros(len(buses) + 2) for side in (1, -1)}
    waiting = [(bus, 0, 1) for bus in roots[:0:-1]] + [(roots[0], 0, 0)]
    while waiting:
        bus, depth, side = waiting.pop()
        chain = [bus]
        while children[chain[-1]]:
            chain.append(children[chain[-1]][0])
        reach = slice(max(depth - 1, 0), depth + len(chain) + 1)
        row = 0.0
        if side or bus != roots[0]:
            side = side or min(skyline, key=lambda s: skyline[s][reach].max())
            row = skyline[side][reach] = skyline[side][reach].max() + 1
        place[chain] = np.column_stack([depth + np.arange(len(chain)), [side * row] * len(chain)])
        for along, member in enumerate(chain, depth + 1):
            waiting += [(lateral, along, side) for lateral in children[member][1:]]
    return place[buses]


def _beside(place: Floats, mapped: Floats) -> Floats:
    """Scale a tree and set it next to the map, on the side that keeps the whole nearest square."""
    span = np.maximum(np.ptp(place, axis=0), 1)
    place = (place - place.min(axis=0)) / span * (1, min(_TREE_HEIGHT, 2 * span[1] / span[0]))
    if not len(mapped):
        return place
    low, extent = np.nanmin(mapped, axis=0), np.nanmax(mapped, axis=0) - np.nanmin(mapped, axis=0)
    place = place * extent.max() * np.clip(np.sqrt(len(place) / len(mapped)), 0.3, 1.5)
    own, gap = place.max(axis=0), 0.06 * extent.max()
    if extent[0] < 1.3 * extent[1]:
        return place + low + (extent[0] + gap, (extent[1] - own[1]) / 2)
    return place + low + ((extent[0] - own[0]) / 2, -own[1] - gap)
