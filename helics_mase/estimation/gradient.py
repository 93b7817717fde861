"""The paper's Algorithm 1: the projected gradient, across areas.

The cost is ½ Σ (x - x̂)² / σ² + ½ Σ (h(V) - z)² / σ², over the injections x = (p, q) in Ω.
"""

from __future__ import annotations

import numpy as np

from helics_mase.estimation import steps
from helics_mase.estimation.flow import Feedback
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.sensitivity import solve_multiplier
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.state import AreaState, task
from helics_mase.estimation.systems import Solving
from helics_mase.estimation.team import Rounds, Team

# A small step alone proves nothing when the steps are short. The gradient, in sigmas, bounds the
# states' distance from the optimum, and one sigma of state moves a voltage by about this much.
_PU_PER_SIGMA = 2e-3


@task
def find_gradient(state: AreaState) -> Solving:
    """Steps 1 to 3. Up goes Σν, phase by phase; down come α_out and β_out, as the boundary's λ."""
    state.last_residual = state.residual
    state.residual, coefficient = state.measure()
    nu = state.weight * state.residual
    prior = state.inputs.prior
    pull = (state.power - prior.pseudo) / prior.variance
    misfit = float(nu @ state.residual)
    state.add(misfit=misfit, cost=misfit + float(np.vdot(pull, state.power - prior.pseudo)))
    alpha_beta = yield from solve_multiplier(state, coefficient, nu)
    gradient = (alpha_beta + pull) * state.elements.live[:, None]
    blocked = np.where(gradient > 0, state.power <= prior.low, state.power >= prior.high)
    state.gradient = np.where(blocked, 0, gradient)
    state.direction = -prior.variance * state.gradient
    state.add(slope=-float(np.vdot(state.gradient, state.direction)))


def converge(
    team: Team, feedback: Feedback, size: steps.StepSize, settings: Settings
) -> Rounds[Progress]:
    """Iterate until the voltages stop moving: the paper's stopping rule."""
    progress, tolerance = Progress(), settings.tolerance_pu
    rule = steps.Conjugate(team) if settings.step == "conjugate" else steps.Plain(team, size)
    yield from rule.prepare()
    while True:
        totals = yield from team.solve(find_gradient)  # steps 1 to 3
        if rule.stepped:
            progress.note(totals.peaks["change"])
        slope = yield from rule.look()
        if progress.last < tolerance and _PU_PER_SIGMA * np.sqrt(slope) < tolerance:
            return progress.done()
        if len(progress.changes) >= settings.max_iterations:
            return progress.failed(
                f"the gradient method did not converge in {settings.max_iterations} iterations; "
                "for precise meters or a meshed network, use --method newton"
            )
        yield from rule.step(totals.sums["cost"])  # step 4
        feedback.keep_fresh(totals)
        yield from feedback.update()  # step 5
