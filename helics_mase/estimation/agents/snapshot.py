"""One time's readings, solved to the tolerance and cleared of bad data."""

from __future__ import annotations

from helics_mase.errors import ConvergenceError
from helics_mase.estimation.agents import intake
from helics_mase.estimation.methods import bad_data, gradient
from helics_mase.estimation.methods.flow import Feedback, Simulator
from helics_mase.estimation.methods.newton import Newton
from helics_mase.estimation.methods.progress import Progress
from helics_mase.estimation.methods.step_size import StepSize
from helics_mase.estimation.rounds.team import Rounds, Team, Totals
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import Layout

START_PU = 1e-2  # the meters are looked at after a sweep this small, which leaves about 1e-4
_MOST_REJECTIONS = 25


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
        for left in range(_MOST_REJECTIONS, -1, -1):
            team.do(intake.start_from_last) if warm else team.do(intake.start_from_prior, False)
            failure = None
            try:
                progress = yield from self._iterate()
            except ConvergenceError as error:
                failure, warm = error, False
                self._cold = True
                if not self._settings.bad_data:
                    raise
                # A wild reading can be named from the ratings' power flow just as well.
                team.abandon()
                team.do(intake.start_from_prior, True)
                yield from self.prepare(START_PU)
                team.do(intake.weigh_meters)
            if not self._settings.bad_data:
                return progress
            team.do(bad_data.assess)
            suspicious = bad_data.suspicious((yield from team.round()))
            if suspicious and not left:
                return Progress(progress.changes if not failure else []).failed(
                    f"the readings still disagree after {_MOST_REJECTIONS} were rejected; check "
                    "the feeder model, the switch states and the sigmas"
                )
            if suspicious and not team.stale and (yield from bad_data.find_culprit(team)):
                warm = False
            elif failure:
                raise failure
            else:
                break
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

    def _iterate(self) -> Rounds[Progress]:
        team, by_newton = self._team, self._settings.method == "newton"
        yield from self.prepare(None if by_newton else START_PU)
        team.do(intake.weigh_meters)
        if not by_newton:
            return (yield from gradient.converge(team, self.feedback, self.size, self._settings))
        self.newton.needs_factor |= bool((yield from team.round()).peaks["reweighted"])
        return (yield from self.newton.iterate())
