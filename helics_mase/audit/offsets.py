"""Why the meters of one service read high or low: its tap, their own bias, or chance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from helics_mase.arrays import Floats, Ints
from helics_mase.audit.background import SLIGHT
from helics_mase.audit.wiring import Connection, Taps, group_rows

# Chances before any reading is seen.
_WRONG_TAP, _ODD_RATIO, _BIASED, _POOR_SECONDARY = 0.03, 0.001, 0.005, 0.005
_BY_STEPS = {1: 0.8, 2: 0.17, 3: 0.02, 4: 0.01}
_BIAS_SCALE, _LEAST_BIAS, _LEAST_RATIO = 0.02, 0.005, 0.01
_TINY = 1e-300


class TapSettings(NamedTuple):
    """The other settings that a transformer's tap changer has."""

    taps: list[Taps]
    shift: Floats  # what each adds to the logarithm of the secondary voltage
    prior: Floats
    favour: Floats  # in choosing the edit, among settings that give nearly the same ratio


class Offsets(NamedTuple):
    """Chances are given the readings. Offsets are logarithms, from the tap as filed."""

    log_likelihood: float
    wrong_tap: float
    setting: int  # the likeliest of the settings, or -1 for a ratio that is none of them
    shared: float  # the offset that the meters share if the tap is wrong
    biased: Floats  # each meter's chance
    bias: Floats  # each meter's offset beyond that of the likeliest tap


def tap_shift(transformer: Connection, taps: Taps) -> float:
    change = np.log(np.divide(taps, transformer.taps))
    return float(np.delete(change, transformer.terminal).mean() - change[transformer.terminal])


def tap_settings(connection: Connection, step: float) -> TapSettings:
    """Whole steps on the primary, where tap changers are, or on the secondary, as files have it."""
    taps, prior, favour = [], [], []
    primary = np.arange(len(connection.taps)) == connection.terminal
    for side, share in ((primary, 0.7), (~primary, 0.3)) if connection.taps else ():
        for steps in (*_BY_STEPS, *(-n for n in _BY_STEPS)):
            ratios = np.round(connection.taps + steps * step * side, 6)
            if ratios.min() > 0:
                taps.append(tuple(ratios.tolist()))
                prior.append(share * _BY_STEPS[abs(steps)] * (10 if (ratios == 1).all() else 1))
                favour.append(1.0 if side is primary or (ratios == 1).all() else 0.02)
    shift = np.array([tap_shift(connection, ratios) for ratios in taps])
    chance = _WRONG_TAP * np.array(prior) / max(sum(prior), _TINY)
    return TapSettings(taps, shift, chance, np.array(favour))


def explain(
    offset: Floats, own: Floats, shared: float, bus: Ints, settings: TapSettings, slight: float
) -> Offsets:
    """Weigh every cause, by summing over a grid of the offset that the meters share.

    `own` and `shared` are variances. Readings at one `bus` come from one instrument, whose bias
    they may share. `slight` is the share of meters whose offset is unusual, yet no fault.
    """
    grid = _grid(offset, own, shared)
    instruments = list(group_rows(bus).values())
    log_like, sound = np.zeros(len(grid)), np.empty((len(offset), len(grid)))
    for rows in instruments:
        apart, variance = offset[rows, None] - grid, own[rows, None]
        good = _sound(apart, variance, slight)
        either = good + _BIASED * _faulty(apart, _LEAST_BIAS) + _TINY**0.1
        like = separate = either.prod(axis=0)
        if len(rows) > 1:
            agree = good.prod(axis=0) @ np.gradient(grid)
            like = separate + _BIASED * agree * _faulty(apart.mean(axis=0), _LEAST_BIAS) + _TINY
        sound[rows] = good / either * separate / like
        log_like += np.log(like)
    weight = np.exp(log_like - log_like.max()) * np.gradient(grid)

    as_filed = _sound(grid, shared, slight)
    if len(instruments) > 1:
        as_filed += _POOR_SECONDARY * _normal(grid, shared + (_LEAST_RATIO / 2) ** 2)
    causes = np.vstack(
        [
            settings.prior[:, None] * _sound(grid - settings.shift[:, None], shared, slight),
            _ODD_RATIO * bool(settings.taps) * _faulty(grid, _LEAST_RATIO),
            as_filed,
        ]
    )
    posterior = causes * weight + _TINY
    total = posterior.sum()
    chance, wrong = posterior.sum(axis=1) / total, posterior[:-1].sum(axis=0)
    common = float(wrong @ grid / wrong.sum())
    setting = int((chance[:-1] * np.append(settings.favour, 1)).argmax())
    return Offsets(
        log_likelihood=float(np.log(total) + log_like.max()),
        wrong_tap=float(1 - chance[-1]),
        setting=setting if setting < len(settings.taps) else -1,
        shared=common,
        biased=1 - sound @ posterior.sum(axis=0) / total,
        bias=offset - common * (chance[-1] < 0.5),
    )


def _grid(offset: Floats, own: Floats, shared: float) -> Floats:
    """Fine enough for the narrowest peak, and reaching from zero to beyond every offset."""
    margin = 5 * np.sqrt(own.max() + shared + SLIGHT**2)
    low, high = min(offset.min(), -0.06) - margin, max(offset.max(), 0.06) + margin
    step = np.sqrt(min(1 / (1 / own).sum(), shared))
    return np.linspace(low, high, int(np.clip((high - low) / step, 200, 4000)))


def _normal(x: Floats, variance: Floats | float) -> Floats:
    return np.exp(-np.minimum(x**2 / (2 * variance), 200)) / np.sqrt(2 * np.pi * variance)


def _sound(x: Floats, variance: Floats | float, slight: float) -> Floats:
    wide = _normal(x, 2 * variance + SLIGHT**2)
    return (1 - slight) * _normal(x, variance) + slight * wide


def _faulty(x: Floats, least: float) -> Floats:
    """The density of a fault's size: long-tailed, and nil well below the `least` that matters."""
    return expit(10 * (np.abs(x) / least - 1)) * _BIAS_SCALE / np.pi / (x**2 + _BIAS_SCALE**2)
