"""Bad data: a χ² test of the whole, then normalised residuals to name the culprit.

Each multiplier of the optimality system, over its own standard deviation, is a normalised residual.
Those deviations are entries of the system's inverse, which the areas find together. The suspects
are meters, power readings and reported positions. In the field model they are also the priors, so
that a good meter is not blamed for a load, a level or a source that is far from the file's.
"""

from __future__ import annotations

from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.compiling import compiled
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.boundary import Areas, Count, Peak, Rounds, Solving, Sum, Sums, largest
from helics_mase.estimation.field import FieldState
from helics_mase.estimation.optimality import Solution, Variances
from helics_mase.estimation.unknowns import IMPEDANCE, LOAD
from helics_mase.network.model import WIDEST_TAPS

BEYOND_CHANCE = 1e-6
FEW_METERS = 50
# The chance that a clean snapshot loses a reading. The field model hides more of an error.
_FALSE_ALARMS = {False: 0.005, True: 0.01}
# In the exact model all loads, all generators, or the loads' kvar may be off together by a sigma: a
# heat wave, a cloud, a power factor. The residuals allow for that, so no meter is blamed for it.
_SHARED = ((-1, (1, 1)), (1, (1, 0)), (-1, (0, 1)))  # the elements' sign, and kW and kvar's part
# Real loads have heavy tails. One that is this many sigmas off is as likely as a bad voltage meter,
_AS_LIKELY, _FURTHEST = 8.0, 1000.0  # and none is further than this.
_FURTHEST_UNKNOWN, _FURTHEST_IMPEDANCE = 12.0, 5.0  # likewise; the first for a level, source or tap
_TAIL = 6.0  # twice the power by which a prior's density falls out there
_FLOW_HANDICAP = 4.0  # of χ²: a flow meter is doubted only after the loads behind it


class Assessment(NamedTuple):
    chi_square: Sum
    freedom: Count
    worst: Peak  # the largest residual, in sigmas

    def suspicious(self, chance: float = 0.01) -> bool:
        """Whether the whole fails the χ² test, or one residual alone is large."""
        return bool(self.freedom) and (
            self.chi_square > chi_square_limit(self.freedom, chance)
            or self.worst > _largest_normal(self.freedom, chance)
        )

    def may_hide_culprit(self, suspects: int) -> bool:
        """Whether the field model's χ² has room for one, beside the least that the others give."""
        others = max(chi_square_limit(self.freedom - 1, 0.99), 0) if self.freedom > 1 else 0
        limit = _largest_normal(max(suspects, 1), _FALSE_ALARMS[True])
        return self.chi_square > others + limit**2

    def describe(self) -> str:
        return (
            f"the estimate does not fit the readings (chi-square {self.chi_square:,.0f} for "
            f"{self.freedom:,.0f} degrees of freedom), and no one reading is to blame; check the "
            "ratings, the source's voltage, the switch states and the sigmas"
        )


class Blame(IntEnum):
    NOTHING, READING, POSITION, LAW, POWER_PRIOR, UNKNOWN_PRIOR = range(6)


class Suspect(NamedTuple):
    merit: float  # the fall in χ² that blaming it brings, less its handicap
    score: float  # what is held against the limit, in sigmas
    blame: int
    which: int  # a reading's row, a branch, a flat state or an unknown (negative if common)
    error: float
    rival: float = 0.0  # the best merit in its area of blaming a law or a prior instead

    @property
    def innocence(self) -> float:
        """The chance that the rival is to blame, if it is worth counting."""
        ahead = self.merit - self.rival
        return 1 / (1 + float(np.exp(ahead / 2))) if ahead < 14 else 0.0

    @property
    def far_fetched(self) -> float:
        """How much less likely than a bad meter a blamed prior is, in χ²."""
        return max(self.score**2 - self.merit, 1.0) if self.blame >= Blame.POWER_PRIOR else 0.0


class Shift(NamedTuple):
    misfit: Sum  # of the voltmeters, in sigmas and with its sign
    voltmeters: Count


class Lineup(NamedTuple):
    shared: Sums
    suspects: Count


@lru_cache(256)
def chi_square_limit(freedom: float, chance: float) -> float:
    """What χ² exceeds with that chance (Wilson and Hilferty's form, which spares loading SciPy)."""
    spread = 2 / (9 * freedom)
    return freedom * (1 - spread - NormalDist().inv_cdf(chance) * spread**0.5) ** 3


