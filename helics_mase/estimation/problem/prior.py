"""What is known of the injections before any meter: pseudo-measurements and bounds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.estimation.algebra.block_kernels import compiled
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
    prior = np.empty((4, *injections.rated.shape))
    given = np.full_like(injections.rated, np.nan) if forecast is None else forecast
    _fill(prior, injections.rated, given, injections.nameplate, injections.sign, injections.stores)
    return Prior(*prior)


@compiled
def _fill(
    prior: Floats, rated: Floats, forecast: Floats, nameplate: Floats, sign: Floats, stores: Bools
) -> None:
    pseudo, variance, low, high = prior[0], prior[1], prior[2], prior[3]
    for e in range(len(sign)):
        kw = rated[e, 0] if np.isnan(forecast[e, 0]) else forecast[e, 0]
        kvar = rated[e, 1] if np.isnan(forecast[e, 1]) else forecast[e, 1]
        capacity = max(abs(rated[e, 0]), nameplate[e, 0])
        size = capacity if np.isnan(forecast[e, 0]) else max(abs(kw), 0.02 * capacity)
        size = max(size, _LEAST_KW)
        if sign[e] < 0:  # a load's power factor of 1 is a placeholder more often than a fact
            kvar_size = max(abs(kvar), 0.4 * size - abs(kvar))
            low[e, 0], high[e, 0] = kw - size, kw + size
            low[e, 1], high[e, 1] = kvar - kvar_size, kvar + kvar_size
        else:
            kvar_size = max(abs(kvar), 0.1 * size)
            high[e, 0], high[e, 1] = 2 * max(capacity, abs(kw)), max(nameplate[e, 1], 2 * kvar_size)
            low[e, 0], low[e, 1] = -high[e, 0] if stores[e] or kw < 0 else 0.0, -high[e, 1]
        if capacity == 0 and kw == 0:  # a placeholder's rating bounds nothing
            low[e, 0] = low[e, 1] = -np.inf
            high[e, 0] = high[e, 1] = np.inf
        pseudo[e, 0], pseudo[e, 1] = kw, kvar
        variance[e, 0], variance[e, 1] = (PSEUDO_SHARE * size) ** 2, (PSEUDO_SHARE * kvar_size) ** 2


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
    prior = np.zeros((4, default.pseudo.size))
    flat = (part.ravel() for part in (default.pseudo, default.variance, default.low, default.high))
    widened = _combine(prior, *flat, state, value, variance)
    return Prior(*prior.reshape(4, -1, 2)), np.flatnonzero(widened)


@compiled
def _combine(
    prior: Floats,
    rated: Floats,
    rated_variance: Floats,
    low: Floats,
    high: Floats,
    state: Ints,
    value: Floats,
    variance: Floats,
) -> Bools:
    for row in range(len(state)):
        prior[0, state[row]] += value[row] / variance[row]
        prior[1, state[row]] += 1 / variance[row]
    widened = np.zeros(len(rated), np.bool_)
    for s in range(len(rated)):
        read = prior[1, s] > 0
        joint = 1 / prior[1, s] if read else rated_variance[s]
        mean, margin = prior[0, s] * joint if read else rated[s], 3 * joint**0.5
        below, above = mean + margin < low[s], mean - margin > high[s]
        prior[0, s], prior[1, s], widened[s] = mean, joint, below or above
        prior[2, s] = mean - margin if below else low[s]
        prior[3, s] = mean + margin if above else high[s]
    return widened
