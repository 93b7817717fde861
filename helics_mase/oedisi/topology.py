"""A `Topology` message as checked arrays, in the units of `network/model.py`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from oedisi.types.data_types import AdmittanceMatrix, Injection, MeasurementArray, Topology
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from helics_mase.arrays import Bools, Complexes, Floats, Ints, Names
from helics_mase.errors import InputError, some, unknown, warn
from helics_mase.network.model import index_of


@dataclass(frozen=True, eq=False)
class Equipment:
    """One row for each piece of equipment at each of its nodes."""

    names: Names  # (R,) in lower case, such as "load.s1a"
    node: Ints  # (R,)
    rated: Floats  # (R, 2) kW and kvar consumed, the sign of the readings


@dataclass(frozen=True, eq=False)
class TopologyGrid:
    ids: Names  # (N,) as the feeder spells them
    index: dict[str, int]  # by id in lower case
    base_v: Floats  # (N,)
    buses: Names  # (U,) in lower case
    node_bus: Ints  # (N,)
    y: sparse.csr_array  # (N, N)
    slack: Ints  # (S,) nodes
    slack_voltage: Complexes  # (S,) at 1 pu, the first at angle 0
    equipment: Equipment
    transformers: set[frozenset[str]]  # the bus pairs that the incidences mark as such

    @cached_property
    def depth(self) -> Floats:
        """How many branches lie between each node and the slack."""
        graph = abs(self.y)
        # Before 1.15, SciPy's shortest paths refuse the 64-bit indices of its own sparse arrays.
        graph.indices, graph.indptr = graph.indices.astype(np.intc), graph.indptr.astype(np.intc)
        return dijkstra(graph, indices=self.slack, unweighted=True, min_only=True)

    @cached_property
    def live(self) -> Bools:
        return np.isfinite(self.depth)


def rows_of(index: dict[str, int], ids: Sequence[str], where: str) -> Ints:
    try:
        return np.array([index[name.lower()] for name in ids], np.int64)
    except KeyError as error:
        raise InputError(unknown("node", error.args[0], index), where) from None


def same_length(where: str, **lists: Sequence[object]) -> None:
    if len({len(items) for items in lists.values()}) > 1:
        counts = " but ".join(f"{len(items)} {name}" for name, items in lists.items())
        raise InputError(f"there are {counts}", where)


def read_topology(topology: Topology) -> TopologyGrid:
    bases, where = topology.base_voltage_magnitudes, "topology.base_voltage_magnitudes"
    if bases is None or not bases.ids:
        raise InputError("every node needs a base voltage", where)
    same_length(where, ids=bases.ids, values=bases.values)
    ids, base_v = np.array(bases.ids), np.array(bases.values)
    index = index_of(ids)
    for row, name in enumerate(bases.ids):
        if index[name.lower()] != row:
            raise InputError(f"node {name!r} is listed twice", where)
        if not 0 < base_v[row] < np.inf:
            raise InputError(f"the base of node {name!r} is {base_v[row]:g} V", where)
    if not topology.slack_bus:
        raise InputError("no node is named", "topology.slack_bus")
    slack = rows_of(index, list(dict.fromkeys(topology.slack_bus)), "topology.slack_bus")
    angle = _angles(topology, index)[slack]
    buses, node_bus = np.unique([_bus(name) for name in index], return_inverse=True)
    scale = sparse.diags_array(base_v / 1000**0.5)
    return TopologyGrid(
        ids=ids,
        index=index,
        base_v=base_v,
        buses=buses,
        node_bus=node_bus,
        y=sparse.csr_array(scale @ _siemens(topology, index) @ scale),
        slack=slack,
        slack_voltage=np.exp(1j * (angle - angle[0])),
        equipment=_equipment(topology.injections, index),
        transformers=_transformers(topology),
    )


def _bus(node: str) -> str:
    return node.lower().partition(".")[0]


def _siemens(topology: Topology, index: dict[str, int]) -> sparse.csr_array:
    given, where = topology.admittance, "topology.admittance"
    if isinstance(given, AdmittanceMatrix):
        order, matrix = rows_of(index, given.ids, where), given.admittance_matrix
        if {len(matrix), *map(len, matrix)} != {len(order)}:
            raise InputError(f"{len(order)} ids need a square matrix of that size", where)
        dense = np.array(matrix).view(complex)[..., 0]
        row, column = np.nonzero(dense)
        row, column, value = order[row], order[column], dense[row, column]
    else:
        ends = given.from_equipment, given.to_equipment
        same_length(where, rows=ends[0], columns=ends[1], values=given.admittance_list)
        row, column = (rows_of(index, names, where) for names in ends)
        value = np.array(given.admittance_list, float).ravel().view(complex)
    if not np.isfinite(value).all() or not value.any():
        raise InputError("the entries must be finite, and not all zero", where)
    y = sparse.csr_array((value, (row, column)), shape=(len(index), len(index)))
    y.eliminate_zeros()
    return y


def _angles(topology: Topology, index: dict[str, int]) -> Floats:
    """Nodes without a base angle take that of their phase number."""
    lag = {"2": -2 * np.pi / 3, "3": 2 * np.pi / 3}
    angle = np.array([lag.get(name.rpartition(".")[2], 0.0) for name in index])
    given, where = topology.base_voltage_angles, "topology.base_voltage_angles"
    if given is not None:
        same_length(where, ids=given.ids, values=given.values)
        rows, values = rows_of(index, given.ids, where), _numbers(given, where, "angle")
        angle[rows] = np.where(np.isnan(values), angle[rows], values)
    return angle


def _equipment(injections: Injection, index: dict[str, int]) -> Equipment:
    rated: dict[tuple[str, int], list[float]] = {}
    for column, field in enumerate(("power_real", "power_imaginary")):
        given, where = getattr(injections, field), f"topology.injections.{field}"
        names = given.equipment_ids or [""] * len(given.ids)
        same_length(where, ids=given.ids, values=given.values, equipment_ids=names)
        values = np.nan_to_num(_numbers(given, where, "rating")).tolist()
        nodes = rows_of(index, given.ids, where).tolist()
        for name, node, value in zip(names, nodes, values, strict=True):
            rated.setdefault((name.lower(), node), [0.0, 0.0])[column] -= value
    return Equipment(
        names=np.array([name for name, _ in rated], str),
        node=np.array([node for _, node in rated], np.int64),
        rated=np.array(list(rated.values())).reshape(-1, 2),
    )


def _numbers(given: MeasurementArray, where: str, what: str) -> Floats:
    """Values that the estimator can do without, so NaN gets only a warning."""
    values = np.array(given.values, float)
    if np.isinf(values).any():
        raise InputError(f"the {what}s must be finite", where)
    if missing := [repr(given.ids[row]) for row in np.flatnonzero(np.isnan(values))]:
        warn(f"there is no {what} at {some(missing)}", where)
    return values


def _transformers(topology: Topology) -> set[frozenset[str]]:
    """OEDISI's own feeder leaves the types out, so a name with "reg" in it counts too."""
    given = topology.incidences
    if given is None:
        return set()
    types = given.equipment_type or [""] * len(given.ids)
    rows = zip(given.from_equipment, given.to_equipment, given.ids, types, strict=False)
    return {
        frozenset((_bus(one), _bus(other)))
        for one, other, name, kind in rows
        if kind.lower() == "transformer" or (not kind and "reg" in name.lower())
    }
