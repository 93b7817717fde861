"""How far an estimate is from the truth."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.network.model import LIVE_PU
from helics_mase.results.violations import SIGMAS_95


@dataclass(frozen=True)
class Score:
    """Errors over the scored nodes at one time; NaN where there is no such node."""

    mean_error_pct: float = math.nan
    max_error_pct: float = math.nan
    mean_angle_error_deg: float = math.nan
    max_angle_error_deg: float = math.nan


def score(voltage: Complexes, truth: Complexes, primary: Bools | Ints) -> Score:
    """Score the `primary` nodes that are energised in the truth and have an estimate."""
    voltage, truth = voltage[primary], truth[primary]
    errors = error_pct(np.abs(voltage), np.abs(truth))
    return Score(*mean_and_max(errors), *mean_and_max(angle_error_deg(voltage, truth, errors)))


def error_pct(v_pu: Floats, true_pu: Floats) -> Floats:
    """|estimate − truth| / truth of each magnitude; NaN at a dead node."""
    return 100 * np.abs(v_pu - true_pu) / live(true_pu)


def coverage_pct(v_pu: Floats, sigma_pu: Floats, true_pu: Floats) -> float:
    """The share of live nodes whose truth is within 1.96 sigma, of those that have a sigma."""
    margin = SIGMAS_95 * sigma_pu - np.abs(v_pu - live(true_pu))
    margin = margin[~np.isnan(margin)]
    return 100 * float(np.mean(margin >= 0)) if len(margin) else math.nan


def angle_error_deg(voltage: Complexes, truth: Complexes, errors: Floats) -> Floats:
    """The angle between each pair of phasors, where `errors` has a value."""
    with np.errstate(invalid="ignore", over="ignore"):  # a diverged estimate is still recorded
        turn = voltage * truth.conj()
    degrees = np.arctan2(np.abs(turn.imag), turn.real + 0.0) * (180 / np.pi)  # -0 would give 180°
    degrees[np.isnan(errors)] = np.nan
    return degrees


def live(v_pu: Floats) -> Floats:
    """The magnitudes, with NaN at dead nodes."""
    return v_pu if v_pu.min(initial=1) > LIVE_PU else np.where(v_pu > LIVE_PU, v_pu, np.nan)


def mean_and_max(values: Floats) -> tuple[float, float]:
    """Of the finite values."""
    total = float(values.sum())
    if not math.isfinite(total):
        values = values[np.isfinite(values)]
        total = float(values.sum())
    return (total / len(values), float(values.max())) if len(values) else (math.nan, math.nan)
