"""What an estimate says beyond its voltages: each element's flow, and each meter's fitted value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats, complex_sum_by, sum_by
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.kinds import TINY
from helics_mase.estimation.unknowns import IMPEDANCE
from helics_mase.network.model import GROUND, ranges


class Details(NamedTuple):
    """The flows and residuals of an estimate, for B branches, E elements and M readings.

    Attributes:
        flow: For each of `Network.branches.names`, the kW and kvar into its first terminal, and the
            amperes in that terminal's most loaded conductor. Shape (B, 3).
        flow_sigma: The standard deviations of `flow`, in its units and shape. They are NaN without
            `Settings(uncertainty=True)`.
        power_sigma: The standard deviations of `Estimate.power`, in kW and kvar. Shape (E, 2). They
            too are NaN without `uncertainty`.
        residual: For each channel, the reading less its estimated value, and the reading's standard
            deviation, both in the unit of its kind. Shape (M, 2). A channel with no residual, such
            as a tap, has NaN.
    """

    flow: Floats
    flow_sigma: Floats
    power_sigma: Floats
    residual: Floats


class AreaDetails:
    """An end is one conductor of one terminal of a branch."""

    def __init__(self, state: AreaState) -> None:
        self._state = state

    def _lay_out(self) -> None:
        network = self._state.network
        branches, size = network.branches, network.branches.size
        self._branch = np.repeat(np.arange(len(size)), size)
        conductors = (size // branches.terminals)[self._branch]
        self._first = (ranges(0 * size, size) < conductors) & (branches.node != GROUND)
        self._kv = np.append(network.base_kv, 1)[branches.node]
        # The two ends that each entry of the admittance joins.
        self._row = np.repeat(np.arange(len(self._branch)), size[self._branch])
        self._column = ranges(branches.node_start[self._branch], size[self._branch])

    def details(self, boundary_inverse: Floats | None) -> Details:
        """For sigmas, the optimality system must have been factored at the estimate."""
        if not hasattr(self, "_row"):
            self._lay_out()
        state, branches = self._state, self._state.network.branches
        admittance, count = state.admittance, len(branches.names)
        y = admittance.y + (admittance.line_scale - 1) * admittance.series
        voltage = np.where(branches.node == GROUND, 0, state.voltage[branches.node])
        current = complex_sum_by(self._row, y * voltage[self._column], len(voltage))
        power = complex_sum_by(self._branch, voltage * current.conj() * self._first, count)
        amperes = np.abs(current) / self._kv * self._first
        most = np.lexsort((amperes, self._branch))[branches.node_start[1:] - 1]
        flow = np.column_stack([power.real, power.imag, amperes[most]])

        real = len(state.network.injections.names)
        flow_variance, power_variance = np.full((count, 3), np.nan), np.full((real, 2), np.nan)
        if boundary_inverse is not None:
            inverse = state.optimality.system.matrix.inverse_on_pattern(boundary_inverse)
            along = np.zeros(len(current), complex)
            along[most] = (current / (np.abs(current) + TINY) / self._kv * self._first)[most]
            by_kw = current * self._first, voltage * self._first
            changes = by_kw, (1j * by_kw[0], -1j * by_kw[1]), (0 * along, along)
            for column, (by_v, by_i) in enumerate(changes):
                flow_variance[:, column] = self._flow_variance(inverse, y, voltage, by_v, by_i)
            for column in range(2):
                power_variance[:, column] = self._power_variance(inverse, column)[:real]
        sigmas = (np.sqrt(np.maximum(each, 0)) for each in (flow_variance, power_variance))
        return Details(flow, next(sigmas), next(sigmas), self._residuals())

    def _flow_variance(
        self, inverse: Floats, y: Complexes, voltage: Complexes, by_v: Complexes, by_i: Complexes
    ) -> Floats:
        """Of the quantity of each branch that changes by Σ Re(conj(by_v) dV + conj(by_i) dI)."""
        state, branches = self._state, self._state.network.branches
        admittance, unknowns, count = state.admittance, state.unknowns, len(branches.names)
        by_end = by_v + complex_sum_by(self._column, y.conj() * by_i[self._row], len(voltage))
        by_entry = by_i[self._row].conj() * voltage[self._column]
        by_position = [
            (by_entry[admittance.start[b] : admittance.start[b + 1]] @ admittance.slope(b).ravel())
            for b in unknowns.branches
        ]
        common = np.zeros((count, len(unknowns.common)))
        if state.field:
            along_lines = (by_entry * admittance.series).real * admittance.line_scale
            common[:, IMPEDANCE] = -sum_by(self._branch[self._row], along_lines, count)
        wired = branches.node != GROUND
        return state.optimality.spread(
            inverse,
            (self._branch[wired], branches.node[wired], by_end[wired], np.zeros(1, complex)),
            common,
            (np.array(unknowns.branches, np.int64), np.real(by_position)),
        )

    def _power_variance(self, inverse: Floats, column: int) -> Floats:
        """An element's power is its mean, plus the levels' part, less σ² Bᵀλ."""
        state, elements = self._state, self._state.elements
        variance = state.prior.variance[:, column]
        gains = elements.gains(state.voltage) * (1, -1j)[column] * -variance[elements.end_element]
        ends = elements.end_element, elements.end_node, np.zeros(1, complex), gains
        common = state.loading[:, column::2].T if state.field else np.zeros((elements.count, 0))
        return (variance + state.optimality.spread(inverse, ends, common)) * elements.live

    def _residuals(self) -> Floats:
        state, readings = self._state, self._state.readings
        found, rows = np.full((len(readings.value), 2), np.nan), readings.meter_rows
        fitted = state.fitted(state.voltage)[: len(rows)]
        found[rows, 0] = readings.meters.difference(readings.meter_value, fitted)
        found[rows, 1] = readings.meter_sigma
        whole = readings.power_scale == 1
        rows, at = readings.power_rows[whole], readings.power_state[whole]
        found[rows, 0] = readings.value[rows] - state.delivered.reshape(-1)[at]
        # The field model takes no reading as more precise than its last digit.
        found[rows, 1] = np.sqrt(
            np.maximum(readings.power_variance[whole], state.x_prior.variance[at])
        )
        return found
