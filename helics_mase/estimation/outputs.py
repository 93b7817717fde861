"""How an area ends a step: its voltages, their error bars, and what it left out."""

from __future__ import annotations

from dataclasses import astuple
from typing import Any

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.estimation.area import AreaState, task


def own_voltage(state: AreaState) -> Complexes:
    voltage = state.voltage[state.area.owned]
    if state.settings.feedback != "linear":
        return voltage
    # The paper's model is linear in the squared magnitude.
    start = state.no_load_voltage[state.area.owned]
    live = np.abs(start) > 0.1
    ratio = voltage / np.where(live, start, 1)
    return np.where(
        live, start * np.sqrt(abs(2 * ratio.real - 1)) * np.exp(1j * ratio.imag), voltage
    )


@task
def report_estimate(state: AreaState, verdict: dict[str, Any]) -> None:
    state.reply.outputs.update(
        voltage=own_voltage(state),
        verdict=verdict,
        rejected=[astuple(rejection) for rejection in state.inputs.rejections()],
        widened=state.inputs.widened,
    )


@task
def report_sigma(state: AreaState, boundary_inverse: Floats) -> None:
    """The voltages' covariance is minus their block of the optimality system's inverse."""
    kept, owned = state.optimality, state.area.owned
    inverse = kept.system.matrix.inverse_on_pattern(boundary_inverse)
    rr, ri, ir, ii = -inverse[kept.diagonal_at(owned)].T
    voltage = state.voltage[owned]
    along = voltage / np.where(voltage == 0, 1, np.abs(voltage))
    variance = rr * along.real**2 + (ri + ir) * along.real * along.imag + ii * along.imag**2
    state.reply.outputs["sigma_pu"] = np.sqrt(np.maximum(variance, 0))
