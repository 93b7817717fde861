"""The whole feeder's power flow, linearised: J dV = B dx, and for meters H = C J⁻¹ B.

The matrices are real: row 2n is node n's real part, and row 2n + 1 its imaginary part. State 2e is
element e's kW, and 2e + 1 its kvar, each with the sign of the element's own property.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.channels import Channels
from helics_mase.errors import MaseWarning
from helics_mase.estimation.admittance import Admittance
from helics_mase.estimation.block_lu import complex_blocks, conjugate_blocks
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.injections import Elements
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.routing import Router, locate
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import partition
from helics_mase.network.model import GROUND, LIVE_PU, Network

_COLUMNS = 32  # right-hand sides solved at once, to bound memory


class Linearisation:
    """At no load, or at the power flow of `operating_point`, which is (voltage, power)."""

    def __init__(
        self,
        network: Network,
        positions: Mapping[int, float] | None = None,
        operating_point: tuple[Complexes, Floats] | None = None,
    ) -> None:
        self._admittance, self._size = Admittance(network), len(network.nodes)
        self._admittance.move(positions or {})
        jacobian = _sparse(network, self._admittance)
        self._factor = splu(jacobian, "MMD_AT_PLUS_A")
        self.voltage = self._factor.solve(network.source_current.view(float)).view(complex)
        elements = Elements(network)
        elements.energise(np.append(self.voltage, 0))
        self.live = elements.live  # (E,) the elements that are energised
        if operating_point:
            self.voltage, power = operating_point
            slopes = elements.slopes(np.append(self.voltage, 0), power)
            at_ends = conjugate_blocks(elements.slope_sign * slopes[elements.slope_leg])
            jacobian -= _blocks(*elements.slope_nodes, at_ends, self._size, self._size)
            self._factor = splu(jacobian, "MMD_AT_PLUS_A")
        gains = conjugate_blocks(elements.gains(np.append(self.voltage, 0)))
        self._b = _blocks(
            elements.end_node, elements.end_element, gains, self._size, elements.count
        )

    @classmethod
    def at_power_flow(
        cls, network: Network, power: Floats, positions: Mapping[int, float] | None = None
    ) -> Linearisation:
        """With the elements at these (E, 2) kW and kvar, or at no load if that has no solution."""
        branches, moved = network.branches, positions or {}
        kinds = ("p_kw", "q_kvar") * len(power)
        kinds += tuple("closed" if branches.steps[branch] else "tap" for branch in moved)
        names = *np.repeat(network.injections.names, 2).tolist(), *branches.names[list(moved)]
        values = np.concatenate([power.ravel(), list(moved.values())])
        flow = Estimator(network).power_flow(Channels(kinds, names), values)
        if not flow.converged:
            message = "the readings and ratings give no power flow; sensitivities are at no load"
            warnings.warn(message, MaseWarning, stacklevel=2)
            return cls(network, moved)
        return cls(network, moved, (flow.voltage, power))

    def rows(self, meters: Measurements) -> sparse.csr_array:
        """C, (meters, 2N)."""
        meters.follow(self._admittance)
        coefficient = meters.measure(self.voltage)[1].view(float)
        at = np.repeat(meters.meter, 2), (2 * meters.node[:, None] + [0, 1]).ravel()
        return sparse.csr_array((coefficient, at), (meters.count, 2 * self._size))

    def energised(self, meters: Measurements) -> Bools:
        return meters.live(self.voltage)

    def sensitivity(self, meters: Measurements, states: Ints | None = None) -> Floats:
        """H, (meters, 2E), or its columns for `states`."""
        b = self._b if states is None else self._b[:, states]
        return self._through(b.T, self.rows(meters).T, "T").T

    def respond(self, rows: sparse.csr_array, changes: Floats) -> Floats:
        """H · changes, without forming H."""
        return self._through(rows, changes, "N", self._b)

    def respond_back(self, rows: sparse.csr_array, weights: Floats) -> Floats:
        """Hᵀ · weights."""
        return self._through(self._b.T, weights, "T", rows.T)

    def node_sensitivity(self, meters: Measurements, nodes: Ints) -> Floats:
        """H for a kW and a kvar injected from ground into each of `nodes`."""
        voltage = self.voltage[nodes]
        live = np.abs(voltage) > LIVE_PU
        gains = conjugate_blocks(live / np.where(live, voltage, 1).conj())
        b = _blocks(nodes, np.arange(len(nodes)), gains, self._size, len(nodes))
        return self._through(b.T, self.rows(meters).T, "T").T

    def _through(self, left: Any, right: Any, transpose: str, before: Any = None) -> Floats:
        """left · J⁻¹ · before · right. `right` is dense if there is a `before`, else sparse."""
        product = np.empty((left.shape[0], right.shape[1]))
        for first in range(0, right.shape[1], _COLUMNS):
            part = right[:, first : first + _COLUMNS]
            currents = part.toarray() if before is None else before @ part
            product[:, first : first + _COLUMNS] = left @ self._factor.solve(currents, transpose)
        return product


def _sparse(network: Network, admittance: Admittance) -> sparse.csc_array:
    """Y. Nodes that no source reaches get a row of the identity."""
    row, column, y, size = admittance.row, admittance.column, admittance.y, len(network.nodes)
    used = (row != GROUND) & (column != GROUND) & (y != 0)
    row, column, y = row[used], column[used], y[used]
    graph = sparse.coo_matrix((np.ones(len(y)), (row, column)), (size, size))
    island = connected_components(graph, directed=False)[1]
    dead = ~np.isin(island, island[network.source_current != 0])
    live = _blocks(row, column, complex_blocks(y * ~dead[row]), size, size)
    return (live + sparse.diags_array(np.repeat(dead, 2).astype(float))).tocsc()


def _blocks(row: Ints, column: Ints, flat: Floats, rows: int, columns: int) -> sparse.csc_array:
    """A matrix from flat 2 × 2 blocks; those at the same place add up."""
    at = (2 * row[:, None] + [0, 0, 1, 1]).ravel(), (2 * column[:, None] + [0, 1, 0, 1]).ravel()
    return sparse.csc_array((flat, at), (2 * rows, 2 * columns))


def sort_readings(
    network: Network,
    channels: Channels,
    value: ArrayLike,
    sigma: ArrayLike | None = None,
    settings: Settings | None = None,
) -> Readings:
    """The meters, prior and positions that these readings give, once they are checked."""
    checked = Router(partition(network), channels, settings or Settings()).check(value, sigma)
    inputs = Readings(network, hold=False)
    inputs.bind(channels)
    inputs.take(*checked)
    return inputs


def meters_at(network: Network, nodes: Sequence[str]) -> Measurements:
    """A name may also be a pair of conductors, such as `701.1.2`."""
    channels = Channels(("v_pu",) * len(nodes), tuple(nodes))
    return Measurements(network, channels.kinds, locate(network, channels))
