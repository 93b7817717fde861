"""Gauss-Newton on the same problem, through the same boundary elimination.

The unknowns are those of `optimality.py`. Each injection follows from them as clip(x̂ - σ² Bᵀλ),
so the exact model's bounds hold at every round.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import ConvergenceError
from helics_mase.estimation.area import AreaState, distance
from helics_mase.estimation.bad_data import AreaResiduals
from helics_mase.estimation.boundary import Answer, Areas, Peak, Rounds, Solving, Sum, Sums
from helics_mase.estimation.optimality import Wear
from helics_mase.estimation.power_flow import DRIFT_PU, PowerFlow
from helics_mase.estimation.progress import Progress

_MOST_ROUNDS = 60  # it needs about five; one that has not converged by now never will
_SHARES = np.array([1, 0.85, 0.7, 0.55, *(0.4 * 0.5 ** np.arange(20))])
_SMALL_PU = 1e-3  # a step this short is taken on trust
_LEAST_SHARE, _MOST_SHARE = 0.02, 4.0
_SLOW = 0.2  # a round that shrinks the change by less than this gets a new factor
_LONGEST_PU = 0.15  # beyond this a linearisation says little
_MOST_HALVINGS = 10
_MOST_COLLAPSES = 12  # steps to where there is no power flow; then the optimum itself lies there


class Turn(NamedTuple):
    """How far a step undoes the one before."""

    undone: Sum
    turned: Sum


class _Iterate(NamedTuple):
    voltage: Complexes
    multiplier: Complexes
    nu: Floats
    x: Floats


class AreaNewton:
    def __init__(self, state: AreaState) -> None:
        self._state, self._last_step = state, np.zeros(0, complex)

    def _wanted(self) -> Floats:
        """The injections that λ asks for, before the bounds."""
        state, prior = self._state, self._state.prior
        return prior.pseudo - prior.variance * state.elements.alpha_beta(
            state.voltage, state.multiplier
        )

    def _iterate(self) -> _Iterate:
        state = self._state
        return _Iterate(state.voltage, state.multiplier, state.nu * (state.weight > 0), state.x)

    def refactor(self) -> None:
        state, prior = self._state, self._state.prior
        if state.field:
            state.optimality.factor(state.power, prior.variance, held_too=state.settings.learn)
            return
        wanted = self._wanted()
        power = prior.clip(wanted)
        state.optimality.factor(power, prior.variance * (power == wanted))

    def step_exact(self) -> Solving[Peak]:
        """Whatever the kept factor lacks goes to the right-hand side, so its age only slows things.

        Solving for the new iterate, and not for its change, spares a product with Y.
        """
        state, self._before = self._state, self._iterate()
        kept, elements, meters = state.optimality, state.elements, state.meters
        assert kept.voltage is not None
        voltage, multiplier, nu, _ = self._before
        power = state.prior.clip(self._wanted())
        residual, coefficient = state.measure()
        adjoint = state.admittance.add_anchors(state.zeros(), multiplier, transposed=True)
        elements.add_adjoint(adjoint, voltage, power, multiplier, kept.slopes)
        meters.spread(adjoint, coefficient - kept.coefficient, nu)
        currents = state.admittance.add_anchors(state.source_current.copy(), voltage)
        elements.inject(currents, voltage, power, kept.slopes)
        pull = elements.alpha_beta(kept.voltage, multiplier)
        elements.inject(currents, kept.voltage, kept.freedom * pull)
        misfit = residual - meters.respond(kept.coefficient, voltage)
        misfit += (kept.variance - 1 / np.where(state.weight > 0, state.weight, 1)) * nu
        x = kept.vector(adjoint, currents, misfit)
        yield from kept.system.solve(x, reusable=True)
        state.voltage, state.multiplier, state.nu, _ = kept.split(x).copy()
        return distance(state.voltage, voltage)

    def step_field(self) -> Solving[Peak]:
        state = self._state
        new = yield from state.optimality.solve_change(self._wanted())
        pull = state.elements.alpha_beta(state.voltage, new.multiplier).reshape(-1)
        x = state.x_prior.pseudo.copy()
        x[: len(pull)] -= state.x_prior.variance[: len(pull)] * pull
        x[len(pull) :] = state.unknowns.value + new.unknowns
        return self.move_to(new.voltage, new.multiplier, new.nu, x)

    def move_to(self, voltage: Complexes, multiplier: Complexes, nu: Floats, x: Floats) -> Peak:
        state, self._before = self._state, self._iterate()
        self._after = _Iterate(voltage, multiplier, nu, x)
        state.voltage, state.multiplier, state.nu, state.x = self._after
        return distance(voltage, self._before.voltage)

    def dual_slopes(self) -> Sums:
        """The dual cost's slope along the last round's step, which took no notice of new bounds."""
        state, (voltage, multiplier, nu, _) = self._state, self._before
        kept, prior = state.optimality, state.prior
        pull = state.elements.alpha_beta(voltage, multiplier)
        more = state.elements.alpha_beta(voltage, state.multiplier) - pull
        start = prior.clip(prior.pseudo - prior.variance * pull)
        curvature = kept.variance @ (state.nu - nu) ** 2 + np.vdot(more, kept.freedom * more)
        slopes = []
        for share in _SHARES:
            power = prior.clip(prior.pseudo - prior.variance * (pull + share * more))
            gained = np.vdot(more, power - start + share * kept.freedom * more)
            slopes.append((1 - share) * curvature + gained)
        return np.array(slopes)

    def turn(self, follows_on: bool) -> Turn:
        step = (self._state.voltage - self._before.voltage)[self._state.area.owned]
        last, self._last_step = self._last_step if follows_on else step, step
        return Turn(*(float(np.vdot(each, last - step).real) for each in (last, last - step)))

    def shorten_exact(self, share: float) -> None:
        state = self._state
        state.voltage, state.multiplier, state.nu = (
            old + share * (new - old)
            for old, new in zip(self._before[:3], self._iterate()[:3], strict=True)
        )

    def shorten_field(self, share: float) -> None:
        state, old, new = self._state, self._before, self._after
        state.x = old.x + share * (new.x - old.x)
        state.voltage = old.voltage + share * (new.voltage - old.voltage)

    def drift(self) -> Peak:
        assert self._state.optimality.voltage is not None
        return distance(self._state.voltage, self._state.optimality.voltage)

    def wear(self) -> Wear:
        return self._state.optimality.wear()

    def settle_power(self) -> None:
        self._state.power = self._state.prior.clip(self._wanted())


class Newton:
    """Keeps its factor from round to round, and from step to step, while it serves."""

    def __init__(self, areas: Areas, flow: PowerFlow) -> None:
        self._areas, self._flow = areas, flow
        self.needs_factor, self._share = True, 1.0

    def iterate(self, tolerance_pu: float, most: int) -> Rounds[Progress]:
        """Full steps, with a kept factor. The field model's gives up as soon as they falter."""
        areas, progress, careful, self._share = self._areas, Progress(), False, 1.0
        for _ in range(min(most, _MOST_ROUNDS)):
            fresh, last = self.needs_factor, progress.last
            if fresh:
                areas.ask(AreaNewton.refactor)
            if areas.field:
                change = yield from areas.solve(AreaNewton.step_field)
            else:
                change = yield from areas.solve(AreaNewton.step_exact)
            drift = areas.ask(AreaNewton.drift) if fresh or not progress.changes else None
            yield from areas.round()
            progress.note(change.total)
            self.needs_factor = bool(drift and drift.total > (DRIFT_PU if fresh else 3 * DRIFT_PU))
            if progress.last < tolerance_pu:
                progress.done()
                break
            slow = progress.last > _SLOW * last
            if areas.field and not fresh:  # impedance and loads take turns, so look two rounds back
                slow = len(progress.changes) > 2 and progress.last > _SLOW * progress.changes[-3]
            if areas.field and fresh and progress.last > 3 * _SLOW * last:
                raise ConvergenceError("Gauss-Newton's full steps do not converge")
            if fresh and (slow or careful) and not areas.field:
                careful |= yield from self._shorten_exact(follows_on=careful)
            careful |= fresh and slow and progress.last > _SMALL_PU
            self.needs_factor |= careful or (slow and not fresh)
        else:
            progress.failed(f"Gauss-Newton did not converge in {len(progress.changes)} iterations")
        if not areas.field:
            areas.ask(AreaNewton.settle_power)
        return progress

    def _shorten_exact(self, follows_on: bool) -> Rounds[bool]:
        """Take back a part of the last step if it overshot. Says whether new bounds were why."""
        turn = self._areas.ask(AreaNewton.turn, follows_on)
        slopes, bounded = (yield from self._areas.call(AreaNewton.dual_slopes)), 1.0
        # Past the point where the cost stops falling, states would swing from bound to bound.
        falling = np.flatnonzero(slopes >= -1e-6 * abs(slopes[-1]))
        if first := falling[0] if len(falling) else len(slopes) - 1:
            ends = slopes[first - 1], max(slopes[first], 0)
            bounded = float(np.interp(0, ends, _SHARES[first - 1 : first + 1]))
        self._share = min(bounded, self._relaxed(turn.total))
        if self._share < 1:
            self._areas.ask(AreaNewton.shorten_exact, self._share)
        return bounded < 1

    def _relaxed(self, turn: Turn) -> float:
        """Aitken's rule, for steps that swing or creep from curvature that Gauss-Newton ignores."""
        if turn.undone <= 0:
            return 1.0
        return min(max(self._share * turn.undone / turn.turned, _LEAST_SHARE), _MOST_SHARE)

    def fresh_step(self) -> Rounds[Answer[float]]:
        self._areas.ask(AreaNewton.refactor)
        return (yield from self._areas.solve(AreaNewton.step_field))

    def descend(
        self,
        tolerance_pu: float,
        most: int,
        find: Callable[[], Rounds[Answer[float]]] | None = None,
    ) -> Rounds[Progress]:
        """The field model's careful way: from a power flow, through power flows, downhill.

        A free tap needs it too, as a linear step leaves huge currents in a regulator. `find` gives
        each step, in place of a factorisation.
        """
        areas, progress, self._share = self._areas, Progress(), 1.0
        cost, collapses = areas.ask(AreaResiduals.assess), 0
        for number in range(min(most, _MOST_ROUNDS)):
            last = progress.last
            step = yield from (find or self.fresh_step)()
            turn = yield from areas.call(AreaNewton.turn, number > 0)
            change, before = step.total, cost.total.chi_square
            if not change < np.inf:
                raise ConvergenceError("no power flow fits the readings; check their units")
            progress.changes.append(change)
            closing = change < 3 * _SLOW * last
            share = 1.0 if change < _SLOW * last else self._relaxed(turn)
            share = min(share, _LONGEST_PU / max(change, tolerance_pu))
            # A silent area's power flow is not that of its equivalent, and would undo each step.
            for left in reversed(range(0 if areas.stale and number > 1 else _MOST_HALVINGS)):
                areas.ask(AreaNewton.shorten_field, share)
                try:
                    yield from self._flow.settle(1e-3, moved=True)
                except ConvergenceError:
                    collapses += 1
                    if not left or collapses > _MOST_COLLAPSES:
                        raise
                else:
                    cost = areas.ask(AreaResiduals.assess)
                    if (closing and number) or share * change < _SMALL_PU or not left:
                        break
                    yield from areas.round()
                    if cost.total.chi_square < before:
                        break
                share /= 2
            self._share, self.needs_factor = share, change > DRIFT_PU or bool(find)
            if change < tolerance_pu:
                return progress.done()
        return progress.failed(f"the fit did not converge in {len(progress.changes)} iterations")
