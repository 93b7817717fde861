"""A `Network` with a `TopologyGrid`'s admittance, a source, and one load at each active node.

The core's field model estimates each `Vsource`'s voltage and each regulated branch's tap. It would
scale any branch named `Line`, so none is: `Topology` gives the simulator's own impedances.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.network.model import WIDEST_TAPS, Branches, Injections, Network, Regulators
from helics_mase.oedisi.no_load import grounds, no_load_voltage, phase_nodes, return_nodes
from helics_mase.oedisi.topology import TopologyGrid

_STIFFNESS = 1e4  # the source's admittance over the feeder's load; more costs digits
_TRANSFORMER_X_OVER_R = 5.0  # above any distribution line's
_OFF_NOMINAL = 0.003  # half a step of a regulator
_TAPS = (*WIDEST_TAPS, 0.0)  # over the ratio in `Topology`: lowest, highest, and no known step
_HEAD = np.array([[1, -1], [-1, 1]])


@dataclass(frozen=True, eq=False)
class TopologyModel:
    """The network's nodes are the grid's, then the source's."""

    network: Network
    slack: Ints  # (S,) nodes
    phases: Bools  # (N,) the grid's nodes that are neither dead nor a neutral
    load_kva: Floats  # (N,) the rough size of each one's load
    active: Ints  # (A,) the node of each load
    heads: list[str]  # for each slack node, the branch whose flow is that node's power reading
    regulators: list[str]  # each has a tap of 1 as `Topology` gave it


@dataclass(frozen=True, eq=False)
class _Branch:
    name: str
    nodes: Ints
    y: Complexes
    terminals: int = 1


def build_model(grid: TopologyGrid, loaded: Ints, load_kva: Floats) -> TopologyModel:
    count, slack = len(grid.ids), grid.slack
    no_load = no_load_voltage(grid)
    phases = phase_nodes(no_load)
    active = np.setdiff1d(loaded[phases[loaded]], slack)
    stiff = -1j * _STIFFNESS * max(load_kva.sum(), 1.0)
    inner = count + np.arange(len(slack))
    slack_buses, source = np.unique(grid.node_bus[slack], return_inverse=True)
    sources = [inner[source == number] for number in range(len(slack_buses))]
    current = np.zeros(count + len(slack), complex)
    current[inner] = stiff * grid.slack_voltage

    # As in OpenDSS, the one named "source" is the reference for angles.
    names = ["source" if inner[0] in at else str(n) for n, at in enumerate(sources)]
    branches = [
        _Branch(f"Vsource.{name}", nodes, np.diag(np.full(len(nodes), stiff)))
        for name, nodes in zip(names, sources, strict=True)
    ]
    heads = [f"Reactor.into {name}" for name in grid.ids[slack]]
    for name, ends in zip(heads, np.column_stack([slack, inner]), strict=True):
        branches.append(_Branch(name, ends, stiff * _HEAD, 2))
    for nodes, bank in grounds(grid, load_kva):
        branches.append(_Branch(f"Reactor.ground {len(branches)}", nodes, bank))
        current[nodes] += bank @ no_load[nodes]  # so that it leaves the neutral where it was
    branches += _split(grid, no_load)

    live = np.append(grid.live, np.ones(len(inner), bool))
    buses = np.append(grid.buses, [f"behind {bus}" for bus in grid.buses[slack_buses]])
    network = Network(
        name="topology",
        nodes=np.append(grid.ids, [f"behind {name}" for name in grid.ids[slack]]),
        node_bus=np.append(grid.node_bus, len(grid.buses) + source),
        base_kv=np.append(grid.base_v, grid.base_v[slack]) / 1000,
        primary=live,
        energised=live,
        source_current=current,
        buses=buses,
        bus_xy=np.full((len(buses), 2), np.nan),
        branches=_table(branches),
        # Without a rating an element has no bounds; its pseudo-measurement comes as a reading.
        # It is a net injection, so the core adds no load level to `PseudoMeasurements`' own.
        injections=Injections(
            names=np.char.add("Load.", grid.ids[active]),
            sign=np.ones(len(active)),
            rated=np.zeros((len(active), 2)),
            nameplate=np.zeros((len(active), 2)),
            legs=np.ones(len(active), np.int64),
            leg_nodes=np.column_stack([active, return_nodes(grid, no_load)[active]]),
        ),
        regulators=Regulators.none(),
    )
    regulators = [b.name for b in branches if b.name.startswith("Transformer.")]
    return TopologyModel(network, slack, phases, load_kva, active, heads, regulators)


