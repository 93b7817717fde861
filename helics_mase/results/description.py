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
    """A run's steps, and the names and shape of its feeder. It holds no admittance and no load.

    Attributes:
        feeder: The circuit's name in OpenDSS.
        method: The scenario's method, `"gradient"` or `"newton"`.
        steps: How many steps were planned.
        step_seconds: The length of a step, in seconds.
        start_seconds: The time of day at which the run starts, in seconds from midnight.
        snapshot_every: The number of steps from one snapshot to the next.
        v_min_pu: The lower voltage limit, in pu.
        v_max_pu: The upper voltage limit, in pu.
        areas: The names of the DSO's own part and then of the K areas. Shape (K + 1,).
        nodes: The names of the nodes. Shape (N,).
        node_area: The place in `areas` of each node's area. Shape (N,).
        node_bus: The number of each node's bus, which is its row in `bus_xy`. Shape (N,).
        primary: Whether a node's error is scored. Shape (N,).
        meter_nodes: The places in `nodes` of the nodes with a voltage meter.
        watch: The places in `nodes` of the nodes that are recorded at every step.
        bus_xy: Each bus's coordinates as in the feeder file, or NaN if it has none. Shape (U, 2).
        tree: Which bus feeds which, for drawing. Its fields are not public.
        private_nodes: How many nodes stay with private areas. They do not count as primary.
    """

    feeder: str
    method: str
    steps: int
    step_seconds: float
    start_seconds: float
    snapshot_every: int
    v_min_pu: float
    v_max_pu: float
    areas: Names
    nodes: Names
    node_area: Ints
    node_bus: Ints
    primary: Bools
    meter_nodes: Ints
    watch: Ints
    bus_xy: Floats
    tree: BusTree
    private_nodes: int = 0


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
