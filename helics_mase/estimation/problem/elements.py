"""The currents of loads and generators, and their derivatives.

A leg across voltage u with a share of the element's power x = p + jq injects
I = share · conj(x / u). So dI = B dx + D du, with B: z → share · conj(z / u) and
D: z → -I · conj(z / u). Both are symmetric as real 2 × 2 matrices.
"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.estimation.algebra.block_kernels import compiled
from helics_mase.network.model import GROUND, Network, offsets, ranges

_LIVE_PU = 0.3  # an open phase picks up less than this from its neighbours


class Elements:
    """An area's legs. Node arrays have one entry more than the nodes, the last being ground."""

    def __init__(self, network: Network) -> None:
        injections, self._ground = network.injections, len(network.nodes)
        self.count = len(injections.names)
        self.element = injections.leg_element
        nodes = np.where(injections.leg_nodes == GROUND, self._ground, injections.leg_nodes)
        self._legs = np.column_stack([nodes, self.element]).astype(np.uint64)
        self._full_share = (injections.sign / injections.legs)[self.element]
        self.share, self.live = self._full_share, np.ones(self.count, bool)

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
        live = connected & (np.abs(self._across(no_load_voltage)) > _LIVE_PU)
        self.share = self._full_share * live
        self.live = np.bincount(self.element, live, self.count) > 0

    def _across(self, voltage: Complexes) -> Complexes:
        return voltage[self._legs[:, 0]] - voltage[self._legs[:, 1]]

    def _inverse(self, voltage: Complexes) -> Complexes:
        """1 / conj(u) of each live leg."""
        return np.reciprocal(np.where(self.share != 0, self._across(voltage), 1)).conj()

    def gains(self, voltage: Complexes) -> Complexes:
        """B of each end."""
        return np.multiply((self._inverse(voltage) * self.share)[self.end_leg], self.end_sign)

    def slopes(self, voltage: Complexes, power: Floats) -> Complexes:
        """D of each leg."""
        leg_power = _complex(power)[self.element].conj()
        return np.multiply(leg_power * self._inverse(voltage) ** 2, -self.share)

    def inject(
        self, out: Complexes, voltage: Complexes, power: Floats, kept: Complexes | None = None
    ) -> Complexes:
        """Add the currents, B x, to `out`, less D₀ V where a factor holds the `kept` slopes D₀."""
        kept = self._no_slope if kept is None else kept
        _inject(self._legs, self.share, voltage, _complex(power), kept, out)
        return out

    def reflect(
        self,
        out: Complexes,
        voltage: Complexes,
        power: Floats,
        kept: Complexes,
        multiplier: Complexes,
    ) -> Complexes:
        """Add (D - D₀) λ to `out`: what the transposed factor lacks."""
        _reflect(self._legs, self.share, voltage, _complex(power), kept, multiplier, out)
        return out

    def sense(self, voltage: Complexes, multiplier: Complexes) -> Floats:
        """Bᵀλ, (E, 2): the paper's α and β."""
        out = np.zeros((self.count, 2))
        _sense(self._legs, self.share, voltage, multiplier, _complex(out))
        return out


def _complex(pairs: Floats) -> Complexes:
    return pairs.reshape(-1).view(complex)


@compiled
def _over_conjugate(u: complex) -> complex:
    scale = 1 / (u.real * u.real + u.imag * u.imag)
    return complex(u.real * scale, u.imag * scale)


@compiled
def _inject(
    legs: Ints, share: Floats, v: Complexes, x: Complexes, kept: Complexes, out: Complexes
) -> None:
    for leg in range(len(share)):
        if share[leg] != 0:
            a, b, element = legs[leg, 0], legs[leg, 1], legs[leg, 2]
            u = v[a] - v[b]
            current = share[leg] * x[element].conjugate() * _over_conjugate(u)
            current -= kept[leg] * u.conjugate()
            out[a] += current
            out[b] -= current
    out[-1] = 0


@compiled
def _reflect(
    legs: Ints,
    share: Floats,
    v: Complexes,
    x: Complexes,
    kept: Complexes,
    multiplier: Complexes,
    out: Complexes,
) -> None:
    for leg in range(len(share)):
        if share[leg] != 0:
            a, b, element = legs[leg, 0], legs[leg, 1], legs[leg, 2]
            inverse = _over_conjugate(v[a] - v[b])
            slope = -share[leg] * x[element].conjugate() * inverse * inverse
            term = (slope - kept[leg]) * (multiplier[a] - multiplier[b]).conjugate()
            out[a] += term
            out[b] -= term
    out[-1] = 0


@compiled
def _sense(legs: Ints, share: Floats, v: Complexes, multiplier: Complexes, out: Complexes) -> None:
    for leg in range(len(share)):
        if share[leg] != 0:
            a, b, element = legs[leg, 0], legs[leg, 1], legs[leg, 2]
            across = (multiplier[a] - multiplier[b]).conjugate()
            out[element] += share[leg] * _over_conjugate(v[a] - v[b]) * across
