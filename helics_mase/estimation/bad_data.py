"""Bad data: a χ² test of the whole, then normalised residuals to name the culprit.

The suspects are meters, power readings and taps. Each multiplier of the optimality system,
over its own standard deviation, is a normalised residual. Those deviations are entries of the
system's inverse, which the areas find together.
"""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints, sum_by
from helics_mase.estimation.area import AreaState, task
from helics_mase.estimation.boundary import Rounds, Team, Totals
from helics_mase.estimation.jacobian import Solving

BEYOND_CHANCE = 1e-6
_FALSE_ALARMS = 0.005  # the chance that a clean snapshot loses a reading
# All loads, all generators, or the loads' kvar may be off together by a sigma: a heat wave, a
# cloud, a power factor. The residuals allow for that, so that no meter is blamed for it.
_SHARED = ((-1, (1, 1)), (1, (1, 0)), (-1, (0, 1)))  # the elements' sign, and kW and kvar's part


def chi_square_limit(freedom: float, chance: float) -> float:
    """What χ² exceeds with that chance (Wilson and Hilferty's form, which spares loading SciPy)."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread - NormalDist().inv_cdf(chance) * spread**0.5) ** 3


def _largest_normal(count: float, chance: float) -> float:
    """What the largest of `count` normal errors exceeds with that chance, at most."""
    return -NormalDist().inv_cdf(chance / (2 * count))


@task
def assess(state: AreaState) -> None:
    """The cost, less what the bounds alone force on it, and its degrees of freedom."""
    inputs, prior = state.inputs, state.inputs.prior
    misfit = state.measure()[0] * np.sqrt(state.weight)
    # A state's distance from its reading counts from the nearest point within the bounds.
    nearest = prior.clip(prior.pseudo)
    away = (state.power - nearest) * (state.power + nearest - 2 * prior.pseudo)
    chi_square = misfit @ misfit + np.vdot(away, 1 / prior.variance)
    freedom = np.count_nonzero(state.weight)
    if repeats := inputs.repeats:
        apart = inputs.power_value - prior.pseudo.ravel()[inputs.power_state]
        apart /= np.sqrt(inputs.power_variance)
        chi_square, freedom = chi_square + apart @ apart, freedom + repeats
        state.peak(worst=apart)
    state.add(chi_square=float(chi_square), freedom=int(freedom))
    state.peak(worst=misfit)


def suspicious(totals: Totals, chance: float = 0.01) -> bool:
    """Whether the whole fails the χ² test, or one residual alone is large."""
    freedom = totals.sums["freedom"]
    return bool(freedom) and (
        totals.sums["chi_square"] > chi_square_limit(freedom, chance)
        or totals.peaks["worst"] > _largest_normal(freedom, chance)
    )


def describe_misfit(totals: Totals) -> str:
    return (
        f"the estimate does not fit the readings (chi-square {totals.sums['chi_square']:,.0f} for "
        f"{totals.sums['freedom']:,.0f} degrees of freedom), and no one reading is to blame; check "
        "the ratings, which bound the loads, the switch states and the sigmas"
    )


@task
def solve_unbounded(state: AreaState, lasting: bool = False) -> Solving:
    """The linearised problem without bounds, whose multipliers are Gaussian. No iterate moves."""
    kept, prior = state.optimality, state.inputs.prior
    residual, coefficient = state.measure()
    kept.factor(
        state.positions, state.voltage, state.power, prior.variance, coefficient, state.weight, True
    )
    currents = state.source_current.copy()
    state.elements.inject(currents, state.voltage, prior.pseudo, kept.slopes)
    misfit = residual - state.inputs.meters.respond(kept.coefficient, state.voltage)
    kept.solutions = [kept.vector(state.zeros(), currents, misfit)]
    yield from kept.system.solve(kept.solutions[0], lasting=lasting)


def _shared_error(state: AreaState, which: int) -> Complexes:
    inputs, (sign, parts) = state.inputs, _SHARED[which]
    change = np.copysign(np.sqrt(inputs.prior.variance), inputs.default.pseudo)
    change *= np.outer(state.network.injections.sign == sign, parts)
    return state.elements.inject(state.zeros(), state.voltage, change)


@task
def solve_shared_error(state: AreaState, which: int) -> Solving:
    kept = state.optimality
    x = kept.vector(state.zeros(), _shared_error(state, which), np.zeros(len(kept.nu)))
    yield from kept.system.solve(x)
    kept.solutions.append(x)


@task
def weigh_shared_errors(state: AreaState) -> None:
    kept = state.optimality
    errors = np.array([_shared_error(state, which) for which in range(len(_SHARED))])
    multipliers = np.array([kept.split(x)[1] for x in kept.solutions])
    state.add(
        shared=(errors.conj() @ multipliers.T).real,
        suspects=int(np.count_nonzero(state.weight))
        + len(state.inputs.power_rows)
        + len(kept.taps),
    )


@task
def name_suspect(state: AreaState, shared: Floats, boundary_inverse: Floats) -> None:
    """Report this area's largest normalised residual: (size, kind of suspect, which, its error)."""
    kept, inputs, elements = state.optimality, state.inputs, state.elements
    inverse = kept.system.matrix.inverse_on_pattern(boundary_inverse)
    _, multipliers, nus = (np.array(p) for p in zip(*map(kept.split, kept.solutions), strict=True))
    coupling = np.linalg.inv(np.eye(len(_SHARED)) + shared[:, 1:])

    def allow(values: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """A statistic and its variance once the shared errors are allowed for (Woodbury)."""
        gain = coupling @ values[1:]
        return values[0] - shared[:, 0] @ gain, variance - (gain * values[1:]).sum(axis=0)

    suspects = [(0.0, "", 0, 0.0)]

    def consider(
        what: str, which: Ints, value: Floats, variance: Floats, odds: float, room: Any = None
    ) -> None:
        """The score is √ of the fall in χ² that an error within `room` would explain."""
        error = value / variance
        error = error if room is None else np.clip(error, *room)
        fall = np.where(variance > 0, error * (2 * value - error * variance), 0)
        if len(fall) and fall.max() > 0:
            best = int(fall.argmax())
            suspects.append((odds * fall[best] ** 0.5, what, int(which[best]), error[best]))

    nu, variance = allow(nus, inverse[kept.meter_at])
    consider("meter", inputs.meter_rows, nu, variance * (state.weight > 0), 1.0)

    # A lone meter's residual is also that of everything behind it; the odds then favour the meter.
    blocks, owner = inverse[kept.pair_at].reshape(-1, 4), elements.end_element[elements.pair_one]
    spread = [
        sum_by(owner, (blocks * product).sum(axis=1), elements.count)
        for product in kept.pair_products(state.voltage)
    ]
    pulls = np.array([elements.sense(state.voltage, m).ravel() for m in multipliers])
    pull, variance = allow(pulls, np.column_stack(spread).ravel())
    at, own = inputs.power_state, inputs.power_variance
    joint = inputs.prior.variance.ravel()[at]
    residual = joint * pull[at]
    variance = joint**2 * variance[at]
    repeated = np.bincount(at)[at] > 1
    residual += repeated * (inputs.power_value - inputs.prior.pseudo.ravel()[at])
    variance += repeated * (own - joint)
    # A power reading cannot be wrong by more than would put the truth outside the rated bounds.
    high, low = inputs.default.high.ravel()[at], inputs.default.low.ravel()[at]
    room = inputs.power_value - high, inputs.power_value - low
    consider("power", inputs.power_rows, residual / own, variance / own**2, 0.97, room)

    pulls = np.array([kept.tap_residuals(x) for x in kept.solutions])
    pull, variance = allow(pulls, kept.tap_variances(inverse))
    consider("tap", np.array(kept.taps, np.int64), pull, variance * (variance > 1), 0.98)
    state.reply.outputs["suspect"] = list(max(suspects))


@task
def reject(state: AreaState, reason: str, suspect: list | None) -> None:
    if suspect is None:
        return
    _, what, which, error = suspect
    inputs = state.inputs
    if what == "tap":
        reported = inputs.reported.get(which, float(state.network.branches.tap[which]))
        tap = float(np.clip(state.positions.get(which, reported) + error, 0.8, 1.2))
        reason = f"the meters behind it fit a tap of {tap:.4f}, which is used instead; {reason}"
        inputs.corrected[which] = (reported, tap, reason)
    else:
        inputs.excluded[which] = reason
        state.excluded_error[which] = abs(error)
        inputs.combine()


def find_culprit(team: Team) -> Rounds[bool]:
    """Have the worst reading left out, or tap corrected, if it is too bad to be chance."""
    yield from team.solve(solve_unbounded)
    for which in range(len(_SHARED)):
        yield from team.solve(solve_shared_error, which)
    team.do(weigh_shared_errors)
    sums = (yield from team.round()).sums
    if team.stale or not np.isfinite(sums["shared"]).all():
        return False
    team.do(name_suspect, sums["shared"], each=team.inverse("optimality"))
    outputs = (yield from team.round()).outputs
    area = max(outputs, key=lambda number: outputs[number]["suspect"][0])
    score = outputs[area]["suspect"][0]
    limit = _largest_normal(sums["suspects"], _FALSE_ALARMS)
    if score <= limit:
        return False
    each = [outputs[area]["suspect"] if number == area else None for number in range(team.count)]
    team.do(
        reject, f"its normalised residual is {score:.1f}, over the limit of {limit:.1f}", each=each
    )
    return True
