"""The DSO's side: it leads the areas through a step, and puts their voltages together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from helics_mase.arrays import Bools
from helics_mase.errors import ConvergenceError
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.bad_data import AreaResiduals
from helics_mase.estimation.boundary import Answer, Areas, AtRatings, Rounds
from helics_mase.estimation.details import AreaDetails, Details
from helics_mase.estimation.estimate import Estimate, Rejection
from helics_mase.estimation.field import FieldState
from helics_mase.estimation.fit import START_PU, Fit
from helics_mase.estimation.learning.filter import Filter
from helics_mase.estimation.power_flow import Simulator, Sweep
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.report import AreaReport, Convergence, findings
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.snapshot import SnapshotSolver
from helics_mase.estimation.tracking import Tracker
from helics_mase.estimation.unknowns import count_common
from helics_mase.network.areas import Layout

_TRACKING_PU = 1e-4
_LOST_PU = 0.1


class Dso:
    """`step_seconds` is given for a stream of readings, and None for independent snapshots.

    With private areas, `known` marks the nodes whose voltages they report, and the others' are NaN.
    """

    def __init__(
        self,
        layout: Layout,
        settings: Settings,
        step_seconds: float | None = None,
        simulator: Simulator | None = None,
        at_ratings: AtRatings | None = None,
        known: Bools | None = None,
    ) -> None:
        settings = settings.in_effect
        self._layout, self._settings, self._stream = layout, settings, step_seconds is not None
        self._areas = Areas(layout, count_common(settings.learn))
        tracks = step_seconds is not None and settings.iterations_per_step > 0
        if tracks:  # a full solve then only starts the tracker, whose later steps refine it
            settings = replace(settings, tolerance_pu=max(settings.tolerance_pu, _TRACKING_PU))
        whole_steps = not tracks
        fits = [
            Fit(self._areas, layout, settings, simulator, whole_steps) for _ in ("exact", "field")
        ]
        self._snapshot = SnapshotSolver(self._areas, settings, fits, whole_steps)
        self._tracker = self.filter = None
        if settings.learn:
            self.filter = Filter(self._areas, self._snapshot, settings, tracks)
        elif tracks and step_seconds is not None:
            self._tracker = Tracker(self._areas, self._snapshot, settings, step_seconds)
        owner = layout.node_area if known is None else np.where(known, layout.node_area, -1)
        self._rows = [np.flatnonzero(owner == area) for area in range(self._areas.count)]
        first = np.full(len(layout.nodes), np.nan, complex)
        if at_ratings is not None:
            self._areas.stand_in(at_ratings)
            first = at_ratings.voltage
        # Each area's voltages, then a NaN for all that are private; and each node's place in them.
        self._voltages = [*(first[rows] for rows in self._rows), np.full(1, np.nan, complex)]
        self._order = np.full(len(first), np.count_nonzero(owner >= 0))
        self._order[np.concatenate(self._rows)] = np.arange(np.count_nonzero(owner >= 0))
        self._has_estimate = False
        self._doubts = False  # whether the last estimate rested on a rejection or a found switching

    def estimate(self, step: int, time: float = 0.0) -> Rounds[Estimate]:
        """The rounds of one step. Only the filter needs its time."""
        areas, tracker, last_sweep = self._areas, self._tracker, None
        self._snapshot.absent = areas.stale
        areas.open_step(step)
        try:
            if self.filter is not None:
                progress = yield from self.filter.step(time)
            elif tracker is not None and self._has_estimate:
                progress = yield from tracker.follow()
                last_sweep, tracker.last_sweep = tracker.last_sweep, None
            else:
                progress = yield from self._snapshot.solve(self._stream and self._has_estimate)
            self._has_estimate = True
        except ConvergenceError as error:
            progress, self._has_estimate = Progress(message=str(error)), False
            self._snapshot.fit.restart()
        inverse = None
        if progress.converged or progress.changes or last_sweep:
            # Gauss-Newton's own factor is near enough for the sigmas of the field model's findings.
            unfactored = areas.field and not self._snapshot.fit.by_newton and not last_sweep
            factored = self.filter is not None and self.filter.factored
            if (self._settings.uncertainty or unfactored or self.filter) and not factored:
                yield from areas.solve(AreaResiduals.solve_linear)
            if self._settings.uncertainty or areas.field:
                inverse = areas.inverse("optimality")
        return (yield from self._gather(progress, inverse, last_sweep, self._settings.uncertainty))

    def between_steps(self, step: int, rounds: Rounds[None]) -> Rounds[None]:
        """Something of the filter's that gives no estimate."""
        self._areas.open_step(step)
        return rounds

    def details(self, step: int) -> Rounds[list[Details]]:
        """Each area's, for the estimate that was last made."""
        areas = self._areas
        areas.open_step(step)
        inverse: Sequence[np.ndarray | None] = [None] * areas.count
        if self._settings.uncertainty:
            yield from areas.solve(AreaResiduals.solve_linear)
            inverse = areas.inverse("optimality")
        answer = areas.ask_each(AreaDetails.details, inverse)
        yield from areas.round()
        return list(answer.each.values())

    def power_flow(self, step: int, tolerance_pu: float) -> Rounds[Estimate]:
        """The voltages that the pseudo-measurements give with no meter at all."""
        areas = self._areas
        areas.open_step(step)
        self._has_estimate &= not areas.field
        areas.field = False
        areas.ask(AreaState.readmit_all)
        areas.ask(AreaState.take_pseudo)
        try:
            yield from self._snapshot.fit.prepare(tolerance_pu, lighten=False)
            progress = Progress().done()
        except ConvergenceError as error:
            progress = Progress(message=str(error))
        return (yield from self._gather(progress))

    def solve_at_ratings(self) -> Rounds[AtRatings]:
        """Solve each system once, to stand in for an area that never answers."""
        areas = self._areas
        areas.open_step(1)
        yield from self._snapshot.fit.start(False, START_PU)
        flow = yield from self._gather(Progress().done())
        areas.open_step(2)
        yield from areas.solve(AreaResiduals.solve_linear)
        return areas.at_ratings(flow.voltage)

    def _note(self, progress: Progress, sweep: Answer[Sweep]) -> None:
        """Tracking saves a round by leaving its last sweep for the next one to finish."""
        progress.changes.append(sweep.total.change)
        if progress.last > _LOST_PU:
            progress.failed("tracking lost the power flow")
            self._has_estimate = False

    def _gather(
        self,
        progress: Progress,
        inverse: list[np.ndarray] | None = None,
        last_sweep: Answer[Sweep] | None = None,
        error_bars: bool = False,
    ) -> Rounds[Estimate]:
        areas, layout = self._areas, self._layout
        if last_sweep and last_sweep.arrived:
            self._note(progress, last_sweep)
            last_sweep = None
        verdict = Convergence(progress.converged, progress.message, max(1, len(progress.changes)))
        if areas.field and error_bars and not self._doubts:
            areas.ask(FieldState.end_doubt)
        if inverse is None:
            answer = areas.ask(AreaReport.report, None, verdict)
        else:
            answer = areas.ask_each(AreaReport.report, inverse, verdict)
        if self.filter is not None and areas.field:
            self.filter.close(inverse if progress.converged else None)
        yield from areas.round(closes_step=True)
        if self.filter is not None:
            self.filter.closed()
        if last_sweep:
            self._note(progress, last_sweep)
        reports = answer.each
        sigma = np.full(len(self._order), np.nan) if error_bars else None
        for area, report in reports.items():
            self._voltages[area] = report.voltage  # a stale area keeps its last
            if sigma is not None and report.sigma_pu is not None:
                sigma[self._rows[area]] = report.sigma_pu
        voltage = np.concatenate(self._voltages).take(self._order)
        rejected = [Rejection(*row) for report in reports.values() for row in report.rejected]
        model = []
        field = areas.field and self._settings.model != "exact"
        if field and inverse:
            model = findings([*reports.values()], inverse[0], layout, voltage)
        self._doubts = any(report.doubts for report in reports.values())
        return Estimate(
            voltage=voltage,
            converged=progress.converged,
            iterations=len(progress.changes),
            message=progress.message,
            sigma_pu=sigma,
            rejected=tuple(sorted(rejected, key=lambda r: (r.kind, r.location, r.value))),
            widened=tuple(sorted(name for report in reports.values() for name in report.widened)),
            field_model=field,
            model=tuple(model),
            stale_areas=tuple(str(layout.names[area]) for area in sorted(areas.stale)),
            changes_pu=tuple(progress.changes),
        )
