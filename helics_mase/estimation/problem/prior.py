"""What is known of the injections before any meter: pseudo-measurements and bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Floats, Ints, sum_by
from helics_mase.network.model import Injections

PSEUDO_SHARE = 0.5  # the sigma of a pseudo-measurement, as a share of the rating
_LEAST_KW = 1e-3
_LEAST_SIGMA = 1e-6


@dataclass(frozen=True, eq=False)
class Prior:
    """Each array is (E, 2): kW and kvar, with the sign of the element's own property."""

    pseudo: Floats  # the paper's p̂ and q̂
    variance: Floats  # its σ²
    low: Floats  # its Ω
    high: Floats

    def clip(self, power: Floats) -> Floats:
        return np.minimum(np.maximum(power, self.low), self.high)


def from_ratings(injections: Injections, forecast: Floats | None = None) -> Prior:
    """The prior of elements that have no reading. `forecast` replaces the rating where not NaN."""
    capacity = np.maximum(np.abs(injections.rated[:, 0]), injections.nameplate[:, 0])
    pseudo, size = injections.rated, capacity
    if forecast is not None:
        pseudo = np.where(np.isnan(forecast), pseudo, forecast)
        known = ~np.isnan(forecast[:, 0])
        size = np.where(known, np.maximum(np.abs(pseudo[:, 0]), 0.02 * capacity), size)
    size = np.maximum(size, _LEAST_KW)
    makes, kvar = injections.sign > 0, np.abs(pseudo[:, 1])
    # A load's power factor of 1 is a placeholder more often than a fact.
    scale = np.column_stack(
        [size, np.maximum(kvar, np.where(makes, 0.1 * size, 0.4 * size - kvar))]
    )
    low, high = pseudo - scale, pseudo + scale

    reach = 2 * np.maximum(capacity, np.abs(pseudo[:, 0]))[makes]
    low[makes, 0] = np.where(injections.stores[makes] | (pseudo[makes, 0] < 0), -reach, 0)
    high[makes, 0] = reach
    high[makes, 1] = np.maximum(injections.nameplate[makes, 1], 2 * scale[makes, 1])
    low[makes, 1] = -high[makes, 1]
    unrated = (capacity == 0) & (pseudo[:, 0] == 0)  # a placeholder's rating bounds nothing
    low[unrated], high[unrated] = -np.inf, np.inf
    return Prior(pseudo, (PSEUDO_SHARE * scale) ** 2, low, high)


def reading_variances(default: Prior, state: Ints, value: Floats, sigma: Floats) -> Floats:
    """σ² of power readings on the flat `state`s; an empty sigma is a pseudo-measurement's."""
    variance = np.maximum(sigma, _LEAST_SIGMA) ** 2
    empty = np.flatnonzero(np.isnan(sigma))
    if len(empty):
        unrated = np.isinf(default.high.ravel()[state[empty]])
        variance[empty] = np.maximum(
            default.variance.ravel()[state[empty]], (unrated * PSEUDO_SHARE * value[empty]) ** 2
        )
    return variance


def with_readings(
    default: Prior, state: Ints, value: Floats, variance: Floats
) -> tuple[Prior, Ints]:
    """Put readings in the place of ratings. Also returns the states whose bounds they widened."""
    size, weight = default.pseudo.size, 1 / variance
    total = sum_by(state, weight, size).reshape(-1, 2)
    mean = sum_by(state, weight * value, size).reshape(-1, 2)
    unread = total == 0
    if unread.any():
        total = np.where(unread, 1 / default.variance, total)
        mean = np.where(unread, default.pseudo * total, mean)
    combined = 1 / total
    pseudo = mean * combined
    beyond = (pseudo - default.clip(pseudo)) ** 2 > 9 * combined
    low, high = default.low, default.high
    if beyond.any():
        margin = 3 * np.sqrt(combined)
        low = np.where(beyond, np.minimum(low, pseudo - margin), low)
        high = np.where(beyond, np.maximum(high, pseudo + margin), high)
    return Prior(pseudo, combined, low, high), np.flatnonzero(beyond)
