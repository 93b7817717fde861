"""Products with the meters' sensitivity to the injections, H = C J⁻¹ B, and with its transpose.

At no load, and for voltage meters, H is the paper's (R X), halved because it has squares.
"""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

from helics_mase.arrays import Complexes, Floats
from helics_mase.estimation.area import AreaState

_Product = Generator[dict[str, Any], Floats, Floats]


def solve_multiplier(state: AreaState, coefficient: Complexes, nu: Floats) -> _Product:
    """Hᵀν for the gradient. The kept factor's error is corrected from the last λ."""
    meters, elements, settings = state.inputs.meters, state.elements, state.settings
    if settings.feedback == "linear" or settings.sensitivities == "no_load":
        if settings.feedback != "linear":
            coefficient = meters.measure(state.no_load_voltage)[1]
        multiplier = meters.spread(state.zeros(), coefficient, nu)
        yield from state.no_load.solve(multiplier, transposed=True, lasting=True)
        return elements.sense(state.no_load_voltage, multiplier)
    multiplier = meters.spread(state.zeros(), coefficient, nu)
    elements.reflect(multiplier, state.voltage, state.power, state.kept_slopes, state.multiplier)
    yield from state.jacobian.solve(multiplier, transposed=True, lasting=True)
    state.multiplier = multiplier
    return elements.sense(state.voltage, multiplier)


def respond(state: AreaState, change: Floats) -> _Product:
    """H · change, as the feedback would really answer.

    No-load sensitivities understate a loaded feeder's, and a step sized by them oscillates.
    """
    linear = state.settings.feedback == "linear"
    at = state.no_load_voltage if linear else state.voltage
    voltage = state.elements.inject(state.zeros(), at, change)
    yield from (state.no_load if linear else state.jacobian).solve(voltage)
    return state.inputs.meters.respond(state.measure()[1], voltage)


def respond_back(state: AreaState, weights: Floats) -> _Product:
    """The transpose of `respond`."""
    linear = state.settings.feedback == "linear"
    multiplier = state.inputs.meters.spread(state.zeros(), state.measure()[1], weights)
    yield from (state.no_load if linear else state.jacobian).solve(multiplier, transposed=True)
    return state.elements.sense(state.no_load_voltage if linear else state.voltage, multiplier)
