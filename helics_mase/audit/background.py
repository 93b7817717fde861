"""What the meters' errors have in common, and so is not the fault of any one service.

A meter's residual, its reading less the prediction, is taken as

    level + slope · the drop in its own service + patterns · swing(t) + noise.

The levels are in turn patterns · a lasting part, plus each meter's own offset. All variances are
learned from the readings, so the sigmas in the files play no part.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.audit.prediction import Prediction

LEAST_NOISE = 2e-4  # no feeder model is better than this, whatever the meters
LEAST_OFFSET = 5e-5
SLIGHT = 1.5e-3  # the size of an offset that is unusual, yet no fault
_SPIKE = 6.0  # standard deviations
_SOLE_WITNESS = 9  # times the variance of a level, once that witness is left out
_SIGMA_PER_MAD = 1.4826
_SEPARATE_FITS, _JOINT_FITS, _LEVEL_FITS = 8, 3, 25
MEAN_PER_SWING = 2.5  # a load's mean over its standard deviation, roughly


class OwnFit(NamedTuple):
    """Rows of residuals, each fitted by a level and by slopes on its service's own drop."""

    level: Floats  # (R,) at no load, where only a ratio or a bias is left
    level_variance: Floats  # (R,)
    slope: Floats  # (R, 2)
    slope_variance: Floats  # (R, 2)
    rest: Floats  # (R, T) zero in gaps
    unread_variance: Floats  # (R,) of the level, from the unread load that a slow rest betrays


def fit_own(residual: Floats, seen: Bools, drop: Floats, noise: Floats, prior: Floats) -> OwnFit:
    """`noise` is each row's variance, and `prior` that of its two slopes."""
    count = np.maximum(seen.sum(axis=1), 1)
    mean = np.where(seen, residual, 0).sum(axis=1) / count
    mean_drop = (seen[:, None, :] @ drop)[:, 0] / count[:, None]
    centred = np.where(seen, residual - mean[:, None], 0)
    varying = seen[..., None] * (drop - mean_drop[:, None])
    precision = varying.swapaxes(1, 2) @ varying / noise[:, None, None]
    covariance = np.linalg.inv(precision + np.eye(2) / prior[:, None])
    slope = (centred[:, None] @ varying @ covariance)[:, 0] / noise[:, None]
    rest = centred - (varying @ slope[..., None])[..., 0]
    pairs = np.maximum((seen[:, 1:] & seen[:, :-1]).sum(axis=1), 1)
    slow = (rest[:, 1:] * rest[:, :-1]).sum(axis=1) / pairs
    chance = 2 * (rest**2).sum(axis=1) / count / np.sqrt(pairs)
    return OwnFit(
        level=mean - (slope * mean_drop).sum(axis=1),
        level_variance=noise / count + np.einsum("ri,rij,rj->r", mean_drop, covariance, mean_drop),
        slope=slope,
        slope_variance=covariance.diagonal(axis1=1, axis2=2),
        rest=rest,
        unread_variance=MEAN_PER_SWING**2 * np.maximum(slow - chance, 0),
    )


class Swings:
    """How far each pattern stands from its mean at each time: a factor analysis with gaps."""

    def __init__(self, residual: Floats, prediction: Prediction) -> None:
        self.seen = np.isfinite(residual)
        self._patterns = patterns = prediction.patterns[: len(residual)]
        drop, self._covariance = prediction.drop, np.eye(patterns.shape[1])
        self.noise = np.full(len(residual), 0.003**2)
        size = np.hypot(*np.abs(drop).mean(axis=1).T)
        unmetered = (prediction.unmetered_drop / np.maximum(size, 1e-9))[:, None] ** 2
        slopes = np.full(2, 0.2**2)
        self.slope_prior = slopes + unmetered
        self.own = fit_own(residual, self.seen, drop, self.noise, 1e-6 * self.slope_prior)
        self._estimate(self.own.rest)
        for fit in range(_SEPARATE_FITS + _JOINT_FITS):
            common = patterns @ self._swing.T
            self.own = fit_own(residual - common, self.seen, drop, self.noise, self.slope_prior)
            if fit in (2, 4):
                self.seen &= ~self._spikes()
            unsure = self._uncertainty.mean(axis=0)
            self.noise = np.maximum(
                (self.seen * self.own.rest**2).sum(axis=1) / np.maximum(self.seen.sum(axis=1), 1)
                + ((patterns @ unsure) * patterns).sum(axis=1),
                LEAST_NOISE**2,
            )
            plain = self.seen.any(axis=1) & (unmetered[:, 0] < 0.01)
            learned = (1 - self.own.slope_variance / self.slope_prior)[plain].sum(axis=0)
            slopes = ((self.own.slope[plain] ** 2).sum(axis=0) + 0.1**2) / (learned + 1)
            self.slope_prior = slopes + unmetered
            spread = self._swing.T @ self._swing / len(self._swing)
            if fit < _SEPARATE_FITS:  # MacKay's update, which soon drops a pattern that is idle
                known = np.maximum(1 - unsure.diagonal() / self._covariance.diagonal(), 1e-9)
                self._covariance = np.diag(np.clip(spread.diagonal() / known, 1e-6, 1e4))
            else:
                self._covariance = spread + unsure
            self._estimate(self.own.rest + common)
        self.variance = self._covariance.diagonal()
        # A regulator with few meters behind it seems idle if they are taken for noisy, or moved.
        wary = self._covariance.copy()
        wary[prediction.regulators, prediction.regulators] += 1
        weighted = patterns.T * (self.seen.mean(axis=1) / self.noise)
        self._usual_precision = weighted @ patterns + np.linalg.inv(wary)

    def without(self, meters: Ints) -> tuple[Floats, Floats]:
        """The swings as all other meters show them, and their covariance at a usual time."""
        patterns, weight = self._patterns[meters], self.seen[meters].T / self.noise[meters]
        pull = weight * (self._signal[meters].T - self._swing @ patterns.T)
        if len(meters) < patterns.shape[1]:  # the same downdate, in the smaller dimension
            gain = self._uncertainty @ patterns.T
            kept = np.eye(len(meters)) - weight[..., None] * (patterns @ gain)
            change = gain @ np.linalg.solve(kept, pull[..., None])
        else:
            theirs = np.array([(patterns.T * row) @ patterns for row in weight])
            change = np.linalg.solve(self._precision - theirs, (pull @ patterns)[..., None])
        usual = self._usual_precision - (patterns.T * weight.mean(axis=0)) @ patterns
        return (self._swing - change[..., 0]).T, np.linalg.inv(usual)

    def unseen(self, meter: int) -> float:
        """The variance of the part of a meter's swings that the others cannot show."""
        loading = self._patterns[meter]
        return float(loading @ self.without(np.array([meter]))[1] @ loading)

    def _estimate(self, signal: Floats) -> None:
        patterns, used = self._patterns, self.seen.any(axis=1)
        weighted = patterns * (used / self.noise)[:, None]
        complete = weighted.T @ patterns + np.linalg.inv(self._covariance)
        gaps = ~self.seen.T & used
        self._precision = np.array([complete - weighted[gap].T @ patterns[gap] for gap in gaps])
        self._uncertainty = np.linalg.inv(self._precision)
        self._signal = np.where(self.seen, signal, 0)
        self._swing = (self._uncertainty @ (self._signal.T @ weighted)[..., None])[..., 0]

    def _spikes(self) -> Bools:
        size = np.abs(self.own.rest)
        # Gaps are zeros and sort first, so the median of the rest lies this far along.
        middle = size.shape[1] - 1 - self.seen.sum(axis=1, keepdims=True) // 2
        median = np.take_along_axis(np.sort(size, axis=1), middle, axis=1)
        return size > _SPIKE * np.maximum(_SIGMA_PER_MAD * median, 5 * LEAST_NOISE)


