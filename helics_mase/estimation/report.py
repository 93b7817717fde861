"""How an area ends a step: its voltages and error bars, what it left out, and what it found."""

from __future__ import annotations

from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.estimation import unknowns as common
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.estimate import Finding, Rejection
from helics_mase.estimation.field import FieldState
from helics_mase.estimation.whole_steps import AreaPositions
from helics_mase.network.areas import Layout

_NO_COMMON = np.zeros(0)


class Convergence(NamedTuple):
    converged: bool
    message: str
    iterations: int


class Report(NamedTuple):
    voltage: Complexes  # of the area's own nodes
    sigma_pu: Floats | None
    rejected: list[tuple]  # each the fields of a `Rejection`
    widened: list[str]
    found: list[tuple]  # each the fields of a `Finding`
    common: (
        Floats  # (3, common unknowns), if any: value, variance, and whether it bears on this area
    )
    # With a memory, for loads and for PV: their rated kW, expected kW, and kW by common unknown.
    totals: Floats | None = None
    doubts: bool = False  # whether it rests on a rejection, or on a switching that was found


class AreaReport:
    def __init__(self, state: AreaState) -> None:
        self.state = state
        self.last: tuple[Report, Convergence] | None = None

    def report(self, boundary_inverse: Floats | None, verdict: Convergence) -> Report:
        """There are sigmas if the optimality system's inverse on the boundary is given."""
        report = self._report(boundary_inverse)
        if report.rejected or any(found[1].startswith("Line.") for found in report.found):
            report = report._replace(doubts=True)
        self.last = report, Convergence(*verdict)
        return report

    def _report(self, boundary_inverse: Floats | None) -> Report:
        state, sigma = self.state, None
        if boundary_inverse is not None:
            sigma = np.sqrt(state.optimality.variances(boundary_inverse).voltage)
        rejected = [astuple(rejection) for rejection in state.readings.rejections()]
        return Report(self._voltage(), sigma, rejected, state.readings.widened, [], _NO_COMMON)

    def _voltage(self) -> Complexes:
        state = self.state
        voltage = state.voltage[state.area.owned]
        if state.settings.feedback != "linear":
            return voltage
        # The paper's model is linear in the squared magnitude.
        start = state.no_load_voltage[state.area.owned]
        live = np.abs(start) > 0.1
        ratio = voltage / np.where(live, start, 1)
        return np.where(
            live, start * np.sqrt(abs(2 * ratio.real - 1)) * np.exp(1j * ratio.imag), voltage
        )


class FieldReport(AreaReport):
    state: FieldState

    def __init__(self, state: FieldState, positions: AreaPositions) -> None:
        super().__init__(state)
        self._positions = positions
        self.unknowns_variance = np.zeros(0)  # in the last report
        injections = state.network.injections
        self._classes = np.array([injections.sign < 0, injections.of_class("PVSystem")], float)

    def _report(self, boundary_inverse: Floats | None) -> Report:
        state, unknowns, plain = self.state, self.state.unknowns, super()._report(None)
        v_variance, variance = np.full(len(plain.voltage), np.nan), np.full(unknowns.count, np.nan)
        if before := self._positions.fractional:
            v_variance = before.v_variance + (np.abs(plain.voltage) - before.v_pu) ** 2
            variance = before.unknowns_variance + (unknowns.value - before.unknowns) ** 2
        elif boundary_inverse is not None and state.optimality.voltage is not None:
            variance = state.optimality.unknown_variances(boundary_inverse)
            if state.settings.uncertainty:
                v_variance = state.optimality.variances(boundary_inverse).voltage
        self.unknowns_variance = variance
        # In real time a doubt outlasts its step, and the feeder moves on from the rival's voltages.
        for v_pu, chance in state.rivals:
            state.doubt = state.doubt + chance * (v_pu - np.abs(plain.voltage)) ** 2
        v_variance, state.rivals = v_variance + state.doubt, []
        bears = state.reach > 0
        bears[[common.LOAD, common.IMPEDANCE, common.ANGLE]] = (
            True,
            True,
            state.meters.is_angle.any(),
        )
        names, reported = state.network.branches.names, state.readings.reported
        contradicted = [
            Rejection(
                "closed" if state.network.branches.steps[branch] else "tap",
                str(names[branch]),
                reported[branch],
                np.nan,
                f"the meters show {position:.5g}, which is used instead",
            )
            for branch, position in (state.switched | state.controls.held).items()
            if reported.get(branch, position) != position and branch not in state.readings.corrected
        ]
        return plain._replace(
            sigma_pu=np.sqrt(v_variance) if state.settings.uncertainty else None,
            widened=[],  # it has no bounds
            rejected=plain.rejected + [astuple(rejection) for rejection in contradicted],
            found=self._found(np.sqrt(np.maximum(variance, 0))),
            common=np.array([unknowns.common, variance[unknowns.own :], bears]),
            totals=self._totals() if state.settings.learn else None,
        )

    def _totals(self) -> Floats:
        state, count = self.state, len(self._classes[0])
        kw = state.readings.default.pseudo[:, 0], state.x_prior.pseudo[: 2 * count : 2]
        return self._classes @ np.vstack([*kw, state.loading[:, : 2 * count : 2]]).T

    def _voltage(self) -> Complexes:
        """In the phasor meters' reference, if there are any."""
        voltage, offset = super()._voltage(), self.state.unknowns.common[common.ANGLE]
        return voltage * np.exp(1j * np.radians(offset)) if offset else voltage

    def _found(self, sigma: Floats) -> list[tuple]:
        state, unknowns, branches = self.state, self.state.unknowns, self.state.network.branches
        rows = list(zip(unknowns.names, unknowns.value.tolist(), sigma.tolist(), strict=False))
        found = [("source_pu", *rows[number]) for number in unknowns.sources]
        found += [("source_unbalance_pu", *rows[n]) for n in unknowns.phases if state.wider[n] > 1]
        for number, branch in enumerate(unknowns.branches):
            if unknowns.free[number] or branch in state.controls.held:
                (name, value, spread), steps = rows[number], state.controls.steps_of(branch)
                step = float(steps[np.abs(steps - value).argmin()]) if len(steps) else value
                kind = "closed" if branches.steps[branch] else "tap"
                found.append((kind, name, step, float(np.hypot(spread, step - value))))
        found += [("closed", str(branches.names[b]), c, np.nan) for b, c in state.switched.items()]
        if astray := state.controls.lawless - state.readings.reported.keys():
            astray -= state.controls.at_limits().keys()
        found += [("control_law", str(branches.names[b]), 0.0, np.nan) for b in astray]
        names = state.network.injections.names
        for element in np.flatnonzero(state.wider_power[: len(names), 0] > 1).tolist():
            found.append(("p_kw", str(names[element]), float(state.delivered[element, 0]), np.nan))
        return found


