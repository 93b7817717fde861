"""Loads and generators: their currents and derivatives, and what is known of their power.

A leg across voltage u with a share of the element's power x = p + jq injects
I = share · conj(x / u). So dI = B dx + D du, with B: z → share · conj(z / u) and
D: z → -I · conj(z / u). Both are symmetric as real 2 × 2 matrices.
"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.compiling import compiled
from helics_mase.network.model import GROUND, LIVE_PU, Injections, Network, offsets, ranges


class Elements:
    """An area's legs. Node arrays have one entry more than the nodes, the last being ground.

    With `phases_apart`, an element of n legs is followed, after all the real ones, by n - 1
    contrasts: powers that move between its legs and leave its total alone.
    """

    def __init__(self, network: Network, phases_apart: bool = False) -> None:
        injections, self._ground = network.injections, len(network.nodes)
        real, legs = np.arange(len(injections.names)), injections.legs
        extra = (legs - 1) * phases_apart
        self.whole = np.append(real, np.repeat(real, extra))  # the real element of each
        self.count = len(self.whole)
        # Helmert's contrasts: the k-th sets leg k against those before it.
        order = np.append(0 * real, 1 + ranges(0 * real, extra))
        sizes = np.where(order > 0, order + 1, legs[self.whole])
        self.element = np.repeat(np.arange(self.count), sizes)
        self.real_leg = ranges(offsets(legs)[self.whole], sizes)
        k, within = order[self.element], ranges(0 * sizes, sizes)
        contrast = np.where(within == k, -k, 1) / np.sqrt(np.maximum(k * (k + 1), 1))
        self.leg_share = np.where(k > 0, contrast, injections.leg_share[self.real_leg])
        nodes = np.where(injections.leg_nodes == GROUND, self._ground, injections.leg_nodes)
        nodes = nodes[self.real_leg]
        self._legs = np.column_stack([nodes, self.element]).astype(np.uint64)
        self._full_share = injections.sign[self.whole][self.element] * self.leg_share
        self.share, self.live = self._full_share, np.ones(self.count, bool)
        self.live_states = np.repeat(self.live, 2)
        self._no_load = np.zeros(len(self.element))

        # An end is a leg at one of its nodes. All the ends of an element are coupled by its power.
        self.end_leg, side = np.nonzero(nodes != self._ground)
        self.end_node, self.end_sign = nodes[self.end_leg, side], 1.0 - 2.0 * side
        self.end_element = self.element[self.end_leg]
        ends = np.bincount(self.end_element, minlength=self.count)
        partners = ends[self.end_element]
        self.pair_one = np.repeat(np.arange(len(partners)), partners)
        self.pair_other = ranges(offsets(ends)[self.end_element], partners)
        same_leg = self.end_leg[self.pair_one] == self.end_leg[self.pair_other]
        one, other = self.pair_one[same_leg], self.pair_other[same_leg]
        # Where D lies in a matrix, whose D it is, and its sign there.
        self.slope_nodes = self.end_node[one], self.end_node[other]
        self.slope_leg = self.end_leg[one]
        self.slope_sign = self.end_sign[one] * self.end_sign[other]
        self._no_slope = np.zeros(len(self.element), complex)

    def energise(self, no_load_voltage: Complexes) -> None:
        """Legs on dead nodes draw nothing."""
        ends = self._legs[:, :2]
        connected = ((no_load_voltage[ends] != 0) | (ends == self._ground)).all(axis=1)
        size = np.abs(self.across(no_load_voltage))
        live = connected & (size > LIVE_PU)
        self._no_load = size * live
        self.share = self._full_share * live
        self.live = np.bincount(self.element, live, self.count) > 0
        self.live_states = np.repeat(self.live, 2)

    def sag(self, voltage: Complexes) -> float:
        """The largest share of its no-load voltage that a leg has lost."""
        return _sag(self._legs, self._no_load, voltage)

    def across(self, voltage: Complexes) -> Complexes:
        return voltage[self._legs[:, 0]] - voltage[self._legs[:, 1]]

    def _inverse(self, voltage: Complexes) -> Complexes:
        """1 / conj(u) of each live leg."""
        return np.reciprocal(np.where(self.share != 0, self.across(voltage), 1)).conj()

    def gains(self, voltage: Complexes) -> Complexes:
        """B of each end."""
        return np.multiply((self._inverse(voltage) * self.share)[self.end_leg], self.end_sign)

    def slopes(self, voltage: Complexes, power: Floats) -> Complexes:
        """D of each leg."""
        leg_power = power.ravel().view(complex)[self.element].conj()
        return np.multiply(leg_power * self._inverse(voltage) ** 2, -self.share)

    def inject(
        self, out: Complexes, voltage: Complexes, power: Floats, kept: Complexes | None = None
    ) -> Complexes:
        """Add the currents, B x, to `out`, less D₀ V where a factor holds the `kept` slopes D₀."""
        kept = self._no_slope if kept is None else kept
        pairs = power if power.ndim == 2 else power.reshape(-1, 2)
        _inject(self._legs, self.share, voltage, pairs, kept, out)
        return out

    def add_adjoint(
        self,
        out: Complexes,
        voltage: Complexes,
        power: Floats,
        multiplier: Complexes,
        kept: Complexes | None = None,
    ) -> Complexes:
        """Add D λ to `out`, less D₀ λ where a factor holds the `kept` slopes D₀."""
        kept = self._no_slope if kept is None else kept
        _add_adjoint(self._legs, self.share, voltage, power, kept, multiplier, out)
        return out

    def alpha_beta(self, voltage: Complexes, multiplier: Complexes) -> Floats:
        """Bᵀλ, (E, 2): the paper's α and β."""
        out = np.zeros((self.count, 2))
        _alpha_beta(self._legs, self.share, voltage, multiplier, out)
        return out


