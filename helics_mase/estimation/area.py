"""All that an area holds between rounds, and the register of tasks that act on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.estimation.block_lu import Pattern, compiled
from helics_mase.estimation.boundary import Reply
from helics_mase.estimation.injections import Elements
from helics_mase.estimation.jacobian import System, couplings
from helics_mase.estimation.optimality import Optimality
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import Area

TASKS: dict[str, Callable[..., Any]] = {}
_Task = TypeVar("_Task", bound=Callable[..., Any])


def task(function: _Task) -> _Task:
    """Let the DSO ask every area to call `function(state, ...)`. Nothing else can be asked for."""
    assert function.__name__ not in TASKS
    TASKS[function.__name__] = function
    return function


class AreaState:
    """Node arrays have one entry more than the area has nodes: the last is ground."""

    def __init__(self, area: Area, settings: Settings, stream: bool) -> None:
        self.area, self.network, self.settings = area, area.network, settings
        self.reply = Reply(area.name, 0)
        self.inputs = Readings(self.network, hold=stream)
        self.elements = Elements(self.network)
        self.size = len(self.network.nodes)
        pattern = Pattern(
            np.arange(self.size), area.interior, *couplings(self.network, self.elements)
        )
        self.no_load = System("no_load", self.network, self.elements, pattern)
        self.jacobian = System("jacobian", self.network, self.elements, pattern)
        self.source_current = np.append(self.network.source_current, 0j)
        self.positions: dict[int, float] = {}

        # The iterate.
        self.power = self.inputs.prior.pseudo.copy()  # the paper's (p, q)
        self.forecast = self.inputs.default.pseudo  # the one that `power` has followed
        self.voltage, self.no_load_voltage, self.multiplier = np.zeros((3, self.size + 1), complex)
        # Where the Jacobian was factored.
        self.kept_voltage = self.voltage
        self.kept_slopes = np.zeros(len(self.elements.element), complex)
        # The gradient method's memory.
        self.gradient, self.direction, self.last_step, self.probe = np.zeros((4, *self.power.shape))
        self.last_power = self.power
        self.metric = np.zeros_like(self.power)
        self.forget_meters()

    def forget_meters(self) -> None:
        """Size the per-meter arrays for the present meters."""
        count = self.inputs.meters.count
        self.weight, self.calibrated_weight = np.zeros((2, count))  # 1/σ², or 0 when unused
        self.response, self.last_response = np.zeros((2, count))
        self.excluded_error: dict[int, float] = {}  # by row of the readings, when it was rejected
        self.inputs.meters.follow(self.positions)
        vars(self).pop("optimality", None)

    @cached_property
    def optimality(self) -> Optimality:
        return Optimality(self.area, self.elements, self.inputs.meters, self.inputs.taps)

    @property
    def delivered(self) -> Floats:
        """The estimated kW and kvar, which are zero on dead nodes."""
        return self.power * self.elements.live[:, None]

    def zeros(self) -> Complexes:
        return np.zeros(self.size + 1, complex)

    def measure(self) -> tuple[Floats, Complexes]:
        """The used meters' residuals h(V) - z, zero for the others, and their coefficients C."""
        meters, reading = self.inputs.meters, self.inputs.meter_value
        if self.settings.feedback == "linear":
            value, coefficient = meters.measure(self.no_load_voltage)
            # The paper's model is linear in the squared magnitude: this is (v² - z²) / 2z.
            scale = np.where(meters.is_magnitude & (reading > 0), value / reading, 1)
            offset = meters.difference(value, reading) * (1 + scale) / 2
            coefficient = coefficient * scale[meters.meter]
            residual = offset + meters.respond(coefficient, self.voltage - self.no_load_voltage)
        else:
            value, coefficient = meters.measure(self.voltage)
            residual = meters.difference(value, reading)
        return np.where(self.weight > 0, residual, 0), coefficient

    def add(self, **values: Any) -> None:
        self.reply.sums.update(values)

    def peak(self, **values: Any) -> None:
        """Report the largest magnitude in each array; NaN counts as infinite."""
        for name, value in values.items():
            largest = value if isinstance(value, float) else float(np.abs(value).max(initial=0))
            largest = np.inf if largest != largest else largest
            self.reply.peaks[name] = max(largest, self.reply.peaks.get(name, 0))

    def move_to(self, voltage: Complexes) -> None:
        self.peak(change=distance(voltage, self.voltage))
        self.voltage = voltage


@compiled
def distance(one: Complexes, other: Complexes) -> float:
    """The largest difference, or NaN. NumPy's takes as long as half a sweep."""
    largest = total = 0.0
    for node in range(len(one)):
        difference = one[node] - other[node]
        square = difference.real**2 + difference.imag**2
        largest, total = max(largest, square), total + square
    return largest**0.5 + 0 * total
