"""Step 4 of Algorithm 1: how far to go, and the projection onto the bounds."""

from __future__ import annotations

import zlib

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.block_kernels import compiled
from helics_mase.estimation.sensitivity import respond, respond_back
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.state import AreaState, task
from helics_mase.estimation.systems import Solving
from helics_mase.estimation.team import Rounds, Team

_MOST_RETREATS = 3  # in a row; the earlier cost may itself have been too low
_STOPPED = 0.01  # the share of the last step that bounds may stop before it is forgotten
_MARGIN = 1.1  # power iteration approaches the largest eigenvalue from below


def metric(state: AreaState) -> Floats:
    """What scales each state's step: 1 for the paper's single step, else a σ².

    It is the pseudo-measurement's σ² even where a smart meter is better, so that such a state,
    which hardly adds to the curvature, can go all the way to its reading in one step.
    """
    if state.settings.step == "fixed":
        return np.ones_like(state.power)
    return np.maximum(state.inputs.prior.variance, state.inputs.default.variance)


def _move(state: AreaState, step: Floats) -> None:
    state.last_power, state.last_step = state.power, step
    state.power = state.inputs.prior.clip(state.power + step)


@task
def descend(state: AreaState, size: float) -> None:
    step = size * metric(state)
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


@task
def probe_forward(state: AreaState, scale: float) -> Solving:
    """Half a power iteration on √m Hᵀ W H √m, with m the metric; `scale` 0 starts afresh."""
    state.probe_metric = metric(state)
    state.calibrated_weight = np.where(state.weight > 0, state.weight, state.calibrated_weight)
    if scale == 0:  # seeded by name, so that it is the same whatever the areas are
        names = state.network.injections.names.tolist()
        seeds = np.array([zlib.crc32(name.encode()) / 2**32 for name in names])
        state.probe = np.outer((0.5 + seeds) * state.network.injections.sign, [1.0, 1.0])
    else:
        state.probe = scale * state.probe
    state.response = yield from respond(state, np.sqrt(state.probe_metric) * state.probe)
    state.add(
        length=float(np.vdot(state.probe, state.probe)),
        energy=float(state.calibrated_weight @ state.response**2),
    )
    state.peak(prior_curvature=state.probe_metric / state.inputs.prior.variance)


@task
def probe_back(state: AreaState) -> Solving:
    pulled = yield from respond_back(state, state.calibrated_weight * state.response)
    state.probe = np.sqrt(state.probe_metric) * pulled


class StepSize:
    """1/L, with L the cost's largest curvature as measured on the real response."""

    def __init__(self, team: Team, settings: Settings) -> None:
        self._team, self._settings = team, settings
        self.value = settings.step_size or 0.0
        self.automatic = settings.step_size is None
        self._scale = 0.0

    def calibrate(self, afresh: bool = True) -> Rounds[None]:
        if not self.automatic:
            return
        self._scale *= not afresh
        for _ in range(1 if self._scale else 6):
            yield from self._team.solve(probe_forward, self._scale)
            totals = yield from self._team.solve(probe_back)
            length, energy = totals.sums["length"], totals.sums["energy"]
            self._scale = np.sqrt(length) / energy if 0 < energy < np.inf else 0.0
            if not self._scale:
                break
        own = totals.peaks["prior_curvature"] if self._settings.step == "fixed" else 1.0
        self.value = 1 / ((own or 1.0) + (_MARGIN * energy / length if self._scale else 0))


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
