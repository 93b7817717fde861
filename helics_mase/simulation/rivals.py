"""The rivals' voltages, from the same readings that the estimator is sent."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.channels import Channels
from helics_mase.errors import ConvergenceError
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.settings import Settings
from helics_mase.network.model import Network
from helics_mase.results.rivals import PSEUDO_ONLY, Variant
from helics_mase.scenario import Scenario
from helics_mase.simulation.allocation import LoadAllocation, head_kw_meters
from helics_mase.simulation.averages import POWERS, PowerAverages, rival_variants
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.filed import FiledFeeder
from helics_mase.simulation.meter_plan import POSITIONS, MeterPlan

# The last sweep's change. What it leaves is tens of times less, beside errors of 1e-3 and more.
_SWEEPS = Settings(tolerance_pu=5e-4)
_OPENDSS_PU = 1e-5


class Rivals:
    """`read` every step's readings; then any of `solvers` gives that step's per-unit phasors.

    A solver raises ConvergenceError if its power flow fails.
    """

    def __init__(self, scenario: Scenario, network: Network, plan: MeterPlan) -> None:
        self._scenario, self._network, self._plan = scenario, network, plan
        variants = rival_variants(plan, scenario.step_seconds)
        self._averages = PowerAverages(network, plan, scenario.step_seconds, variants)
        self._held = np.full(len(plan.kinds), np.nan)
        has_head = bool(head_kw_meters(network, plan.channels))
        makers: dict[str, Callable[[Variant], Callable[[], Complexes]]] = {
            "pseudo_only": self._pseudo_only,
            "forecast": self._forecast,
            "averaged": self._averaged,
            "allocation": self._allocation,
        }
        self.solvers = {
            variant: makers[variant.rival](variant)
            for variant in [PSEUDO_ONLY, *variants]
            if has_head or variant.rival != "allocation"
        }

    def read(self, step: int, value: Floats, sigma: Floats) -> None:
        np.copyto(self._held, value, where=~np.isnan(value))
        self._averages.add(step, value, sigma)

    def _pseudo_only(self, _: Variant) -> Callable[[], Complexes]:
        plan, flow = self._plan, Estimator(self._network, 0, _SWEEPS)
        replaced = np.char.startswith(plan.kinds, "forecast") & plan.has_powers
        rows = np.flatnonzero(plan.pseudo & ~replaced)
        channels = plan.channels.take(rows.tolist())
        return lambda: _power_flow(flow, channels, self._held[rows], plan.sigma[rows])

    def _forecast(self, _: Variant) -> Callable[[], Complexes]:
        """In OpenDSS, since a forecast is of the power at rated voltage."""
        feeder = self._filed()

        def solve() -> Complexes:
            feeder.take_positions(self._held)
            power = self._averages.forecast if self._plan.forecasts.stop else feeder.ratings
            return feeder.solve(power, controls=True)

        return solve

    def _averaged(self, variant: Variant) -> Callable[[], Complexes]:
        return partial(self._averaged_flow.solve, variant)

    @cached_property
    def _averaged_flow(self) -> _AveragedFlow:
        unreported = {"taps", "capacitors"} & set(self._scenario.grid.unreported)
        feeder = self._filed() if unreported else None
        return _AveragedFlow(self._network, self._plan, self._averages, self._held, feeder)

    def _allocation(self, variant: Variant) -> Callable[[], Complexes]:
        circuit, controls = open_grid_circuit(self._scenario), self._scenario.grid.controls
        allocation = LoadAllocation(circuit, self._network, self._plan.channels, controls)
        if not variant.seconds:
            return lambda: allocation.solve(self._held)
        return lambda: allocation.solve(self._held, self._averages.powers(variant))

    def _filed(self) -> FiledFeeder:
        circuit, controls = open_grid_circuit(self._scenario), self._scenario.grid.controls
        return FiledFeeder(circuit, self._network, self._plan.channels, controls, _OPENDSS_PU)


class _AveragedFlow:
    """At constant power, since a reading is of the power at the true voltage."""

    def __init__(
        self,
        network: Network,
        plan: MeterPlan,
        averages: PowerAverages,
        held: Floats,
        feeder: FiledFeeder | None,
    ) -> None:
        """`held` is kept up to date by the caller. `feeder` finds the unreported positions."""
        self._averages, self._held, self._feeder = averages, held, feeder
        self._flow = Estimator(network, 0, _SWEEPS)
        self._reported = np.flatnonzero(np.isin(plan.kinds, POSITIONS))
        self._free = feeder.free_branches if feeder else []
        names = np.repeat(network.injections.names, 2).tolist()
        kinds = [*POWERS * (len(names) // 2), *plan.kinds[self._reported].tolist()]
        kinds += ["closed" if network.branches.steps[row] else "tap" for row in self._free]
        names += plan.locations[self._reported].tolist()
        self._channels = Channels(kinds, names + network.branches.names[self._free].tolist())

    def solve(self, variant: Variant) -> Complexes:
        power = self._averages.powers(variant)
        power = np.where(np.isnan(power), self._averages.forecast, power)
        positions = self._held[self._reported].tolist()
        if self._feeder is not None:
            self._feeder.take_positions(self._held)
            self._feeder.solve(power, controls=True)
            positions += [self._feeder.positions.read(branch) for branch in self._free]
        value = np.append(power, positions)
        return _power_flow(self._flow, self._channels, value, np.ones(len(value)))


def _power_flow(flow: Estimator, channels: Channels, value: Floats, sigma: Floats) -> Complexes:
    estimate = flow.power_flow(channels, value, sigma)
    if not estimate.converged:
        raise ConvergenceError(estimate.message)
    return estimate.voltage
