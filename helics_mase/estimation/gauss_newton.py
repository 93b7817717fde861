"""Gauss-Newton on the same bounded problem, through the same boundary elimination.

The unknowns are the voltages V and the multipliers λ and ν of `optimality.py`. Each injection
follows from them as clip(x̂ - σ² Bᵀλ), so the bounds hold at every round.
"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.area import AreaState, distance, task
from helics_mase.estimation.boundary import Rounds, Team
from helics_mase.estimation.jacobian import Solving
from helics_mase.estimation.power_flow import DRIFT_PU
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.settings import Settings

_MOST_ROUNDS = 60  # it needs about five; one that has not converged by now never will
_SHARES = np.array([1, 0.85, 0.7, 0.55, *(0.4 * 0.5 ** np.arange(20))])
# On an ungrounded section, each new factor's rounding can move the voltages to ground this far.
_ROUNDING_PU = 1e-3
_LEAST_SHARE = 0.02
_SLOW = 0.2  # a round that shrinks the change by less than this gets a new factor


def _wanted(state: AreaState) -> Floats:
    """The injections that λ asks for, before the bounds."""
    prior = state.inputs.prior
    return prior.pseudo - prior.variance * state.elements.sense(state.voltage, state.multiplier)


@task
def refactor(state: AreaState) -> None:
    prior, wanted = state.inputs.prior, _wanted(state)
    power = prior.clip(wanted)
    freedom = prior.variance * (power == wanted)
    state.optimality.factor(
        state.positions, state.voltage, power, freedom, state.measure()[1], state.weight
    )


@task
def newton_round(state: AreaState) -> Solving:
    """Whatever the kept factor lacks goes to the right-hand side, so its age only slows things."""
    kept, elements, meters = state.optimality, state.elements, state.inputs.meters
    assert kept.voltage is not None
    voltage, multiplier, prior = state.voltage, state.multiplier, state.inputs.prior
    power = prior.clip(_wanted(state))
    residual, coefficient = state.measure()
    used = state.weight > 0
    nu = kept.nu * used

    adjoint = elements.reflect(state.zeros(), voltage, power, kept.slopes, multiplier)
    meters.spread(adjoint, coefficient - kept.coefficient, nu)
    currents = elements.inject(state.source_current.copy(), voltage, power, kept.slopes)
    elements.inject(currents, kept.voltage, kept.freedom * elements.sense(kept.voltage, multiplier))
    misfit = residual - meters.respond(kept.coefficient, voltage)
    misfit += (kept.variance - 1 / np.where(used, state.weight, 1)) * nu
    x = kept.vector(adjoint, currents, misfit)
    yield from kept.system.solve(x, lasting=True)

    kept.before = voltage, multiplier, nu
    state.voltage, state.multiplier, kept.nu = kept.split(x)
    state.peak(change=distance(state.voltage, voltage))


@task
def search_line(state: AreaState, follows_on: bool) -> None:
    """The dual cost's slope along the last round's step, which took no notice of new bounds."""
    kept, prior, (voltage, multiplier, nu) = (
        state.optimality,
        state.inputs.prior,
        state.optimality.before,
    )
    pull = state.elements.sense(voltage, multiplier)
    more = state.elements.sense(voltage, state.multiplier) - pull
    start = prior.clip(prior.pseudo - prior.variance * pull)
    curvature = kept.variance @ (kept.nu - nu) ** 2 + np.vdot(more, kept.freedom * more)
    slopes = []
    for share in _SHARES:
        power = prior.clip(prior.pseudo - prior.variance * (pull + share * more))
        slopes.append(
            (1 - share) * curvature + np.vdot(more, power - start + share * kept.freedom * more)
        )
    state.add(slopes=np.array(slopes))
    step = (state.voltage - voltage)[state.area.owned]
    if follows_on:
        turn = kept.last_step - step
        state.add(undone=np.vdot(kept.last_step, turn).real, turned=np.vdot(turn, turn).real)
    kept.last_step = step


@task
def damp(state: AreaState, share: float) -> None:
    kept = state.optimality
    now = state.voltage, state.multiplier, kept.nu
    state.voltage, state.multiplier, kept.nu = (
        old + share * (new - old) for old, new in zip(kept.before, now, strict=True)
    )


@task
def check_drift(state: AreaState) -> None:
    state.peak(drift=distance(state.voltage, state.optimality.voltage))


@task
def settle_power(state: AreaState) -> None:
    state.power = state.inputs.prior.clip(_wanted(state))


class Newton:
    """Keeps its factor from round to round, and from step to step, while it serves."""

    def __init__(self, team: Team, settings: Settings) -> None:
        self._team, self._settings = team, settings
        self.needs_factor, self._share = True, 1.0

    def iterate(self, rounds: int | None = None) -> Rounds[Progress]:
        """Iterate to the tolerance, or at most that many `rounds`."""
        team, progress, careful, self._share = self._team, Progress(), False, 1.0
        for _ in range(rounds or min(self._settings.max_iterations, _MOST_ROUNDS)):
            fresh, last = self.needs_factor, progress.last
            if fresh:
                team.do(refactor)
            yield from team.solve(newton_round)
            if fresh or not progress.changes:
                team.do(check_drift)
            peaks = (yield from team.round()).peaks
            progress.note(peaks["change"])
            self.needs_factor = peaks["drift"] > (DRIFT_PU if fresh else 3 * DRIFT_PU)
            if progress.last < self._settings.tolerance_pu:
                progress.done()
                break
            slow = progress.last > _SLOW * last
            if fresh and (slow or careful):
                careful |= yield from self._shorten(follows_on=careful)
            careful |= fresh and slow and progress.last > _ROUNDING_PU
            self.needs_factor |= careful or (slow and not fresh)
        else:
            progress.failed(f"Gauss-Newton did not converge in {len(progress.changes)} rounds")
        team.do(settle_power)
        return progress

    def _shorten(self, follows_on: bool) -> Rounds[bool]:
        """Take back a part of the last step if it overshot. Says whether new bounds were why."""
        self._team.do(search_line, follows_on)
        sums = (yield from self._team.round()).sums
        # Past the point where the cost stops falling, states would swing from bound to bound.
        slopes, bounded = sums["slopes"], 1.0
        falling = np.flatnonzero(slopes >= -1e-6 * abs(slopes[-1]))
        if first := falling[0] if len(falling) else len(slopes) - 1:
            ends = slopes[first - 1], max(slopes[first], 0)
            bounded = float(np.interp(0, ends, _SHARES[first - 1 : first + 1]))
        # Steps that reverse each other come of curvature that Gauss-Newton ignores (Aitken's rule).
        relaxed = self._share * sums["undone"] / sums["turned"] if sums["undone"] > 0 else 1.0
        self._share = min(bounded, max(relaxed, _LEAST_SHARE))
        if self._share < 1:
            self._team.do(damp, self._share)
        return bounded < 1
