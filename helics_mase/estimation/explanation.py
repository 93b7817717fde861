"""Explaining one time's readings: fit, and blame one thing after another until the fit passes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from helics_mase.errors import ConvergenceError
from helics_mase.estimation import bad_data
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.bad_data import AreaResiduals, Assessment, Blame, Suspect
from helics_mase.estimation.boundary import Areas, Rounds
from helics_mase.estimation.controls import Controls
from helics_mase.estimation.field import FieldState
from helics_mase.estimation.fit import START_PU, Fit
from helics_mase.estimation.power_flow import DEEP_SAG, AreaFlow
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.readings import Readings, Survey
from helics_mase.estimation.settings import Settings

BLAMED = 14.0  # explanations are compared by χ², plus this for each thing that they blame
_MOST_BLAMED = 25
_MOST_ROUNDS = 5000  # of each of the field model's searches; a fit takes 15 to 150
_LIGHTER_SIGMAS = (0.25, 0.5, 1.0, 1.5, 2.0)
_LEAST_SIGMAS = (0.003, 0.01, 0.03, 0.1, 0.3)  # shares of each kind's default


@dataclass
class Explanation:
    """A fit, and what it had to blame."""

    progress: Progress = field(default_factory=Progress)
    assessment: Assessment = Assessment(math.inf, 0, 0.0)
    failure: ConvergenceError | None = None
    collapsing: bool = False  # it failed, or its voltages have sagged deeply
    blamed: int = 0
    laws: int = 0  # among those
    implausible: int = 0
    far_fetched: float = 0.0  # of χ²: how much less likely than a bad meter the blamed priors are
    shift: float = 0.0  # how many sigmas the voltmeters lie to one side together
    unblamed: float = math.inf  # the cost before anything was blamed

    @property
    def faults(self) -> int:
        return self.blamed + self.implausible

    @property
    def cost(self) -> float:
        if not self.progress.converged:
            return math.inf
        return self.assessment.chi_square + BLAMED * self.faults + self.far_fetched

    @property
    def clean(self) -> bool:
        return self.progress.converged and not self.faults and not self.assessment.suspicious()

    @property
    def troubled(self) -> bool:
        """Whether more is wrong than one reading."""
        misfit = self.assessment.suspicious(bad_data.BEYOND_CHANCE)
        return self.faults > 1 or misfit or not self.progress.converged


class Explainer:
    def __init__(self, areas: Areas, settings: Settings, fits: list[Fit]) -> None:
        self._areas, self._settings, self.fits = areas, settings, fits
        self.survey, self._search_began = Survey(0, False, 0.0, 0.0), 0

    @property
    def fit(self) -> Fit:
        """That of the model in use."""
        return self.fits[self._areas.field]

    def begin_search(self) -> None:
        self._search_began = self._areas.rounds

    @property
    def weary(self) -> bool:
        """Whether the present search has had its share of rounds."""
        return self._areas.field and self._areas.rounds > self._search_began + _MOST_ROUNDS

    def cut_short(self, found: Explanation) -> bool:
        """Whether it was `max_iterations` that ended the fit, so that its misfit says nothing."""
        spent = len(found.progress.changes) >= self._settings.max_iterations
        return spent and not found.progress.converged and not found.collapsing

    def try_fit(self, warm: bool) -> Rounds[Explanation]:
        """One fit, with nothing more blamed."""
        areas, found = self._areas, Explanation()
        try:
            found.progress = yield from self.fit.run(warm, adapts=self.survey.unread > 0)
        except ConvergenceError as error:
            found.failure, found.collapsing = error, True
            return found
        assessment, implausible = (
            areas.ask(AreaResiduals.assess),
            areas.ask(Readings.count_implausible),
        )
        shift = None if areas.field else areas.ask(AreaResiduals.voltage_shift)
        found.collapsing = (yield from areas.call(AreaFlow.sag)) > DEEP_SAG
        found.assessment, found.implausible = assessment.total, implausible.total
        found.shift = shift.total.misfit / max(shift.total.voltmeters, 1) ** 0.5 if shift else 0.0
        checkable = found.progress.converged and self._settings.feedback == "areas"
        if found.collapsing and checkable and not (yield from self.fit.flow.is_high_root()):
            self.fit.restart()
            found.failure = ConvergenceError(
                "the readings fit only a power flow past voltage collapse; check their units"
            )
            found.progress = Progress()
        return found

    def explain(self, warm: bool) -> Rounds[Explanation]:
        """Fit, and blame one thing after another until the fit passes."""
        areas, lighter, remark = self._areas, iter(_LIGHTER_SIGMAS), ""
        costs: list[float] = []
        blamed: list[Suspect] = []
        laws_tried = retried = False
        areas.ask(AreaState.readmit_all)
        while True:
            found = yield from self.try_fit(warm and not costs)
            by_gradient = areas.field and not self.fit.by_newton
            self.fit.searching |= not found.clean
            if by_gradient and not found.progress.converged and not self.cut_short(found):
                continue
            costs.append(found.cost)
            found.blamed, found.unblamed = len(blamed), costs[0]
            found.laws = sum(each.blame == Blame.LAW for each in blamed)
            found.far_fetched = sum(each.far_fetched for each in blamed)
            lost = found.collapsing and not found.progress.converged
            if found.progress.converged and remark:
                found.progress.message = remark
            if areas.stale or (lost and self.weary):
                return found
            # Free taps, or few meters, hide most of a meter's error from the plain tests.
            few = 0 < found.assessment.freedom < bad_data.FEW_METERS
            hidden = areas.field and (self.fit.free_positions or few)
            doubtful = found.failure or lost or found.assessment.suspicious() or hidden
            if self._settings.bad_data and doubtful:
                if len(blamed) == _MOST_BLAMED or len(costs) > 3 * _MOST_BLAMED:
                    found.progress.failed(
                        f"the readings still disagree after {len(blamed)} were rejected; check the "
                        "feeder model, the switch states and the sigmas"
                    )
                    return found
                if found.failure or (lost and areas.field):
                    yield from self.start_from_ratings()  # a wild reading shows there just as well
                culprit = yield from bad_data.find_culprit(areas)
                if culprit and areas.field and not laws_tried:
                    laws_tried = True
                    if (yield from self._try_without_laws(found, culprit.suspect)):
                        blamed.append(culprit.suspect._replace(blame=Blame.LAW))
                        continue
                if culprit:
                    culprit.blame(areas)
                    if culprit.suspect.blame < Blame.LAW and areas.field:
                        # What gave way before may have done so for this reading's sake.
                        areas.ask(FieldState.restore_priors)
                        if found.progress.converged and (chance := culprit.suspect.innocence):
                            areas.ask(FieldState.keep_rival, chance)
                        blamed, laws_tried = [s for s in blamed if s.blame < Blame.LAW], False
                    blamed.append(culprit.suspect)
                    continue
            if lost and areas.field and (sigmas := next(lighter, None)):
                areas.ask(FieldState.lighten, sigmas)
                remark = (
                    f"the loads' ratings or pseudo-measurements lie past voltage collapse, so they "
                    f"were lowered by {sigmas:g} sigma"
                )
                continue
            if areas.field and len(blamed) > 1 and not retried:
                # Meters may have been blamed for the sake of a wild power reading.
                retried, powers = True, (yield from areas.call(Readings.count_bad_powers))
                if 0 < powers < len(blamed):
                    areas.ask(Readings.readmit_meters)
                    areas.ask(FieldState.restore_priors)
                    blamed = [each for each in blamed if each.blame < Blame.LAW][:powers]
                    continue
            misfit = self._settings.bad_data and found.assessment.suspicious(bad_data.BEYOND_CHANCE)
            if found.progress.converged and misfit:
                found.progress.message = found.assessment.describe()
            return found

    def _try_without_laws(self, found: Explanation, rival: Suspect) -> Rounds[bool]:
        """All regulators may be in manual, or misreported; a fit bent so misleads the tests."""
        areas, (chi_square, freedom, _) = self._areas, found.assessment
        left = chi_square - rival.score**2
        bar = left + (rival.far_fetched if rival.blame > Blame.LAW else -BLAMED / 2)
        if bar < freedom / 2 or not (yield from areas.call(Controls.drop_laws)):
            return False
        lawless = yield from self.try_fit(False)
        better = lawless.progress.converged and lawless.assessment.chi_square < bar
        return bool((yield from areas.call(Controls.restore_laws, better)))

    def start_from_ratings(self) -> Rounds[None]:
        self.fit.restart()
        yield from self.fit.start(False, START_PU, within_ratings=True)
        self._areas.ask(AreaState.weigh_meters)

    def try_sigmas(self, found: Explanation) -> Rounds[Explanation]:
        """When many meters disagree, they may all be less precise than they claim."""
        areas = self._areas
        self.begin_search()
        precision = yield from areas.call(Readings.precision)
        shares = [share for share in _LEAST_SIGMAS if share * precision > 1.5]
        for share in shares:
            areas.ask(FieldState.doubt_sigmas, share)
            doubted = yield from self.explain(False)
            if not doubted.troubled:
                doubted.progress.message = (
                    "the meters' sigmas are too small for their readings to agree, so none was "
                    f"taken as less than {100 * share:g} % of its kind's default"
                )
                return doubted
            if self.weary:
                break
        if not shares:
            return found
        areas.ask(FieldState.doubt_sigmas, 0.0)
        self.begin_search()
        return (yield from self.explain(False))
