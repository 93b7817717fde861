"""The paper's Algorithm 1: the projected gradient, across areas.

The cost is ½ Σ (x - x̂)² / σ² + ½ Σ (h(V) - z)² / σ², over the injections x = (p, q) in Ω.
"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Bools, Floats
from helics_mase.estimation import steps
from helics_mase.estimation.area import AreaState, task
from helics_mase.estimation.block_lu import compiled
from helics_mase.estimation.boundary import Rounds, Team
from helics_mase.estimation.jacobian import Solving
from helics_mase.estimation.power_flow import Feedback
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.sensitivity import solve_multiplier
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.step_size import StepSize

# A small step alone proves nothing when the steps are short. The gradient, in sigmas, bounds the
# states' distance from the optimum, and one sigma of state moves a voltage by about this much.
_PU_PER_SIGMA = 2e-3


@task
def find_gradient(state: AreaState) -> Solving:
    """Steps 1 to 3. Up goes Σν, phase by phase; down come α_out and β_out, as the boundary's λ."""
    residual, coefficient = state.measure()
    nu = state.weight * residual
    prior = state.inputs.prior
    away = state.power - prior.pseudo
    pull = away / prior.variance
    state.add(cost=float(nu @ residual + np.vdot(pull, away)))
    gradient = pull + (yield from solve_multiplier(state, coefficient, nu))
    _block(gradient, state.power, prior.low, prior.high, state.elements.live)
    state.gradient, state.direction = gradient, -prior.variance * gradient
    state.add(slope=-float(np.vdot(gradient, state.direction)))


@compiled
def _block(gradient: Floats, power: Floats, low: Floats, high: Floats, live: Bools) -> None:
    """Zero the gradient of dead elements, and where it pushes a state against its bound."""
    for element in range(len(live)):
        for column in range(2):
            at = element, column
            held = power[at] <= low[at] if gradient[at] > 0 else power[at] >= high[at]
            if held or not live[element]:
                gradient[at] = 0


def converge(
    team: Team, feedback: Feedback, size: StepSize, settings: Settings
) -> Rounds[Progress]:
    """Iterate until the voltages stop moving: the paper's stopping rule."""
    progress, tolerance = Progress(), settings.tolerance_pu
    rule = steps.Conjugate(team) if settings.step == "conjugate" else steps.Plain(team, size)
    yield from rule.prepare()
    while True:
        totals = yield from team.solve(find_gradient)  # steps 1 to 3
        if rule.stepped:
            progress.note(totals.peaks["change"])
        spent = len(progress.changes) >= settings.max_iterations
        if progress.last < tolerance or spent:
            slope = (yield from team.round()).sums["slope"]
            if progress.last < tolerance and _PU_PER_SIGMA * np.sqrt(slope) < tolerance:
                return progress.done()
        if spent:
            return progress.failed(
                f"the gradient method did not converge in {settings.max_iterations} iterations; "
                "for precise meters or a meshed network, use --method newton"
            )
        yield from rule.step(totals.sums["cost"])  # step 4
        feedback.keep_fresh(totals)
        yield from feedback.update()  # step 5
