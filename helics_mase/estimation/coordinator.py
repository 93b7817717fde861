"""The operator: leads the areas through a step, and puts their voltages together."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from helics_mase.errors import ConvergenceError
from helics_mase.estimation import bad_data, intake, outputs
from helics_mase.estimation.boundary import Rounds, Standby, Team, Totals
from helics_mase.estimation.estimate import Estimate, Rejection
from helics_mase.estimation.power_flow import Simulator
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.snapshot import START_PU, Solver
from helics_mase.estimation.tracking import Tracker
from helics_mase.network.areas import Layout

_TRACKING_PU = 1e-4
_LOST_PU = 0.1


class Dso:
    """`step_seconds` is given for a stream of readings, and None for independent snapshots."""

    def __init__(
        self,
        layout: Layout,
        settings: Settings,
        step_seconds: float | None = None,
        simulator: Simulator | None = None,
        standby: Standby | None = None,
    ) -> None:
        self._layout, self._settings, self._stream = layout, settings, step_seconds is not None
        self._team = Team(layout)
        tracks = step_seconds is not None and settings.iterations_per_step > 0
        if tracks:  # a full solve then only starts the tracker, whose later steps refine it
            settings = replace(settings, tolerance_pu=max(settings.tolerance_pu, _TRACKING_PU))
        self._solver = Solver(self._team, layout, settings, simulator)
        self._tracker = None
        if tracks and step_seconds is not None:
            self._tracker = Tracker(self._team, self._solver, settings, step_seconds)
        self._rows = [np.flatnonzero(layout.node_area == a) for a in range(self._team.count)]
        self._voltage = np.full(len(layout.nodes), np.nan, complex)
        if standby is not None:
            self._team.restore(standby)
            self._voltage = standby.voltage
        self._has_estimate = False

    def estimate(self, step: int) -> Rounds[Estimate]:
        """The rounds of one step."""
        self._solver.absent = self._team.stale
        self._team.open_step(step)
        try:
            if self._tracker is not None and self._has_estimate:
                progress = yield from self._tracker.follow()
            else:
                progress = yield from self._solver.solve(warm=self._stream and self._has_estimate)
            self._has_estimate = True
        except ConvergenceError as error:
            progress, self._has_estimate = Progress(message=str(error)), False
        return (yield from self._gather(progress))

    def power_flow(self, step: int, tolerance_pu: float) -> Rounds[Estimate]:
        """The voltages that the pseudo-measurements give with no meter at all."""
        self._team.open_step(step)
        self._team.do(intake.forgive)
        self._team.do(intake.take_pseudo)
        try:
            yield from self._solver.prepare(tolerance_pu)
            progress = Progress().done()
        except ConvergenceError as error:
            progress = Progress(message=str(error))
        return (yield from self._gather(progress, error_bars=False))

    def rehearse(self) -> Rounds[Standby]:
        """Solve each system once on the ratings: a stand-in for an area that never answers."""
        flow = yield from self.power_flow(1, START_PU)
        self._team.open_step(2)
        yield from self._team.solve(bad_data.solve_unbounded, True)
        return self._team.standby(flow.voltage)

    def _note_last_sweep(self, progress: Progress, totals: Totals) -> None:
        """Tracking saves a round by leaving its last sweep for the next one to finish."""
        if "change" in totals.peaks:
            progress.changes.append(totals.peaks["change"])
            if progress.last > _LOST_PU:
                progress.failed("tracking lost the power flow")
                self._has_estimate = False

    def _gather(self, progress: Progress, error_bars: bool = True) -> Rounds[Estimate]:
        team, sigma = self._team, None
        if error_bars and self._settings.uncertainty:
            sigma = np.full(len(self._voltage), np.nan)
            if progress.converged or progress.changes:
                self._note_last_sweep(progress, (yield from team.solve(bad_data.solve_unbounded)))
                team.do(outputs.report_sigma, each=team.inverse("optimality"))
        verdict = {"converged": progress.converged, "message": progress.message}
        team.do(outputs.report_estimate, verdict | {"iterations": max(1, len(progress.changes))})
        totals = yield from team.round(closes_step=True)
        self._note_last_sweep(progress, totals)
        reports = totals.outputs
        self._voltage = self._voltage.copy()  # a stale area keeps its last voltages
        for area, report in reports.items():
            self._voltage[self._rows[area]] = report["voltage"]
            if sigma is not None and "sigma_pu" in report:
                sigma[self._rows[area]] = report["sigma_pu"]
        rejected = [Rejection(*row) for report in reports.values() for row in report["rejected"]]
        return Estimate(
            voltage=self._voltage,
            converged=progress.converged,
            iterations=len(progress.changes),
            message=progress.message,
            sigma_pu=sigma,
            rejected=tuple(sorted(rejected, key=lambda r: (r.kind, r.location, r.value))),
            widened=tuple(
                sorted(name for report in reports.values() for name in report["widened"])
            ),
            stale_areas=tuple(self._layout.names[sorted(team.stale)].tolist()),
            changes_pu=tuple(progress.changes),
        )
