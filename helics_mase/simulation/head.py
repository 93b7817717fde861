"""Where a feeder leaves its substation, and which phase there each element draws from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints, sum_by
from helics_mase.network.model import LIVE_PU, Network, offsets
from helics_mase.network.no_load import impedance
from helics_mase.network.tree import BusTree, branch_buses, bus_tree

_DISTRIBUTION_KV = 22.0  # to neutral; a 46 or 69 kV line feeds the substation, not the feeder
_LEAST_SHARE = 0.01  # of the load; a line with less serves the station itself
_JUMPER_OHMS = 3e-8  # the voltage across less is mostly rounding, and so is the current
_NEARLY_ALL = 0.95


@dataclass(frozen=True, eq=False)
class Head:
    """The first primary lines on the way out from the source: one for each feeder."""

    lines: list[int]  # branches
    tree: BusTree
    upstream: Ints  # (B,) the bus that feeds each branch; -1 unless it is an edge of the tree
    downstream: Ints  # (B,) the bus that it feeds
    share: Floats  # (B,) of the rated load, that it carries
    element_bus: Ints  # (E,)

    def feeds(self, branch: int, buses: Ints) -> Bools:
        """Whether each of these buses lies behind a branch."""
        if self.downstream[branch] < 0:
            return np.zeros(len(buses), bool)
        return np.isin(buses, self.tree.subtree(int(self.downstream[branch])))

    def carries_a_feeder(self, branch: int) -> bool:
        """Whether a branch is a head line, lies before one, or has nearly all of one's load."""
        if (
            self.share[branch] >= _NEARLY_ALL
            or self.feeds(branch, self.downstream[self.lines]).any()
        ):
            return True
        return any(
            self.share[branch] >= _NEARLY_ALL * self.share[line]
            and self.feeds(line, self.downstream[[branch]])[0]
            for line in self.lines
        )


def find_head(network: Network) -> Head:
    tree, branches, injections = bus_tree(network), network.branches, network.injections
    upstream, downstream = np.full((2, len(branches.names)), -1)
    for row, buses in enumerate(branch_buses(network)):
        for bus in buses:
            if tree.parent[bus] in buses:
                upstream[row], downstream[row] = tree.parent[bus], bus
    node = injections.leg_nodes[offsets(injections.legs)[:-1]].max(axis=1, initial=0)
    element_bus = network.node_bus[node]
    load = np.hypot(*injections.rated.T) * injections.of_class("Load") * network.energised[node]
    behind = tree.total(sum_by(element_bus, load, len(network.buses)))
    share = np.where(downstream < 0, 0, behind[downstream] / (load.sum() or 1))

    primary = network.primary & (network.base_kv <= _DISTRIBUTION_KV)
    primary_buses = network.node_bus[primary if primary.any() else network.primary]
    is_line = np.char.startswith(branches.names, "Line.")
    fit = is_line & (branches.closed == 1) & (share >= _LEAST_SHARE)
    fit &= np.isin(upstream, primary_buses)
    fit &= ~np.isin(downstream, downstream[~is_line])  # as an open-delta regulator's third phase
    rows = np.array(
        [row for row in np.flatnonzero(fit).tolist() if not _is_jumper(network, row)], np.int64
    )
    behind_one = np.zeros(len(network.buses), bool)
    behind_one[downstream[rows]] = True
    for bus in tree.order.tolist():
        behind_one[bus] |= tree.parent[bus] >= 0 and behind_one[tree.parent[bus]]
    lines = rows[~behind_one[upstream[rows]]].tolist()
    return Head(lines, tree, upstream, downstream, share, element_bus)


def _is_jumper(network: Network, line: int) -> bool:
    kv = network.base_kv[network.branches.nodes_of(line).max()]
    return bool(np.abs(network.branches.admittance(line)).max() > 1000 * kv**2 / _JUMPER_OHMS)


def head_sites(network: Network, on_branch: bool) -> list[str]:
    """Each live conductor of the head lines, or each live node of the buses that feed them."""
    head, branches = find_head(network), network.branches
    if not on_branch:
        at_head = np.isin(network.node_bus, head.upstream[head.lines])
        return network.nodes[at_head & network.primary].tolist()
    primary = np.append(network.primary, False)
    return [
        f"{branches.names[row]}.{conductor + 1}"
        for row in head.lines
        for conductor in np.flatnonzero(primary[branches.nodes_of(row)[: branches.size[row] // 2]])
    ]


def phase_shares(network: Network, head: Head) -> Floats:
    """(E, 3) the share of each element's power that each of the head's phases carries.

    With no load, a voltage behind any transformer is in line with the one phase that feeds it, or
    30° from both of the two that do.
    """
    injections, voltage = network.injections, impedance(network) @ network.source_current
    primary = np.flatnonzero(network.primary)
    at_head = primary[np.isin(network.node_bus[primary], head.upstream[head.lines])]
    first = (at_head if len(at_head) else primary)[0]
    phases = np.angle(voltage[first]) - 2 * np.pi / 3 * np.arange(3)
    across = voltage[injections.leg_nodes[:, 0]] - voltage[injections.leg_nodes[:, 1]]
    fed = np.cos(np.angle(across)[:, None] - phases) ** 2 > 0.5
    fed[np.abs(across) < LIVE_PU] = True  # cut off as filed, so its phase is not known
    shares = np.zeros((len(injections.names), 3))
    np.add.at(shares, injections.leg_element, fed / fed.sum(axis=1, keepdims=True))
    return shares / injections.legs[:, None]