@compiled
def _over_conjugate(u: complex) -> complex:
    scale = 1 / (u.real * u.real + u.imag * u.imag)
    return complex(u.real * scale, u.imag * scale)


@compiled
def _sag(legs: Ints, no_load: Floats, v: Complexes) -> float:
    least = 1.0
    for leg in range(len(no_load)):
        if no_load[leg] > 0:
            u = v[legs[leg, 0]] - v[legs[leg, 1]]
            least = min(least, (u.real * u.real + u.imag * u.imag) / no_load[leg] ** 2)
    return 1 - least**0.5


@compiled
def _inject(
    legs: Ints, share: Floats, v: Complexes, x: Floats, kept: Complexes, out: Complexes
) -> None:
    for leg in range(len(share)):
        if share[leg] != 0:
            a, b, element = legs[leg, 0], legs[leg, 1], legs[leg, 2]
            u = v[a] - v[b]
            current = share[leg] * complex(x[element, 0], -x[element, 1]) * _over_conjugate(u)
            current -= kept[leg] * u.conjugate()
            out[a] += current
            out[b] -= current
    out[-1] = 0


@compiled
def _add_adjoint(
    legs: Ints,
    share: Floats,
    v: Complexes,
    x: Floats,
    kept: Complexes,
    multiplier: Complexes,
    out: Complexes,
) -> None:
    for leg in range(len(share)):
        if share[leg] != 0:
            a, b, element = legs[leg, 0], legs[leg, 1], legs[leg, 2]
            inverse = _over_conjugate(v[a] - v[b])
            slope = -share[leg] * complex(x[element, 0], -x[element, 1]) * inverse * inverse
            term = (slope - kept[leg]) * (multiplier[a] - multiplier[b]).conjugate()
            out[a] += term
            out[b] -= term
    out[-1] = 0


