"""The whole feeder's power flow, linearised: J dV = B dx, and for meters H = C J⁻¹ B.

J is the estimator's own Jacobian, for the feeder as one area.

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

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.channels import Channels
from helics_mase.errors import MaseWarning
from helics_mase.estimation.admittance import Admittance
from helics_mase.estimation.block_lu import Pattern, conjugate_blocks
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.injections import Elements
from helics_mase.estimation.jacobian import System, couplings
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.routing import Router, locate
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import partition
from helics_mase.network.model import LIVE_PU, Network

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
        elements = Elements(network)
        order = np.argsort(partition(network).areas[0].owned)
        pattern = Pattern(order, self._size, *couplings(self._admittance, elements))
        self._jacobian = System("jacobian", self._admittance, elements, pattern)
        self._jacobian.stamp()
        self._jacobian.factor()
        self.voltage = self._solve(network.source_current.view(float)).view(complex)
        elements.energise(np.append(self.voltage, 0))
        self.live = elements.live  # (E,) the elements that are energised
        if operating_point:
            self.voltage, power = operating_point
            self._jacobian.stamp(elements.slopes(np.append(self.voltage, 0), power))
            self._jacobian.factor()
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
        return self._through(b.T, self.rows(meters).T, True).T

    def respond(self, rows: sparse.csr_array, changes: Floats) -> Floats:
        """H · changes, without forming H."""
        return self._through(rows, changes, False, self._b)

    def respond_back(self, rows: sparse.csr_array, weights: Floats) -> Floats:
        """Hᵀ · weights."""
        return self._through(self._b.T, weights, True, rows.T)

    def node_sensitivity(self, meters: Measurements, nodes: Ints) -> Floats:
        """H for a kW and a kvar injected from ground into each of `nodes`."""
        voltage = self.voltage[nodes]
        live = np.abs(voltage) > LIVE_PU
        gains = conjugate_blocks(live / np.where(live, voltage, 1).conj())
        b = _blocks(nodes, np.arange(len(nodes)), gains, self._size, len(nodes))
        return self._through(b.T, self.rows(meters).T, True).T

    def _through(self, left: Any, right: Any, transposed: bool, before: Any = None) -> Floats:
        """left · J⁻¹ · before · right. `right` is dense if there is a `before`, else sparse."""
        product = np.empty((left.shape[0], right.shape[1]))
        for first in range(0, right.shape[1], _COLUMNS):
            part = right[:, first : first + _COLUMNS]
            currents = part.toarray() if before is None else before @ part
            solved = np.array([self._solve(column, transposed) for column in currents.T])
            product[:, first : first + _COLUMNS] = left @ solved.T
        return product

    def _solve(self, currents: Floats, transposed: bool = False) -> Floats:
        """The feeder is one area here, so there is no boundary to wait for."""
        x, matrix = currents.copy(), self._jacobian.matrix
        matrix.substitute(x, matrix.eliminate(x, transposed), transposed)
        return x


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
