"""The DSO's part in learning from power readings: the common levels, and what all areas pool."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.boundary import Sums
from helics_mase.estimation.learning import rates
from helics_mase.estimation.learning.patterns import (
    FACTORS,
    LESSON_SECONDS,
    LEVELS,
    LOADS,
    SUN,
    lesson_hours,
    running_rate,
)
from helics_mase.estimation.learning.records import DAY, NEVER, Records

SECONDS = 0.25 * 4.0 ** np.arange(13)  # how long a deviation may last, up to seven weeks
_FIRST_SIGMA = 0.5
_LEAST_SIGMA = np.zeros(LEVELS)
_LEAST_SIGMA[[LOADS, SUN]] = 0.1, 0.3
_FURTHEST = np.full(LEVELS, 10.0)  # a level is a share of the usual power, which may be near zero
_FURTHEST[SUN] = 1.5
_DISCOUNT = 0.98  # of the levels' scores at each time, so that they follow the weather
_POOLED = 20_000  # about how many readings the pooled scores span, and at least ten times' worth
_WHITE = 0.7  # readings that jitter by less of their stated variance have errors that last


class Innovations(NamedTuple):
    """What one time's readings say, beside what the memory expected of them."""

    information: Sums  # (levels, levels)
    pull: Sums  # (levels,)
    jitter: Sums  # (2, 2) of the rough readings: what they show, and their sigmas say; by class


class Outlook(NamedTuple):
    """The levels at some time, and how to filter the elements' own deviations. All are arrays."""

    value: Floats
    kept: Floats  # the share of its last value that each still has,
    past: Floats  # that value's variance,
    fresh: Floats  # and the variance that has been added since
    spread: Floats  # about the usual
    restless: Floats  # the variance of the change from one reading to the next
    place: Floats  # (2,) in `SECONDS`, for loads and for the rest
    lasting: Floats  # (2,) the share of a rough reading's variance that does not average away

    @property
    def variance(self) -> Floats:
        return self.kept**2 * self.past + self.fresh


class PowerLevels(Records):
    """Each level returns to zero at its own rate. Meters never enter, so none is counted twice."""

    def __init__(self) -> None:
        super().__init__(["loads", "factor 1", "factor 2", "factor 3", "sun"])
        shape = len(SECONDS), LEVELS
        self.value, self.variance, self.score = np.zeros((3, *shape))
        self.clock, self.taught = np.full((2, LEVELS), NEVER)
        self.hours, self.square, self.restless = np.zeros((3, LEVELS))

    def spread(self, time: float) -> Floats:
        """Wide until a few days have been seen, and again when the last reading is weeks old."""
        outdated = np.minimum(np.abs(time - self.clock) / (60 * DAY), 1) * (self.hours > 0)
        unseen = _FIRST_SIGMA * np.maximum(12 / (12 + self.hours), outdated)
        spread = np.maximum(self.square, _LEAST_SIGMA**2 + unseen**2)
        spread[FACTORS] = 1
        return spread

    def _kept(self, time: float) -> Floats:
        return np.exp(-np.abs(time - self.clock) / SECONDS[:, None])

    def outlook(self, time: float, pool: PowerPool) -> Outlook:
        kept, spread = self._kept(time), self.spread(time)
        members = kept * self.value, kept, self.variance, (1 - kept**2) * spread
        now = rates.at_place(rates.choose(self.score), *members)
        return Outlook(*now, spread, self.restless, *pool.verdict())  # type: ignore[call-arg]

    def update(self, time: float, before: Outlook, found: Innovations) -> Outlook:
        """The outlook once that time's readings are in. An earlier time's leaves no trace."""
        # What the readings say of each level by themselves, the others being free.
        covariance = np.linalg.inv(found.information + np.diag(1 / before.spread))
        gain = 1 - np.diag(covariance) / before.spread
        seen, gain = gain > 1e-6, np.maximum(gain, 1e-6)
        shown, noise = before.value + covariance @ found.pull / gain, np.diag(covariance) / gain
        shown = np.clip(shown, -_FURTHEST, _FURTHEST)

        kept = self._kept(time)
        value, variance = kept * self.value, kept**2 * self.variance + (1 - kept**2) * before.spread
        off, total = shown - value, variance + noise
        score = np.minimum(off**2 / total, rates.WORST_SQUARE) + np.log(total)
        score = _DISCOUNT * self.score - score / 2
        jumped = (shown - before.value) ** 2 > rates.SURPRISE**2 * (before.variance + noise)
        variance = variance + jumped * off**2
        gain = variance / (variance + noise)
        value, variance = value + gain * off, gain * noise
        now, unsure = rates.at_place(rates.choose(score), value, variance)

        new = seen & (time >= self.clock)
        for mine, its in ((self.value, value), (self.variance, variance), (self.score, score)):
            mine[:, new] = its[:, new]
        change = (shown - before.value) ** 2 - noise
        self.restless += new * (self.clock > NEVER) * (change - self.restless) / 20
        self.clock[new] = time
        due = seen & (np.abs(time - self.taught) >= LESSON_SECONDS)
        weight = lesson_hours(time, self.taught) * due
        self.square += running_rate(weight, self.hours, 336) * (now**2 + unsure - self.square)
        self.hours += weight
        self.taught[due] = time
        return before._replace(value=now, kept=np.ones(LEVELS), past=unsure, fresh=np.zeros(LEVELS))


class Scores(NamedTuple):
    score: Sums  # (rates, 2) for loads and for the rest
    readings: Sums  # (2,)


class PowerPool(Records):
    """One element has too few readings to show how long its deviations and errors last."""

    def __init__(self) -> None:
        super().__init__(["loads", "others"])
        self.score, self.jitter = np.zeros((len(SECONDS), 2)), np.zeros((2, 2))

    def verdict(self) -> tuple[Floats, Floats]:
        shown, stated = self.jitter
        lasting = np.clip(1 - shown / (_WHITE * stated + 1e-30), 0, 1)
        return np.round(rates.choose(self.score)), lasting

    def add_jitter(self, jitter: Floats) -> None:
        self.jitter += (jitter[1] > 0) * (jitter - self.jitter) / 50

    def add_scores(self, scores: Scores) -> None:
        self.score *= 1 - np.minimum(scores.readings / _POOLED, 0.1)
        self.score += scores.score