def _split(grid: TopologyGrid, no_load: Complexes) -> list[_Branch]:
    """Branches that sum to the admittance: one for each regulator, bus pair and bus."""
    y = grid.y.tocoo()
    blocks: dict[tuple[int, int], dict[tuple[int, int], complex]] = {}
    bus = grid.node_bus.tolist()
    for row, column, value in zip(y.row.tolist(), y.col.tolist(), y.data.tolist(), strict=True):
        pair = min(bus[row], bus[column]), max(bus[row], bus[column])
        blocks.setdefault(pair, {})[row, column] = value

    branches = []
    for pair in [pair for pair in blocks if pair[0] != pair[1]]:
        if not _regulates(grid, no_load, pair, blocks[pair]):
            continue
        for (one, other), value in blocks.pop(pair).items():
            if (grid.depth[one], one) > (grid.depth[other], other):
                continue
            ratio = abs(no_load[other] / no_load[one])
            matrix = value * np.array([[-ratio, 1], [1, -1 / ratio]])
            name = f"Transformer.{grid.ids[one]} to {grid.ids[other]}"
            branches.append(_Branch(name, np.array([one, other]), matrix, 2))
            for node, own in zip((one, other), matrix.diagonal(), strict=True):
                shunt = blocks.setdefault((bus[node], bus[node]), {})
                shunt[node, node] = shunt.get((node, node), 0) - own
    for entries in blocks.values():
        nodes, place = np.unique(list(entries), return_inverse=True)
        matrix = np.zeros((len(nodes), len(nodes)), complex)
        matrix[tuple(place.reshape(-1, 2).T)] = list(entries.values())
        branches.append(_Branch(f"Reactor.{len(branches)}", nodes, matrix))
    return branches


def _regulates(
    grid: TopologyGrid,
    no_load: Complexes,
    pair: tuple[int, int],
    entries: dict[tuple[int, int], complex],
) -> bool:
    """Whether two buses are joined phase by phase, at one voltage, by something like a winding."""
    one, other = np.array(list(entries)).T
    if len(set(one.tolist())) < len(one) or not grid.live[one].all():
        return False
    if not np.allclose(grid.base_v[one], grid.base_v[other], rtol=0.01):
        return False
    y, ratio = np.array(list(entries.values())), np.abs(no_load[other] / no_load[one])
    return bool(
        frozenset(grid.buses[list(pair)].tolist()) in grid.transformers
        or (np.abs(y.imag) > _TRANSFORMER_X_OVER_R * np.abs(y.real)).all()
        or (np.abs(ratio - 1) > _OFF_NOMINAL).any()
    )


def _table(branches: list[_Branch]) -> Branches:
    names, count = np.array([branch.name for branch in branches]), len(branches)
    tapped = np.char.startswith(names, "Transformer.")
    # A transformer's second matrix is the part that its tap leaves alone.
    y = [
        np.append(branch.y, np.zeros(branch.y.size * has_tap))
        for branch, has_tap in zip(branches, tapped, strict=True)
    ]
    low, high, step = (np.where(tapped, each, np.nan) for each in _TAPS)
    return Branches(
        names=names,
        size=np.array([len(branch.nodes) for branch in branches]),
        terminals=np.array([branch.terminals for branch in branches]),
        node=np.concatenate([branch.nodes for branch in branches]),
        matrices=1 + tapped.astype(np.int64),
        y=np.concatenate(y).astype(complex),
        tap=np.where(tapped, 1.0, np.nan),
        tap_terminal=tapped.astype(np.int64),
        tap_low=low,
        tap_high=high,
        tap_step=step,
        regulated=tapped,
        switched=np.zeros(count, bool),
        steps=np.zeros(count, np.int64),
        closed=np.zeros(count, np.int64),
        is_switch=np.zeros(count, bool),
        length_km=np.zeros(count),
    )