@lru_cache(256)
def _largest_normal(count: float, chance: float) -> float:
    """What the largest of `count` normal errors exceeds with that chance, at most."""
    return -NormalDist().inv_cdf(chance / (2 * count))


class AreaResiduals:
    def __init__(self, state: AreaState) -> None:
        self._state = state
        self.solutions: list[Solution] = []  # the linear problem's, then each shared error's

    def assess_meters(self) -> Assessment:
        """How far the meters are from the iterate."""
        state = self._state
        return Assessment(*_misfit(state.measure()[0], state.weight))

    def voltage_shift(self) -> Shift:
        state, used = self._state, self._state.meters.is_magnitude & (self._state.weight > 0)
        misfit = state.measure()[0][used] @ np.sqrt(state.weight[used])
        return Shift(float(misfit), int(np.count_nonzero(used)))

    def assess(self) -> Assessment:
        """Twice the whole cost, less what the bounds alone force on it."""
        state, readings = self._state, self._state.readings
        chi_square, freedom, worst = self.assess_meters()
        prior, x = state.x_prior, state.x
        if state.field:
            away = ((x - prior.pseudo) * state.x_movable / np.sqrt(prior.variance))[state.x_counted]
            chi_square, worst = chi_square + float(away @ away), max(worst, largest(away))
        else:  # a state's distance from its reading counts from the nearest point within the bounds
            nearest = prior.clip(prior.pseudo)
            away = (x - nearest) * (x + nearest - 2 * prior.pseudo)
            chi_square += float(away @ (1 / prior.variance))
        if repeats := readings.repeats:
            apart = readings.power_value - readings.prior.flat.pseudo[readings.power_state]
            apart /= np.sqrt(readings.power_variance)
            chi_square, freedom = chi_square + apart @ apart, freedom + repeats
            worst = max(worst, largest(apart))
        return Assessment(float(chi_square), freedom, worst)

    def solve_linear(self) -> Solving[None]:
        """The linearised problem without bounds, whose multipliers are Gaussian. Nothing moves."""
        state, prior = self._state, self._state.prior
        state.optimality.factor(state.power, prior.variance, held_too=True)
        pull = state.elements.alpha_beta(state.voltage, state.multiplier)
        wanted = prior.pseudo - prior.variance * pull
        self.solutions = [(yield from state.optimality.solve_change(wanted, held_too=True))]

    def take_iterate(self) -> None:
        """In place of `solve_linear`, for a converged field model whose factor has the held too."""
        state, unknowns = self._state, self._state.unknowns
        nu, moves = state.nu * (state.weight > 0), np.zeros(unknowns.count)
        if unknowns.branches:
            columns = unknowns.columns(state.admittance, state.voltage, held_too=True)
            moves[: unknowns.own] = -unknowns.pull(columns, state.multiplier, nu)
        moves *= unknowns.variance * ~unknowns.free
        self.solutions = [Solution(state.voltage, state.multiplier, nu, moves)]

    def _shared_error(self, which: int) -> Complexes:
        state, (sign, parts) = self._state, _SHARED[which]
        change = np.copysign(np.sqrt(state.prior.variance), state.readings.default.pseudo)
        change *= np.outer(state.network.injections.sign == sign, parts)
        return state.elements.inject(state.zeros(), state.voltage, change)

    def solve_shared_error(self, which: int) -> Solving[None]:
        self.solutions.append(
            (yield from self._state.optimality.respond(self._shared_error(which)))
        )

    def line_up(self) -> Lineup:
        state, count = self._state, len(self.solutions) - 1
        errors = np.array([self._shared_error(which) for which in range(count)])
        multipliers = np.array([solution.multiplier for solution in self.solutions])
        suspects = np.count_nonzero(state.weight) + len(state.readings.power_rows)
        shared = (errors.reshape(count, state.size + 1).conj() @ multipliers.T).real
        return Lineup(shared, int(suspects) + len(state.unknowns.branches))

    def name_suspect(self, boundary_inverse: Floats, shared: Floats) -> Suspect:
        """This area's likeliest culprit. Which it is, and how far off, stay here if it can."""
        variances = self._state.optimality.variances(boundary_inverse)
        coupling = np.linalg.inv(np.eye(len(shared)) + shared[:, 1:])

        def allow(values: list[Floats], variance: Floats) -> tuple[Floats, Floats]:
            """A statistic and its variance once the shared errors are allowed for (Woodbury)."""
            moved = np.array(values)[1:]
            gain = coupling @ moved
            return values[0] - shared[:, 0] @ gain, variance - (gain * moved).sum(axis=0)

        state, unknowns, solutions = self._state, self._state.unknowns, self.solutions
        nu = allow([solution.nu for solution in solutions], variances.nu)
        pulls = [state.elements.alpha_beta(state.voltage, s.multiplier).ravel() for s in solutions]
        moves = [solution.unknowns / unknowns.variance for solution in solutions]
        moves[0] += (unknowns.value - unknowns.mean) / unknowns.variance
        found = self._suspects(
            nu, allow(pulls, variances.pull.ravel()), allow(moves, _seen(state, variances))
        )
        suspects = [Suspect(0.0, 0.0, Blame.NOTHING, 0, 0.0), *filter(None, found)]
        rival = max(each.merit * (each.blame >= Blame.LAW) for each in suspects)
        named = self._named = max(suspects)._replace(rival=rival)
        return named if named.which < 0 else named._replace(which=0, error=0.0)

    def _suspects(self, *statistics: tuple[Floats, Floats]) -> Iterator[Suspect | None]:
        """From the value and variance of each ν, each α and β, and each other unknown's pull."""
        state, readings, unknowns = self._state, self._state.readings, self._state.unknowns
        (nu, nu_variance), (pull, pull_variance), (move, move_variance) = statistics
        field, meters, real = state.field, state.meters, len(readings.meter_rows)
        nu_variance = nu_variance * (state.weight > 0)
        flows = np.where(meters.branch[:real] >= 0, _FLOW_HANDICAP * field, 0.0)
        yield _best(Blame.READING, readings.meter_rows, nu[:real], nu_variance[:real], flows)

        # A lone meter's residual is also that of all behind it; the odds then favour the meter.
        at, own = readings.power_state, readings.power_variance
        joint, repeated = readings.prior.flat.variance[at], np.bincount(at)[at] > 1
        residual = joint * pull[at] + repeated * (
            readings.power_value - readings.prior.flat.pseudo[at]
        )
        variance = joint**2 * pull_variance[at] + repeated * (own - joint)
        # A power reading cannot be wrong by more than would put the truth outside the rated bounds.
        rated = readings.default.flat
        room = readings.power_value - rated.high[at], readings.power_value - rated.low[at]
        yield _best(
            Blame.READING, readings.power_rows, residual / own, variance / own**2, 0, room, 0.97
        )

        count, branches = len(unknowns.branches), np.array(unknowns.branches, np.int64)
        variance = move_variance[:count] * (move_variance[:count] > 1)
        if not isinstance(state, FieldState):
            yield _best(Blame.POSITION, branches, move, variance, odds=0.98)
            return
        table, position = state.network.branches, unknowns.value[:count]
        told = [b in readings.reported and b not in readings.corrected for b in unknowns.branches]
        low = np.nan_to_num(table.tap_low[branches] - 0.05)
        high = np.where(
            table.steps[branches], table.steps[branches], table.tap_high[branches] + 0.05
        )
        room = low - position, high - position
        yield _best(
            Blame.POSITION, branches, move[:count], variance * np.array(told, bool), 1.0, room
        )
        yield _best(Blame.LAW, state.network.regulators.branch, nu[real:], nu_variance[real:], 1.0)
        unread = np.ones(len(pull), bool)
        unread[at] = False
        # A generator cannot outdo its nameplate.
        unread &= np.repeat(state.network.injections.sign[state.elements.whole] < 0, 2)
        spread, furthest = state.prior.flat.variance, np.full(len(pull), _FURTHEST)
        yield _heavy_tail(Blame.POWER_PRIOR, pull, pull_variance * unread, spread, furthest)
        others = state.counted_unknowns & (np.arange(unknowns.count) >= count)
        others[:count] = unknowns.free[:count] & (table.steps[branches] == 0)
        furthest = np.full(unknowns.count, _FURTHEST_UNKNOWN)
        furthest[unknowns.phases] = _FURTHEST
        furthest[[unknowns.own + IMPEDANCE, unknowns.own + LOAD]] = _FURTHEST_IMPEDANCE, np.inf
        spread, seen = unknowns.variance, move_variance * others * (state.wider == 1)
        if found := _heavy_tail(Blame.UNKNOWN_PRIOR, move, seen, spread, furthest):
            yield found._replace(which=found.which - unknowns.count * (found.which >= unknowns.own))

    def blame(self, suspect: list | None, reason: str) -> None:
        """Leave a reading or a law out, doubt a position, or widen a prior."""
        if suspect is None:
            return
        state, readings, told = self._state, self._state.readings, Suspect(*suspect)
        _, _, blame, which, error, _ = told if told.which < 0 else self._named
        if blame == Blame.READING:
            readings.exclude(which, reason, error)
        elif blame == Blame.POSITION:
            reported = readings.reported.get(which, state.admittance.filed(which))
            tap = float(np.clip(state.admittance.position(which) + error, *WIDEST_TAPS))
            if state.field:
                reason = f"the meters contradict it, so it is estimated instead; {reason}"
            else:
                reason = (
                    f"the meters behind it fit a tap of {tap:.4f}, which is used instead; {reason}"
                )
            readings.corrected[which] = (reported, tap, reason)
        else:
            assert isinstance(state, FieldState)
            if blame == Blame.LAW:
                state.controls.lawless.add(which)
            elif blame == Blame.POWER_PRIOR:
                state.wider_power[which // 2] *= 1 + error**2
            else:
                state.wider[which] *= 1 + error**2


@compiled
def _misfit(residual: Floats, weight: Floats) -> tuple[float, int, float]:
    total, count, worst = 0.0, 0, 0.0
    for meter in range(len(weight)):
        square = residual[meter] ** 2 * weight[meter]
        total, count, worst = total + square, count + (weight[meter] != 0), max(worst, square)
    return total, count, np.inf if np.isnan(total) else np.sqrt(worst)


def _seen(state: AreaState, variances: Variances) -> Floats:
    """The variance of the meters' pull on each unknown."""
    prior = state.unknowns.variance
    return (1 / variances.unknowns - 1 / prior) * variances.unknowns / prior


def _best(
    blame: Blame,
    which: Ints,
    value: Floats,
    variance: Floats,
    handicap: Floats | float = 0.0,
    room: tuple[Floats, Floats] | None = None,
    odds: float = 1.0,
) -> Suspect | None:
    """The one whose error, within `room`, would explain the most of χ²."""
    error = value / variance if room is None else np.clip(value / variance, *room)
    fall = odds**2 * np.where(variance > 0, error * (2 * value - error * variance), 0)
    if not len(fall) or not fall.max() > 0:
        return None
    merit = fall - handicap
    best = int(merit.argmax())
    score = float(max(merit[best], fall[best], 0) ** 0.5)
    return Suspect(float(merit[best]), score, blame, int(which[best]), float(error[best]))


def _heavy_tail(
    blame: Blame, value: Floats, variance: Floats, prior: Floats, room: Floats
) -> Suspect | None:
    """Likewise for priors, with the error in their sigmas: the further off, the less likely."""
    value, variance = value * np.sqrt(prior), variance * prior
    size = np.nan_to_num(np.clip(np.abs(value / variance), 1, room), nan=1)
    handicap = np.where(size > _AS_LIKELY, _TAIL, 2.0) * np.log(size / _AS_LIKELY)
    return _best(
        blame, np.arange(len(value)), value, variance * (variance > 1e-9), handicap, (-room, room)
    )


class Culprit(NamedTuple):
    area: int
    suspect: Suspect
    reason: str

    def blame(self, areas: Areas) -> None:
        told = [self.suspect.which < 0 or area == self.area for area in range(areas.count)]
        each = [list(self.suspect) if is_told else None for is_told in told]
        areas.ask_each(AreaResiduals.blame, each, self.reason)


def find_culprit(areas: Areas) -> Rounds[Culprit | None]:
    """The likeliest suspect, if it is too bad to be chance."""
    yield from areas.solve(AreaResiduals.solve_linear)
    for which in range(0 if areas.field else len(_SHARED)):
        yield from areas.solve(AreaResiduals.solve_shared_error, which)
    return (yield from name_culprit(areas))


def name_culprit(areas: Areas) -> Rounds[Culprit | None]:
    """Likewise, once the areas have their solutions."""
    lineup = yield from areas.call(AreaResiduals.line_up)
    if areas.stale or not np.isfinite(lineup.shared).all():
        return None
    named = areas.ask_each(AreaResiduals.name_suspect, areas.inverse("optimality"), lineup.shared)
    yield from areas.round()
    area, suspect = max(named.each.items(), key=lambda item: item[1].merit)
    limit = _largest_normal(max(lineup.suspects, 1), _FALSE_ALARMS[areas.field])
    if not suspect.score > limit:
        return None
    reason = f"its normalised residual is {suspect.score:.1f}, over the limit of {limit:.1f}"
    rival = max(each.rival for each in named.each.values())
    return Culprit(area, suspect._replace(rival=rival), reason)