@compiled
def _alpha_beta(
    legs: Ints, share: Floats, v: Complexes, multiplier: Complexes, out: Floats
) -> None:
    for leg in range(len(share)):
        if share[leg] != 0:
            a, b, element = legs[leg, 0], legs[leg, 1], legs[leg, 2]
            across = (multiplier[a] - multiplier[b]).conjugate()
            pull = share[leg] * _over_conjugate(v[a] - v[b]) * across
            out[element, 0] += pull.real
            out[element, 1] += pull.imag


PSEUDO_SHARE = 0.5  # the sigma of a pseudo-measurement, as a share of the rating
_LEAST_KW = 1e-3
LEAST_SIGMA = 1e-6


class Prior:
    """Each array is (E, 2): kW and kvar, with the sign of the element's own property.

    A plain class, since every step makes several.
    """

    def __init__(self, pseudo: Floats, variance: Floats, low: Floats, high: Floats) -> None:
        self.pseudo, self.variance = pseudo, variance  # the paper's p̂ and q̂, and its σ²
        self.low, self.high = low, high  # its Ω
        self._flat: Prior | None = None

    def clip(self, power: Floats) -> Floats:
        return np.minimum(np.maximum(power, self.low), self.high)

    @property
    def flat(self) -> Prior:
        if self._flat is None:
            self._flat = Prior(
                self.pseudo.ravel(), self.variance.ravel(), self.low.ravel(), self.high.ravel()
            )
        return self._flat


def from_ratings(injections: Injections, forecast: Floats | None = None) -> Prior:
    """The prior of elements that have no reading. `forecast` replaces the rating where not NaN."""
    prior = np.empty((4, *injections.rated.shape))
    given = np.full_like(injections.rated, np.nan) if forecast is None else forecast
    _fill(prior, injections.rated, given, injections.nameplate, injections.sign, injections.stores)
    return Prior(prior[0], prior[1], prior[2], prior[3])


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
    return _variances(default.variance, default.high, state, value, sigma)


@compiled
def _variances(rated: Floats, high: Floats, state: Ints, value: Floats, sigma: Floats) -> Floats:
    variance = np.empty(len(state))
    for row in range(len(state)):
        at = state[row] // 2, state[row] % 2
        if np.isnan(sigma[row]):
            unrated = (PSEUDO_SHARE * value[row]) ** 2 if np.isinf(high[at]) else 0.0
            variance[row] = max(rated[at], unrated)
        else:
            variance[row] = max(sigma[row], LEAST_SIGMA) ** 2
    return variance


def with_readings(
    default: Prior, state: Ints, value: Floats, variance: Floats
) -> tuple[Prior, Ints]:
    """Put readings in the place of ratings. Also returns the states whose bounds they widened."""
    prior = np.zeros((4, *default.pseudo.shape))
    widened = _combine(
        prior, default.pseudo, default.variance, default.low, default.high, state, value, variance
    )
    return Prior(prior[0], prior[1], prior[2], prior[3]), widened


@compiled
def _combine(
    table: Floats,
    rated: Floats,
    rated_variance: Floats,
    low: Floats,
    high: Floats,
    state: Ints,
    value: Floats,
    variance: Floats,
) -> Ints:
    prior = table.reshape(4, -1)
    for row in range(len(state)):
        prior[0, state[row]] += value[row] / variance[row]
        prior[1, state[row]] += 1 / variance[row]
    widened, count = np.empty(rated.size, np.int64), 0
    for s in range(rated.size):
        at, read = (s // 2, s % 2), prior[1, s] > 0
        joint = 1 / prior[1, s] if read else rated_variance[at]
        mean, margin = prior[0, s] * joint if read else rated[at], 3 * np.sqrt(joint)
        below, above = mean + margin < low[at], mean - margin > high[at]
        prior[0, s], prior[1, s], widened[count] = mean, joint, s
        prior[2, s] = mean - margin if below else low[at]
        prior[3, s] = mean + margin if above else high[at]
        count += below or above
    return widened[:count]
