"""The power flow across the areas: step 5 of the paper's Algorithm 1."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import ConvergenceError
from helics_mase.estimation.area import AreaState, distance, task
from helics_mase.estimation.boundary import Rounds, Team, Totals
from helics_mase.estimation.jacobian import Solving
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import Layout

# From every element's kW and kvar, and taps and switch states by name, to every voltage.
Simulator = Callable[[Floats, dict[str, float]], Complexes]
DRIFT_PU = 0.02  # voltages further than this from a kept factor's call for a new one
_MOST_SWEEPS = 40


@task
def solve_no_load(state: AreaState, start_there: bool) -> Solving:
    """Dead nodes come out as exactly zero, which is how switching is noticed."""
    state.no_load.stamp(state.positions)
    state.no_load.factor()
    voltage = state.source_current.copy()
    yield from state.no_load.solve(voltage, lasting=True)
    state.no_load_voltage = voltage
    state.elements.energise(voltage)
    if start_there:
        state.voltage = voltage


@task
def linearise(state: AreaState) -> None:
    state.kept_voltage = state.voltage
    state.kept_slopes = state.elements.slopes(state.voltage, state.power)
    state.jacobian.stamp(state.positions, state.kept_slopes)
    state.jacobian.factor()


@task
def sweep(state: AreaState) -> Solving:
    """One Newton step with the kept Jacobian: (Y - D₀) V = I_source + I(V) - D₀ V."""
    voltage = state.source_current.copy()
    state.elements.inject(voltage, state.voltage, state.power, state.kept_slopes)
    yield from state.jacobian.solve(voltage, lasting=True)
    state.move_to(voltage)
    state.peak(drift=distance(voltage, state.kept_voltage))


@task
def sweep_linear(state: AreaState) -> Solving:
    """v = R p + X q + ṽ, without forming R and X."""
    voltage = state.elements.inject(state.source_current.copy(), state.no_load_voltage, state.power)
    yield from state.no_load.solve(voltage, lasting=True)
    state.move_to(voltage)


@task
def report_injections(state: AreaState) -> None:
    names = state.network.branches.names
    positions = {str(names[branch]): value for branch, value in state.positions.items()}
    state.reply.outputs.update(power=state.power, positions=positions)


@task
def take_voltage(state: AreaState, given: list[Complexes]) -> None:
    voltage = state.zeros()
    voltage[state.area.owned], voltage[state.area.interior : -1] = given
    state.move_to(voltage)
    state.peak(drift=distance(voltage, state.kept_voltage))


class Feedback:
    """Brings the areas' voltages into line with their injections, as the settings say."""

    def __init__(
        self, team: Team, layout: Layout, settings: Settings, simulator: Simulator | None
    ) -> None:
        self._team, self._layout, self._simulator = team, layout, simulator
        self._linear = settings.feedback == "linear"
        self._uses_no_load = self._linear or settings.sensitivities == "no_load"
        self._power = np.zeros((len(layout.elements), 2))
        self._positions: dict[str, float] = {}

    def update(self) -> Rounds[None]:
        """One sweep; the next round reports its `change`."""
        if self._simulator is None:
            yield from self._team.solve(sweep_linear if self._linear else sweep)
            return
        self._team.do(report_injections)
        layout, totals = self._layout, (yield from self._team.round())
        for area, outputs in totals.outputs.items():
            self._power[layout.element_area == area] = outputs["power"]
            self._positions |= outputs["positions"]
        voltage = self._simulator(self._power, self._positions)
        own = (voltage[layout.node_area == area] for area in range(self._team.count))
        edge = voltage[layout.boundary_node]
        parts = [[v, edge[layout.boundary_area == area]] for area, v in enumerate(own)]
        self._team.do(take_voltage, each=parts)

    def keep_fresh(self, totals: Totals) -> None:
        if totals.peaks["drift"] > DRIFT_PU:
            self._team.do(linearise)

    def settle(self, tolerance_pu: float, cold: bool = False, moved: bool = False) -> Rounds[None]:
        """Solve the power flow: from no load if `cold`; for new taps or capacitors if `moved`."""
        if cold or (moved and self._uses_no_load):
            yield from self._team.solve(solve_no_load, cold)
        if cold or moved:
            self._team.do(linearise)
        last = np.inf
        for _ in range(_MOST_SWEEPS):
            yield from self.update()
            totals = yield from self._team.round()
            change = totals.peaks["change"]
            if change > 10:
                break
            if change > last / 4 or totals.peaks["drift"] > 3 * DRIFT_PU:
                self._team.do(linearise)
            if change < tolerance_pu:
                return
            last = change
        raise ConvergenceError(
            "the power flow has no solution for these injections; check the power readings' "
            "units (kW, not W) and the feeder's ratings"
        )
