"""The power flow across the areas."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import ConvergenceError
from helics_mase.estimation.area import AreaState, distance
from helics_mase.estimation.boundary import Answer, Areas, Peak, Rounds, Solving
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import Layout

# From every element's kW and kvar, and taps and switch states by name, to every voltage.
Simulator = Callable[[Floats, dict[str, float]], Complexes]
DRIFT_PU = 0.02  # voltages further than this from a kept factor's call for a new one
DEEP_SAG = 0.25  # of a load's no-load voltage; a low root has lost more than this somewhere
_SUDDEN_SAG = 0.05
_MOST_SWEEPS, _MOST_SETBACKS = 40, 4


class Sweep(NamedTuple):
    change: Peak
    drift: Peak  # from where the Jacobian was factored


class InjectionReport(NamedTuple):
    power: Floats
    positions: dict[str, float]


class AreaFlow:
    def __init__(self, state: AreaState) -> None:
        self._state = state

    def solve_no_load(self, start_there: bool, again: bool = False) -> Solving[None]:
        """Dead nodes come out as exactly zero. Solving `again` undoes what the anchors drew."""
        state, voltage = self._state, self._state.source_current.copy()
        if again:
            state.admittance.add_anchors(voltage, state.no_load_voltage)
        else:
            state.no_load.stamp()
            state.no_load.factor()
        yield from state.no_load.solve(voltage, reusable=True)
        state.energise(voltage)
        if start_there:
            state.voltage = voltage

    def linearise(self) -> None:
        state = self._state
        state.kept_voltage = state.voltage
        state.kept_slopes = state.elements.slopes(state.voltage, state.power)
        state.jacobian.stamp(state.kept_slopes)
        state.jacobian.factor()

    def sweep(self) -> Solving[Sweep]:
        """One Newton step with the kept Jacobian: (Y - D₀) V = I_source + I(V) - D₀ V."""
        state = self._state
        if state.field:
            # Its many new factors would each round differently, so solve for the change.
            flowing = state.admittance.multiply(state.voltage, state.voltage)[0]
            change = state.source_current - flowing
            state.elements.inject(change, state.voltage, state.power)
            edge = state.voltage[state.area.interior : -1].view(float)
            yield from state.jacobian.solve(change, reusable=True, origin=edge)
            return self._move_to((state.voltage + change) * (state.no_load_voltage != 0))
        voltage = state.admittance.add_anchors(state.source_current.copy(), state.voltage)
        state.elements.inject(voltage, state.voltage, state.power, state.kept_slopes)
        yield from state.jacobian.solve(voltage, reusable=True)
        return self._move_to(voltage)

    def sweep_linear(self) -> Solving[Sweep]:
        """v = R p + X q + ṽ, without forming R and X."""
        state = self._state
        voltage = state.admittance.add_anchors(state.source_current.copy(), state.voltage)
        state.elements.inject(voltage, state.no_load_voltage, state.power)
        yield from state.no_load.solve(voltage, reusable=True)
        return Sweep(self._move_to(voltage).change, 0.0)

    def report_injections(self) -> InjectionReport:
        state, names = self._state, self._state.network.branches.names
        positions = state.admittance.positions
        return InjectionReport(
            state.power, {str(names[b]): value for b, value in positions.items()}
        )

    def take_voltage(self, given: list[Complexes]) -> Sweep:
        state = self._state
        voltage = state.zeros()
        voltage[state.area.owned], voltage[state.area.interior : -1] = given
        return self._move_to(voltage)

    def sag(self) -> Peak:
        return self._state.elements.sag(self._state.voltage)

    def drift(self) -> Peak:
        return distance(self._state.voltage, self._state.kept_voltage)

    def lighten(self, share: float) -> None:
        self._state.power = share * self._state.power

    def mark(self) -> None:
        self._marked = self._state.voltage

    def since_mark(self) -> Sweep:
        return Sweep(distance(self._state.voltage, self._marked), 0.0)

    def back_to_mark(self) -> None:
        self._state.voltage = self._marked

    def _move_to(self, voltage: Complexes) -> Sweep:
        state = self._state
        before, state.voltage = state.voltage, voltage
        return Sweep(distance(voltage, before), distance(voltage, state.kept_voltage))


class PowerFlow:
    """Brings the areas' voltages into line with their injections, as `feedback` says."""

    def __init__(
        self, areas: Areas, layout: Layout, settings: Settings, simulator: Simulator | None
    ) -> None:
        self._areas, self._layout, self._simulator = areas, layout, simulator
        self._linear = settings.feedback == "linear"
        self._uses_no_load = self._linear or settings.sensitivities == "no_load"
        self._power = np.zeros((len(layout.elements), 2))
        self._positions: dict[str, float] = {}
        self.sag = 0.0  # of the last flow that was settled

    def sweep(self) -> Rounds[Answer[Sweep]]:
        """One sweep, which the areas finish in the next round."""
        areas, layout = self._areas, self._layout
        if self._simulator is None:
            return (
                yield from areas.solve(AreaFlow.sweep_linear if self._linear else AreaFlow.sweep)
            )
        reports = areas.ask(AreaFlow.report_injections)
        yield from areas.round()
        for area, report in reports.each.items():
            self._power[layout.element_area == area] = report.power
            self._positions |= report.positions
        voltage = self._simulator(self._power, self._positions)
        own = (voltage[layout.node_area == area] for area in range(areas.count))
        edge = voltage[layout.boundary_node]
        parts = [[v, edge[layout.boundary_area == area]] for area, v in enumerate(own)]
        return areas.ask_each(AreaFlow.take_voltage, parts)

    def settle(self, tolerance_pu: float, cold: bool = False, moved: bool = False) -> Rounds[None]:
        """Solve the power flow: from no load if `cold`; for a new admittance if `moved`."""
        areas = self._areas
        if cold or (moved and self._uses_no_load):
            yield from areas.solve(AreaFlow.solve_no_load, cold)
            if self._uses_no_load:
                yield from areas.solve(AreaFlow.solve_no_load, cold, True)
        if cold or moved:
            areas.ask(AreaFlow.linearise)
        last, setbacks, sag_before = np.inf, 0, self.sag
        for _ in range(_MOST_SWEEPS):
            swept = yield from self.sweep()
            self.sag = yield from areas.call(AreaFlow.sag)
            change, drift = swept.total
            setbacks += change > last
            if change > 10 or setbacks > _MOST_SETBACKS:
                break
            if change > last / 4 or drift > 3 * DRIFT_PU:
                areas.ask(AreaFlow.linearise)
            if change < tolerance_pu:
                if self.sag > max(DEEP_SAG, sag_before + _SUDDEN_SAG) and not cold:
                    # From no load, sweeps find the high root.
                    yield from self.settle(tolerance_pu, cold=True)
                return
            last = change
        raise ConvergenceError(
            "the power flow has no solution for these injections; check the power readings' "
            "units (kW, not W) and the feeder's ratings"
        )

    def is_high_root(self) -> Rounds[bool]:
        """Whether the iterate is what its injections give when the feeder is brought up to them."""
        areas = self._areas
        areas.ask(AreaFlow.mark)
        try:
            yield from self.settle(1e-6, cold=True)
            apart = (yield from areas.call(AreaFlow.since_mark)).change
        except ConvergenceError:
            apart = np.inf
        areas.ask(AreaFlow.back_to_mark)
        return apart < 1e-3
