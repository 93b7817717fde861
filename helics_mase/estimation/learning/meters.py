"""Each meter's recent readings, as one reading of the present with a smaller sigma.

The memory is of readings, and never of estimates. So whatever lasts, such as a load's distance from
its forecast, meets its prior once in each fit, and cannot be averaged away by being seen again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats
from helics_mase.estimation.boundary import Count, Sums
from helics_mase.estimation.learning import rates
from helics_mase.estimation.learning.records import DAY, NEVER, Records
from helics_mase.estimation.measurements import Measurements

# How fast a meter's true value may wander: the variance that it gains each second, over σ².
_WANDER = (1e3 / 4.0 ** np.arange(17))[:, None]
_SHAPES = 4
_DISCOUNT = 0.99
_OWN_EVIDENCE = 2.0  # that a meter needs, for each rate by which it is faster than the feeder
_EVENT = 0.05  # of a flow: a jump this large has moved the voltages too
_USELESS = 30.0  # sigmas: a memory this vague stands in for no reading
_CALIBRATION = 0.25  # the share of a meter's variance that lasts, until the residuals say more
_RESIDUALS_KEPT = 2000
_WIDEST, _FAST_GROWTH = 100.0, 1.2


class Surprises(NamedTuple):
    """The voltmeters' innovations, along a few shapes that a real change has and noise has not."""

    along: Sums  # (rates, shapes)
    weight: Sums  # likewise
    jitter: Sums  # (2,) half their squared changes in sigmas, and their number
    jumps: Count  # two are an event, and one may be a bad meter


class Misfit(NamedTuple):
    """What a fit leaves unexplained."""

    squares: Sums  # (3,) of the voltmeters' mean residuals; what noise would give; and the freedom
    strain: Sums  # (2,) the rough priors' part of χ², and what it should be; zero if not worked out
    sigmas: Sums  # (2, 2) likewise their sigmas' sum and their number, for kW and for kvar


class Verdict(NamedTuple):
    place: float  # among the rates
    restart: bool
    white: float  # the shares of a voltmeter's variance that are new each time,
    lasting: float  # and that are not


class MeterPool(Records):
    """The DSO's part. Voltages change together, so no one voltmeter shows how fast they do."""

    def __init__(self) -> None:
        super().__init__(["voltmeters"])
        self.score = np.zeros((len(_WANDER), _SHAPES, 1))
        self.jitter, self.squares = np.zeros((2, 1)), np.zeros((3, 1))
        self.widening = np.ones(1)  # a factor on the variance of each rough prior of a power
        self.usual_sigma = np.zeros((2, 1))  # those priors' mean, for kW and for kvar
        self.strained = np.zeros(1, bool)  # whether the factor is still growing fast

    def _place(self) -> float:
        return float(rates.choose(self.score[..., 0]).min())

    def verdict(self, restart: bool = False) -> Verdict:
        (jitter, count), (squares, noise, freedom) = self.jitter[:, 0], self.squares[:, 0]
        white = float(np.clip((jitter + 1) / (count + 1), 0.02, 1))
        doubt = 2 * _CALIBRATION + noise * (2 / (freedom + 1)) ** 0.5
        lasting = max(1 - white, (max(squares - noise, 0) + doubt) / (freedom + 2))
        return Verdict(self._place(), restart, white, min(float(lasting), 1.0))

    def judge(self, found: Surprises) -> Verdict:
        weight = found.weight + 1e-30
        square = found.along**2 / weight
        restart = found.jumps > 1 or square[int(self._place())].max() > rates.SURPRISE**2
        if found.weight.any():
            score = np.minimum(square, rates.WORST_SQUARE) - np.log(weight)
            self.score[..., 0] = _DISCOUNT * self.score[..., 0] - score / 2
            self.jitter[:, 0] = 0.998 * self.jitter[:, 0] + found.jitter
        return self.verdict(bool(restart))

    def take_misfit(self, misfit: Misfit) -> None:
        """Neighbours whose errors are shared pull harder on their priors than chance allows."""
        self.squares[:, 0], (strain, usual), (total, count) = misfit
        if usual > 0:
            self.usual_sigma[:, 0] = total / np.maximum(count, 1)
            change = np.clip((strain + 1) / (usual + (2 * usual) ** 0.5 + 1), 0.7, 4)
            self.widening[0] = np.clip(self.widening[0] * change, 1, _WIDEST)
            self.strained[0] = change > _FAST_GROWTH and self.widening[0] < _WIDEST


