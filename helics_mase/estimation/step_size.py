"""How far the gradient method steps: by conjugate directions, or one over the cost's curvature.

Both use H = C J⁻¹ B, the meters' sensitivity to the states. At no load, and for voltage meters, H
is the paper's (R X), halved because it has squares.
"""

from __future__ import annotations

import zlib
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.compiling import compiled
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.boundary import Areas, Peak, Rounds, Solving, Sum, Sums, largest
from helics_mase.estimation.gradient import AreaGradient
from helics_mase.estimation.settings import Settings

_ITERATIONS = 5
_MARGIN = 1.1  # power iteration approaches the largest eigenvalue from below
_MOST_RETREATS = 3  # in a row; the earlier cost may itself have been too low
_STOPPED = 0.01  # the share of the last step that bounds may stop before it is forgotten


class Plane(NamedTuple):
    """The cost's quadratic model on the plane of the scaled gradient and the last step."""

    curvature: Sums  # (2, 2)
    descent: Sums  # (2,)
    stopped: Sum  # the part of the last step that bounds now stop,
    whole: Sum  # and all of it


class Probe(NamedTuple):
    length: Sum
    energy: Sum


class AreaCurvature:
    def __init__(self, state: AreaState, gradient: AreaGradient) -> None:
        self._state, self._gradient = state, gradient
        self._response = self._last_response = self._probe = np.zeros(0)

    def _respond(self, change: Floats) -> Solving[Floats]:
        """H · change, as the feedback would really answer.

        No-load sensitivities understate a loaded feeder's, and a step sized by them oscillates.
        """
        state, linear = self._state, self._state.settings.feedback == "linear"
        voltage, direct = state.x_push(state.no_load_voltage if linear else state.voltage, change)
        yield from (state.no_load if linear else state.jacobian).solve(voltage)
        return state.meters.respond(state.coefficient(), voltage) + direct

    def try_direction(self, along: float, again: float) -> Solving[Plane]:
        """`along` and `again` made the last step."""
        state, gradient, own = self._state, self._gradient, self._state.x_counted
        before = along * self._response if along else np.zeros(state.meters.count)
        self._last_response = before + (again * self._last_response if again else 0)
        self._response = yield from self._respond(gradient.direction)
        sums = _on_plane(
            gradient.gradient[own], state.x_prior.variance[own], gradient.last_step[own]
        )
        seen = np.array([self._response, self._last_response])
        return Plane(sums[:2] + seen * state.weight @ seen.T, sums[0], sums[2, 0], sums[2, 1])

    def start_probe(self) -> Peak:
        """Set the metric m, which scales each state's step: 1 for the paper's single step, or σ².

        It is the pseudo-measurement's σ² even where a smart meter is better, so that such a state,
        which hardly adds to the curvature, can go all the way to its reading in one step. Returns
        the prior's largest curvature in that metric.
        """
        state, rated = self._state, self._state.readings.default.flat.variance
        metric = state.x_prior.variance.copy()
        metric[: len(rated)] = np.maximum(metric[: len(rated)], rated)
        self._gradient.metric = np.ones_like(metric) if state.settings.step == "fixed" else metric
        state.calibrated_weight = np.where(state.weight > 0, state.weight, state.calibrated_weight)
        self._probe = state.x_signs
        return largest(self._gradient.metric / state.x_prior.variance)

    def soften(self, curvature: float) -> None:
        """Shorten the steps of the states under a stiff meter, lest it slow the rest."""
        self._gradient.metric = self._gradient.metric / np.maximum(1, abs(self._probe) / curvature)

    def scatter_probe(self) -> None:
        """Seeded by name, so that it is the same whatever the areas are."""
        state, self._probe = self._state, self._state.x_signs
        names = state.network.injections.names[state.elements.whole].tolist()
        seeds = np.array([zlib.crc32(name.encode()) / 2**32 for name in names])
        self._probe[: 2 * len(seeds)] *= np.repeat(seeds, 2)

    def probe_forward(self, scale: float) -> Solving[Probe]:
        """Half a power iteration on √m Hᵀ W H √m."""
        state, probe = self._state, scale * self._probe
        self._response = yield from self._respond(np.sqrt(self._gradient.metric) * probe)
        own = probe[state.x_counted]
        return Probe(float(own @ own), float(state.calibrated_weight @ self._response**2))

    def probe_back(self) -> Solving[Sums]:
        """The other half. Returns this area's part of the probe's common unknowns."""
        state, linear = self._state, self._state.settings.feedback == "linear"
        nu = state.calibrated_weight * self._response
        multiplier = state.meters.spread(state.zeros(), state.coefficient(), nu)
        yield from (state.no_load if linear else state.jacobian).solve(multiplier, transposed=True)
        pull = state.x_pull(state.no_load_voltage if linear else state.voltage, multiplier, nu)
        self._probe = np.sqrt(self._gradient.metric) * pull
        return self._probe[len(pull) - len(state.unknowns.common) :]

    def take_common(self, probe: Floats) -> None:
        self._probe[-len(probe) :] = probe


