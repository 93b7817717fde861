"""Real time: a set number of iterations a step, each step starting from the last."""

from __future__ import annotations

import numpy as np

from helics_mase.estimation import bad_data, intake
from helics_mase.estimation.area import AreaState, distance, task
from helics_mase.estimation.boundary import Rounds, Team, Totals
from helics_mase.estimation.gradient import find_gradient
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.snapshot import START_PU, Solver
from helics_mase.estimation.steps import descend

_STIFF = 20.0  # a curvature whose step still forgets within about this many iterations
_CALIBRATE_EVERY = 200  # steps; the feeder's stiffness also drifts with its loading


@task
def assess_meters(state: AreaState) -> None:
    """How far the new readings are from the last estimate."""
    misfit = state.measure()[0] * np.sqrt(state.weight)
    state.add(chi_square=float(misfit @ misfit), freedom=int(np.count_nonzero(state.weight)))
    state.peak(worst=misfit, drift=distance(state.voltage, state.kept_voltage))


class Tracker:
    def __init__(self, team: Team, solver: Solver, settings: Settings, step_seconds: float) -> None:
        self._team, self._solver, self._settings = team, solver, settings
        # A step of 1/L would copy each reading's noise. A shorter one averages over iterations.
        averages = settings.step != "fixed" and settings.step_size is None
        self._memory = averages * settings.memory_seconds / step_seconds
        self._memory *= settings.iterations_per_step
        self._age = _CALIBRATE_EVERY

    def follow(self) -> Rounds[Progress]:
        team = self._team
        team.do(intake.start_from_last)
        team.do(intake.follow_positions)
        team.do(intake.weigh_meters, True)
        by_newton = self._settings.method == "newton"
        progress, totals = yield from (self._by_newton() if by_newton else self._by_gradient())
        if not _alarming(totals):
            return progress.done()
        if not self._settings.bad_data:
            return progress.failed("the estimate does not fit the meters")
        self._age = _CALIBRATE_EVERY
        return (yield from self._solver.solve(warm=True))

    def _by_newton(self) -> Rounds[tuple[Progress, Totals]]:
        team, newton = self._team, self._solver.newton
        totals = yield from team.round()
        if self._solver.rewired(totals):
            yield from self._solver.react(totals, None)
            team.do(intake.weigh_meters, True)
        newton.needs_factor = True  # no later round would make up for an old factor
        progress = yield from newton.iterate(self._settings.iterations_per_step)
        team.do(bad_data.assess)
        return Progress(progress.changes), (yield from team.round())

    def _by_gradient(self) -> Rounds[tuple[Progress, Totals]]:
        """Two rounds an iteration. The first starts at once, and again if the network changed."""
        team, solver, progress = self._team, self._solver, Progress()
        team.do(assess_meters)
        totals = yield from team.solve(find_gradient)
        peaks, self._age = totals.peaks, self._age + 1
        rewired = solver.rewired(totals)
        changed = rewired or peaks["moved"] or peaks["jumped"]
        outdated = rewired or peaks["reweighted"] or self._age > _CALIBRATE_EVERY
        if changed or outdated:
            team.abandon()
            if changed:
                yield from solver.react(totals, START_PU)
                team.do(intake.weigh_meters, True)
            if outdated:
                yield from solver.size.calibrate(_STIFF)
                self._age = 0
            team.do(assess_meters)
            totals = yield from team.solve(find_gradient)
        if _alarming(totals) and self._settings.bad_data:
            team.abandon()
            return progress, totals
        size = 1 / (1 / solver.size.value + self._memory)
        for iteration in range(self._settings.iterations_per_step):
            if iteration:
                progress.note((yield from team.solve(find_gradient)).peaks["change"])
            team.do(descend, size)
            if not iteration:
                solver.feedback.keep_fresh(totals)
            yield from solver.feedback.update()
        return progress, totals


def _alarming(totals: Totals) -> bool:
    return bad_data.suspicious(totals, bad_data.BEYOND_CHANCE)
