"""How well a connection's meters fit each phase, judged against all the other meters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.audit.background import LEAST_NOISE, MEAN_PER_SWING, PatternLevels, Swings, fit_own
from helics_mase.audit.offsets import Offsets, TapSettings, explain
from helics_mase.audit.prediction import Prediction

_LAGS = 48
_RESEMBLANCE = 0.2  # a usual correlation between two things that both follow the daily load


class Others(NamedTuple):
    """The patterns' swings and lasting parts, with some meters left out."""

    swing: Floats  # (K, T)
    swing_covariance: Floats  # (K, K)
    lasting: Floats  # (K,)
    covariance: Floats  # (K, K) of `lasting`


class Evidence(NamedTuple):
    """Arrays and lists have an entry for each of a connection's options."""

    meters: Ints
    readings: int  # times at which any of the meters was read
    log_likelihood: Floats  # of the swings, and of the levels where those were weighed
    scatter: Floats  # the standard deviation of the readings about the prediction
    offsets: list[Offsets]  # empty where levels were not weighed
    level: Floats  # how far the meters lie above the prediction, with the tap as filed
    level_sigma: Floats


class Judge:
    """The background of one set of residuals, against which any group of meters can be weighed."""

    def __init__(self, residual: Floats, prediction: Prediction, group: Ints, bus: Ints) -> None:
        self._residual, self._prediction, self._bus = residual, prediction, bus
        self.swings = Swings(residual, prediction)
        self.levels = PatternLevels(self.swings, prediction, group)

    def without(self, meters: Ints) -> Others:
        return Others(*self.swings.without(meters), *self.levels.without(meters))

    def weigh(
        self,
        meters: Ints,
        now: Ints,
        options: Ints,
        others: Others,
        settings: TapSettings | None,
        shift: float = 0.0,
    ) -> Evidence:
        """Move the meters from the prediction's rows `now` to each of the rows `options`.

        Levels are weighed only with `settings`. The prediction's tap is `shift` from the file's.
        """
        prediction, seen = self._prediction, self.swings.seen[meters]
        voltage, patterns = prediction.voltage, prediction.patterns
        loading = patterns[meters] - patterns[now] + patterns[options, None]
        residual = self._residual[meters] + voltage[now] - voltage[options, None]
        residual -= loading @ others.swing
        dead = np.isnan(residual[:, seen]).mean(axis=1) > 0.5
        residual[dead] = np.nan_to_num(residual[dead], nan=0.5)
        seen = seen & np.isfinite(residual).all(axis=0)
        log_likelihood, scatter, unread = self._swing_fit(meters, residual, seen, dead)

        noise, prior = self.swings.noise[meters], self.swings.slope_prior[meters]
        remainder = self.levels.load_scale * prediction.remainder
        unmetered = prediction.unmetered_drop[meters] ** 2
        usual, weight = self.levels.offset**2, 1 / noise / (1 / noise).sum()
        mean_loading, several = weight @ loading, len(meters) > 1
        offsets, level, level_sigma = [], np.zeros(len(options)), np.zeros(len(options))
        for option, row in enumerate(options.tolist() if settings else ()):
            assert settings is not None
            fit = fit_own(residual[option], seen, prediction.drop[meters], noise, prior)
            offset = fit.level - loading[option] @ others.lasting + shift
            own = fit.level_variance + usual + (fit.unread_variance + unmetered) * several
            shared = mean_loading[option] @ others.covariance @ mean_loading[option]
            shared += remainder[row] + unread[option] + weight @ unmetered
            # The part of a level's error that comes from its slope is much the same in a service.
            by_slope = fit.level_variance - noise / np.maximum(seen.sum(axis=1), 1)
            shared += (usual + by_slope.mean()) * several
            slight = self.levels.slight_share
            offsets.append(explain(offset, own, shared, self._bus[meters], settings, slight))
            log_likelihood[option] += offsets[-1].log_likelihood
            level[option] = weight @ offset
            level_sigma[option] = np.sqrt(shared + weight**2 @ own)
        if not dead.any() and _is_excused(scatter**2, mean_loading, others.swing_covariance):
            log_likelihood[:] = log_likelihood[0]
        readings = int(seen.any(axis=0).sum())
        return Evidence(meters, readings, log_likelihood, scatter, offsets, level, level_sigma)

    def _swing_fit(
        self, meters: Ints, residual: Floats, seen: Bools, dead: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """Average the meters into one series for each option, and see what is left of it."""
        weight = seen / self.swings.noise[meters, None]
        total, count = weight.sum(axis=0), np.maximum(seen.sum(axis=1), 1)
        read = total > 0

        def averaged(series: Floats) -> Floats:
            series = np.where(seen, series, 0)
            centred = series - (series.sum(axis=-1) / count)[..., None]
            return (weight * centred).sum(axis=-2)[:, read] / total[read]

        series, times = averaged(residual), max(read.sum(), 1)
        drop = averaged(np.moveaxis(self._prediction.drop[meters], -1, 0)).T
        noise = np.full(len(series), max(series[~dead].var(axis=1).min(), LEAST_NOISE**2))
        prior = np.tile(self.swings.slope_prior[meters].mean(axis=0), (len(series), 1))
        fit = fit_own(series, np.ones(series.shape, bool), drop[None], noise, prior)
        misfit = (fit.rest**2).sum(axis=1) + noise * (fit.slope**2 / prior).sum(axis=1)
        variance = np.where(dead, 1.0, misfit / times + LEAST_NOISE**2)
        best = variance.argmin()
        repeats = _redundancy(fit.rest[best], fit.rest - fit.rest[best])
        # What even the best phase leaves unexplained may resemble a difference between phases.
        unexplained = fit.unread_variance[best] / MEAN_PER_SWING**2 / variance[best]
        repeats += times * _RESEMBLANCE**2 * unexplained
        log_likelihood = -times / 2 * np.log(variance / variance[best]) / np.where(dead, 1, repeats)
        return log_likelihood, fit.rest.std(axis=1), fit.unread_variance


def _is_excused(variance: Floats, loading: Floats, covariance: Floats) -> bool:
    """Whether the filed phase fits badly only by swings that no other meter could have shown.

    The only meter behind a regulator whose taps are not reported is the usual case.
    """
    best = variance.argmin()
    apart, gap = loading[0] - loading[best], variance[0] - variance[best]
    return bool(apart @ covariance @ apart > max(gap, variance[best]) / 3)


def _redundancy(noise: Floats, signals: Floats) -> Floats:
    """How many successive readings are worth one independent one, by Bartlett's formula."""
    lags = min(_LAGS, len(noise) // 4)
    spectrum = np.abs(np.fft.rfft(np.vstack([noise, signals]), 2 * len(noise))) ** 2
    covariance = np.fft.irfft(spectrum)[:, : lags + 1]
    correlation = covariance[:, 1:] / np.maximum(covariance[:, :1], 1e-300)
    return np.maximum(1 + 2 * correlation[1:] @ correlation[0], 1)
