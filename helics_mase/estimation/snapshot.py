"""One time's readings: choose the model, explain them in it, and put taps on whole steps."""

from __future__ import annotations

import math

from helics_mase.estimation.area import AreaState
from helics_mase.estimation.boundary import Areas, Rounds
from helics_mase.estimation.explanation import Explainer, Explanation
from helics_mase.estimation.field import FieldState
from helics_mase.estimation.fit import Fit
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.readings import Readings, Survey
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.switch_search import Configuration, SwitchSearch, outages
from helics_mase.estimation.switches import AreaSwitches
from helics_mase.estimation.whole_steps import AreaPositions, hold_whole_steps

_FIELD_MODEL = 10.0  # of χ²: how much better than the exact one it must explain the paper's problem
_MANY_METERS, _MANY_BLAMED = 10, 4
_MODEL_IN_DOUBT = (
    "so many readings disagree that the feeder may differ from its file in a way that was not "
    "found, and the error bars be too small; check the switch states and the rejected readings"
)
_SHIFT = 2.5  # sigmas; more suggests that the source has moved


class SnapshotSolver:
    def __init__(
        self, areas: Areas, settings: Settings, fits: list[Fit], whole_steps: bool
    ) -> None:
        self._areas, self._settings, self._whole_steps = areas, settings, whole_steps
        self._explainer = Explainer(areas, settings, fits)
        self.absent: set[int] = set()  # the areas that were stale in the last step
        self._switched: Configuration = ()  # what the last time showed
        self.faults = 0  # how many things its field model blamed

    @property
    def fit(self) -> Fit:
        return self._explainer.fit

    @property
    def survey(self) -> Survey:
        return self._explainer.survey

    def area_returned(self) -> bool:
        """An area that is back may have missed a factorisation, or a common unknown's move."""
        back, self.absent = bool(self.absent - self._areas.stale), set()
        for fit in self._explainer.fits:
            fit.cold |= back
        return back

    def solve(self, warm: bool) -> Rounds[Progress]:
        """Raises ConvergenceError when there is not even an iterate to show."""
        areas, settings, was_field = self._areas, self._settings, self._areas.field
        model = settings.model if settings.allows_field else "exact"
        if settings.learn:  # its common levels need the field model's form, even to trust the file
            model = "field"
        if model != "exact":
            self._explainer.survey = yield from areas.call(Readings.survey)
        warm_field = not self.area_returned() and warm and was_field
        exact = None
        if model == "exact" or (model == "auto" and self.survey.as_in_the_paper):
            areas.field = False
            exact = yield from self._explainer.explain(warm and not was_field)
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
            return _outcome((yield from self._explainer.explain(False)))
        progress, self.faults = _outcome(found), found.faults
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
        if self._explainer.cut_short(exact):
            return True
        if exact.troubled or exact.assessment.suspicious():
            return False
        if exact.faults:
            # A fault of the model would hardly show at one voltmeter of many.
            alone = yield from self._areas.call(Readings.count_bad_voltmeters)
            return bool(alone) and exact.assessment.freedom >= _MANY_METERS
        return abs(exact.shift) <= _SHIFT

    def _forget_field(self) -> None:
        self._switched = ()
        self._explainer.begin_search()
        self._areas.ask(AreaSwitches.forget)
        self._areas.ask(AreaPositions.forget)
        self._areas.ask(FieldState.doubt_sigmas, 0.0)

    def _first_look(self) -> Rounds[Explanation]:
        self._forget_field()
        self._areas.ask(AreaState.readmit_all)
        return (yield from self._explainer.try_fit(False))

    def _explain_field(self, warm: bool) -> Rounds[Explanation]:
        areas, explainer, last = self._areas, self._explainer, self._switched
        self._forget_field()
        found = yield from explainer.explain(warm)
        if not self._settings.bad_data or areas.stale or explainer.cut_short(found):
            return found
        if self._settings.model != "exact" and (yield from self._may_be_switched(found)):
            search = SwitchSearch(areas, explainer)
            found = yield from search.run(found, last if warm else ())
            self._switched = search.taken
        many = found.blamed > max(2, found.assessment.freedom / 4)
        if many or (found.troubled and found.faults < 2):
            found = yield from explainer.try_sigmas(found)
        if found.progress.converged and found.blamed >= _MANY_BLAMED:
            found.progress.message = found.progress.message or _MODEL_IN_DOUBT
        return found

    def _may_be_switched(self, found: Explanation) -> Rounds[bool]:
        """A search is slow, so neither one bad voltmeter nor one wild reading starts it."""
        areas = self._areas
        if found.troubled or found.assessment.suspicious(0.05 if found.blamed else 1e-3):
            return True
        wild = math.isinf(found.unblamed)  # no fit at all until it was left out
        # In real time a regulator breaks its law whenever it waits out its delay.
        odd = found.blamed - found.laws * (not self._whole_steps)
        if odd and not wild and not (yield from areas.call(Readings.count_bad_voltmeters)):
            return True
        if found.implausible and (yield from areas.call(AreaSwitches.unexplained)).dead_loads:
            return True
        zeros = yield from areas.call(AreaSwitches.count_zeros)
        return bool(zeros and (yield from outages(areas)))


def _outcome(found: Explanation) -> Progress:
    if found.failure:
        raise found.failure
    return found.progress
