"""What hangs on which phase in the feeder file, and what else it could hang on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from helics_mase.arrays import Ints
from helics_mase.audit.flow import Flow
from helics_mase.audit.history import History
from helics_mase.network.model import GROUND, LIVE_PU, Network, offsets
from helics_mase.network.tree import bus_tree

Pair = tuple[int, int]  # two nodes; the second is ground or a neutral for a wye connection
Taps = tuple[float, ...]  # a transformer's ratios, winding by winding
_SECONDARY_KV = 1.0
_CLOCK = 12  # phase angles are told apart in steps of 30°, as in a vector group


@dataclass(frozen=True, eq=False)
class Connection:
    """Something whose meters would all follow another phase if it were moved there."""

    kind: Literal["transformer", "customer", "lateral", "meter"]
    name: str
    options: tuple[Pair, ...]  # as filed, then on the other phases; may be only the first
    meters: Ints  # those behind it, as filed
    branch: int = -1  # the transformer or line that a move reconnects, if any
    terminal: int = 0  # its end towards the source
    elements: tuple[int, ...] = ()  # without a branch, the load and generators that move
    members: tuple[Connection, ...] = ()  # of a lateral
    taps: Taps = ()  # as filed; empty unless it is a transformer alone on its secondary
    dead: bool = False  # whether it is filed on a phase that does not reach its bus


class Wiring:
    """`connections` has every service transformer, and all else that has a voltage meter."""

    def __init__(self, network: Network, history: History, taps: Mapping[str, Taps]) -> None:
        self.network, self.meter_nodes = network, history.meter_nodes
        self._tree = bus_tree(network)
        flow = Flow(network, {})
        self.no_load = np.append(flow.no_load, 0)
        self._live = np.abs(self.no_load) > LIVE_PU
        self._neutral = np.append(flow.energised, True) & ~self._live
        self._source_side = self._service_transformers(taps)
        self._hour, self._phases = self._nearest_phases()
        service = self.services(network)
        transformers = self._transformers(service, taps)
        self.connections = self._with_laterals(transformers + self._customers(history, service))

    def services(self, network: Network) -> Ints:
        """For each node, the first of the service transformers that feed it, or -1."""
        branches, count = network.branches, len(network.nodes)
        links = []
        conducts = np.isnan(branches.tap) & (branches.terminals == 2)
        conducts &= (branches.closed != 0) | (branches.steps == 0)
        for size in np.unique(branches.size[conducts]):
            first = branches.node_start[:-1][conducts & (branches.size == size)]
            near = (first[:, None] + np.arange(size // 2)).ravel()
            links.append(branches.node[np.column_stack([near, near + size // 2])])
        fed = {branch: self._secondary(branch) for branch in self._source_side}
        links += [np.column_stack([nodes, np.roll(nodes, 1)]) for nodes in fed.values()]
        pairs = np.concatenate([np.zeros((0, 2), np.int64), *links])
        pairs = pairs[~self._neutral[pairs].any(axis=1)]
        graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (count, count))
        part = connected_components(graph, directed=False)[1]
        feeds = np.full(count, -1)
        for branch, nodes in reversed(fed.items()):
            feeds[part[nodes]] = branch
        return feeds[part]

    def meter_services(self, service: Ints, meter_nodes: Ints) -> Ints:
        """Each meter's service; -1 on the primary, and -2 between two transformers of a bank."""
        one, other = meter_nodes.T
        return np.where(self._neutral[other] | (service[one] == service[other]), service[one], -2)

    def is_service(self, branch: int) -> bool:
        return branch in self._source_side

    def mended(
        self, choices: Mapping[Connection, int], taps: Mapping[Connection, Taps]
    ) -> tuple[Network, Ints]:
        """The feeder with these options and taps, and the nodes that its meters then read."""
        branches, injections = self.network.branches, self.network.injections
        node, y = branches.node.copy(), branches.y.copy()
        leg_nodes, meter_nodes = injections.leg_nodes.copy(), self.meter_nodes.copy()
        first_leg = offsets(injections.legs)
        for connection, choice in choices.items():
            pair, branch = connection.options[choice], connection.branch
            if choice and branch >= 0:
                ends = node[branches.node_start[branch] : branches.node_start[branch + 1]]
                end = ends.reshape(branches.terminals[branch], -1)[connection.terminal]
                end[:] = pair[: len(end)]
            elif choice:
                leg_nodes[first_leg[list(connection.elements)]] = pair
                meter_nodes[connection.meters] = pair
        for connection, ratios in taps.items():
            branch, size = connection.branch, branches.size[connection.branch]
            scale = np.repeat(np.divide(connection.taps, ratios), size // len(ratios))
            stored = y[branches.y_start[branch] : branches.y_start[branch + 1]]
            stored.reshape(-1, size, size)[:] *= np.outer(scale, scale)
        return replace(
            self.network,
            branches=replace(branches, node=node, y=y),
            injections=replace(injections, leg_nodes=leg_nodes),
        ), meter_nodes

    def _ends(self, branch: int) -> Ints:
        """The branch's nodes, a row for each terminal."""
        branches = self.network.branches
        return branches.nodes_of(branch).reshape(branches.terminals[branch], -1)

    def _secondary(self, branch: int) -> Ints:
        nodes = np.delete(self._ends(branch), self._source_side[branch], axis=0).ravel()
        return nodes[~self._neutral[nodes]]

    def _service_transformers(self, taps: Mapping[str, Taps]) -> dict[int, int]:
        """The terminal towards the source of each transformer that serves customers."""
        network, found = self.network, {}
        loads = self._behind(network.injections.leg_nodes.max(axis=1))
        kv = np.append(network.base_kv, 0)
        for branch, name in enumerate(network.branches.names.tolist()):
            if name in taps and not network.branches.regulated[branch]:
                nodes = self._ends(branch).max(axis=1)
                low = nodes[kv[nodes].argmin()]
                # One that feeds most of the loads is the substation of a low-voltage feeder.
                if 0 < kv[low] < _SECONDARY_KV and loads[network.node_bus[low]] <= loads.max() / 2:
                    found[branch] = int(kv[nodes].argmax())
        return found

    def _behind(self, nodes: Ints) -> np.ndarray:
        """How many of `nodes` are at or beyond each bus."""
        buses = self.network.node_bus[nodes]
        return self._tree.total(np.bincount(buses, minlength=len(self.network.buses)).astype(float))

    def _nearest_phases(self) -> tuple[list[int], list[dict[int, int]]]:
        """Each node's clock hour; for each bus, the nearest node upstream at each hour."""
        network = self.network
        turn = np.angle(self.no_load / self.no_load[self._live][0]) / (2 * np.pi)
        hour = (np.round(_CLOCK * turn).astype(int) % _CLOCK).tolist()
        phases: list[dict[int, int]] = [{} for _ in network.buses]
        for node in np.argsort(network.nodes)[::-1].tolist():
            if self._live[node]:
                phases[network.node_bus[node]][hour[node]] = node
        kv = np.zeros(len(phases))
        kv[network.node_bus] = network.base_kv
        for bus in self._tree.order.tolist():
            parent = self._tree.parent[bus]
            if parent >= 0 and phases[bus] and abs(kv[bus] - kv[parent]) < 0.1 * kv[bus]:
                phases[bus] = phases[parent] | phases[bus]
        return hour, phases

    def _options(self, one: int, other: int) -> tuple[Pair, ...]:
        bus = self.network.node_bus
        phases = self._phases[bus[one]]
        found: list[Pair] = []
        if self._neutral[one]:
            return ((one, other),)
        if not self._live[one] and self._neutral[other]:
            found = [(node, other) for node in phases.values() if bus[node] == bus[one]]
        for turn in (_CLOCK // 3, 2 * _CLOCK // 3) if self._live[one] else ():
            new, back = (phases.get((self._hour[n] + turn) % _CLOCK) for n in (one, other))
            if new is not None and self._neutral[other]:
                found.append((new, other if bus[new] == bus[one] else GROUND))
            elif new is not None and back is not None and self._live[other]:
                # Both ends must be at one bus, which is the one further upstream.
                top = max(bus[new], bus[back], key=self._tree.size.__getitem__)
                pair = [self._phases[top].get(self._hour[n], GROUND) for n in (new, back)]
                if GROUND not in pair and bus[pair[0]] == bus[pair[1]]:
                    found.append((pair[0], pair[1]))
        return ((one, other), *found)

    def _transformers(self, service: Ints, taps: Mapping[str, Taps]) -> list[Connection]:
        meters = group_rows(self.meter_services(service, self.meter_nodes))
        sharing: dict[int, list[int]] = defaultdict(list)
        for branch in self._source_side:
            sharing[int(service[self._secondary(branch)].max(initial=-1))].append(branch)
        found = []
        for bank in sharing.values():
            for branch in bank:
                name, terminal = str(self.network.branches.names[branch]), self._source_side[branch]
                end, alone = self._ends(branch)[terminal].tolist(), len(bank) == 1
                options = self._options(*end) if alone and len(end) == 2 else ((end[0], GROUND),)
                found.append(
                    Connection(
                        "transformer",
                        name,
                        options,
                        meters[branch],
                        branch,
                        terminal,
                        taps=taps[name] if alone else (),
                        dead=len(options) > 1 and not self._live[end[0]],
                    )
                )
        return found

    def _customers(self, history: History, service: Ints) -> list[Connection]:
        """Each meter that has a phase of its own to be wrong about, or is on the primary."""
        injections, found = self.network.injections, []
        at: dict[frozenset[int], list[int]] = defaultdict(list)

        def place(nodes: list[int]) -> frozenset[int]:
            return frozenset(node for node in nodes if not self._neutral[node])

        for nodes, element in zip(
            injections.leg_nodes.tolist(), injections.leg_element.tolist(), strict=True
        ):
            at[place(nodes)].append(element)
        for meter, nodes in enumerate(self.meter_nodes.tolist()):
            options, here = self._options(*nodes), at[place(nodes)]
            if len(options) == 1 and service[nodes[0]] >= 0:
                continue
            connection = Connection(
                "meter",
                str(history.meters[meter]),
                options,
                np.array([meter]),
                dead=len(options) > 1 and not self._live[nodes[0]],
            )
            loads = [element for element in here if injections.sign[element] < 0]
            if len(loads) == 1 and (injections.legs[here] == 1).all():
                name = str(injections.names[loads[0]])
                connection = replace(connection, kind="customer", name=name, elements=tuple(here))
            found.append(connection)
        return found

    def _with_laterals(self, connections: list[Connection]) -> list[Connection]:
        """Add each single-phase line that leaves a bus with several phases."""
        network, tree, bus = self.network, self._tree, self.network.node_bus
        branches, rank = network.branches, np.argsort(self._tree.order)
        connections = sorted(connections, key=lambda item: rank[bus[item.options[0][0]]])
        ranks = [rank[bus[item.options[0][0]]] for item in connections]
        phases = np.bincount(bus, self._live[:-1])
        legs = self._behind(network.injections.leg_nodes.max(axis=1))
        laterals = []
        single = np.char.startswith(branches.names, "Line.") & (branches.size == 2)
        for branch in np.flatnonzero(single & (branches.closed == 1)).tolist():
            ends = branches.nodes_of(branch).tolist()
            terminal = int(tree.parent[bus[ends[0]]] == bus[ends[1]])
            near, far = ends[terminal], bus[ends[1 - terminal]]
            if not self._live[ends].all() or tree.parent[far] != bus[near] or tree.in_loop[far]:
                continue
            options = tuple(p for p in self._options(near, GROUND) if bus[p[0]] == bus[near])
            first, last = np.searchsorted(ranks, [rank[far], rank[far] + tree.size[far]])
            members = tuple(item for item in connections[first:last] if len(item.meters))
            if phases[far] > 1 or len(options) == 1 or not members:
                continue
            if len(members) > 1:
                name = str(branches.names[branch])
                meters = np.unique(np.concatenate([member.meters for member in members]))
                laterals.append(
                    Connection("lateral", name, options, meters, branch, terminal, members=members)
                )
            elif last - first == 1 and legs[far] == len(members[0].elements) > 0:
                # A customer's own service drop moves with it.
                connections[first] = replace(
                    members[0], options=options, branch=branch, terminal=terminal, elements=()
                )
        return laterals + connections


def group_rows(labels: Ints) -> dict[int, Ints]:
    """The rows that have each label; none for a label that does not occur."""
    order = np.argsort(labels, kind="stable")
    found, first = np.unique(labels[order], return_index=True)
    groups = zip(found.tolist(), np.split(order, first[1:]), strict=False)
    return defaultdict(lambda: order[:0], groups)
