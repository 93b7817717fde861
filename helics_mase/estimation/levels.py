"""The field model's word on the injections: common levels, and each element's own scatter.

An element's power is `mean + Σ level · loading + own error`. With independent errors alone, a
thousand loads known to 50 % would claim that their total is known to 2 %.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, sum_by
from helics_mase.estimation import unknowns as common
from helics_mase.estimation.injections import LEAST_SIGMA, PSEUDO_SHARE, Elements
from helics_mase.estimation.readings import Readings, rounding_sigma
from helics_mase.network.model import Injections, offsets

COMMON_SIGMA = np.ones(common.COMMON + common.LEARNT)
COMMON_SIGMA[common.LOAD] = 0.5  # of the ratings, or forecasts, of the loads with no reading
COMMON_SIGMA[common.KVAR] = 0.15  # a further level of their kvar
COMMON_SIGMA[[common.PHASE_COS, common.PHASE_SIN]] = 0.07 * (2 / 3) ** 0.5  # 0.07 for each phase
COMMON_SIGMA[common.PV] = 0.5
COMMON_SIGMA[common.PSEUDO] = 1.0  # the loads' power readings may be off together by a sigma
COMMON_SIGMA[common.IMPEDANCE] = 0.08  # the logarithm of a factor on every line
COMMON_SIGMA[common.ANGLE] = 30.0  # degrees, about the phasors' mean offset

OWN_SCATTER = 0.46  # of a load about the levels, as a share of what they give it
_LEAST_SCALE = 0.15
_SCALE_STEP = 1.2
_LEAST_LOAD = 0.3  # of the ratings: a lower level is more likely PV's doing
_HIDDEN_SCATTER = 1.5  # roofs differ more than loads do
_IMBALANCE = 0.1  # of a phase's share of a polyphase load
_LEARNT_PHASES = 4.0  # a phase's level then has about a quarter of the sigma of the common one
_POWER_FACTOR = 0.6  # of a load's kvar sigma is left when its kW is read


class Levels(NamedTuple):
    """By element, contrasts included, and kW and kvar."""

    mean: Floats
    variance: Floats
    loading: Floats  # (common unknowns, 2 · elements)


class Learnt(NamedTuple):
    """The word of the past readings, by element and kW and kvar. It includes the present ones."""

    known: Bools
    mean: Floats
    sigma: Floats
    shared: Floats  # the sigma of an error that the readings may have in common
    loading: Floats  # (5, E, 2) a sigma of the loads' level, of three factors and of the PV's level


class Scales(NamedTuple):
    """Factors on the sigmas. An element's own scatter is in proportion to its level."""

    kw: float = 1.0
    kvar: float = 1.0
    pv: float = 1.0
    kvar_level: float = 1.0

    @classmethod
    def at(cls, value: Floats) -> Scales:
        """In coarse steps, so that a rough fit finds the same as a fine one."""
        kw, further, usual = 1 + value[common.LOAD], value[common.KVAR], COMMON_SIGMA[common.KVAR]
        # PV that the model lacks takes from the kW and leaves the kvar, or makes loads export.
        hidden = max(further - usual, min(-3 * kw, _LEAST_LOAD - kw), 0)
        sizes = [
            np.hypot(kw + hidden, _HIDDEN_SCATTER * hidden),
            max(kw + hidden, abs(kw + further) - usual),
            1 + value[common.PV],
            max(1, abs(further) / usual / _SCALE_STEP, 1 + (_LEAST_LOAD - kw) / usual),
        ]
        steps = np.round(np.log(np.maximum(sizes, _LEAST_SCALE)) / np.log(_SCALE_STEP))
        return cls(*(_SCALE_STEP**steps).tolist())


def by_phase(elements: Elements, no_load_voltage: Complexes) -> Complexes:
    """How much of each element's power is on the two patterns of unbalance, as a complex number.

    Twice a leg's angle tells its primary phase through any transformer, centre taps included.
    """
    across = elements.across(no_load_voltage)
    twice = (across / np.where(across == 0, 1, np.abs(across))) ** 2 * (elements.share != 0)
    legs = np.bincount(elements.element)[elements.whole]
    on_legs = np.zeros(elements.count, complex)
    np.add.at(on_legs, elements.element, elements.leg_share * twice)
    is_contrast = np.arange(elements.count) != elements.whole
    on_legs[is_contrast] /= legs[is_contrast]
    return on_legs