@compiled
def _on_plane(gradient: Floats, variance: Floats, last: Floats) -> Floats:
    """The prior's curvature, (2, 2); then the part of `last` that bounds now stop, and its whole.

    That part is taken out of `last`.
    """
    sums = np.zeros((3, 2))
    along = across = again = stopped = 0.0
    for at in range(len(gradient)):
        g, p = gradient[at], last[at]
        length = p * p / variance[at]
        if g == 0:
            stopped += length
            last[at] = 0
        else:
            along += g * g * variance[at]
            across -= g * p
            again += length
    sums[0, 0], sums[0, 1], sums[1, 0], sums[1, 1] = along, across, across, again
    sums[2, 0], sums[2, 1] = stopped, stopped + again
    return sums


class StepSize:
    """One over the cost's largest curvature, found by power iteration, unless it is set."""

    def __init__(self, areas: Areas, settings: Settings) -> None:
        self._areas, self._fixed = areas, settings.step == "fixed"
        self.value = settings.step_size or 0.0
        self.automatic = settings.step_size is None

    def calibrate(self, stiff: float | None = None) -> Rounds[None]:
        """States with a curvature above `stiff` get shorter steps of their own."""
        areas = self._areas
        prior = areas.ask(AreaCurvature.start_probe)
        if not self.automatic:
            return
        if stiff and not self._fixed:
            yield from self._power_iteration(1.0)
            areas.ask(AreaCurvature.soften, stiff)
        areas.ask(AreaCurvature.scatter_probe)
        scale, curvature = 1.0, 0.0
        for _ in range(_ITERATIONS):
            length, energy = yield from self._power_iteration(scale)
            if not 0 < energy < np.inf:
                break
            scale, curvature = length**0.5 / energy, energy / length
        self.value = 1 / ((prior.total or 1.0 if self._fixed else 1.0) + _MARGIN * curvature)

    def _power_iteration(self, scale: float) -> Rounds[Probe]:
        areas = self._areas
        probe = yield from areas.solve(AreaCurvature.probe_forward, scale)
        common = yield from areas.solve(AreaCurvature.probe_back)
        if areas.field:
            yield from areas.round()
            areas.ask(AreaCurvature.take_common, common.total)
        return probe.total


class _Rule:
    """It notices when the cost rises, which means that a step was too long."""

    def __init__(self, areas: Areas) -> None:
        self._areas, self._cost, self._retreats = areas, np.inf, 0

    def _rose(self, cost: float) -> bool:
        # The margin is for the cost's own error, which comes from an unfinished power flow.
        rose, self._cost = cost > self._cost + 1e-3 * (1 + self._cost), cost
        return rose

    def shortened(self) -> None:
        self._retreats = max(self._retreats, 1)


class Plain(_Rule):
    """The same step every time, as in the paper.

    In real time the cost rises with each step's readings, and `memory` shortens the step.
    """

    def __init__(self, areas: Areas, size: StepSize, memory: float | None = None) -> None:
        super().__init__(areas)
        self._size, self._memory = size, memory

    def step(self, cost: float) -> Rounds[None]:
        if self._memory is None and self._rose(cost) and self._size.automatic:
            yield from self._size.calibrate()
        size = self._size.value
        self._areas.ask(
            AreaGradient.descend, 1 / (1 / size + self._memory) if self._memory else size
        )


class Conjugate(_Rule):
    """The best point on the plane of the scaled gradient and the last step: conjugate gradients."""

    def __init__(self, areas: Areas) -> None:
        super().__init__(areas)
        self._last = 0.0, 0.0

    def step(self, cost: float) -> Rounds[None]:
        areas, before = self._areas, self._cost
        answer = yield from areas.solve(AreaCurvature.try_direction, *self._last)
        yield from areas.round()
        if self._rose(cost) and self._retreats < _MOST_RETREATS:
            self._cost, self._retreats, self._last = before, self._retreats + 1, (0.0, 0.0)
            areas.ask(AreaGradient.retreat)
            return
        plane = answer.total
        ((a, b), (_, c)), (u, v) = plane.curvature, plane.descent
        determinant = a * c - b * b
        # The last step's response is known only for the whole of it.
        whole = not self._retreats and plane.stopped <= _STOPPED * plane.whole
        if any(self._last) and whole and determinant > 1e-8 * a * c:
            self._last = (c * u - b * v) / determinant, (a * v - b * u) / determinant
        else:
            self._last = (u / a if a > 0 else 0.0), 0.0
        areas.ask(AreaGradient.descend_conjugate, *self._last)
        self._retreats = 0
