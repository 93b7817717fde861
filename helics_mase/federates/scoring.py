"""Scores each estimate against the truth, beside its rivals."""

from __future__ import annotations

import time
import warnings

import numpy as np

from helics_mase.arrays import Complexes
from helics_mase.errors import ConvergenceError, MaseWarning
from helics_mase.estimation.estimate import Estimate, Finding, Rejection
from helics_mase.federates.messaging import Message
from helics_mase.network.model import Network
from helics_mase.results.recorder import Recorder
from helics_mase.results.rivals import PSEUDO_ONLY, RIVALS, Variant
from helics_mase.scenario import Scenario
from helics_mase.simulation.grid import Truth
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.meters import SimulatedMeters
from helics_mase.simulation.rivals import Rivals

# On a large feeder each rival costs as much as the estimate, so they get a sample of the steps.
_LARGE_NODES, _LARGE_EVERY = 2000, 10


class Scorer:
    def __init__(
        self, recorder: Recorder, scenario: Scenario, network: Network, plan: MeterPlan
    ) -> None:
        self._recorder, self._seconds = recorder, scenario.step_seconds
        self._meters = SimulatedMeters(
            plan, scenario.seed, scenario.step_seconds
        )  # the same noise again
        self._rivals = Rivals(scenario, network, plan)
        self._every = 1 if len(network.nodes) <= _LARGE_NODES else _LARGE_EVERY
        self._failed = {PSEUDO_ONLY.rival}  # its noise alone can be more than a feeder carries

    def score(self, step: int, truth: Truth, grid_seconds: float, messages: list[Message]) -> None:
        started = time.perf_counter()
        self._rivals.read(step, *self._meters.read(step, truth.values))
        sampled = step % self._every == 0 or self._recorder.keeps_snapshot(step)
        rivals = self._solve_rivals(step) if sampled else {}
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
        pseudo_only = rivals.pop(PSEUDO_ONLY, None)
        self._recorder.record(
            step, step * self._seconds, estimate, truth.voltage, pseudo_only, timings, rivals
        )

    def _solve_rivals(self, step: int) -> dict[Variant, Complexes]:
        """A rival that fails loses its score for the step, and does not stop the run."""
        voltages = {}
        for variant, solve in self._rivals.solvers.items():
            try:
                voltages[variant] = solve()
            except ConvergenceError as error:
                if variant.rival not in self._failed:
                    self._failed.add(variant.rival)
                    name = RIVALS[variant.rival].name
                    message = f"{name} has no score at step {step}: {error} (said only once)"
                    warnings.warn(message, MaseWarning, stacklevel=2)
        return voltages
