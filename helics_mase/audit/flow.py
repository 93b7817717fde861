"""Power flows for many times at once, on one sparse factorisation."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from helics_mase.arrays import Complexes, Ints
from helics_mase.network.model import GROUND, LIVE_PU, Network, offsets
from helics_mase.network.no_load import Impedance, islands

_TOLERANCE_PU, _MOST_SWEEPS = 2e-6, 60


def across(pairs: Ints, nodes: int) -> sparse.csr_array:
    """The matrix from node voltages to the voltage between each pair of nodes."""
    row, end = np.nonzero(pairs != GROUND)
    return sparse.csr_array((1.0 - 2 * end, (row, pairs[row, end])), (len(pairs), nodes))


class Flow:
    """The feeder with its taps, banks and switches at `positions`, and otherwise as filed."""

    def __init__(self, network: Network, positions: Mapping[int, float]) -> None:
        branches, count = network.branches, len(network.nodes)
        row, column, y = branches.entries()
        start = offsets(branches.size**2)
        for branch, position in positions.items():
            y[start[branch] : start[branch + 1]] = branches.admittance(branch, position).ravel()
        wired = (row != GROUND) & (column != GROUND) & (y != 0)
        self.y = sparse.csr_array((y[wired], (row[wired], column[wired])), (count, count))
        island = islands(count, row[wired], column[wired])
        self.energised = np.isin(island, island[network.source_current != 0])
        self.impedance = Impedance(self.y, self.energised)
        self.no_load = self.impedance @ network.source_current
        self._legs = across(network.injections.leg_nodes, count)
        self._live_legs = np.abs(self._legs @ self.no_load)[:, None] > LIVE_PU

    def current(self, power: Complexes, voltage: Complexes) -> Complexes:
        """What the legs inject at the nodes when they deliver `power`. Columns are times."""
        volts = np.where(self._live_legs, self._legs @ voltage, np.inf)
        return self._legs.T @ (power / volts).conj()

    def solve(self, power: Complexes) -> Complexes:
        """The voltages for each column of `power`; NaN where the power flow has no solution."""
        voltage = np.repeat(self.no_load[:, None], power.shape[1], axis=1)
        moving = np.arange(power.shape[1])
        with np.errstate(all="ignore"):
            for _ in range(_MOST_SWEEPS):
                before = voltage[:, moving]
                after = self.no_load[:, None] + self.impedance @ self.current(
                    power[:, moving], before
                )
                voltage[:, moving] = after
                # Across the loads, because an ungrounded section's voltage to ground is loose.
                change = np.abs(self._legs @ (after - before)).max(axis=0, initial=0)
                moving = moving[~(change < _TOLERANCE_PU)]
                if not len(moving):
                    break
        voltage[:, moving] = np.nan
        return voltage