class MeterRecords(Records):
    """A meter's true value is a random walk, filtered at every rate."""

    def __init__(self, names: Sequence[str], meters: Measurements) -> None:
        super().__init__(names)
        self._meters, count = meters, len(names)
        self._node = meters.node[np.searchsorted(meters.meter, np.arange(count))]
        self.value, self.variance, self.score = np.zeros((3, len(_WANDER), count))
        self.clock, self.place = np.full(count, NEVER), np.zeros(count)
        self.last, self.sigma = np.zeros(count), np.ones(count)
        self.fitted, self.mobility = np.full(count, np.nan), np.zeros(count)
        self.residual, self.residuals, self.freedom = np.zeros((3, count))

    def forget(self) -> None:
        self.clock[:] = NEVER

    def shift(self, fitted: Floats) -> None:
        """A reported tap or bank has moved the fit; the memory moves as far."""
        change = np.nan_to_num(self._meters.difference(fitted, self.fitted))
        self.value += change
        self.last += change
        self.fitted = fitted

    def compare(
        self, times: Floats, value: Floats, sigma: Floats, white: float, voltage: Complexes
    ) -> Surprises:
        """Set the readings, taken at `times`, against the memory. Nothing is kept yet."""
        voltmeter = self._meters.is_magnitude
        given = ~np.isnan(value) & (times > self.clock)
        known = given & (times - self.clock < DAY)
        value = self.last + self._meters.difference(np.where(given, value, self.last), self.last)
        sigma = np.where(given, sigma, self.sigma)
        noise = sigma**2 * np.where(voltmeter, white, 1)
        variance = self.variance + _WANDER * (known * (times - self.clock) * sigma**2)
        off, total = (value - self.value) * known, variance + noise
        chosen, its_variance = rates.at_place(self.place, off, total)
        jumped = chosen**2 > rates.SURPRISE**2 * its_variance
        self._compared = times, value, sigma, noise, given, known, jumped, off, total

        used = voltmeter & known & ~jumped
        twice, moves = 2 * np.angle(voltage[self._node]), np.sqrt(self.mobility) + 1e-9
        shapes = np.array([1 + 0 * moves, moves, moves * np.cos(twice), moves * np.sin(twice)])
        weight, step = used / total, ((value - self.last) / sigma)[used]
        event = jumped & (self._meters.branch >= 0) & (np.abs(chosen) > _EVENT * np.abs(self.last))
        return Surprises(
            (weight * off) @ shapes.T,
            weight @ shapes.T**2,
            np.array([np.minimum(step**2 / 2, 9).sum(), len(step)]),
            int(np.count_nonzero(jumped & voltmeter) + 2 * np.count_nonzero(event)),
        )

    def update(self, verdict: Verdict) -> None:
        """Keep what was last compared."""
        times, value, sigma, noise, given, known, jumped, off, total = self._compared
        score = np.minimum(off**2 / total, rates.WORST_SQUARE) + np.log(total)
        self.score = np.where(known, _DISCOUNT * self.score - score / 2, self.score)
        if verdict.restart:
            self.forget()
        goes_on, gain = known & ~jumped & (not verdict.restart), 1 - noise / total
        self.value = np.where(given, value - goes_on * (1 - gain) * off, self.value)
        self.variance = np.where(given, np.where(goes_on, gain, 1) * noise, self.variance)
        self.clock, self.last, self.sigma = np.where(given, times, self.clock), value, sigma
        # Flows are few and precise, so each shows its own rate.
        faster = np.maximum(verdict.place - np.arange(len(_WANDER)), 0)[:, None]
        own = rates.choose(self.score - _OWN_EVIDENCE * faster * self._meters.is_magnitude)
        self.place = np.minimum(own, verdict.place)

    def recall(self, now: float, lasting: float) -> tuple[Floats, Floats]:
        """Each meter's value and sigma now; NaN where there is nothing to go by."""
        age, voltmeter = np.minimum(now - self.clock, DAY), self._meters.is_magnitude
        value, variance = rates.at_place(self.place, self.value, self.variance)
        share = variance / self.sigma**2 + np.where(voltmeter, lasting, max(lasting, _CALIBRATION))
        share = np.minimum(share, 1) + age * _WANDER[0, 0] / 4**self.place
        useful = (share < _USELESS**2) & (age < DAY)
        return np.where(useful, value, np.nan), self.sigma * np.sqrt(share)

    def note_fit(self, fitted: Floats, used: Bools, freedom: Floats | None) -> Floats:
        """Gives `Misfit.squares`. `freedom` is the share of an error that shows as a residual."""
        moved = np.nan_to_num(self._meters.difference(fitted, self.fitted))
        self.mobility += (moved**2 - self.mobility) / 50
        self.fitted, used = fitted, used & self._meters.is_magnitude
        if freedom is not None:
            self.freedom = freedom
        new = used & self._compared[4]
        self.residuals = np.minimum(self.residuals + new, _RESIDUALS_KEPT)
        count = np.maximum(self.residuals, 1)
        self.residual += new * ((self.last - fitted) / self.sigma - self.residual) / count
        parts = np.minimum(self.residual**2, 9), self.freedom / count, self.freedom
        return np.array([part[used].sum() for part in parts])
