"""What weeks of power readings show of each element: its day, its week, its spread, its company.

A state is an element's kW or kvar, less its rating or forecast, in units of that. It is

    mean + daily[hour] + weekly[quarter of a day] + Σ loading · level + its own deviation.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.estimation.learning.records import DAY, HOUR, NEVER, Records
from helics_mase.estimation.levels import OWN_SCATTER

# The levels: of all loads, three more ways in which elements move together, and of all PV.
LOADS, FACTORS, SUN, LEVELS = 0, slice(1, 4), 4, 5
LESSON_SECONDS = 900.0  # readings closer than this say nothing new of a pattern

_QUARTER = DAY / 4
_HOURS_KEPT, _DAYS_KEPT, _WEEKS_KEPT = 336, 21, 8
_FACTORS_AFTER = 24.0  # hours; before that the daily pattern would pass for a factor
_WILD = 5.0  # sigmas: the most that one reading can pull a pattern that is established
_OUTDATED = 30 * DAY  # without readings for this long, a variance has doubled


def lesson_hours(time: float, last: Floats) -> Floats:
    """What a reading weighs in a pattern: the time that it stands for, up to an hour."""
    return np.minimum(np.abs(time - last), HOUR) / HOUR


def running_rate(weight: Floats, total: Floats, most: float) -> Floats:
    """For a mean that soon forgets its first guess, and then spans about `most` of weight."""
    return weight * np.maximum(2 / (total + 2), 1 / most)


def between(time: float, width: float, count: int) -> tuple[tuple[int, float], ...]:
    """The two bins around a time, of `count` that repeat, and their shares."""
    before, part = divmod(time / width, 1)
    return (int(before) % count, 1 - part), ((int(before) + 1) % count, part)


class Patterns(Records):
    def __init__(self, names: Sequence[str], is_load: Bools, is_pv: Bools) -> None:
        super().__init__(names)
        count, self._is_load, self._is_pv = len(names), is_load, is_pv
        self.taught, self.hours = np.full(count, NEVER), np.zeros(count)
        self.mean, self.variance = np.zeros(count), np.full(count, OWN_SCATTER**2)
        self.daily, self.days = np.zeros((24, count)), np.zeros((24, count))
        self.daily_variance = np.ones((24, count))  # a factor on `variance`
        self.weekly, self.weeks = np.zeros((28, count)), np.zeros((28, count))
        self.follows = np.ones(count)  # its part in the level of its class
        self.factors = np.zeros((3, count))
        # A factor must start somewhere, and alike in any area.
        bits = np.array([zlib.crc32(name.encode()) for name in self.names.tolist()], np.int64)
        self._seed = 2.0 * (bits * 2654435761 >> 20 + 3 * np.arange(3)[:, None] & 1) - 1

    def forget(self, states: Bools) -> None:
        fresh = Patterns(self.names[states].tolist(), self._is_load[states], self._is_pv[states])
        self.adopt(fresh.export())

    def rescale(self, shift: Floats, factor: Floats) -> None:
        """Keep the kW that were learnt, when the ratings that they go by have changed."""
        for array in (self.mean, self.daily, self.weekly, self.factors):
            array *= factor
        self.mean += shift
        self.variance *= np.where(self.hours > 0, factor**2, 1)

    def usual(self, time: float) -> Floats:
        (a, early), (b, late) = between(time, HOUR, 24)
        usual = self.mean + early * self.daily[a] + late * self.daily[b]
        (a, early), (b, late) = between(time, _QUARTER, 28)
        return usual + early * self.weekly[a] + late * self.weekly[b]

    def spread(self, time: float, size: Floats) -> Floats:
        """The variance of the own deviation. A few hours do not vouch for the rest of the day."""
        (a, early), (b, late) = between(time, HOUR, 24)
        learnt = self.variance * (early * self.daily_variance[a] + late * self.daily_variance[b])
        outdated = np.minimum(np.abs(time - self.taught) / _OUTDATED, 3) * (self.hours > 0)
        unseen = OWN_SCATTER * 6 / (6 + self.hours)
        least = (unseen**2 + outdated / 100) * size**2
        if self._is_pv.any():  # whose nights say nothing of its days
            days = early * self.days[a] + late * self.days[b]
            least += self._is_pv * (OWN_SCATTER / (1 + 8 * days) * np.clip(1 - size, 0, 1)) ** 2
        return np.maximum(learnt * (1 + outdated), least) + 1e-8

    def loadings(self, size: Floats) -> Floats:
        """(levels, states), where `size` is each state's usual power."""
        loading, own = np.empty((LEVELS, len(size))), self.follows * size
        loading[LOADS], loading[SUN] = own * self._is_load, own * self._is_pv
        loading[FACTORS] = self.factors
        return loading

    def teach(
        self, time: float, at: Ints, off: Floats, unsure: Floats, size: Floats, levels: Floats
    ) -> None:
        """One step of expectation-maximisation.

        `off` is each state's distance from `usual`, with the variance `unsure`. `levels` has rows
        of their values then, the variances of those, and their variances about the usual.
        """
        value, variance, spread = levels
        weight, hours = lesson_hours(time, self.taught[at]), self.hours[at]
        loading, usual_variance = self.loadings(size)[:, at], self.spread(time, size)[at]
        shared = value @ loading
        most = np.where(hours < _FACTORS_AFTER, np.inf, _WILD * np.sqrt(usual_variance))
        own = np.clip(off - shared, -most, most)
        off, square = shared + own, own**2 + unsure + variance @ loading**2

        rate = running_rate(weight, hours, _HOURS_KEPT)
        self.variance[at] += rate * (square - self.variance[at])
        self.mean[at] += rate * off
        off = off * (1 - rate)
        for hour, share in between(time, HOUR, 24):
            self.days[hour, at] = days = self.days[hour, at] + share * weight
            self.daily[hour, at] += share * weight * off / np.minimum(days + 1, _DAYS_KEPT)
            ratio = square / self.variance[at] - self.daily_variance[hour, at]
            self.daily_variance[hour, at] += share * weight * ratio / np.minimum(days + 6, 42)
        for quarter, share in between(time, _QUARTER, 28):
            self.weeks[quarter, at] = weeks = self.weeks[quarter, at] + share * weight / 6
            weekly = share * weight / 6 / np.minimum(weeks + 2, _WEEKS_KEPT)
            self.weekly[quarter, at] += weekly * off * (hours > _FACTORS_AFTER)

        rate = running_rate(weight, hours, 2 * _HOURS_KEPT) * (hours > _FACTORS_AFTER)
        factors = self.factors[:, at]
        factors += rate * (value[FACTORS, None] * own - variance[FACTORS, None] * factors)
        starts = (hours <= _FACTORS_AFTER) & (hours + weight > _FACTORS_AFTER)
        self.factors[:, at] = factors + starts * self._seed[:, at] * np.sqrt(self.variance[at]) / 5
        level = np.where(self._is_pv[at], SUN, LOADS)
        pull = own * value[level] * size[at] / (spread[level] * size[at] ** 2 + usual_variance / 4)
        follows = self.follows[at]
        self.follows[at] = np.clip(follows + rate * (pull + (1 - follows) / 10), -1, 4)
        self.hours[at], self.taught[at] = hours + weight, time