class Model:
    """Makes an area's `Levels` from its ratings, forecasts and power readings."""

    def __init__(self, injections: Injections, elements: Elements, count: int) -> None:
        self._injections, self._elements, self._count = injections, elements, count
        self._load = (injections.sign < 0)[:, None]
        self._pv = injections.of_class("PVSystem")[:, None]
        self.phases = np.zeros(elements.count, complex)

    def levels(self, readings: Readings, scales: Scales, learnt: Learnt | None) -> Levels:
        rated, read, whole = readings.default.pseudo, readings.read, self._elements.whole
        count, load, pv = len(rated), self._load, self._pv
        mean, sigma = np.zeros((2, len(whole), 2))
        loading = np.zeros((self._count, len(whole), 2))
        own_mean, own_sigma, own_loading = mean[:count], sigma[:count], loading[:, :count]
        own_mean[:], own_sigma[:] = readings.prior.pseudo, np.sqrt(readings.prior.variance)
        least = np.zeros(1)
        if own_sigma.min(initial=1) <= LEAST_SIGMA:
            least = rounding_sigma(own_mean, np.where(own_sigma > LEAST_SIGMA, 0.0, 1.0))
            own_sigma[:] = np.maximum(own_sigma, least)
        own_loading[common.PSEUDO] = np.copysign(own_sigma, rated) * (load & read)
        if learnt is not None:
            read = learnt.known
            np.copyto(own_mean, learnt.mean, where=read)
            np.copyto(own_sigma, np.maximum(learnt.sigma, least), where=read)
            own_loading[common.PSEUDO] = np.copysign(learnt.shared, rated) * load
            own_loading[common.COMMON :] = learnt.loading[:-1]
            own_loading[common.PV] = learnt.loading[-1] / COMMON_SIGMA[common.PV]
        own_loading[common.KVAR, :, 1] = own_sigma[:, 1] / PSEUDO_SHARE * load[:, 0]
        unread = load & ~read
        if not read.all():
            # A load whose kW alone is read keeps its rated power factor.
            follows = np.flatnonzero(unread[:, 1] & read[:, 0] & (own_mean[:, 0] * rated[:, 0] > 0))
            ratio = own_mean[follows, 0] / rated[follows, 0]
            own_mean[follows, 1] *= ratio
            own_sigma[follows, 1] *= _POWER_FACTOR * np.maximum(ratio, _LEAST_SCALE)
            own_loading[common.KVAR, follows, 1] *= ratio
            by_kw = own_loading[common.COMMON :, follows, 0] / rated[follows, 0]
            own_loading[common.COMMON :, follows, 1] = by_kw * rated[follows, 1]
            unread[follows, 1] = False
            own_sigma *= np.where(pv & ~read, scales.pv, 1)
            own_sigma *= np.where(unread, np.multiply(scales[:2], OWN_SCATTER / PSEUDO_SHARE), 1)
            own_loading[common.LOAD] = rated * unread
            own_loading[common.PV] += rated * (pv & ~read)
        if not readings.read.all():
            level = own_loading[common.LOAD]
            if learnt is not None:
                level = level + _LEARNT_PHASES * own_loading[common.COMMON]
            turned = level[whole] * self.phases[:, None]
            loading[common.PHASE_COS], loading[common.PHASE_SIN] = turned.real, turned.imag
        if len(whole) > count:
            size = np.where(read, np.hypot(own_mean, own_sigma), own_sigma / PSEUDO_SHARE)
            size *= np.where(load, _IMBALANCE, _IMBALANCE / 20) / self._injections.legs[:, None]
            sigma[count:] = size[whole[count:]]
            self._read_apart(readings, mean, sigma, loading)
        return Levels(mean, sigma**2, loading.reshape(self._count, -1))

    def _read_apart(self, readings: Readings, mean: Floats, sigma: Floats, loading: Floats) -> None:
        """Set the contrasts of the elements that are read by phase."""
        state, leg, value, variance = readings.by_phase()
        if not len(state):
            return
        injections, elements = self._injections, self._elements
        count, size = len(injections.names), 2 * len(injections.leg_element)
        at = 2 * (offsets(injections.legs)[state // 2] + leg) + state % 2
        weight = sum_by(at, 1 / variance, size).reshape(-1, 2)
        seen = weight > 0
        known = sum_by(at, value / variance, size).reshape(-1, 2) / np.where(seen, weight, 1)
        # The phases with no reading share what the others leave of the total.
        first, owner = offsets(injections.legs)[:-1], injections.leg_element
        left = mean[:count] - np.add.reduceat(known, first)
        unread = np.add.reduceat(1 * ~seen, first)[owner]
        alike = left[owner] / np.maximum(unread, 1)
        leg_mean = np.where(seen, known, alike)
        unsure = np.minimum(sigma[:count][owner], PSEUDO_SHARE * np.abs(alike))
        unsure = np.where(unread > 1, PSEUDO_SHARE * alike, unsure)
        leg_variance = np.where(seen, 1 / np.where(seen, weight, 1), unsure**2)
        apart = np.zeros(2 * count, bool)
        apart[state] = True
        chosen = apart.reshape(-1, 2)[elements.whole]
        chosen[:count] = False
        share = elements.leg_share[:, None]
        for column in range(2):
            parts = share * leg_mean[elements.real_leg], share**2 * leg_variance[elements.real_leg]
            moved, spread = (sum_by(elements.element, p[:, column], len(mean)) for p in parts)
            rows = chosen[:, column]
            mean[rows, column], sigma[rows, column] = moved[rows], np.sqrt(spread[rows]) + 1e-9
        # Each phase has the whole's power factor, unless its kvar is read too.
        whole, follows = mean[elements.whole], chosen[:, 0] & ~chosen[:, 1]
        ratio = whole[follows, 1] / np.where(whole[follows, 0] == 0, np.inf, whole[follows, 0])
        mean[follows, 1] = mean[follows, 0] * np.clip(ratio, -1, 1)
        loading[:, chosen] = 0
