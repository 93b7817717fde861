"""The paper's Algorithm 1: the projected gradient, across areas.

The cost is ½ Σ (x - x̂)² / σ² + ½ Σ (h(V) - z)² / σ², over the states x in their bounds Ω.
`AreaGradient` has the areas' side of the five steps, and `Gradient` the DSO's. Snapshots and real
time both run `find` (steps 1 to 3) and then `advance` (steps 4 and 5).
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from helics_mase.arrays import Bools, Floats
from helics_mase.compiling import compiled
from helics_mase.errors import ConvergenceError
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.boundary import Answer, Areas, Rounds, Solving, Sum, Sums
from helics_mase.estimation.power_flow import DRIFT_PU, AreaFlow, PowerFlow, Sweep
from helics_mase.estimation.progress import Progress

# A small step alone proves nothing when the steps are short. The gradient, in sigmas, bounds the
# states' distance from the optimum, and one sigma of state moves a voltage by about this much.
_PU_PER_SIGMA = 2e-3
_MOST_RETREATS = 6


class AreaGradient:
    def __init__(self, state: AreaState) -> None:
        self._state = state
        self.metric = np.zeros(0)  # what scales each state's step
        self.forget()

    def forget(self) -> None:
        self.gradient, self.last_step = np.zeros((2, len(self._state.x)))
        self._variance: Floats | float = 0.0  # the states', when the gradient was found

    @property
    def direction(self) -> Floats:
        """Downhill, with each state scaled by its σ²."""
        return -self._variance * self.gradient

    def weigh_residuals(self) -> Sum:
        """Step 1: each meter's ν. Returns twice the cost."""
        state = self._state
        (residual, self._coefficient), prior, x = state.measure(), state.x_prior, state.x
        self._nu, self._prior_pull, cost = _weigh(
            residual, state.weight, x, prior.pseudo, prior.variance, len(x[state.x_counted])
        )
        return cost

    def couple(self) -> Solving[Sums]:
        """Steps 2 and 3: Jᵀλ = Cᵀν, and then α and β, which are Bᵀλ.

        Up goes Σν, phase by phase; down come α_out and β_out, as λ on the boundary. Returns the
        area's pull on the field model's common unknowns.
        """
        state, nu, coefficient = self._state, self._nu, self._coefficient
        settings, at = state.settings, state.voltage
        if settings.feedback == "linear" or settings.sensitivities == "no_load":
            at = state.no_load_voltage
            if settings.feedback != "linear":
                coefficient = state.meters.measure(at)[1]
            multiplier = state.meters.spread(state.zeros(), coefficient, nu)
            yield from state.no_load.solve(multiplier, transposed=True, reusable=True)
        else:  # what the kept factor lacks is made up from the last λ
            multiplier = state.meters.spread(state.zeros(), coefficient, nu)
            state.elements.add_adjoint(
                multiplier, at, state.power, state.multiplier, state.kept_slopes
            )
            yield from state.jacobian.solve(multiplier, transposed=True, reusable=True)
            state.multiplier = multiplier
        alpha_beta = state.x_pull(at, multiplier, nu)
        self._set_gradient(self._prior_pull + alpha_beta)
        return alpha_beta[len(alpha_beta) - len(state.unknowns.common) :]

    def take_common(self, pull: Floats) -> None:
        """The rest of step 3 in the field model: all areas' pull on the common unknowns."""
        self.gradient[-len(pull) :] = self._prior_pull[-len(pull) :] + pull
        self._set_gradient(self.gradient)

    def _set_gradient(self, gradient: Floats) -> None:
        state, prior = self._state, self._state.x_prior
        _block(gradient, state.x, prior.low, prior.high, state.x_movable)
        self.gradient, self._variance = gradient, prior.variance

    def slope(self) -> Sum:
        own = self._state.x_counted
        return -float(self.gradient[own] @ self.direction[own])

    def descend(self, size: float) -> None:
        """Step 4, as in the paper: along the gradient, and back onto Ω."""
        state = self._state
        capped = state.settings.step != "fixed"
        step = _downhill(self.gradient, size, self.metric, state.x_prior.variance, capped)
        self._project(state.x, step)

    def descend_conjugate(self, along: float, again: float) -> None:
        """Step 4, along the scaled gradient and the last step."""
        self._project(
            self._state.x, along * self.direction + (again * self.last_step if again else 0)
        )

    def retreat(self) -> None:
        """Take a third of the last step instead."""
        self._project(self._last_x, self.last_step / 3)

    def _project(self, x: Floats, step: Floats) -> None:
        self._last_x, self.last_step = x, step
        self._state.x = self._state.x_prior.clip(x + step)


