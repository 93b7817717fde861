"""An area's memory of its power readings, which gives the elements their prior.

Each state's own deviation from its pattern has a scalar Kalman filter at every rate. Only that
state's readings enter it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints, sum_by
from helics_mase.compiling import compiled
from helics_mase.estimation import injections as priors
from helics_mase.estimation.learning import rates
from helics_mase.estimation.learning.patterns import (
    LESSON_SECONDS,
    LOADS,
    SUN,
    Patterns,
    between,
)
from helics_mase.estimation.learning.power_levels import SECONDS, Innovations, Outlook, Scores
from helics_mase.estimation.learning.records import HOUR, NEVER, Records, Table
from helics_mase.estimation.levels import Learnt
from helics_mase.estimation.readings import ROUGH, Readings
from helics_mase.network.model import Injections

_CALIBRATION = 0.25  # the share of a precise reading's variance that is taken to last
_WITHIN_INTERVAL = 0.15  # of a mean: how far the power may be from it at any one moment
_TOGETHER = 1.4  # on a variance, since a load's kW and kvar stray together
_DRIFT = 0.2  # the weight of each reading in the running mean that notices a slow departure


class Sample(NamedTuple):
    """The readings of one time, one for each state."""

    at: Ints
    value: Floats
    variance: Floats
    is_mean: Bools | bool = False


class _View(NamedTuple):
    """The patterns at one time. Past `unit`, all is in units of it."""

    base: Floats  # the rating or the forecast
    unit: Floats
    usual: Floats
    size: Floats
    spread: Floats
    loading: Floats


class _Prepared(NamedTuple):
    off: Floats  # from the usual
    noise: Floats
    lasting: Floats
    rough: Bools


class Powers(Records):
    def __init__(self, injections: Injections, readings: Readings) -> None:
        names = [f"{name} {part}" for name in injections.names.tolist() for part in ("kW", "kvar")]
        super().__init__(names)
        self._injections, self._readings, count = injections, readings, len(names)
        is_load = np.repeat(injections.sign < 0, 2)
        self._patterns = Patterns(names, is_load, np.repeat(injections.of_class("PVSystem"), 2))
        self._class = (~is_load).astype(np.int64)
        self.clock = np.full(count, NEVER)  # of the last reading that was filtered
        self.deviation, self.variance = np.zeros((2, len(SECONDS), count))
        self.gain, self.drift, self.lasting, self.shared = np.zeros((4, count))
        # Rough readings: the last one, the variance that they show and state, and their number.
        self.last, self.jitter, self.stated, self.rough = np.zeros((4, count))
        self.forecast = np.full((24, count), np.nan)  # by hour, for readings that come late
        self.rating = np.array(self._scale(priors.from_ratings(injections)))
        self._viewed: tuple[float, _View] | None = None
        self._now = NEVER

    @staticmethod
    def _scale(default: priors.Prior) -> tuple[Floats, Floats]:
        return default.flat.pseudo, np.sqrt(default.flat.variance) / priors.PSEUDO_SHARE

    def tables(self) -> dict[str, Table]:
        return {"powers": self.export(), "patterns": self._patterns.export()}

    def restore(self, tables: dict[str, Table]) -> None:
        (base, unit), self._viewed = self.rating.copy(), None
        self.adopt(tables["powers"])
        self._patterns.adopt(tables["patterns"])
        changed = (self.rating != (base, unit)).any(axis=0) & np.isnan(self.forecast[0])
        factor = np.where(changed, self.rating[1] / unit, 1)
        self._patterns.rescale(changed * (self.rating[0] - base) / unit, factor)
        self.deviation *= factor
        self.variance *= factor**2
        self.rough[changed], self.rating[:] = 0, (base, unit)

    def open(self, now: float) -> None:
        """Note the forecasts. A pattern that was learnt about a rating is void about a forecast."""
        forecast, hour = self._readings.forecast.reshape(-1), round(now / HOUR) % 24
        first = np.isnan(self.forecast[0]) & ~np.isnan(forecast)
        if first.any():
            self._patterns.forget(first)
            self.forecast[:, first], self.clock[first] = forecast[first], NEVER
        if self._now < now // HOUR * HOUR or round(self._now / HOUR) % 24 == now / HOUR % 24:
            self.forecast[hour] = forecast
        self._now, self._viewed = now, None

    def _view(self, time: float) -> _View:
        if self._viewed is None or self._viewed[0] != time:
            default = self._readings.default
            if self._now - time > HOUR / 2:
                then = sum(share * self.forecast[hour] for hour, share in between(time, HOUR, 24))
                default = priors.from_ratings(self._injections, np.reshape(then, (-1, 2)))
            (base, unit), usual = self._scale(default), self._patterns.usual(time)
            size = base / unit + usual
            spread, loading = self._patterns.spread(time, size), self._patterns.loadings(size)
            self._viewed = time, _View(base, unit, usual, size, spread, loading)
        return self._viewed[1]

    def _own(self, time: float, view: _View, place: Floats) -> tuple[Floats, Floats, Floats]:
        """Each deviation at the chosen rate: its value and variance, and how much of it is kept."""
        loads, others = place.astype(np.int64)
        seconds, value, variance = (
            np.where(self._class, each[others], each[loads])
            for each in (SECONDS, self.deviation, self.variance)
        )
        kept = np.exp(-np.abs(time - self.clock) / seconds)
        return kept * value, kept**2 * (variance - view.spread) + view.spread, kept

    def _prepare(self, view: _View, sample: Sample, outlook: Outlook) -> _Prepared:
        """A rough reading is weighed by how its like have jittered, as its sigma is a guess."""
        at, unit = sample.at, view.unit[sample.at]
        off = (sample.value - view.base[at]) / unit - view.usual[at]
        stated = sample.variance / unit**2
        rough = stated > ROUGH**2 * np.maximum(1, (off + view.size[at]) ** 2)
        usual = np.where(rough & (self.rough[at] > 0), self.stated[at], stated)
        like = rough & (self.rough[at] > 0) & (stated < 30 * usual)
        noise = np.where(like, np.clip(self.jitter[at], usual / 50, 4 * usual), stated)
        lasting = np.where(rough, outlook.lasting[self._class[at]], _CALIBRATION) * usual
        lasting += sample.is_mean * (_WITHIN_INTERVAL * (off + view.size[at])) ** 2
        return _Prepared(off, np.maximum(noise, 1e-14), lasting, rough)

    def innovations(self, time: float, sample: Sample, outlook: Outlook) -> Innovations:
        view, at = self._view(time), sample.at
        self._prepared = off, noise, _, rough = self._prepare(view, sample, outlook)
        own, variance, _ = self._own(time, view, outlook.place)
        loading, variance = view.loading[:, at], variance[at] + noise
        new = off - own[at] - outlook.value @ loading
        # Student's weights, so that one tripped load or wild reading does not move a level.
        wide = variance + outlook.variance @ loading**2
        weighed = loading * (9 / (8 + new**2 / wide) / variance)

        seen, group = rough & (self.rough[at] > 0), self._class[at]
        size, stated = off + view.size[at], self.stated[at]
        self._step = np.minimum((size - self.last[at]) ** 2 / 2, 25 * stated)
        expected = stated * np.clip((size - new) ** 2, 0.1, 1)  # a small power jitters less
        jitter = [sum_by(group, seen * self._step / (stated + 1e-30), 2)]
        jitter.append(sum_by(group, seen * expected / (stated + 1e-30), 2))
        return Innovations(weighed @ loading.T, weighed @ new, np.array(jitter))

    def update(self, time: float, sample: Sample, outlook: Outlook) -> Scores:
        """Follows `innovations`, with the levels that they gave."""
        view, at, (off, noise, lasting, rough) = self._view(time), sample.at, self._prepared
        new, scores = time > self.clock[at], np.zeros((len(SECONDS), 2))
        counts = sum_by(self._class[at], (new & (self.clock[at] > NEVER)).astype(float), 2)
        loading = view.loading[:, at]
        own = off - outlook.value @ loading
        _filter(
            (self.deviation, self.variance, scores),
            (self.clock, self.gain, self.drift, view.spread, SECONDS),
            (at, self._class, outlook.place.astype(np.int64)),
            own,
            noise,
            time,
        )
        # What moves together in rough readings may be their error as well as the loads.
        restless = np.maximum(outlook.restless[[LOADS, SUN]], 0) @ loading[[LOADS, SUN]] ** 2
        self.lasting[at[new]] = lasting[new]
        self.shared[at[new]] = np.sqrt(lasting + rough * np.minimum(restless, noise))[new]

        stated, states = (sample.variance / view.unit[at] ** 2)[rough], at[rough]
        count = self.rough[states] = self.rough[states] + 1
        self.stated[states] += (stated - self.stated[states]) / np.minimum(count, 100)
        jitter = self.jitter[states]
        jitter += (self._step[rough] - jitter) / np.minimum(count + 5, 200)
        self.jitter[states] = np.where(count > 1, jitter, stated)
        self.last[states] = (off + view.size[at])[rough]
        self._lesson = time, at, outlook, new
        return Scores(scores, counts)

    def teach(self, trusted: Bools) -> None:
        """Let the patterns learn from the last `update`, once it is known which readings stand."""
        (time, at, outlook, new), (off, noise, _, _) = self._lesson, self._prepared
        due = trusted[at] & (np.abs(time - self._patterns.taught[at]) >= LESSON_SECONDS)
        if not due.any():
            return
        view = self._view(time)
        own, variance, _ = (each[at] for each in self._own(time, view, outlook.place))
        shared, spread = outlook.value @ view.loading[:, at], view.spread[at]
        gain = spread / (spread + noise)  # for a reading that came after a later one
        off = shared + np.where(new, own, gain * (off - shared))
        unsure = np.where(new, variance, gain * noise)
        levels = np.array([outlook.value, outlook.variance, outlook.spread])
        self._patterns.teach(time, at[due], off[due], unsure[due], view.size, levels)
        # The powers stay where they are, so the deviations give up what the patterns took.
        self._viewed = None
        after = self._view(time)
        taken = after.usual - view.usual + outlook.value @ (after.loading - view.loading)
        self.deviation[:, at[due & new]] -= taken[at[due & new]]

    def forget(self, states: Bools) -> None:
        """Leave these to their patterns."""
        self.clock[states & (self.clock > NEVER)] = NEVER / 2

    def prior(self, time: float, outlook: Outlook, doubted: Bools) -> Learnt | None:
        known = self.clock > NEVER
        if not known.any():
            return None
        view = self._view(time)
        own, variance, kept = self._own(time, view, outlook.place)
        if doubted.any():
            own, kept = own * ~doubted, kept * ~doubted
            variance = np.where(doubted, view.spread, variance)
        # A deviation was measured from the levels of its time, and so holds their error then.
        left = outlook.kept[:, None] - kept * self.gain
        loading = view.loading * np.sqrt(left**2 * outlook.past[:, None] + outlook.fresh[:, None])
        size = view.size + outlook.value @ view.loading + own
        variance = variance * (1 + (_TOGETHER - 1) * (1 - kept**2)) + kept**2 * self.lasting
        unit = view.unit * known
        return Learnt(
            known.reshape(-1, 2),
            (size * unit).reshape(-1, 2),
            (np.sqrt(variance) * unit).reshape(-1, 2),
            (kept * self.shared * unit).reshape(-1, 2),
            (loading * unit).reshape(len(loading), -1, 2),
        )


@compiled
def _filter(
    by_rate: tuple[Floats, ...],
    by_state: tuple[Floats, ...],
    indices: tuple[Ints, ...],
    reading: Floats,
    noise: Floats,
    time: float,
) -> None:
    deviation, variance, score = by_rate
    clock, gain, drift, spread, seconds = by_state
    at, group, place = indices
    jumped = np.zeros(len(at), np.bool_)
    for n, s in enumerate(at):
        if time > clock[s]:
            j = place[group[s]]
            keep = np.exp((clock[s] - time) / seconds[j])
            before = keep**2 * (variance[j, s] - spread[s]) + spread[s]
            off = (reading[n] - keep * deviation[j, s]) / (before + noise[n]) ** 0.5
            drift[s] = keep * (1 - _DRIFT) * drift[s] + off
            jumped[n] = max(abs(off), abs(drift[s]) * (_DRIFT * (2 - _DRIFT)) ** 0.5) > _SURPRISE
            gain[s] = 1.0 if jumped[n] else before / (before + noise[n])
            drift[s] *= not jumped[n]
    for j in range(len(seconds)):
        last, keep, product = np.nan, 0.0, np.ones(2)
        for n, s in enumerate(at):
            if time > clock[s]:
                if clock[s] != last:
                    last, keep = clock[s], np.exp((clock[s] - time) / seconds[j])
                before = keep * keep * (variance[j, s] - spread[s]) + spread[s]
                off, total, g = reading[n] - keep * deviation[j, s], before + noise[n], group[s]
                score[j, g] -= min(off * off / total, _WORST_SQUARE) / 2
                product[g] *= total  # a logarithm for each would take most of the time
                if not 1e-200 < product[g] < 1e200:
                    score[j, g] -= np.log(product[g]) / 2
                    product[g] = 1
                k = 1.0 if jumped[n] else before / total
                deviation[j, s], variance[j, s] = keep * deviation[j, s] + k * off, k * noise[n]
        score[j] -= np.log(product) / 2
    for s in at:
        clock[s] = max(clock[s], time)


_SURPRISE, _WORST_SQUARE = rates.SURPRISE, rates.WORST_SQUARE
