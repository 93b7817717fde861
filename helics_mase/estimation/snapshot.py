"""One time's readings: choose the model, fit it, and clear it of bad data and wrong switches."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from helics_mase.errors import ConvergenceError
from helics_mase.estimation import bad_data, switches
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.bad_data import AreaResiduals, Assessment, Blame, Suspect
from helics_mase.estimation.boundary import Areas, Rounds
from helics_mase.estimation.controls import Controls
from helics_mase.estimation.field import FieldState
from helics_mase.estimation.fit import START_PU, Fit
from helics_mase.estimation.power_flow import DEEP_SAG, AreaFlow, Simulator
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.readings import Readings, Survey
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.switches import AreaSwitches, Configuration
from helics_mase.estimation.whole_steps import AreaPositions, hold_whole_steps
from helics_mase.network.areas import Layout

_MOST_BLAMED = 25
_MOST_SWITCHINGS = 3
_MANY_METERS, _FEW_METERS = 10, 50
_MOST_ROUNDS = 5000  # of each of the field model's searches; a fit takes 15 to 150
# Explanations are compared by χ², plus these for what each has to assume.
_BLAMED, _ZERO_FLOW, _FIELD_MODEL = 14.0, 6.0, 10.0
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
    implausible: int = 0
    far_fetched: float = 0.0  # of χ²: how much less likely than a bad meter the blamed priors are
    unblamed: float = math.inf  # the cost before anything was blamed

    @property
    def cost(self) -> float:
        if not self.progress.converged:
            return math.inf
        faults = self.blamed + self.implausible
        return self.assessment.chi_square + _BLAMED * faults + self.far_fetched

    @property
    def clean(self) -> bool:
        faults = self.blamed + self.implausible
        return self.progress.converged and not faults and not self.assessment.suspicious()

    @property
    def troubled(self) -> bool:
        """Whether more is wrong than one reading."""
        misfit = self.assessment.suspicious(bad_data.BEYOND_CHANCE)
        return self.blamed + self.implausible > 1 or misfit or not self.progress.converged


class Snapshot:
    def __init__(
        self,
        areas: Areas,
        layout: Layout,
        settings: Settings,
        simulator: Simulator | None,
        whole_steps: bool,
    ) -> None:
        self._areas, self._settings = areas, settings
        self._fits = [
            Fit(areas, layout, settings, simulator, whole_steps) for _ in ("exact", "field")
        ]
        self.absent: set[int] = set()  # the areas that were stale in the last step
        self.survey = Survey(0, False, 0.0, 0.0)
        self._whole_steps = whole_steps
        self._search_began = 0
        self._switched: Configuration = ()  # what the last time showed

    @property
    def fit(self) -> Fit:
        """That of the model in use."""
        return self._fits[self._areas.field]

    @property
    def _weary(self) -> bool:
        """Whether the present search has had its share of rounds."""
        return self._areas.field and self._areas.rounds > self._search_began + _MOST_ROUNDS

    def area_returned(self) -> bool:
        """An area that is back may have missed a factorisation, or a common unknown's move."""
        back, self.absent = bool(self.absent - self._areas.stale), set()
        for fit in self._fits:
            fit.cold |= back
        return back

    def solve(self, warm: bool) -> Rounds[Progress]:
        """Raises ConvergenceError when there is not even an iterate to show."""
        areas, settings, was_field = self._areas, self._settings, self._areas.field
        self.survey = yield from areas.call(Readings.survey)
        warm_field = not self.area_returned() and warm and was_field
        model = settings.model if settings.allows_field else "exact"
        exact = None
        if model == "exact" or (model == "auto" and self.survey.as_in_the_paper):
            areas.field = False
            exact = yield from self._explain(warm and not was_field)
            if model == "exact" or areas.stale or (yield from self._stands(exact)):
                return _outcome(exact)
        areas.field = True
        self.fit.searching = exact is not None
        if exact and not exact.troubled:  # one bad reading would be as bad in the field model
            found = yield from self._first_look()
        if not exact or exact.troubled or found.cost + _FIELD_MODEL < exact.cost:
            found = yield from self._explain_field(warm_field)
        if exact and exact.progress.converged and exact.cost <= found.cost + _FIELD_MODEL:
            areas.field = False
            return _outcome((yield from self._explain(False)))
        progress = _outcome(found)
        rounds_off = progress.converged and self.fit.free_positions and self._whole_steps
        if rounds_off and (yield from hold_whole_steps(areas)):
            last = yield from self.fit.finish()
            last.changes, last.message = (
                progress.changes + last.changes,
                last.message or progress.message,
            )
            return last
        return progress

    def _stands(self, exact: Explanation) -> Rounds[bool]:
        """Whether the exact model needs no second opinion."""
        if self._cut_short(exact):
            return True
        if exact.troubled or exact.assessment.suspicious():
            return False
        if not exact.blamed + exact.implausible:
            return True
        # A fault of the model would hardly show at one voltmeter of many.
        alone = yield from self._areas.call(Readings.count_bad_voltmeters)
        return bool(alone) and exact.assessment.freedom >= _MANY_METERS

    def _cut_short(self, found: Explanation) -> bool:
        """Whether it was `max_iterations` that ended the fit, so that its misfit says nothing."""
        spent = len(found.progress.changes) >= self._settings.max_iterations
        return spent and not found.progress.converged and not found.collapsing

    def _try(self, warm: bool) -> Rounds[Explanation]:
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
        found.collapsing = (yield from areas.call(AreaFlow.sag)) > DEEP_SAG
        found.assessment, found.implausible = assessment.total, implausible.total
        checkable = found.progress.converged and self._settings.feedback == "areas"
        if found.collapsing and checkable and not (yield from self.fit.flow.is_high_root()):
            self.fit.restart()
            found.failure = ConvergenceError(
                "the readings fit only a power flow past voltage collapse; check their units"
            )
            found.progress = Progress()
        return found

    def _explain(self, warm: bool) -> Rounds[Explanation]:
        """Fit, and blame one thing after another until the fit passes."""
        areas, lighter, remark = self._areas, iter(_LIGHTER_SIGMAS), ""
        costs: list[float] = []
        blamed: list[Suspect] = []
        laws_tried = False
        areas.ask(AreaState.readmit_all)
        while True:
            found = yield from self._try(warm and not costs)
            costs.append(found.cost)
            self.fit.searching |= not found.clean
            found.blamed, found.unblamed = len(blamed), costs[0]
            found.far_fetched = sum(each.far_fetched for each in blamed)
            lost = found.collapsing and not found.progress.converged
            if found.progress.converged and remark:
                found.progress.message = remark
            if areas.stale or (lost and self._weary):
                return found
            # Free taps, or few meters, hide most of a meter's error from the plain tests.
            few = 0 < found.assessment.freedom < _FEW_METERS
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
                    yield from self._start_from_ratings()  # a wild reading shows there just as well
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
            misfit = self._settings.bad_data and found.assessment.suspicious(bad_data.BEYOND_CHANCE)
            if found.progress.converged and misfit:
                found.progress.message = found.assessment.describe()
            return found

    def _try_without_laws(self, found: Explanation, rival: Suspect) -> Rounds[bool]:
        """Regulators may all be out of service, and a fit bent by their laws misleads the tests."""
        areas, (chi_square, freedom, _) = self._areas, found.assessment
        left = chi_square - rival.score**2
        if left < freedom + 2 * _BLAMED or not (yield from areas.call(Controls.drop_laws)):
            return False
        lawless = yield from self._try(False)
        better = lawless.progress.converged and lawless.assessment.chi_square < left - _BLAMED
        return bool((yield from areas.call(Controls.restore_laws, better)))

    def _start_from_ratings(self) -> Rounds[None]:
        self.fit.restart()
        yield from self.fit.start(False, START_PU, within_ratings=True)
        self._areas.ask(AreaState.weigh_meters)

    def _forget_field(self) -> None:
        self._switched, self._search_began = (), self._areas.rounds
        self._areas.ask(AreaSwitches.forget)
        self._areas.ask(AreaPositions.forget)
        self._areas.ask(FieldState.doubt_sigmas, 0.0)

    def _first_look(self) -> Rounds[Explanation]:
        self._forget_field()
        self._areas.ask(AreaState.readmit_all)
        return (yield from self._try(False))

    def _explain_field(self, warm: bool) -> Rounds[Explanation]:
        areas, last = self._areas, self._switched
        self._forget_field()
        found = yield from self._explain(warm)
        if not self._settings.bad_data or areas.stale or self._cut_short(found):
            return found
        misfit = found.assessment.suspicious(0.05 if found.blamed else 1e-3)
        doubtful = found.troubled or found.far_fetched or misfit
        doubtful = doubtful or (yield from areas.call(AreaSwitches.count_zeros)) > 1
        if doubtful:
            self._search_began = areas.rounds
            found = yield from self._try_switches(found, last if warm else ())
        blamed = found.blamed > max(2, found.assessment.freedom / 4)
        misfit = found.troubled and found.blamed + found.implausible < 2
        if blamed or misfit:
            self._search_began = areas.rounds
            found = yield from self._try_sigmas(found)
        return found

    def _try_switches(self, found: Explanation, last: Configuration) -> Rounds[Explanation]:
        """Take another configuration only if it is far more likely than what was blamed."""
        areas, taken = self._areas, Configuration()
        self._costs: list[float] = []  # of each fit that the areas remember
        for _ in range(_MOST_SWITCHINGS):
            areas.ask(AreaSwitches.remember)
            areas.ask(AreaState.readmit_all)
            yield from self._start_from_ratings()
            faults = found.implausible + found.blamed
            faults += yield from areas.call(AreaSwitches.count_dead_loads)
            groups = [[last] * bool(last and not taken), (yield from switches.outages(areas))]
            standing = yield from self._note_cost(found, taken)
            if not (yield from self._try(False)).progress.converged:
                yield from self._start_from_ratings()
            groups += yield from switches.transfers(areas)
            # A configuration must first do better than the present one did with nothing blamed.
            bar = standing - found.cost + found.unblamed if math.isfinite(standing) else math.inf
            best = yield from self._likeliest(groups, taken, bar, faults)
            if best is None or areas.stale:
                break
            switches.configure(areas, best)
            better = yield from self._explain(False)
            areas.ask(AreaSwitches.remember)
            if not (yield from self._note_cost(better, best)) < standing:
                break
            found, taken = better, best
            if not found.troubled:
                break
        switches.configure(areas, taken)
        found, self._switched = (yield from self._explain(False)), taken
        if math.isfinite(least := min(self._costs)):
            chances = np.exp((least - np.array(self._costs)) / 2)
            chances *= chances > 1e-3
            areas.ask(AreaSwitches.weigh_fits, chances / chances.sum())
        return found

    def _likeliest(
        self, groups: list[list[Configuration]], taken: Configuration, bar: float, faults: int
    ) -> Rounds[Configuration | None]:
        """Fit one group after another, until a configuration in one leaves nothing to explain."""
        areas, best, settled, tried = self._areas, None, False, set()
        for group in groups:
            for configuration in [taken + more for more in group if more not in tried]:
                if self._weary:
                    return best
                switches.configure(areas, configuration)
                if (yield from self._count_implausible()) > faults:
                    continue  # it leaves live meters dead
                fitted = yield from self._try(False)
                areas.ask(AreaSwitches.remember)
                # The margin keeps a tie from falling by rounding.
                if (cost := (yield from self._note_cost(fitted, configuration))) < bar - 1e-3:
                    best, bar, settled = configuration, cost, fitted.clean
            tried.update(group)
            if settled:
                break
        return best

    def _count_implausible(self) -> Rounds[float]:
        try:
            yield from self._start_from_ratings()
        except ConvergenceError:
            return math.inf
        loads = self._areas.ask(AreaSwitches.count_dead_loads)
        return (yield from self._areas.call(Readings.count_implausible)) + loads.total

    def _note_cost(self, found: Explanation, configuration: Configuration) -> Rounds[float]:
        """A flow of exactly nothing is far likelier on a dead line than by chance."""
        zeros = yield from self._areas.call(AreaSwitches.count_unexplained)
        self._costs.append(found.cost + _ZERO_FLOW * zeros + switches.handicap(configuration))
        return self._costs[-1]

    def _try_sigmas(self, found: Explanation) -> Rounds[Explanation]:
        """When many meters disagree, they may all be less precise than they claim."""
        areas = self._areas
        precision = yield from areas.call(Readings.precision)
        shares = [share for share in _LEAST_SIGMAS if share * precision > 1.5]
        for share in shares:
            areas.ask(FieldState.doubt_sigmas, share)
            doubted = yield from self._explain(False)
            if not doubted.troubled:
                doubted.progress.message = (
                    "the meters' sigmas are too small for their readings to agree, so none was "
                    f"taken as less than {100 * share:g} % of its kind's default"
                )
                return doubted
            if self._weary:
                break
        if not shares:
            return found
        areas.ask(FieldState.doubt_sigmas, 0.0)
        return (yield from self._explain(False))


def _outcome(found: Explanation) -> Progress:
    if found.failure:
        raise found.failure
    return found.progress
