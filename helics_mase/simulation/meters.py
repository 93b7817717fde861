"""From true values to readings: intervals, noise, reporting periods, faults and delays."""

from __future__ import annotations

import math

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.kinds import KINDS
from helics_mase.simulation.meter_plan import POSITIONS, MeterPlan
from helics_mase.simulation.noise import Knots, Stream, generator
from helics_mase.simulation.reporting import Delays, IntervalMeans

_LEAST_KVAR_SIGMA = 0.1  # of the sigma of kW, since a power factor of 1 is never certain
_MAGNITUDES = [name for name, kind in KINDS.items() if kind.role == "meter" and not kind.signed]
_ROUNDING = 1e-9


class SimulatedMeters:
    """Copies with the same plan and seed give the same readings, in any process."""

    def __init__(self, plan: MeterPlan, seed: int, step_seconds: float) -> None:
        self._plan, self._seed, self._step_seconds = plan, seed, step_seconds
        self._noisy = np.flatnonzero(~plan.pseudo & ~np.isin(plan.kinds, POSITIONS))
        self._magnitudes = np.flatnonzero(np.isin(plan.kinds, _MAGNITUDES))
        self._periods = [
            (period, np.flatnonzero(plan.period_seconds == period))
            for period in set(plan.period_seconds.tolist())
            if period > step_seconds
        ]
        self._neighbourhood = np.repeat(plan.neighbourhood, 2)
        self._errors = Knots(self._draw_errors, plan.persistence_seconds)
        self._stuck_at = np.full(len(plan.faults.channel), np.nan)
        self._means = IntervalMeans(plan.interval_seconds, step_seconds)
        self._delays = Delays(plan.delay_seconds, step_seconds)
        lasting = plan.calibration[self._noisy]
        draws = generator(seed, Stream.CALIBRATION).standard_normal(len(lasting))
        self._calibration, self._fresh = np.sqrt(lasting) * draws, np.sqrt(1 - lasting)

    @property
    def timing(self) -> dict[str, Floats]:
        """Each channel's "age" on arrival and "interval", in seconds; empty if all are zero."""
        timing = {"age": self._delays.age, "interval": self._plan.interval_seconds}
        return timing if any(seconds.any() for seconds in timing.values()) else {}

    def read(self, step: int, values: Floats) -> tuple[Floats, Floats]:
        """The value and sigma of every channel at a step, from 1; NaN where none arrives."""
        plan = self._plan
        value, sigma = np.array(values, float), plan.sigma.copy()
        self._means.apply(step, value)

        spread = sigma[plan.forecasts]
        np.maximum(spread, plan.pseudo_sigma * np.abs(value[plan.forecasts]), out=spread)
        np.maximum(spread[1::2], _LEAST_KVAR_SIGMA * spread[::2], out=spread[1::2])
        if plan.has_powers:
            sigma[plan.powers] = spread
            lasting, seconds = plan.persistence_seconds, step * self._step_seconds
            errors = self._errors.normal(seconds) if lasting else self._draw_errors(step)
            value[plan.powers] *= 1 + plan.pseudo_sigma * errors

        noise = generator(self._seed, Stream.METER_NOISE, step).standard_normal(len(self._noisy))
        value[self._noisy] += sigma[self._noisy] * (self._fresh * noise + self._calibration)
        value[self._magnitudes] = np.maximum(value[self._magnitudes], 0)
        for period, rows in self._periods:
            if self._reports(step, period) == self._reports(step - 1, period):
                value[rows] = np.nan
        if len(plan.faults.channel):
            self._spoil(step, value, sigma)
        self._delays.apply(step, value)
        return value, sigma

    def _reports(self, step: int, period: float) -> int:
        """How many whole periods have passed since the first step."""
        return math.floor((step - 1) * self._step_seconds / period + _ROUNDING)

    def _draw_errors(self, index: int) -> Floats:
        """Standard normal errors of each element's kW and kvar."""
        random, shared = generator(self._seed, Stream.PSEUDO_ERROR, index), self._plan.pseudo_shared
        errors = random.standard_normal(len(self._neighbourhood))
        if shared and len(errors):
            common = random.standard_normal(self._neighbourhood.max() + 1)
            errors *= math.sqrt(1 - shared)
            errors += math.sqrt(shared) * common[self._neighbourhood]
        return errors

    def _spoil(self, step: int, value: Floats, sigma: Floats) -> None:
        faults, seconds = self._plan.faults, step * self._step_seconds * (1 + _ROUNDING)
        chance = generator(self._seed, Stream.GROSS_ERRORS, step).random(len(faults.channel))
        gross = faults.gross_sigmas * (chance < faults.gross_probability)
        active = (faults.start <= seconds) & (seconds < faults.end)
        # One at a time, because faults of the same meter add up.
        for row in np.flatnonzero(active & ~np.isnan(value[faults.channel])).tolist():
            channel = faults.channel[row]
            if faults.stuck[row]:
                if np.isnan(self._stuck_at[row]):
                    self._stuck_at[row] = value[channel]
                value[channel] = self._stuck_at[row]
            value[channel] *= faults.factor[row]
            value[channel] += faults.bias[row] + gross[row] * sigma[channel]
