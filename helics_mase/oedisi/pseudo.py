"""Pseudo-measurements for the equipment that has no reading.

`Topology` gives ratings, and a night's load is far below them. So loads, and generators, are each
taken to run at the share of their rating that the nodes with readings show.
"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.estimation.injections import PSEUDO_SHARE
from helics_mase.oedisi.readings import StepReadings
from helics_mase.oedisi.topology import TopologyGrid

_LEAST_SHARE = 0.2  # of a rating: the least that a sigma is based on


class PseudoMeasurements:
    def __init__(self, grid: TopologyGrid, no_load: Complexes) -> None:
        self._node, self._count = grid.equipment.node, len(grid.ids)
        self._rated = rated = _at_terminals(grid, no_load)
        self._capacitor = (rated[:, 0] == 0) & (rated[:, 1] < 0)
        makes = (rated[:, 0] < 0) | np.char.startswith(grid.equipment.names, "pvsystem.")
        self._classes = np.column_stack([~makes & ~self._capacitor, makes])
        self._away = ~np.isin(self._node, grid.slack)  # a slack's reading is the whole feeder's
        size = np.hypot(*rated.T)
        self.typical_kva = float(np.median(size[size > 0])) if size.any() else 0.0
        # PV that was idle when `Topology` was made is listed with no power at all.
        self._size = np.where(size > 0, size, self.typical_kva)
        self.node_kva = self._sum(self._size)

    def _sum(self, values: Floats) -> Floats:
        return np.bincount(self._node, values, self._count).astype(float)

    def unread(self, readings: StepReadings, v_pu: Floats) -> tuple[Floats, Floats]:
        """The mean and variance, (N, 2), of each node's power that its readings do not include."""
        share = self._classes @ self._shares(readings)
        share[self._capacitor] = v_pu[self._node[self._capacitor]] ** 2
        mean = self._rated * share[:, None]
        sigma = PSEUDO_SHARE * self._size * np.maximum(share, _LEAST_SHARE)
        kvar_share = np.maximum(np.abs(self._rated[:, 1]) / np.maximum(self._size, 1e-9), 0.3)
        variance = np.column_stack([sigma * ~self._capacitor, sigma * kvar_share]) ** 2
        return (
            np.column_stack([self._sum(part) for part in (mean * readings.unread).T]),
            np.column_stack([self._sum(part) for part in (variance * readings.unread).T]),
        )

    def _shares(self, readings: StepReadings) -> Floats:
        """Least squares on the kW readings, drawn to 1 as if by one more reading of each class."""
        read = ~readings.unread[:, 0] & self._away
        rated = np.column_stack([self._sum(self._rated[:, 0] * read * c) for c in self._classes.T])
        nodes = np.flatnonzero(rated.any(axis=1))
        size = self.node_kva[nodes]
        design = np.vstack([rated[nodes] / size[:, None], 0.3 * np.eye(2)])
        # Clipped, so that one wild reading cannot move every forecast.
        seen = np.append(np.clip(readings.power[nodes, 0] / size, -3, 3), [0.3, 0.3])
        return np.maximum(np.linalg.lstsq(design, seen, rcond=None)[0], 0)


def _at_terminals(grid: TopologyGrid, no_load: Complexes) -> Floats:
    """The ratings, with each phase-to-phase load shared between its nodes as its current is.

    OEDISI's feeder lists the whole rating of such a load at both of them.
    """
    equipment = grid.equipment
    _, owner, rows = np.unique(equipment.names, return_inverse=True, return_counts=True)
    paired = np.flatnonzero((rows[owner] == 2) & (equipment.names != ""))
    pairs = paired[np.argsort(owner[paired], kind="stable")].reshape(-1, 2)
    ends = no_load[equipment.node[pairs]]
    lag = np.abs(np.angle(ends[:, 0] * ends[:, 1].conj()))
    delta = np.abs(lag - 2 * np.pi / 3) < 0.3
    pairs, ends = pairs[delta], ends[delta]
    rated = equipment.rated.copy()
    rated.view(complex)[pairs, 0] *= ends / (ends - ends[:, ::-1])
    return rated
