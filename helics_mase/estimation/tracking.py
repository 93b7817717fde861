"""Real time: a set number of iterations a step, each step starting from the last."""

from __future__ import annotations

from typing import NamedTuple

from helics_mase.estimation.area import AreaState, Switching
from helics_mase.estimation.bad_data import BEYOND_CHANCE, AreaResiduals, Assessment
from helics_mase.estimation.boundary import Answer, AnyOf, Areas, Count, Peak, Rounds
from helics_mase.estimation.fit import START_PU
from helics_mase.estimation.power_flow import AreaFlow, Sweep
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.readings import Readings, Survey
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.snapshot import Snapshot
from helics_mase.estimation.step_size import Plain

_STIFF = 20.0  # a curvature whose step still forgets within about this many iterations
_CALIBRATE_EVERY = 200  # steps; the feeder's stiffness also drifts with its loading


class Opening(NamedTuple):
    """How things stand once the last estimate has been carried on to a new step."""

    survey: Survey
    jumped: AnyOf
    switching: Switching
    outdated: AnyOf
    implausible: Count
    fit: Assessment
    drift: Peak


class AreaTracking:
    def __init__(self, state: AreaState, residuals: AreaResiduals, flow: AreaFlow) -> None:
        self._state, self._residuals, self._flow = state, residuals, flow

    def open_step(self) -> Opening:
        """One call for all of it, since each costs about as much to send as to make."""
        state = self._state
        return Opening(
            state.readings.survey(),
            state.start_from_last(),
            state.follow_positions(),
            state.weigh_meters(readmit=True).outdated,
            state.readings.count_implausible(),
            self._residuals.assess_meters(),
            self._flow.drift(),
        )


class Tracker:
    def __init__(
        self, areas: Areas, snapshot: Snapshot, settings: Settings, step_seconds: float
    ) -> None:
        self._areas, self._snapshot, self._settings = areas, snapshot, settings
        # A step of 1/L would copy each reading's noise. A shorter one averages over iterations.
        averages = settings.step != "fixed" and settings.step_size is None
        self._memory = averages * settings.memory_seconds / step_seconds
        self._memory *= settings.iterations_per_step
        self._age, self._left_out = _CALIBRATE_EVERY, 0
        self._may_switch = settings.model != "exact" and settings.allows_field
        self._chooses = settings.model == "auto" and settings.allows_field
        self.last_sweep: Answer[Sweep] | None = None  # left for the closing round to finish

    def follow(self) -> Rounds[Progress]:
        areas, settings, snapshot = self._areas, self._settings, self._snapshot
        snapshot.fit.searching = False
        follow = self._by_newton if snapshot.fit.by_newton else self._by_gradient
        progress = Progress()
        assessment = yield from follow(areas.ask(AreaTracking.open_step), progress)
        if assessment and not assessment.suspicious(BEYOND_CHANCE):
            return progress.done()
        if assessment and not settings.bad_data:
            return progress.failed("the estimate does not fit the meters")
        self._age = _CALIBRATE_EVERY
        progress = yield from snapshot.solve(warm=assessment is not None)
        self._left_out = yield from areas.call(Readings.count_implausible)
        return progress

    def _changes(self, opening: Opening) -> Switching | None:
        """What changed in the network, or None if the step needs a full solve from the start."""
        areas, snapshot = self._areas, self._snapshot
        back = snapshot.area_returned()
        # Loads that gain or lose their readings call for another choice of model.
        survey = opening.survey if self._chooses and not areas.stale else snapshot.survey
        if survey.as_in_the_paper != snapshot.survey.as_in_the_paper:
            return None
        if back and areas.field:
            return None
        # Several meters that die, or come to life, together may be an unreported switching.
        before, self._left_out = self._left_out, opening.implausible
        if self._left_out > before + 1 and self._may_switch and not areas.stale:
            return None
        return Switching(opening.switching.moved, opening.switching.rewired or back)

    def _by_newton(self, opened: Answer[Opening], progress: Progress) -> Rounds[Assessment | None]:
        areas, fit = self._areas, self._snapshot.fit
        yield from areas.round()
        if (switching := self._changes(opened.total)) is None:
            return None
        if switching.rewired or (switching.moved and areas.field):
            yield from fit.react(switching, None)
            areas.ask(AreaState.weigh_meters, True)
        fit.newton.needs_factor = True  # no later round would make up for an old factor
        iterate = fit.newton.descend if areas.field else fit.newton.iterate
        done = yield from iterate(self._settings.tolerance_pu, self._settings.iterations_per_step)
        progress.changes = done.changes
        if progress.leapt:
            return None
        return (yield from areas.call(AreaResiduals.assess))

    def _by_gradient(
        self, opened: Answer[Opening], progress: Progress
    ) -> Rounds[Assessment | None]:
        """Two rounds an iteration. The first starts at once, and again if the network changed."""
        areas, fit = self._areas, self._snapshot.fit
        cost = yield from fit.gradient.find()
        opening = opened.total
        assessment, drift = opening.fit, opening.drift
        if (switching := self._changes(opening)) is None:
            areas.abandon()
            return None
        self._age += 1
        changed = switching.rewired or switching.moved or opening.jumped
        outdated = switching.rewired or opening.outdated or self._age > _CALIBRATE_EVERY
        if changed or outdated:
            areas.abandon()
            if changed:
                yield from fit.react(switching, START_PU)
                areas.ask(AreaState.weigh_meters, True)
            if outdated:
                yield from fit.size.calibrate(_STIFF)
                self._age = 0
            assessed, drifted = areas.ask(AreaResiduals.assess_meters), areas.ask(AreaFlow.drift)
            cost = yield from fit.gradient.find()
            assessment, drift = assessed.total, drifted.total
        if assessment.suspicious(BEYOND_CHANCE) and self._settings.bad_data:
            areas.abandon()
            return assessment
        rule = Plain(areas, fit.size, self._memory)
        swept = yield from fit.gradient.advance(rule, cost, drift)
        for _ in range(self._settings.iterations_per_step - 1):
            cost = yield from fit.gradient.find()
            progress.note(swept.total.change)
            swept = yield from fit.gradient.advance(rule, cost, 0.0)
        self.last_sweep = swept
        return assessment
