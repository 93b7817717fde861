"""The unknowns that are no element's power: taps, banks, sources, and those common to all areas.

With g = Y V - I_source - I(V, x) the power flow's equations, each unknown u is a column
G = ∂g/∂u, and a column ∂h/∂u for meters whose value depends on it directly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints, sum_by
from helics_mase.estimation.admittance import Admittance
from helics_mase.estimation.measurements import Measurements
from helics_mase.network.model import GROUND, Network

# The common unknowns. `levels.py` says how the levels move the elements.
PSEUDO, KVAR, IMPEDANCE, ANGLE, LOAD, PHASE_COS, PHASE_SIN, PV = range(COMMON := 8)
LEARNT = 4  # more with a memory: the level and three factors of the loads that have been read
HELD = 1e-12  # a variance too small to move an estimate, yet enough to give a tap a residual


def count_common(learn: bool) -> int:
    return COMMON + LEARNT * learn


class Columns(NamedTuple):
    """The derivatives at one iterate."""

    by_node: Complexes  # G, for each entry of the area's own unknowns
    by_position: Floats  # (meters,) by the tap or bank whose current the meter reads
    by_impedance: Floats  # (meters,)


class Unknowns:
    """In order: the taps and banks, each source, their phases and angles, then the common ones.

    The exact model has only taps, held where they are reported, so that they can be tested.
    """

    def __init__(
        self, network: Network, meters: Measurements, branches: list[int], common: int = 0
    ) -> None:
        self.branches, self._meters = branches, meters
        ends = [network.branches.nodes_of(branch) for branch in branches]
        self._ends = [(nodes, nodes != GROUND) for nodes in ends]
        sources, phases, angles = _sources(network) if common else ([], [], [])
        self.sources = np.arange(len(sources)) + len(branches)
        self.phases = np.arange(len(phases)) + len(branches) + len(sources)
        self.angles = np.arange(len(angles)) + len(branches) + len(sources) + len(phases)
        self.names = [str(network.branches.names[branch]) for branch in branches]
        self.names += [source.name for source in sources + phases + angles]
        self.own = len(self.names)
        self.count = self.own + common

        touched = [nodes[wired] for nodes, wired in self._ends]
        touched += [source.nodes for source in sources + phases + angles]
        self.node = np.concatenate([np.zeros(0, np.int64), *touched])  # of each entry
        self.unknown = np.repeat(np.arange(self.own), [len(nodes) for nodes in touched])
        self._source_entries = np.flatnonzero(self.unknown >= len(branches))
        currents = [source.current for source in sources + phases + angles]
        self._source_current = np.concatenate([np.zeros(0, complex), *currents])
        self._source_nodes, row = np.unique(self.node[self._source_entries], return_inverse=True)
        self._nominal = network.source_current[self._source_nodes]
        self._by_source = np.zeros((len(self._source_nodes), self.count), complex)
        self._by_source[row, self.unknown[self._source_entries]] = self._source_current
        place = {branch: number for number, branch in enumerate(branches)}
        of_meter = np.array([place.get(branch, -1) for branch in meters.branch.tolist()], np.int64)
        self.meter = np.flatnonzero(of_meter >= 0)  # those on a tap's or a bank's own branch
        self.of_meter = of_meter[self.meter]

        self.filed = np.zeros(self.count)
        self.filed[self.sources] = [source.pu for source in sources]
        self.value, self.mean = self.filed.copy(), self.filed.copy()
        self.variance = np.full(self.count, HELD)

    @property
    def free(self) -> np.ndarray:
        return self.variance > HELD

    @property
    def common(self) -> Floats:
        return self.value[self.own :]

    def set_sources(self, current: Complexes) -> None:
        """Put the sources' present currents in the nodes' `current`."""
        change = self._by_source @ (self.value - self.filed)
        current[self._source_nodes] = self._nominal + change

    def columns(self, admittance: Admittance, voltage: Complexes, held_too: bool) -> Columns:
        by_node = np.zeros(len(self.node), complex)
        by_node[self._source_entries] = -self._source_current
        by_position, by_impedance = np.zeros((2, self._meters.count))
        if self.branches and (held_too or self.free[: len(self.branches)].any()):
            slopes = [admittance.slope(branch) for branch in self.branches]
            currents = [(y @ voltage[n])[w] for y, (n, w) in zip(slopes, self._ends, strict=True)]
            by_node[: len(self.node) - len(self._source_entries)] = np.concatenate(currents)
            if len(self.meter):
                change = np.zeros(len(admittance.y), complex)
                for branch, y in zip(self.branches, slopes, strict=True):
                    change[admittance.start[branch] : admittance.start[branch + 1]] = y.ravel()
                by_position = self._meters.by_admittance(voltage, change)
            if not held_too:
                by_node *= self.free[self.unknown]
                by_position[self.meter] *= self.free[self.of_meter]
        if self.count > self.own and self._meters.has_flows:
            by_impedance = self._meters.by_admittance(voltage, admittance.series)
            by_impedance *= -admittance.line_scale
        return Columns(by_node, by_position, by_impedance)

    def pull(self, columns: Columns, multiplier: Complexes, nu: Floats) -> Floats:
        """The meters' part of the cost's gradient by each of the area's own unknowns."""
        by_node = (columns.by_node.conj() * multiplier[self.node]).real
        pull = -sum_by(self.unknown, by_node, self.own)
        if len(self.meter):
            pull += sum_by(self.of_meter, (columns.by_position * nu)[self.meter], self.own)
        return pull


class _Source(NamedTuple):
    name: str
    nodes: Ints
    current: Complexes  # for each pu
    pu: float


def _sources(network: Network) -> tuple[list[_Source], list[_Source], list[_Source]]:
    """Each source as a whole, each phase of a grounded one, and each further source's angle."""
    branches, taken = network.branches, set[int]()
    sources, phases, angles = [], [], []
    for branch in np.flatnonzero(np.char.startswith(branches.names, "Vsource.")).tolist():
        ends, name = branches.nodes_of(branch), str(branches.names[branch])
        wired = np.flatnonzero(ends != GROUND)
        nodes, y = ends[wired], branches.admittance(branch)[np.ix_(wired, wired)]
        current = network.source_current[nodes]
        if taken.intersection(nodes.tolist()) or not current.any() or not y.any():
            continue  # sources in parallel move as one
        taken.update(nodes.tolist())
        emf = np.linalg.lstsq(y, current, rcond=None)[0]
        conductors = branches.size[branch] // branches.terminals[branch]
        pu = float(np.abs(emf).sum() / conductors)
        sources.append(_Source(name, nodes, current / pu, pu))
        turns = name.lower() != "vsource.source"  # the circuit's own is the reference
        if turns:
            angles.append(_Source(f"{name} angle", nodes, 1j * current, 0))
        if 1 < len(nodes) == conductors:
            turned = y * emf / np.abs(emf)
            phases += [_Source(f"{name}.{k + 1}", nodes, turned[:, k], 0) for k in range(len(emf))]
            for k in range(len(emf) * turns):
                phases.append(_Source(f"{name}.{k + 1} angle", nodes, 1j * turned[:, k], 0))
    return sources, phases, angles
