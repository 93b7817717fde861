"""Voltage meters that must be set aside, or rescaled, before any is compared with the model."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.audit.history import History
from helics_mase.audit.wiring import Wiring
from helics_mase.errors import MaseWarning
from helics_mase.network.model import GROUND

_SHORTEST_RUN = 12
_STUCK = 0.005  # the chance before any reading is seen
_OWN_BASE_PU = 1.08  # halfway between 240 V on its own base and on the line-to-line one


class Stuck(NamedTuple):
    meter: int
    chance: float
    value: float
    run: int  # the most successive readings that are the same; 0 if they only fail to follow
    readings: int


def screen(history: History, wiring: Wiring) -> tuple[Floats, list[Stuck]]:
    """The voltages without the stretches in which a meter is stuck, and those meters."""
    v_pu = history.v_pu.copy()
    runs = [_run_lengths(row[np.isfinite(row)]) for row in v_pu]
    # Coarse meters repeat themselves, so a run is judged by those that the other meters have.
    longest = np.array([lengths.max(initial=0) for lengths in runs])
    usual = np.quantile(longest[longest > 0], 0.75)
    at_source = np.append(wiring.network.source_current != 0, False)[history.meter_nodes[:, 0]]
    stuck, least = [], max(_SHORTEST_RUN, 4 * usual)
    for meter in np.flatnonzero((longest >= least) & ~at_source).tolist():
        lengths, times = runs[meter], np.flatnonzero(np.isfinite(v_pu[meter]))
        value = float(v_pu[meter, times[lengths.argmax()]])
        by_chance = len(times) ** (1.0 - longest[meter] / usual)
        chance = _STUCK / (_STUCK + by_chance)
        stuck.append(Stuck(meter, chance, value, int(longest[meter]), len(times)))
        v_pu[meter, times[lengths >= least]] = np.nan
    _rebase_split_phase(v_pu, history, wiring)
    return v_pu, stuck


def _run_lengths(values: Floats) -> np.ndarray:
    """For each value, the length of the run of equal ones that it is in."""
    run = np.cumsum(np.abs(np.diff(values, prepend=np.inf)) > 1e-12)
    return np.bincount(run)[run]


def _rebase_split_phase(v_pu: Floats, history: History, wiring: Wiring) -> None:
    """Meter systems give a 240 V service as about 1 pu, which is 2/√3 of the line-to-line base."""
    one, other = wiring.no_load[history.meter_nodes].T
    paired = history.meter_nodes[:, 1] != GROUND
    split = paired & (np.abs(one + other) < 0.2 * np.abs(one))
    given = v_pu[split][np.isfinite(v_pu[split])]
    if len(given) and np.median(given) < _OWN_BASE_PU:
        message = (
            f"{history.source}: voltages across a split-phase service, such as "
            f"{history.meters[split][0]}, are taken as per unit of twice the line-to-neutral base"
        )
        warnings.warn(message, MaseWarning, stacklevel=2)
        v_pu[split | (paired & (one == 0))] *= 2 / 3**0.5
