"""Scores each estimate against the truth, beside the no-meter figure and load allocation."""

from __future__ import annotations

import time
import warnings

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import ConvergenceError, MaseWarning
from helics_mase.estimation.estimate import Estimate, Finding, Rejection
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.settings import Settings
from helics_mase.federates.post import Message
from helics_mase.network.model import Network
from helics_mase.results.recorder import Recorder
from helics_mase.scenario import Scenario
from helics_mase.simulation.allocation import LoadAllocation, head_kw_meters
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.grid import Truth
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.meters import Meters

# The last sweep's change. What it leaves is tens of times less, beside errors of 1e-3 and more.
_BASELINE = Settings(tolerance_pu=5e-4)
# On a large feeder each rival costs as much as the estimate, so they get a sample of the steps.
_LARGE_NODES, _LARGE_EVERY = 2000, 10


class Scorer:
    def __init__(
        self, recorder: Recorder, scenario: Scenario, network: Network, plan: MeterPlan
    ) -> None:
        self._recorder, self._seconds = recorder, scenario.step_seconds
        self._meters = Meters(plan, scenario.seed, scenario.step_seconds)  # the same noise again
        replaced = np.char.startswith(plan.kinds, "forecast") & plan.has_powers
        self._rows = np.flatnonzero(plan.pseudo & ~replaced)
        self._channels = plan.channels.take(self._rows.tolist())
        self._baseline = Estimator(network, 0, _BASELINE)
        self._held, self._sigma = np.full(len(plan.kinds), np.nan), plan.sigma[self._rows]
        self._every = 1 if len(network.nodes) <= _LARGE_NODES else _LARGE_EVERY
        self._allocation, self._warned = None, False
        if head_kw_meters(network, plan.channels):
            filed, controls = open_grid_circuit(scenario), scenario.grid.controls
            self._allocation = LoadAllocation(filed, network, plan.channels, controls)

    def score(self, step: int, truth: Truth, grid_seconds: float, messages: list[Message]) -> None:
        started = time.perf_counter()
        value = self._meters.read(step, truth.values)[0]
        self._held = np.where(np.isnan(value), self._held, value)
        pseudo_only = allocation = None
        if step % self._every == 0 or self._recorder.keeps_snapshot(step):
            baseline = self._baseline.power_flow(
                self._channels, self._held[self._rows], self._sigma
            )
            pseudo_only = baseline.voltage if baseline.converged else None
            allocation = self._allocate(step, self._held)
        timings = {"grid": grid_seconds, "scoring": time.perf_counter() - started}
        content = next((m["content"] for m in messages if m["step"] == step), None)
        if content is None:
            nothing = np.full_like(truth.voltage, np.nan)
            estimate = Estimate(voltage=nothing, converged=False, message="no estimate arrived")
        else:
            fields = content["estimate"]
            fields["rejected"] = tuple(Rejection(*row) for row in fields["rejected"])
            fields["model"] = tuple(Finding(*row) for row in fields["model"])
            estimate = Estimate(**fields)
            timings |= content["timings"]
        self._recorder.record(
            step, step * self._seconds, estimate, truth.voltage, pseudo_only, timings, allocation
        )

    def _allocate(self, step: int, value: Floats) -> Complexes | None:
        """A rival that fails loses its score for the step, and does not stop the run."""
        try:
            return self._allocation.solve(value) if self._allocation else None
        except ConvergenceError as error:
            if not self._warned:
                self._warned = True
                message = f"load allocation has no score at step {step}: {error} (said only once)"
                warnings.warn(message, MaseWarning, stacklevel=2)
            return None