@compiled
def _weigh(
    residual: Floats, weight: Floats, x: Floats, pseudo: Floats, variance: Floats, counted: int
) -> tuple[Floats, Floats, float]:
    """ν, the prior's part of the gradient, and twice the cost with `counted` states' priors."""
    nu, pull, cost = np.empty(len(weight)), np.empty(len(x)), 0.0
    for meter in range(len(weight)):
        nu[meter] = weight[meter] * residual[meter]
        cost += nu[meter] * residual[meter]
    for at in range(len(x)):
        pull[at] = (x[at] - pseudo[at]) / variance[at]
    for at in range(counted):
        cost += pull[at] * (x[at] - pseudo[at])
    return nu, pull, cost


@compiled
def _downhill(
    gradient: Floats, size: float, metric: Floats, variance: Floats, capped: bool
) -> Floats:
    """A `capped` step takes no state past its pseudo-measurement on the prior's account."""
    step = np.empty(len(gradient))
    for at in range(len(gradient)):
        length = size * metric[at]
        step[at] = -(min(length, variance[at]) if capped else length) * gradient[at]
    return step


@compiled
def _block(gradient: Floats, x: Floats, low: Floats, high: Floats, movable: Bools) -> None:
    """Zero the gradient of dead elements, and where it pushes a state against its bound."""
    for at in range(len(x)):
        held = x[at] <= low[at] if gradient[at] > 0 else x[at] >= high[at]
        if held or not movable[at]:
            gradient[at] = 0


class StepRule(Protocol):
    """How far step 4 goes; see `step_size.py`."""

    def step(self, cost: float) -> Rounds[None]: ...

    def shortened(self) -> None: ...


class Gradient:
    def __init__(self, areas: Areas, flow: PowerFlow) -> None:
        self._areas, self._flow = areas, flow

    def find(self) -> Rounds[float]:
        """Steps 1 to 3. Returns twice the cost."""
        areas = self._areas
        cost = areas.ask(AreaGradient.weigh_residuals)
        pull = yield from areas.solve(AreaGradient.couple)
        if areas.field:
            yield from areas.round()
            areas.ask(AreaGradient.take_common, pull.total)
        return cost.total

    def advance(self, rule: StepRule, cost: float, drift: float) -> Rounds[Answer[Sweep]]:
        """Steps 4 and 5: move the states, and let the power flow answer."""
        areas = self._areas
        yield from rule.step(cost)
        if not areas.field:
            if drift > DRIFT_PU:
                areas.ask(AreaFlow.linearise)
            return (yield from self._flow.sweep())
        # Y itself has moved, and with no bounds a step may lead past collapse.
        areas.ask(AreaFlow.mark)
        for left in reversed(range(_MOST_RETREATS)):
            try:
                yield from self._flow.settle(1e-3, moved=True)
                break
            except ConvergenceError:
                if not left:
                    raise
                areas.ask(AreaFlow.back_to_mark)
                areas.ask(AreaGradient.retreat)
                rule.shortened()
        return areas.ask(AreaFlow.since_mark)

    def converge(self, rule: StepRule, tolerance_pu: float, most: int) -> Rounds[Progress]:
        """Iterate until the voltages stop moving: the paper's stopping rule."""
        progress, swept, drift = Progress(), None, 0.0
        self._areas.ask(AreaGradient.forget)
        while True:
            cost = yield from self.find()
            if swept:
                change, drift = swept.total
                progress.note(change)
            spent = len(progress.changes) >= most
            if progress.last < tolerance_pu or spent:
                slope = yield from self._areas.call(AreaGradient.slope)
                if progress.last < tolerance_pu and _PU_PER_SIGMA * slope**0.5 < tolerance_pu:
                    return progress.done()
            if spent:
                return progress.failed(
                    f"the gradient method did not converge in {most} iterations; it is slow "
                    "with precise meters, loops or a fixed step size, so use --method newton"
                )
            swept = yield from self.advance(rule, cost, drift)
