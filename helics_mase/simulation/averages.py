"""Running means of the power readings, for the rivals. They use no reading before it arrives."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats, Ints, sum_by
from helics_mase.estimation.injections import PSEUDO_SHARE
from helics_mase.estimation.kinds import KINDS
from helics_mase.network.model import Network
from helics_mase.results.rivals import Variant
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.reporting import Delays, IntervalMeans
from helics_mase.simulation.sites import element_kva

POWERS = ("p_kw", "q_kvar")
_SHORT_SECONDS, _USUAL_SECONDS = 10, 30
_LONG_SECONDS = (90, 300, 900, 3600, 3 * 3600, 12 * 3600, 2 * 86400, 7 * 86400)
_LONG_TRIED = 3  # the shortest that hold two readings
_LEAST_FORECAST = 0.1  # of the rating: a ratio to less says little of a later, larger forecast


def rival_variants(plan: MeterPlan, step_seconds: float) -> list[Variant]:
    """What a run tries beside the raw power flow. Only power readings can be averaged."""
    variants, rows = [Variant("forecast"), Variant("allocation")], np.isin(plan.kinds, POWERS)
    if not rows.any():
        return variants
    apart = max(np.maximum(plan.period_seconds, plan.interval_seconds)[rows].min(), step_seconds)
    long = [seconds for seconds in _LONG_SECONDS if seconds >= 2 * apart][:_LONG_TRIED]
    # Frequent readings can follow a cloud. A rare one is better carried on along the forecast.
    frequent = bool(2 * apart <= _SHORT_SECONDS)
    plain = [_SHORT_SECONDS] * frequent + [_USUAL_SECONDS]
    ratios = [_USUAL_SECONDS] * (not frequent) + long
    # Each allocation costs a circuit and a dozen power flows, so it tries only one mean.
    variants.append(Variant("allocation", ratios[len(ratios) // 2], True))
    variants += [Variant("averaged", seconds) for seconds in plain]
    return variants + [Variant("averaged", seconds, True) for seconds in ratios]


class PowerAverages:
    """Each element's kW and kvar, (E, 2), as a mean of its readings, by their relative precision.

    A weight fades with a time constant of half the averaging time. That has the lag and the noise
    of a moving mean over that time, and needs no store of readings.
    """

    def __init__(
        self, network: Network, plan: MeterPlan, step_seconds: float, variants: list[Variant]
    ) -> None:
        injections, self._plan, self._step_seconds = network.injections, plan, step_seconds
        self.forecast = injections.rated.copy()
        rows = self._rows = np.flatnonzero(np.isin(plan.kinds, POWERS))
        elements = [injections.index[name.lower()] for name in plan.locations[rows].tolist()]
        columns = [KINDS[kind].column for kind in plan.kinds[rows].tolist()]
        self._state: Ints = 2 * np.array(elements, np.int64) + np.array(columns, np.int64)
        self._least = np.repeat(_LEAST_FORECAST * element_kva(network), 2)
        # A smart meter's reading is set against the forecast of its own interval.
        self._means = IntervalMeans(plan.interval_seconds[rows], step_seconds)
        self._delays = Delays(plan.delay_seconds[rows], step_seconds)
        self._lag = self._delays.age + plan.interval_seconds[rows] / 2
        self._read_at = np.full(len(rows), -np.inf)
        # For each channel, the sums of its weights and of its weighted values.
        self._sums = {_mean_of(v): np.zeros((2, len(rows))) for v in variants if v.seconds}

    def add(self, step: int, value: Floats, sigma: Floats) -> None:
        """Take a step's readings of all the plan's channels."""
        if self._plan.forecasts.stop:
            self.forecast = value[self._plan.forecasts].reshape(-1, 2)
        forecast = self.forecast.ravel()[self._state]
        self._means.apply(step, forecast)
        self._delays.apply(step, forecast)
        reading, now = value[self._rows], step * self._step_seconds
        arrived = np.isfinite(reading)
        if not arrived.any():
            return
        new = slice(None) if arrived.all() else arrived
        reading, forecast = reading[new], forecast[new]
        size = np.maximum(np.abs(forecast), self._least[self._state[new]])
        weight = (size / sigma[self._rows[new]]) ** 2
        ratios = np.array([weight, weight * (reading - forecast) / size])  # less one
        plain = np.array([weight, weight * reading])
        waited, self._read_at[new] = now - self._read_at[new], now
        if waited.min() == waited.max():  # as is usual, and saves most of the work
            waited = waited[:1]
        for variant, sums in self._sums.items():
            kept = sums[:, new] * _fade(waited, variant)
            sums[:, new] = kept + (ratios if variant.of_ratio else plain)

    def powers(self, variant: Variant) -> Floats:
        """NaN where there has been no reading."""
        count, taken_at = self.forecast.size, self._read_at - self._lag
        newest = np.full(count, np.finfo(float).min)
        np.maximum.at(newest, self._state, taken_at)
        # An element's newest reading holds until the next, however old it is.
        sums = self._sums[_mean_of(variant)] * _fade(newest[self._state] - taken_at, variant)
        weight, total = (sum_by(self._state, row, count) for row in sums)
        weight = np.where(weight > 0, weight, np.nan)
        if not variant.of_ratio:
            return (total / weight).reshape(-1, 2)
        # The forecast counts as one more reading, as rough as a pseudo-measurement.
        size = np.maximum(np.abs(self.forecast.ravel()), self._least)
        return self.forecast + (size * total / (weight + PSEUDO_SHARE**-2)).reshape(-1, 2)


def _mean_of(variant: Variant) -> Variant:
    """Rivals that average alike share their sums."""
    return variant._replace(rival="averaged")


def _fade(seconds: Floats, variant: Variant) -> Floats:
    return np.exp(seconds * (-2 / variant.seconds))
