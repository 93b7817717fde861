"""The gradient method's snapshots in the field model: conjugate gradients between power flows.

A head meter against a free load level makes the cost thousands of times steeper one way than
another, and conjugate directions do not survive a new power flow in such a valley. So Algorithm 1's
messages go up and down with the network held linear, until the meters' multipliers y = ν σ solve

    y = (r + H (x(y) - x)) / σ,  where  x(y) = x̂ - σ² Hᵀν.

Each direction is kept, one number a meter, so that rounding cannot undo their conjugacy.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import ConvergenceError
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.boundary import Answer, Areas, Peak, Rounds, Solving, Sum, Sums
from helics_mase.estimation.gauss_newton import AreaNewton, Newton
from helics_mase.estimation.power_flow import AreaFlow

_MOST_DIRECTIONS = 300
_LEFT = 1e-3  # of the first misfit, and at most
_MOST_LEFT, _LEAST_LEFT = 1e-2, 1e-6  # this many sigmas; no fewer are worth having


class Projection(NamedTuple):
    curvature: Sums  # of the newest direction with each one
    misfit: Sum  # along it


class AreaDirections:
    def __init__(self, state: AreaState, newton: AreaNewton) -> None:
        self._state, self._newton = state, newton

    def begin(self) -> None:
        """From the last multipliers."""
        state = self._state
        self._scale = np.sqrt(state.weight)
        self._y = self._first = np.where(state.weight > 0, state.nu / self._scale, 0)
        self._directions: list[Floats] = []
        self._images: list[Floats] = []

    def pull_back(self) -> Solving[Sums]:
        """Hᵀν, by steps 2 and 3. Returns the area's pull on the common unknowns."""
        state, self._nu = self._state, self._scale * self._y
        self._multiplier = state.meters.spread(state.zeros(), state.coefficient(), self._nu)
        yield from state.jacobian.solve(self._multiplier, transposed=True)
        self._pull = state.x_pull(state.voltage, self._multiplier, self._nu)
        return self._pull[-len(state.unknowns.common) :]

    def _push(self, common: Floats, from_iterate: bool) -> Solving[Floats]:
        """Steps 4 and 5, in the linear network. Returns the meters' response, in sigmas."""
        state, prior = self._state, self._state.x_prior
        self._pull[-len(common) :] = common
        change = from_iterate * (prior.pseudo - state.x) - prior.variance * self._pull
        self._change = change * state.x_movable
        self._voltage, direct = state.x_push(state.voltage, self._change)
        yield from state.jacobian.solve(self._voltage)
        return self._scale * (state.meters.respond(state.coefficient(), self._voltage) + direct)

    def push_first(self, common: Floats) -> Solving[Sum]:
        response = yield from self._push(common, True)
        self._y = self._misfit = self._scale * self._state.measure()[0] + response - self._y
        return float(self._y @ self._y)

    def push_direction(self, common: Floats) -> Solving[Projection]:
        image = self._y - (yield from self._push(common, False))
        self._directions.append(self._y)
        self._images.append(image)
        return Projection(np.array(self._directions) @ image, float(self._y @ self._misfit))

    def combine(self, lengths: Floats) -> Sum:
        """What these lengths along the directions leave of the misfit is the next direction."""
        self._y = self._misfit - lengths @ np.array(self._images)
        return float(self._y @ self._y)

    def conclude(self, lengths: Floats) -> None:
        self._y = self._first + (lengths @ np.array(self._directions) if len(lengths) else 0)

    def push_last(self, common: Floats) -> Solving[Peak]:
        state = self._state
        yield from self._push(common, True)
        moved = state.voltage + self._voltage
        return self._newton.move_to(moved, self._multiplier, self._nu, state.x + self._change)


class Directions:
    def __init__(self, areas: Areas, newton: Newton) -> None:
        self._areas, self._newton = areas, newton

    def step(self) -> Rounds[Answer[float]]:
        """To the optimum of the linearised problem. The answer is the largest voltage change."""
        areas = self._areas
        lengths = None if areas.stale else (yield from self._find_lengths())
        if lengths is None:  # only Gauss-Newton has an equivalent to stand in for a silent area
            return (yield from self._newton.fresh_step())
        areas.ask(AreaDirections.conclude, lengths)
        return (yield from areas.solve(AreaDirections.push_last, (yield from self._pull_back())))

    def _find_lengths(self) -> Rounds[Floats | None]:
        areas = self._areas
        areas.ask(AreaFlow.linearise)
        yield from areas.solve(AreaFlow.sweep)
        areas.ask(AreaDirections.begin)
        first = yield from areas.solve(AreaDirections.push_first, (yield from self._pull_back()))
        yield from areas.round()
        left, lengths = first.total**0.5, np.zeros(0)
        enough = np.clip(_LEFT * left, _LEAST_LEFT, _MOST_LEFT)
        curvature, misfit = np.zeros((_MOST_DIRECTIONS,) * 2), np.zeros(_MOST_DIRECTIONS)
        for new in range(_MOST_DIRECTIONS):
            if areas.stale or not enough < left < np.inf:
                return None if areas.stale else lengths
            common, count = (yield from self._pull_back()), new + 1
            projection = yield from areas.solve(AreaDirections.push_direction, common)
            yield from areas.round()
            curvature[new, :count], misfit[new] = projection.total
            curvature[:count, new] = curvature[new, :count]
            size = np.sqrt(np.abs(curvature.diagonal()[:count]))
            try:
                scaled = curvature[:count, :count] / size / size[:, None]
                lengths = np.linalg.solve(scaled, misfit[:count] / size) / size
            except np.linalg.LinAlgError:
                break
            left = (yield from areas.call(AreaDirections.combine, lengths)) ** 0.5
        raise ConvergenceError(
            "the gradient method did not converge; for precise meters, use --method newton"
        )

    def _pull_back(self) -> Rounds[Floats]:
        pull = yield from self._areas.solve(AreaDirections.pull_back)
        yield from self._areas.round()
        return pull.total
