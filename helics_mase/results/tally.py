"""Score each step of a run, and keep the totals for its summary."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from helics_mase.arrays import Complexes
from helics_mase.estimation.estimate import Estimate
from helics_mase.results.description import RunDescription
from helics_mase.results.folder import Summary, blank_summary
from helics_mase.results.records import StepScores
from helics_mase.results.rivals import PSEUDO_ONLY, UNSCORED, Errors, Standings, Variant
from helics_mase.results.scores import angle_error_deg, coverage_pct, error_pct, live, mean_and_max
from helics_mase.results.violations import Violations

_LISTED = 25  # nodes and meters named in the summary; the CSV files have them all
_AVERAGES = {
    "mean_error_pct": "mean_error_pct",
    "mean_max_error_pct": "max_error_pct",
    "mean_angle_error_deg": "mean_angle_error_deg",
    "mean_max_angle_error_deg": "max_angle_error_deg",
    "coverage_pct": "coverage_pct",
    "mean_iterations": "iterations",
}


class Tally:
    """Its memory does not grow with the run."""

    def __init__(self, description: RunDescription) -> None:
        self._run = description
        self._primary = np.flatnonzero(description.primary)
        limits = (description.nodes[self._primary], description.v_min_pu, description.v_max_pu)
        self.estimated, self._true = Violations(*limits), Violations(*limits)
        self.steps, self.standings = 0, Standings()
        self._sums: defaultdict[str, float] = defaultdict(float)
        self._counts: Counter[str] = Counter()
        self._seconds: defaultdict[str, float] = defaultdict(float)
        self._wall_seconds = 0.0
        self._stale: Counter[str] = Counter()
        self._rejected: dict[tuple[str, str], dict[str, Any]] = {}
        self._first_unconverged: dict[str, Any] | None = None
        self._first_changes: list[float] = []

    def add(
        self,
        step: int,
        time: float,
        estimate: Estimate,
        truth: Complexes | None,
        rivals: Mapping[Variant, Complexes],
        timings: Mapping[str, float],
        wall_seconds: float,
    ) -> tuple[StepScores, dict[Variant, Errors]]:
        voltage = estimate.voltage.take(self._primary)
        v_pu, true_pu = np.abs(voltage), None
        known = np.isfinite(v_pu)
        missing = len(known) - int(np.count_nonzero(known))
        sigma_pu = None if estimate.sigma_pu is None else estimate.sigma_pu.take(self._primary)
        error = angle = UNSCORED
        rival_errors: dict[Variant, Errors] = {}
        coverage = math.nan
        extremes = true_extremes = (math.nan, math.nan, math.nan)
        if missing:
            v_pu[~known] = np.nan
        if truth is not None:
            truth = truth.take(self._primary)
            true_pu = np.abs(truth)
            errors = error_pct(v_pu, true_pu)
            error = mean_and_max(errors)
            angle = mean_and_max(angle_error_deg(voltage, truth, errors))
            true_extremes = self._true.add(time, live(true_pu), None, None)
            if sigma_pu is not None:
                coverage = coverage_pct(v_pu, sigma_pu, true_pu)
            for variant, rival in rivals.items():  # over the same nodes as the estimate's
                errors = error_pct(np.abs(rival.take(self._primary)), true_pu)
                rival_errors[variant] = mean_and_max(errors[known] if missing else errors)
            self.standings.add(rival_errors, error)
        if estimate.converged:
            extremes = self.estimated.add(time, live(v_pu), sigma_pu, true_pu)
        row = StepScores(
            step,
            time,
            int(estimate.converged),
            int(estimate.iterations),
            estimate.changes_pu[-1] if estimate.changes_pu else math.nan,
            *error,
            *angle,
            *rival_errors.get(PSEUDO_ONLY, UNSCORED),
            *extremes,
            *true_extremes,
            missing,
            len(estimate.rejected),
            len(estimate.stale_areas),
            wall_seconds,
            coverage,
            int(estimate.field_model),
        )
        self._add_totals(row, timings)
        self._add_faults(row, estimate)
        return row, rival_errors

    def _add_totals(self, row: StepScores, timings: Mapping[str, float]) -> None:
        self.steps += 1
        self._counts["field_model"] += row.field_model
        for key, column in _AVERAGES.items():
            if not math.isnan(value := getattr(row, column)):
                self._sums[key] += value
                self._counts[key] += 1
        if self.steps == 2:  # the first step is start-up: a cold estimate, and compiling
            self._seconds.clear()
        if self.steps > 1:
            self._wall_seconds += row.wall_seconds
        for part, seconds in timings.items():
            self._seconds[part] += float(seconds)

    def _add_faults(self, row: StepScores, estimate: Estimate) -> None:
        if self.steps == 1:
            self._first_changes = [float(change) for change in estimate.changes_pu]
        if not estimate.converged:
            self._counts["unconverged"] += 1
            if self._first_unconverged is None:
                self._first_unconverged = {"time": row.time, "message": estimate.message}
        self._counts["missing"] += row.nodes_missing > 0
        self._counts["rejected"] += row.rejected
        for area in estimate.stale_areas:
            self._stale[area] += 1
        for reading in estimate.rejected:
            meter = self._rejected.setdefault(
                (reading.kind, reading.location),
                {"kind": reading.kind, "location": reading.location, "readings": 0}
                | {"first_time": row.time, "reason": reading.reason},
            )
            meter["readings"] += 1
            meter["last_time"] = row.time

    def summary(self) -> Summary:
        run, counts = self._run, self._counts
        timed = max(self.steps - 1, 1)
        # A single step has no interval to time, so its parts' own times stand in.
        seconds = self._wall_seconds if self.steps > 1 else sum(self._seconds.values())
        meters = sorted(self._rejected.values(), key=lambda meter: -meter["readings"])
        return blank_summary() | {
            "steps": self.steps,
            "seconds_per_step": seconds / timed if self.steps else None,
            **{key: self._sums[key] / counts[key] if counts[key] else None for key in _AVERAGES},
            **self.standings.summary(),
            "feeder": run.feeder,
            "method": run.method,
            "nodes": len(run.nodes),
            "primary_nodes": len(self._primary),
            "private_nodes": run.private_nodes,
            "areas": len(run.areas) - 1,
            "voltage_meters": len(run.meter_nodes),
            "planned_steps": run.steps,
            "step_seconds": run.step_seconds,
            "field_model_steps": counts["field_model"],
            "unconverged_steps": counts["unconverged"],
            "first_unconverged": self._first_unconverged,
            "steps_missing_nodes": counts["missing"],
            "stale_areas": dict(self._stale),
            "rejected_readings": counts["rejected"],
            "rejected_meter_count": len(meters),
            "rejected_meters": meters[:_LISTED],
            "limits_pu": [run.v_min_pu, run.v_max_pu],
            "estimated_voltage": self.estimated.totals(),
            "true_voltage": self._true.totals(),
            "likely_outside": self.estimated.likely_outside(_LISTED),
            "possibly_outside_count": self.estimated.count_possibly_outside(),
            "possibly_outside": self.estimated.possibly_outside(_LISTED),
            "compute_seconds_per_step": {part: s / timed for part, s in self._seconds.items()},
            "first_step_changes_pu": self._first_changes,
        }
