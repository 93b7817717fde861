"""Step 4 of Algorithm 1: how far to go, and the projection onto the bounds."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.area import AreaState, task
from helics_mase.estimation.block_lu import compiled
from helics_mase.estimation.boundary import Rounds, Team
from helics_mase.estimation.jacobian import Solving
from helics_mase.estimation.sensitivity import respond
from helics_mase.estimation.step_size import StepSize

_MOST_RETREATS = 3  # in a row; the earlier cost may itself have been too low
_STOPPED = 0.01  # the share of the last step that bounds may stop before it is forgotten


def _move(state: AreaState, step: Floats) -> None:
    state.last_power, state.last_step = state.power, step
    state.power = state.inputs.prior.clip(state.power + step)


@task
def descend(state: AreaState, size: float) -> None:
    step = size * state.metric
    if state.settings.step != "fixed":
        step = np.minimum(step, state.inputs.prior.variance)
    _move(state, -step * state.gradient)


@task
def descend_conjugate(state: AreaState, along: float, again: float) -> None:
    _move(state, along * state.direction + (again * state.last_step if again else 0))
    state.last_response = along * state.response + (again * state.last_response if again else 0)


@task
def retreat(state: AreaState) -> None:
    """Take a third of the last step instead."""
    state.power = state.last_power
    _move(state, state.last_step / 3)


@task
def try_direction(state: AreaState) -> Solving:
    """The cost's quadratic model on the plane of the scaled gradient and the last step."""
    state.response = yield from respond(state, state.direction)
    sums = _on_plane(state.gradient, state.inputs.prior.variance, state.last_step)
    seen = np.array([state.response, state.last_response])
    state.add(curvature=sums[:2] + seen * state.weight @ seen.T, stopped=sums[2], descent=sums[0])


@compiled
def _on_plane(gradient: Floats, variance: Floats, last: Floats) -> Floats:
    """The prior's curvature, (2, 2); then the part of `last` that bounds now stop, and its whole.

    That part is taken out of `last`.
    """
    sums = np.zeros((3, 2))
    along = across = again = stopped = 0.0
    for element in range(len(gradient)):
        for column in range(2):
            g, p = gradient[element, column], last[element, column]
            length = p * p / variance[element, column]
            if g == 0:
                stopped += length
                last[element, column] = 0
            else:
                along += g * g * variance[element, column]
                across -= g * p
                again += length
    sums[0, 0], sums[0, 1], sums[1, 0], sums[1, 1] = along, across, across, again
    sums[2, 0], sums[2, 1] = stopped, stopped + again
    return sums


class Rule:
    """A way to step. It notices when the cost rises, which means that a step was too long."""

    def __init__(self, team: Team) -> None:
        self._team, self._cost = team, np.inf
        self.stepped = False

    def _rose(self, cost: float) -> bool:
        # The margin is for the cost's own error, which comes from an unfinished power flow.
        rose, self._cost = cost > self._cost + 1e-3 * (1 + self._cost), cost
        return rose


class Plain(Rule):
    """The same step every time, as in the paper."""

    def __init__(self, team: Team, size: StepSize) -> None:
        super().__init__(team)
        self._size = size

    def prepare(self) -> Rounds[None]:
        yield from self._size.calibrate()

    def step(self, cost: float) -> Rounds[None]:
        if self._rose(cost) and self._size.automatic:
            yield from self._size.calibrate()
        self._team.do(descend, self._size.value)
        self.stepped = True


class Conjugate(Rule):
    """The best point on the plane of the scaled gradient and the last step: conjugate gradients."""

    def __init__(self, team: Team) -> None:
        super().__init__(team)
        self._retreats = 0

    def prepare(self) -> Rounds[None]:
        yield from ()

    def step(self, cost: float) -> Rounds[None]:
        yield from self._team.solve(try_direction)
        sums, before = (yield from self._team.round()).sums, self._cost
        if self._rose(cost) and self._retreats < _MOST_RETREATS:
            self._cost, self._retreats = before, self._retreats + 1
            self._team.do(retreat)
            return
        ((a, b), (_, c)), (u, v) = sums["curvature"], sums["descent"]
        determinant = a * c - b * b
        # The last step's response is known only for the whole of it.
        whole = not self._retreats and sums["stopped"][0] <= _STOPPED * sums["stopped"][1]
        if self.stepped and whole and determinant > 1e-8 * a * c:
            along, again = (c * u - b * v) / determinant, (a * v - b * u) / determinant
        else:
            along, again = (u / a if a > 0 else 0.0), 0.0
        self._team.do(descend_conjugate, along, again)
        self.stepped, self._retreats = True, 0