class PatternLevels:
    """The lasting part of each pattern, from the meters that are not far out."""

    def __init__(self, swings: Swings, prediction: Prediction, group: Ints) -> None:
        """The meters of one `group`, which is a service, do not have independent errors."""
        own, used = swings.own, swings.seen.sum(axis=1) > 0
        self._level, self._patterns = own.level, prediction.patterns[: len(used)]
        level, patterns = self._level, self._patterns
        self._group, siblings = group, np.maximum(np.bincount(group, used), 1)[group]
        known = own.level_variance + own.unread_variance + prediction.unmetered_drop**2
        of_loads = np.isnan(prediction.lasting)
        self.load_scale, self.offset = 1.0, 0.005  # the second is a sound meter's usual offset
        trust = 1.0 * used
        for fit in range(_LEVEL_FITS):
            variance = known + self.offset**2 + self.load_scale * prediction.remainder[: len(used)]
            self._weight = trust / variance / siblings
            prior = np.where(of_loads, self.load_scale, prediction.lasting**2) + swings.variance
            self._precision = (patterns.T * self._weight) @ patterns + np.diag(1 / prior)
            covariance = np.linalg.inv(self._precision)
            self._pull = patterns.T @ (self._weight * level)
            lasting = covariance @ self._pull
            unsure = ((patterns @ covariance) * patterns).sum(axis=1)
            kept = np.maximum(1 - self._weight * unsure, 1e-9)
            apart, unsure = (level - patterns @ lasting) / kept, unsure / kept  # each left out
            score = apart**2 / (variance + unsure)
            trust = used * (trust + 1 / (1 + (score / 9) ** 3)) / 2
            rest = (variance - self.offset**2 + unsure)[used]
            self.offset = max(self.offset / 1.5, _usual_offset(apart[used], rest))
            if fit >= _LEVEL_FITS // 3:  # not before the faults are left out, or it would fit them
                learned = (1 - covariance.diagonal() / prior)[of_loads].sum()
                self.load_scale = ((lasting[of_loads] ** 2).sum() + 1) / (learned + 1)
        slight = used & (score > 9) & (np.abs(apart) < 3 * SLIGHT)
        self.slight_share = (slight.sum() + 1) / (used.sum() + 20)

    def without(self, meters: Ints) -> tuple[Floats, Floats]:
        """The lasting parts as all other meters show them, and their covariance.

        A service that is the only other witness is left out too, as the fault may be its own.
        """
        loading, found = self._patterns[meters].mean(axis=0), self._without(meters)
        say = self._weight * (self._patterns @ (found[1] @ loading))
        say[meters] = 0
        witness = np.flatnonzero(self._group == np.bincount(self._group, say).argmax())
        if say[witness].sum() > 0.5:
            alone = self._without(np.union1d(meters, witness))
            if loading @ alone[1] @ loading > _SOLE_WITNESS * (loading @ found[1] @ loading):
                return alone
        return found

    def _without(self, meters: Ints) -> tuple[Floats, Floats]:
        theirs = self._patterns[meters].T * self._weight[meters]
        covariance = np.linalg.inv(self._precision - theirs @ self._patterns[meters]).astype(float)
        return covariance @ (self._pull - theirs @ self._level[meters]), covariance


def _usual_offset(apart: Floats, variance: Floats) -> float:
    """The least extra spread with which three in four meters lie within 1.15 sigma."""
    needed = (apart / 1.15) ** 2 - variance
    return float(np.sqrt(max(np.quantile(needed, 0.75), LEAST_OFFSET**2)))
