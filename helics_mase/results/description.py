"""What the recorder and the report need to know of a run before it starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints, Names
from helics_mase.errors import InputError, unknown
from helics_mase.network.areas import Partition
from helics_mase.network.model import Network
from helics_mase.network.tree import BusTree, bus_tree

_SNAPSHOTS = 100
_FEWEST_SNAPSHOTS = 4
_SNAPSHOT_NODES = 1_200_000  # over all snapshots, which then take about 70 MB


@dataclass(frozen=True, eq=False, kw_only=True)
class RunDescription:
    """The feeder's names and shape, and what to record. It holds no admittance and no load."""

    feeder: str
    method: str
    steps: int
    step_seconds: float
    start_seconds: float  # the time of day at which the run starts
    snapshot_every: int  # steps
    v_min_pu: float
    v_max_pu: float
    areas: Names  # (K + 1,) the DSO's part first
    nodes: Names  # (N,)
    node_area: Ints  # (N,)
    node_bus: Ints  # (N,)
    primary: Bools  # (N,)
    meter_nodes: Ints  # nodes with a voltage meter
    watch: Ints  # nodes recorded at every step
    bus_xy: Floats  # (U, 2) NaN without coordinates
    tree: BusTree
    private_nodes: int = 0  # those that stay with their areas; they do not count as primary


def describe(
    partition: Partition,
    *,
    meter_nodes: Ints,
    steps: int,
    step_seconds: float,
    start_seconds: float,
    method: str,
    snapshot_every: int | None = None,
    watch: Sequence[str] = (),
    v_min_pu: float = 0.95,
    v_max_pu: float = 1.05,
) -> RunDescription:
    """Describe a run. Without `watch`, the far end of each area is watched."""
    network, layout = partition.network, partition.layout
    if snapshot_every is None:
        count = np.clip(_SNAPSHOT_NODES // len(network.nodes), _FEWEST_SNAPSHOTS, _SNAPSHOTS)
        snapshot_every = max(1, math.ceil(steps / count))
    if snapshot_every < 1:
        raise InputError(f"snapshot_every must be 1 or more, not {snapshot_every}")
    if not v_min_pu < v_max_pu:
        raise InputError(f"v_min_pu ({v_min_pu}) must be below v_max_pu ({v_max_pu})")
    tree = bus_tree(network)
    meter_nodes = np.unique(np.asarray(meter_nodes, np.int64))
    watched = _named(network, watch) if watch else _far_ends(partition, tree, meter_nodes)
    return RunDescription(
        feeder=network.name,
        method=method,
        steps=int(steps),
        step_seconds=float(step_seconds),
        start_seconds=float(start_seconds),
        snapshot_every=int(snapshot_every),
        v_min_pu=float(v_min_pu),
        v_max_pu=float(v_max_pu),
        areas=layout.names,
        nodes=network.nodes,
        node_area=layout.node_area,
        node_bus=network.node_bus,
        primary=network.primary,
        meter_nodes=meter_nodes,
        watch=np.array(watched, np.int64),
        bus_xy=network.bus_xy,
        tree=tree,
    )


def distance(tree: BusTree, buses: Ints) -> tuple[Floats, str]:
    """Each bus's distance from the source, and its unit: km, unless few `buses` have a length."""
    if (tree.distance_km[buses] > tree.distance_km[tree.parent[buses]]).mean() > 0.3:
        return tree.distance_km, "km"
    first = np.argsort(tree.order)
    ended = np.bincount(first + tree.size, minlength=len(first) + 1).cumsum()
    return (first - ended[first]).astype(float), "branches"  # subtrees begun and not yet ended


def _named(network: Network, names: Sequence[str]) -> list[int]:
    rows = []
    for name in names:
        row = network.node_index.get(name.strip().lower())
        if row is None:
            raise InputError(unknown("node to watch", name, network.node_index))
        rows.append(row)
    return list(dict.fromkeys(rows))


def _far_ends(partition: Partition, tree: BusTree, meter_nodes: Ints) -> list[int]:
    """Each area's farthest primary node without a meter: it moves most and is hardest to know."""
    network, node_area = partition.network, partition.layout.node_area
    unmetered = np.ones(len(network.nodes), bool)
    unmetered[meter_nodes] = False
    far = distance(tree, network.node_bus[network.primary])[0][network.node_bus]
    keys = (far, unmetered, network.primary, network.energised)
    best_first = np.lexsort(keys)[::-1]
    return best_first[np.unique(node_area[best_first], return_index=True)[1]].tolist()
