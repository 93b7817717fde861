"""Scores each estimate against the truth, beside a power flow on the pseudo-measurements alone."""

from __future__ import annotations

import time

import numpy as np

from helics_mase.estimation.estimate import Estimate, Rejection
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.settings import Settings
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.post import Message
from helics_mase.network.model import Network
from helics_mase.results.recorder import Recorder
from helics_mase.simulation.grid import Truth
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.meters import Meters

# The last sweep's change. What it leaves is tens of times less, beside errors of 1e-3 and more.
_BASELINE = Settings(tolerance_pu=5e-4)
# On a large feeder that power flow costs as much as the estimate, so it is a sample of the steps.
_LARGE_NODES, _LARGE_EVERY = 2000, 10


class Scorer:
    def __init__(
        self, recorder: Recorder, manifest: Manifest, network: Network, plan: MeterPlan
    ) -> None:
        self._recorder, self._seconds = recorder, manifest.step_seconds
        self._meters = Meters(plan, manifest.seed, manifest.step_seconds)  # the same noise again
        self._rows = np.flatnonzero(plan.pseudo & ~np.char.startswith(plan.kinds, "forecast"))
        self._channels = plan.channels.take(self._rows.tolist())
        self._baseline = Estimator(network, 0, _BASELINE)
        self._held, self._sigma = np.full(len(self._rows), np.nan), plan.sigma[self._rows]
        self._every = 1 if len(network.nodes) <= _LARGE_NODES else _LARGE_EVERY

    def score(self, step: int, truth: Truth, grid_seconds: float, messages: list[Message]) -> None:
        started = time.perf_counter()
        value = self._meters.read(step, truth.values)[0][self._rows]
        self._held = np.where(np.isnan(value), self._held, value)
        pseudo_only = None
        if step % self._every == 0 or self._recorder.keeps_snapshot(step):
            baseline = self._baseline.power_flow(self._channels, self._held, self._sigma)
            pseudo_only = baseline.voltage if baseline.converged else None
        timings = {"grid": grid_seconds, "scoring": time.perf_counter() - started}
        content = next((m["content"] for m in messages if m["step"] == step), None)
        if content is None:
            nothing = np.full_like(truth.voltage, np.nan)
            estimate = Estimate(voltage=nothing, converged=False, message="no estimate arrived")
        else:
            fields = content["estimate"]
            fields["rejected"] = tuple(Rejection(*row) for row in fields["rejected"])
            estimate = Estimate(**fields)
            timings |= content["timings"]
        self._recorder.record(
            step, step * self._seconds, estimate, truth.voltage, pseudo_only, timings
        )
