"""The optimality system of the linearised problem, which is as sparse as the network.

With J the power-flow Jacobian, Q = B σ² Bᵀ over the states off their bounds, and meters of
variance Σ, the unknowns V, λ and ν satisfy

    Jᵀλ - Cᵀν = 0,    J V + Q λ = currents,    Σ ν - C V = residuals.

Each meter is a node of its own, eliminated just after the nodes it reads. No gain matrix CᵀWC is
formed, so neither a precise meter nor a flow through a tiny impedance costs any digits.
A tap is such a node too, so that it can be tested like a reading.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.estimation.block_lu import Entries, Pattern
from helics_mase.estimation.injections import Elements
from helics_mase.estimation.jacobian import System, couplings
from helics_mase.estimation.measurements import Measurements
from helics_mase.network.areas import Area
from helics_mase.network.model import GROUND

_TAP_VARIANCE = 1e-12  # too small to move an estimate, yet enough to give a tap a residual


class Optimality:
    """Vectors are complex, (nodes + ground + meters + taps, 2): V and λ, or one real unknown."""

    def __init__(
        self, area: Area, elements: Elements, meters: Measurements, taps: list[int]
    ) -> None:
        self._elements, self._meters, self._branches = elements, meters, area.network.branches
        self.taps, size = taps, len(area.network.nodes)
        self._first, count = size + 1, meters.count + len(taps)
        tap_nodes = [nodes[nodes != GROUND] for nodes in map(self._branches.nodes_of, taps)]
        tap_of = np.repeat(np.arange(len(taps)), [len(nodes) for nodes in tap_nodes])
        reader = np.concatenate([meters.meter, meters.count + tap_of]).astype(np.int64)
        read = np.concatenate([meters.node, *tap_nodes])
        after = np.full(count, -1)
        np.maximum.at(after, reader, np.minimum(read, area.interior - 1))
        extra = self._first + np.arange(count)
        turn = np.argsort(np.concatenate([np.arange(size), after + 0.5]), kind="stable")
        one, other = couplings(area.network, elements)
        pattern = Pattern(
            np.concatenate([np.arange(size), extra])[turn],
            area.interior + count,
            np.concatenate([one, extra[reader]]),
            np.concatenate([other, read]),
        )
        self.system = System("optimality", area.network, elements, pattern, block=4)
        matrix, ends = self.system.matrix, elements.end_node
        self.pair_at = Entries(matrix, ends[elements.pair_one], ends[elements.pair_other]).flat(
            2, 2
        )
        links = Entries(matrix, extra[reader], read)
        self._entry_at = links.flat().reshape(-1, 4)[: len(meters.node), :2]
        self._tap_entry_at = links.flat(0, 2).reshape(-1, 4)[len(meters.node) :, :2]
        self._extra_at = self.diagonal_at(extra)[:, 0]
        self.meter_at = self._extra_at[: meters.count]
        self.nu = np.zeros(meters.count)
        self.before: tuple[Complexes, Complexes, Floats]  # V, λ and ν a round ago
        self.last_step: Complexes  # of the area's own voltages, before any shortening
        self.solutions: list[Complexes] = []  # of the test for bad data
        self.voltage: Complexes | None = (
            None  # where it was factored, as are the arrays of `factor`
        )

    def diagonal_at(self, nodes: Ints) -> Ints:
        """Where the 2 × 2 voltage part of each node's diagonal block lies."""
        return Entries(self.system.matrix, nodes, nodes).flat().reshape(-1, 4)

    def factor(
        self,
        positions: Mapping[int, float],
        voltage: Complexes,
        power: Floats,
        freedom: Floats,
        coefficient: Complexes,
        weight: Floats,
        test_taps: bool = False,
    ) -> None:
        """`freedom` is each state's σ², or zero where it is held at a bound."""
        elements, matrix = self._elements, self.system.matrix
        self.voltage, self.freedom, self.weight = voltage, freedom, weight
        self.slopes = elements.slopes(voltage, power)
        self.coefficient = coefficient * (weight > 0)[self._meters.meter]
        self.variance = 1 / np.where(weight > 0, weight, 1)

        # Half the matrix is stamped; its mirror image completes it.
        self.system.stamp(positions, self.slopes)
        by_p, by_q = self.pair_products(voltage)
        p, q = freedom[elements.end_element[elements.pair_one]].T / 2
        np.add.at(matrix.values, self.pair_at, (p[:, None] * by_p + q[:, None] * by_q).ravel())
        np.add.at(matrix.values, self._entry_at, -self.coefficient.view(float).reshape(-1, 2))
        matrix.values[self._extra_at] = -0.5 / _TAP_VARIANCE
        matrix.values[self.meter_at] = self.variance / 2
        matrix.values[self._extra_at[:, None] + np.array([5, 10, 15])] = (
            0.5  # their three spare unknowns
        )
        if test_taps and self.taps:
            currents = np.concatenate([self._by_tap(b, positions, voltage) for b in self.taps])
            np.add.at(matrix.values, self._tap_entry_at, currents.view(float).reshape(-1, 2))
        diagonal = matrix.values[: 16 * matrix.pattern.size].reshape(-1, 4, 4)
        diagonal += diagonal.transpose(0, 2, 1).copy()
        self.system.factor()

    def _by_tap(self, branch: int, positions: Mapping[int, float], voltage: Complexes) -> Complexes:
        """The derivative of a transformer's currents by its tap."""
        tap = positions.get(branch, self._branches.tap[branch])
        y, nodes = self._branches.admittance(branch, tap), self._branches.nodes_of(branch)
        at, on = voltage[nodes], self._branches.on_tap_winding(branch)
        return (-(on * (y @ at) + y @ (on * at)) / tap)[nodes != GROUND]

    def tap_residuals(self, x: Complexes) -> Floats:
        """The pull of the meters on each tap, in a solution with `test_taps`."""
        return x[len(x) - len(self.taps) :, 0].real / _TAP_VARIANCE

    def tap_variances(self, inverse: Floats) -> Floats:
        return -1 / inverse[self._extra_at[len(self.meter_at) :]] - 1 / _TAP_VARIANCE

    def pair_products(self, voltage: Complexes) -> tuple[Floats, Floats]:
        """For each pair of an element's ends, the outer products of B's p and of its q columns."""
        gains = self._elements.gains(voltage)
        a, b = gains[self._elements.pair_one], gains[self._elements.pair_other]
        rr, ri, ir, ii = a.real * b.real, a.real * b.imag, a.imag * b.real, a.imag * b.imag
        return np.column_stack([rr, ri, ir, ii]), np.column_stack([ii, -ir, -ri, rr])

    def vector(
        self, voltage_rows: Complexes, flow_rows: Complexes, meter_rows: Floats
    ) -> Complexes:
        x = np.empty((self._first + len(self._extra_at), 2), complex)
        x[: self._first, 0], x[: self._first, 1], x[self._first :] = voltage_rows, flow_rows, 0
        x[self._first : self._first + len(meter_rows), 0] = meter_rows
        return x

    def split(self, x: Complexes) -> tuple[Complexes, Complexes, Floats]:
        """V, λ and ν."""
        nodes, meters = x[: self._first], x[self._first : self._first + len(self.nu)]
        return nodes[:, 0].copy(), nodes[:, 1].copy(), meters[:, 0].real.copy()
