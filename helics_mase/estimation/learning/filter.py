"""The DSO's side of a step with memory: recall, fit from the last estimate, check, and learn."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import ConvergenceError
from helics_mase.estimation import bad_data
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.bad_data import BEYOND_CHANCE, FEW_METERS, AreaResiduals
from helics_mase.estimation.boundary import Answer, Areas, Rounds
from helics_mase.estimation.field import FieldState, Hints
from helics_mase.estimation.fit import START_PU
from helics_mase.estimation.gauss_newton import AreaNewton
from helics_mase.estimation.learning.memory import AreaMemory, Freedom
from helics_mase.estimation.learning.meters import MeterPool, Misfit
from helics_mase.estimation.learning.power_levels import (
    Innovations,
    Outlook,
    PowerLevels,
    PowerPool,
    Scores,
)
from helics_mase.estimation.learning.records import NEVER, Records
from helics_mase.estimation.power_flow import DRIFT_PU
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.snapshot import Snapshot
from helics_mase.estimation.whole_steps import SURE, hold_whole_steps

_THOROUGH_EVERY = 16  # steps, for what needs the whole of the system's inverse and changes slowly
_REFACTOR_EVERY = 60  # steps of real time, since the error bars are those of the factor


class Course(Records):
    """Where the filter stands."""

    def __init__(self) -> None:
        super().__init__(["filter"])
        self.time, self.steps = np.array([NEVER]), np.zeros(1, np.int64)
        self.calm = np.zeros(1, bool)  # whether the next fit can go on from the last
        self.faults = np.zeros(1, np.int64)  # the readings that the last left out


class Filter:
    def __init__(self, areas: Areas, snapshot: Snapshot, settings: Settings, tracks: bool) -> None:
        self._areas, self._snapshot, self._settings = areas, snapshot, settings
        self._tracks = tracks
        self.course, self._levels = Course(), PowerLevels()
        self._power_pool, self._meter_pool = PowerPool(), MeterPool()
        self._scores: list[Answer[Scores]] = []
        self._misfit: Answer[Misfit] | None = None
        self._unfinished: Answer[float] | None = None
        self.factored = False  # whether the kept factor gives the last fit's error bars

    @property
    def time(self) -> float | None:
        return float(self.course.time[0]) if self.course.steps[0] else None

    def records(self) -> dict[str, Records]:
        return {
            "course": self.course,
            "levels": self._levels,
            "power_pool": self._power_pool,
            "meter_pool": self._meter_pool,
        }

    def step(self, time: float) -> Rounds[Progress]:
        """Raises ConvergenceError when there is not even an iterate to show."""
        areas, course, snapshot = self._areas, self.course, self._snapshot
        areas.field = True
        goes_on = bool(course.calm[0]) and not snapshot.area_returned()
        course.calm[0] = self.factored = False
        hints = yield from self._recall(time, goes_on)
        if hints is not None:
            try:
                progress = yield from self._follow(hints)
            except ConvergenceError:
                progress = None
            if progress is not None:
                course.calm[0] = self.factored = True
                return progress
        return (yield from self._search())

    def resume(self, same_feeder: bool) -> Rounds[None]:
        """After the records have been restored."""
        self._areas.field = True
        self.course.calm &= same_feeder
        if same_feeder:
            try:
                yield from self._snapshot.fit.prepare(START_PU)
            except ConvergenceError:  # the last step had failed
                self.course.calm[0] = False
            self._areas.ask(AreaMemory.resume)
        yield from self._areas.round()

    def catch_up(self) -> Rounds[None]:
        """Learn from late readings, with no step."""
        self._areas.field, now = True, float(self.course.time[0])
        arrivals = yield from self._areas.call(AreaMemory.open, now, 0.0)
        yield from self._take_late(arrivals.times)
        yield from self._areas.round()
        self.closed()

    def _recall(self, time: float, goes_on: bool) -> Rounds[Hints | None]:
        """Bring the readings into the memory. There are hints if the last fit is a start."""
        areas, fit, levels = self._areas, self._snapshot.fit, self._levels
        since, self.course.time[0] = min(float(time - self.course.time[0]), 1e9), time
        white, before = self._meter_pool.verdict().white, levels.outlook(time, self._power_pool)
        if not (goes_on and self._tracks):
            areas.ask(AreaState.readmit_all)
        arrivals = areas.ask(AreaMemory.open, time, since)
        powers = areas.ask(AreaMemory.compare_powers, time, list(before))
        meters = areas.ask(AreaMemory.compare_meters, white)
        hints = areas.ask(FieldState.hints) if goes_on else None
        switching = yield from areas.call(AreaState.follow_positions)
        fit.newton.needs_factor |= arrivals.total.unfactored
        if switching.moved:
            try:
                if hints:
                    yield from fit.react(switching, START_PU)
            except ConvergenceError:
                hints = None
            keeps = hints and not switching.rewired
            areas.ask(AreaMemory.shift_meters if keeps else AreaMemory.forget_meters)
            meters = areas.ask(AreaMemory.compare_meters, white)
        if arrivals.total.times:
            yield from self._take_late(arrivals.total.times)
            before = levels.outlook(time, self._power_pool)
            powers = areas.ask(AreaMemory.compare_powers, time, list(before))
        if not (meters.arrived and powers.arrived):
            yield from areas.round()
        if arrivals.total.prompt:
            self._take_powers(time, before, powers.total)
        outlook = levels.outlook(time, self._power_pool)
        pool = self._meter_pool
        areas.ask(AreaMemory.expect, list(outlook), float(pool.widening[0]), pool.usual_sigma[:, 0])
        areas.ask(AreaMemory.take_meters, list(self._meter_pool.judge(meters.total)))
        return hints.total if hints else None

    def _take_late(self, times: list[float]) -> Rounds[None]:
        for time in sorted(set(times)):
            before = self._levels.outlook(time, self._power_pool)
            found = yield from self._areas.call(AreaMemory.compare_powers, time, list(before))
            self._take_powers(time, before, found)

    def _take_powers(self, time: float, before: Outlook, found: Innovations) -> None:
        after = self._levels.update(time, before, found)
        self._power_pool.add_jitter(found.jitter)
        self._scores.append(self._areas.ask(AreaMemory.take_powers, time, list(after)))

    def _follow(self, hints: Hints) -> Rounds[Progress | None]:
        """The usual step, in which nothing is to blame. Gives None if a search is needed."""
        areas, fit = self._areas, self._snapshot.fit
        tests = self._settings.bad_data
        for _attempt in range(3):
            freedom = areas.ask(AreaMemory.start, list(hints), self._tracks)
            progress = yield from (self._track if self._tracks else self._converge)(freedom)
            if not progress.converged:
                return None
            assessment = areas.ask(AreaResiduals.assess)
            implausible = areas.ask(Readings.count_implausible)
            drift = areas.ask(AreaNewton.drift)
            areas.ask(AreaResiduals.take_iterate)
            review = areas.ask_each(AreaMemory.review, areas.inverse("optimality"), self._tracks)
            yield from areas.round()
            if self._unfinished:
                change, self._unfinished = self._unfinished, None
                progress.note(change.total)
                if progress.leapt:
                    return None
            fit.newton.needs_factor = drift.total > DRIFT_PU
            if not review.total.revised or areas.stale:
                break
        else:
            return None
        if areas.stale:
            return progress
        found = assessment.total
        if self._tracks:
            # Several meters that die together may be an unreported switching.
            doubtful = found.suspicious(BEYOND_CHANCE) or implausible.total > self.course.faults + 1
            return None if doubtful and tests else progress
        if tests and (implausible.total or review.total.doubted or found.suspicious(1e-3)):
            return None
        hidden = freedom.total.positions or found.freedom < FEW_METERS
        hidden = hidden and found.may_hide_culprit(found.freedom + freedom.total.powers)
        if tests and (hidden or found.suspicious()) and (yield from bad_data.name_culprit(areas)):
            return None
        if (freedom.total.taps or review.total.surest >= SURE) and (
            yield from hold_whole_steps(areas)
        ):
            last = yield from fit.finish()
            last.changes = progress.changes + last.changes
            return last if last.converged else None
        return progress

    def _converge(self, freedom: Answer[Freedom]) -> Rounds[Progress]:
        """A new factor each time makes the fit the same whether or not the run was resumed."""
        fit = self._snapshot.fit
        yield from self._areas.round()
        fit.newton.needs_factor, fit.free_positions = True, freedom.total.taps
        if freedom.total.moved and not freedom.total.taps:
            yield from fit.flow.settle(START_PU, moved=True)
        return (yield from fit.refine("newton", bool(freedom.total.unread or freedom.total.taps)))

    def _track(self, freedom: Answer[Freedom]) -> Rounds[Progress]:
        """The first iteration starts at once on the kept factor, and again if that was worn."""
        areas, fit = self._areas, self._snapshot.fit
        newton, count = fit.newton, self._settings.iterations_per_step
        areas.ask(AreaState.weigh_meters, True)
        if newton.needs_factor or self.course.steps[0] % _REFACTOR_EVERY == 0:
            areas.ask(AreaNewton.refactor)
        wear = areas.ask(AreaNewton.wear)
        change = yield from areas.solve(AreaNewton.step_field)
        if freedom.total.moved:
            areas.abandon()
            yield from fit.flow.settle(START_PU, moved=True)
        if freedom.total.moved or wear.total.worn:
            areas.abandon()
            change = yield from newton.fresh_step()
        progress = Progress()
        for left in reversed(range(count)):
            if freedom.total.taps:  # a linear step leaves huge currents in a regulator
                yield from fit.flow.settle(1e-3, moved=True)
            if left:
                last, change = change, (yield from areas.solve(AreaNewton.step_field))
                progress.note(last.total)
        self._unfinished = change  # the review's round finishes it
        return progress.done()

    def _search(self) -> Rounds[Progress]:
        """A full solve from no load, with every test. If more is amiss than was, without memory."""
        areas, snapshot, course = self._areas, self._snapshot, self.course
        for last in (False, True):
            snapshot.fit.restart()
            try:
                progress = yield from snapshot.solve(False)
            except ConvergenceError:
                if last:
                    raise
            else:
                faults = snapshot.faults
                if last or areas.stale or (progress.converged and faults <= course.faults[0] + 1):
                    break
            areas.ask(AreaMemory.start_afresh)
        strained = yield from areas.call(AreaMemory.is_strained)
        course.faults[0] = faults
        course.calm[0] = progress.converged and (self._tracks or not (faults or strained))
        return progress

    def close(self, inverse: list[Floats] | None) -> None:
        """Have the areas learn in the round that closes the step."""
        # Until the priors are wide enough, a shared error may be blamed on one load.
        due = self.course.steps[0] % _THOROUGH_EVERY == 0
        areas, thorough = self._areas, bool(due or self._meter_pool.strained[0])
        self._misfit = areas.ask_each(AreaMemory.close, inverse or [None] * areas.count, thorough)
        self.course.steps[0] += 1

    def closed(self) -> None:
        for scores in self._scores:
            self._power_pool.add_scores(scores.total)
        if self._misfit:
            self._meter_pool.take_misfit(self._misfit.total)
        self._scores, self._misfit = [], None