def findings(
    reports: list[Report], boundary_inverse: Floats, layout: Layout, voltage: Complexes
) -> list[Finding]:
    """The common unknowns, by their names for users, and then each area's own."""
    (value, variance, _), nodes, primary = reports[0].common, layout.nodes, layout.primary
    bears, sigma = (
        np.sum([report.common[2] for report in reports], axis=0),
        np.sqrt(np.maximum(variance, 0)),
    )
    factor = float(np.exp(value[common.IMPEDANCE]))
    named = [
        ("load_level", common.LOAD, 1.0),
        ("kvar_level", common.KVAR, 0.0),
        ("pv_level", common.PV, 1.0),
        ("power_reading_bias", common.PSEUDO, 0.0),
        ("angle_reference_deg", common.ANGLE, 0.0),
    ]
    levels = {kind: (base + value[n], sigma[n]) for kind, n, base in named if bears[n]}
    if reports[0].totals is not None:  # what was learnt is part of a level
        covariance = -boundary_inverse[-len(value) :, -len(value) :]
        totals = np.sum([report.totals for report in reports if report.totals is not None], axis=0)
        for kind, total in zip(("load_level", "pv_level"), totals, strict=True):
            if total[0] > 0:
                usual, by_level = total[1] / total[0], total[2:] / total[0]
                spread = abs(by_level @ covariance @ by_level) ** 0.5
                levels[kind] = usual + by_level @ value, spread
    found = [Finding(kind, "", *map(float, levels[kind])) for kind, _, _ in named if kind in levels]
    found.append(Finding("line_impedance", "", factor, factor * float(sigma[common.IMPEDANCE])))
    if bears[common.PHASE_COS] or bears[common.PHASE_SIN]:
        pair, first = (
            [common.PHASE_COS, common.PHASE_SIN],
            np.flatnonzero(primary & (abs(voltage) > 0))[:30],
        )
        for phase in "123":
            for node in [n for n in first if nodes[n].endswith("." + phase)][:1]:
                twice = 2 * np.angle(voltage[node])
                weights = np.array([np.cos(twice), np.sin(twice)])
                spread = float(np.sqrt(weights**2 @ sigma[pair] ** 2))
                found.append(Finding("phase_level", phase, float(weights @ value[pair]), spread))
    own = [Finding(*row) for report in reports for row in report.found]
    own.sort(
        key=lambda finding: (not finding.kind.startswith("source"), finding.kind, finding.location)
    )
    sources = sum(finding.kind.startswith("source") for finding in own)
    return own[:sources] + found + own[sources:]
