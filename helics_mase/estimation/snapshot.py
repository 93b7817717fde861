"""One time's readings, solved to the tolerance and cleared of bad data."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

from helics_mase.errors import ConvergenceError
from helics_mase.estimation import bad_data, gradient, intake
from helics_mase.estimation.boundary import Rounds, Team, Totals
from helics_mase.estimation.gauss_newton import Newton
from helics_mase.estimation.power_flow import Feedback, Simulator
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.step_size import StepSize
from helics_mase.network.areas import Layout

START_PU = 1e-2  # the meters are looked at after a sweep this small, which leaves about 1e-4
_MOST_REJECTIONS = 25
_BEFORE_FALLBACK = 100
_FELL_BACK = "the gradient method was too slow, so Gauss-Newton took over; use --method newton"


class Solver:
    def __init__(
        self, team: Team, layout: Layout, settings: Settings, simulator: Simulator | None
    ) -> None:
        self._team, self._settings = team, settings
        self.feedback = Feedback(team, layout, settings, simulator)
        self.size, self.newton = StepSize(team, settings), Newton(team, settings)
        self.absent: set[int] = set()  # the areas that were stale in the last step
        self._cold = True

    def solve(self, warm: bool) -> Rounds[Progress]:
        """Raises ConvergenceError when there is not even an iterate to show."""
        team = self._team
        team.do(intake.forgive)
        if not self._settings.bad_data:
            return (yield from self._fit(warm))
        for rejected in range(_MOST_REJECTIONS + 1):
            failure = None
            try:
                progress = yield from self._fit(warm and not rejected)
            except ConvergenceError as error:
                # A wild reading can be named from the ratings' power flow just as well.
                progress, failure = Progress(), error
                team.do(intake.start_from_prior, True)
                yield from self.prepare(START_PU)
                team.do(intake.weigh_meters)
            team.do(bad_data.assess)
            totals = yield from team.round()
            if team.stale or not bad_data.suspicious(totals):
                break
            if rejected == _MOST_REJECTIONS:
                return progress.failed(
                    f"the readings still disagree after {rejected} were rejected; check the feeder "
                    "model, the switch states and the sigmas"
                )
            if not (yield from bad_data.find_culprit(team)):
                if progress.converged and bad_data.suspicious(totals, bad_data.BEYOND_CHANCE):
                    progress.message = bad_data.describe_misfit(totals)
                break
        if failure:
            raise failure
        return progress

    def prepare(self, tolerance_pu: float | None) -> Rounds[None]:
        """Follow the taps and switches, and solve the power flow (with None, only if need be)."""
        self._team.do(intake.follow_positions)
        yield from self.react((yield from self._team.round()), tolerance_pu)

    def react(self, totals: Totals, tolerance_pu: float | None) -> Rounds[None]:
        cold = self._cold or self.rewired(totals)
        moved, self.absent = bool(totals.peaks["moved"]), set()
        self.newton.needs_factor |= cold or moved
        if tolerance_pu is None and not cold:
            return
        self._cold = True  # stays so if the power flow fails
        try:
            yield from self.feedback.settle(tolerance_pu or START_PU, cold, moved)
        except ConvergenceError:
            if cold:
                raise
            yield from self.feedback.settle(tolerance_pu or START_PU, cold=True)
        self._cold = False

    def rewired(self, totals: Totals) -> bool:
        """Whether a line has switched, or an area is back and may have missed a factorisation."""
        return bool(totals.peaks["rewired"] or self.absent - self._team.stale)

    def _fit(self, warm: bool) -> Rounds[Progress]:
        settings = self._settings
        try:
            if settings.method == "newton" or not settings.fallback:
                return (yield from self._fit_by(settings.method, warm, settings))
            brief = replace(settings, max_iterations=min(settings.max_iterations, _BEFORE_FALLBACK))
            with suppress(ConvergenceError):
                if (progress := (yield from self._fit_by("gradient", warm, brief))).converged:
                    return progress
            self._restart()
            progress = yield from self._fit_by("newton", False, settings)
            progress.message = progress.message or _FELL_BACK
            return progress
        except ConvergenceError:
            self._restart()
            raise

    def _restart(self) -> None:
        self._team.abandon()
        self._cold = True

    def _fit_by(self, method: str, warm: bool, settings: Settings) -> Rounds[Progress]:
        """An ammeter fits a flow in either direction, so the other readings choose one first."""
        team = self._team
        team.do(intake.start_from_last) if warm else team.do(intake.start_from_prior, False)
        yield from self.prepare(None if method == "newton" else START_PU)
        for ammeters in (False, True):
            team.do(intake.weigh_meters, False, ammeters)
            peaks = (yield from team.round()).peaks
            if method == "newton":
                self.newton.needs_factor |= bool(peaks["reweighted"]) or method != settings.method
                progress = yield from self.newton.iterate()
            else:
                progress = yield from gradient.converge(team, self.feedback, self.size, settings)
            if not peaks["postponed"]:
                break
        return progress
