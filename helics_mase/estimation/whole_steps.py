"""Taps and banks that no one reports, from their fractional estimates to whole steps.

They are held one after another, the surest first, and the rest are estimated again each time.
Where a step is a guess, the error bars stay those from before it, plus what the guess moved.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.bad_data import AreaResiduals
from helics_mase.estimation.boundary import Areas, Count, Peak, Rounds
from helics_mase.estimation.field import FieldState

SURE = 0.95
_MOST_PASSES = 12  # then the rest are held together, so that time stays linear in the feeder


class Odds(NamedTuple):
    free: Count
    best: Peak  # the highest chance that any has of being at one step


class Fractional(NamedTuple):
    """The estimate before the first guess."""

    v_pu: Floats
    v_variance: Floats
    unknowns: Floats
    unknowns_variance: Floats


class AreaPositions:
    def __init__(self, state: FieldState, residuals: AreaResiduals) -> None:
        self._state, self._residuals = state, residuals
        self.forget()

    def forget(self) -> None:
        self.fractional: Fractional | None = None
        self.likeliest: dict[int, tuple[float, float]] = {}  # by branch: the step, and its chance

    def count_stepped(self) -> Count:
        """The free taps and banks whose steps are known."""
        state, unknowns = self._state, self._state.unknowns
        free = zip(unknowns.branches, unknowns.free, strict=False)
        return sum(
            bool(is_free and len(state.controls.steps_of(branch))) for branch, is_free in free
        )

    def weigh(self, boundary_inverse: Floats) -> Odds:
        state, unknowns = self._state, self._state.unknowns
        self._inverse = boundary_inverse
        variances = state.optimality.unknown_variances(boundary_inverse)
        found, self.likeliest = unknowns.value + self._residuals.solutions[0].unknowns, {}
        for number, branch in enumerate(unknowns.branches):
            steps = state.controls.steps_of(branch)
            if not unknowns.free[number] or not len(steps):
                continue
            variance = max(variances[number], 1e-16)
            likelihood = -((steps - found[number]) ** 2) / variance / 2
            # The real prior replaces the Gaussian one.
            likelihood += (steps - unknowns.mean[number]) ** 2 / unknowns.variance[number] / 2
            likelihood += np.log(state.controls.chances(branch))
            chance = np.exp(likelihood - likelihood.max())
            chance /= chance.sum()
            # The median has the least mean error. A tie must fall the same way in any area.
            median = int(np.searchsorted(chance.cumsum(), 0.4999))
            self.likeliest[branch] = float(steps[median]), float(chance[median])
        return Odds(len(self.likeliest), max((c for _, c in self.likeliest.values()), default=0))

    def keep_fractional(self) -> None:
        state, solution = self._state, self._residuals.solutions[0]
        variances = state.optimality.variances(self._inverse)
        v_pu, value = (
            np.abs(solution.voltage[state.area.owned]),
            state.unknowns.value + solution.unknowns,
        )
        self.fractional = Fractional(v_pu, variances.voltage, value, variances.unknowns)

    def hold(self, least_chance: float) -> Count:
        """Returns how many are left."""
        sure = {b: step for b, (step, chance) in self.likeliest.items() if chance >= least_chance}
        for branch in sure.keys() & self._state.controls.doubted.keys():
            reported = self._state.readings.reported[branch]  # which may lie between two steps
            if abs(sure[branch] - reported) < self._state.network.branches.tap_step[branch] / 2:
                sure[branch] = reported
        self._state.controls.held |= sure
        self._state.restate_unknowns()
        return len(self.likeliest) - len(sure)


def hold_whole_steps(areas: Areas) -> Rounds[bool]:
    """Decide on the linearised problem. Says whether a last fit must now move the iterate."""
    guessed = False
    if not (yield from areas.call(AreaPositions.count_stepped)):
        return False
    for remaining in reversed(range(_MOST_PASSES)):
        yield from areas.solve(AreaResiduals.solve_linear)
        answer = areas.ask_each(AreaPositions.weigh, areas.inverse("optimality"))
        yield from areas.round()
        odds = answer.total
        if odds.free and not guessed and (odds.best < SURE or not remaining):
            areas.ask(AreaPositions.keep_fractional)
            guessed = True
        least = min(SURE, odds.best - 1e-4) if remaining else 0.0
        if not (yield from areas.call(AreaPositions.hold, least)):
            break
    return True
