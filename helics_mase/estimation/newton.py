"""Gauss-Newton on the same bounded problem, through the same boundary elimination.

The unknowns are the voltages V and the multipliers λ and ν of `optimality.py`. Each injection
follows from them as clip(x̂ - σ² Bᵀλ), so the bounds hold at every round.
"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.flow import DRIFT_PU
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.state import AreaState, task
from helics_mase.estimation.systems import Solving
from helics_mase.estimation.team import Rounds, Team

_MOST_ROUNDS = 60  # it needs about five; one that has not converged by now never will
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
def newton_round(state: AreaState, damping: float) -> Solving:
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

    new = kept.split(x)
    state.peak(change=new[0] - voltage)
    if damping < 1:
        old = voltage, multiplier, nu
        new = tuple(a + damping * (b - a) for a, b in zip(old, new, strict=True))
    state.voltage, state.multiplier, kept.nu = new


@task
def check_drift(state: AreaState) -> None:
    state.peak(drift=state.voltage - state.optimality.voltage)


@task
def settle_power(state: AreaState) -> None:
    state.power = state.inputs.prior.clip(_wanted(state))


class Newton:
    """Keeps its factor from round to round, and from step to step, while it serves."""

    def __init__(self, team: Team, settings: Settings) -> None:
        self._team, self._settings = team, settings
        self.needs_factor = True

    def iterate(self, rounds: int | None = None) -> Rounds[Progress]:
        """Iterate to the tolerance, or at most that many `rounds`."""
        team, progress, damping = self._team, Progress(), 1.0
        for _ in range(rounds or min(self._settings.max_iterations, _MOST_ROUNDS)):
            fresh, last = self.needs_factor, progress.last
            if fresh:
                team.do(refactor)
            yield from team.solve(newton_round, damping)
            if fresh or not progress.changes:
                team.do(check_drift)
            peaks = (yield from team.round()).peaks
            progress.note(peaks["change"])
            self.needs_factor = peaks["drift"] > DRIFT_PU
            if progress.last < self._settings.tolerance_pu:
                progress.done()
                break
            self.needs_factor |= progress.last > _SLOW * last
            stuck = fresh and progress.last > 0.9 * last
            damping = damping / 2 if stuck else min(1.0, 1.5 * damping)
        else:
            progress.failed(f"Gauss-Newton did not converge in {len(progress.changes)} rounds")
        team.do(settle_power)
        return progress
