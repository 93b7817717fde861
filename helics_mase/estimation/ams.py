"""An area monitoring system: requests in, replies out. It knows its own area and nothing else."""

from __future__ import annotations

import time
from collections.abc import Callable
from types import GeneratorType
from typing import Any

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.channels import Channels
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.bad_data import AreaResiduals
from helics_mase.estimation.boundary import Reply, Request, Solving
from helics_mase.estimation.conjugate import AreaDirections
from helics_mase.estimation.details import AreaDetails
from helics_mase.estimation.field import FieldState
from helics_mase.estimation.gauss_newton import AreaNewton
from helics_mase.estimation.gradient import AreaGradient
from helics_mase.estimation.learning.memory import AreaMemory
from helics_mase.estimation.power_flow import AreaFlow
from helics_mase.estimation.privacy import Disclosure
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.report import AreaReport, FieldReport
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.step_size import AreaCurvature
from helics_mase.estimation.switches import AreaSwitches
from helics_mase.estimation.timing import Timing
from helics_mase.estimation.tracking import AreaTracking
from helics_mase.estimation.whole_steps import AreaPositions
from helics_mase.network.areas import Area


class AreaSolvers:
    """An area's state in one model, and the objects whose public methods the DSO may call."""

    def __init__(self, state: AreaState) -> None:
        self.state, self.report = state, AreaReport(state)
        gradient, residuals = AreaGradient(state), AreaResiduals(state)
        newton, flow = AreaNewton(state), AreaFlow(state)
        parts = [
            state,
            gradient,
            residuals,
            newton,
            flow,
            AreaTracking(state, residuals, flow),
            AreaDetails(state),
            AreaCurvature(state, gradient),
        ]
        if isinstance(state, FieldState):
            positions, switches = AreaPositions(state, residuals), AreaSwitches(state, residuals)
            self.report = FieldReport(state, positions)
            parts += [state.controls, positions, switches, AreaDirections(state, newton)]
            if state.settings.learn:
                self.memory = AreaMemory(state, residuals, positions, self.report)
                parts.append(self.memory)
        self.parts = {
            kind.__name__: part
            for part in (*parts, self.report)
            for kind in type(part).__mro__[:-1]
        }


class Ams:
    """The DSO has one too, for its own part. In a `stream`, each time follows on from the last.

    With a `disclosure` the area is private.
    """

    def __init__(
        self, area: Area, settings: Settings, stream: bool, disclosure: Disclosure | None = None
    ) -> None:
        self._area, self._settings, self._disclosure = area, settings.in_effect, disclosure
        self._readings = Readings(area.network, stream, settings.learn)
        self._models: dict[bool, AreaSolvers] = {}
        self._methods: dict[str, Callable[..., Any]] = {}  # of the model in use, by name
        self._solving: tuple[Callable[..., Any], Solving[Any]] | None = None
        self._reply, self._field = Reply(area.name, 0, []), False
        self.seconds = 0.0  # spent computing, in all

    @property
    def model(self) -> AreaSolvers:
        """The one that was last used. Each is made when it is first needed."""
        if self._field not in self._models:
            kind = FieldState if self._field else AreaState
            self._models[self._field] = AreaSolvers(
                kind(self._area, self._readings, self._settings)
            )
        model = self._models[self._field]
        if model.state.channels is not self._readings.channels:
            model.state.bind()
        return model

    @property
    def memory(self) -> AreaMemory:
        """With `Settings.learn`."""
        self._methods.clear()
        self._field = True
        return self.model.memory

    def bind(self, channels: Channels) -> None:
        """Say what the entries of later readings are."""
        if channels != self._readings.channels:
            self._readings.bind(channels)
            self._methods.clear()

    def read(self, value: Floats, sigma: Floats, timing: Timing | None = None) -> None:
        started = time.perf_counter()
        self._readings.take(value, sigma, timing)
        self.seconds += time.perf_counter() - started

    def answer(self, request: Request) -> Reply | None:
        """A repeated request gets the same reply again; a late or out-of-turn one gets none."""
        if request.number == self._reply.number:
            return self._reply
        if request.number < self._reply.number:
            return None
        if request.number > self._reply.number + 1 and not request.opens_step:
            return None
        started = time.perf_counter()
        reply = self._reply = Reply(self._area.name, request.number, [])
        solving, self._solving = self._solving, None
        with np.errstate(all="ignore"):  # divergence is noticed from the results
            if solving is not None and request.boundary is not None:
                self._add(solving[0], _finish(solving[1], request.boundary))
            for name, field, arguments in request.calls:
                if field != self._field:
                    self._methods.clear()
                if name not in self._methods:
                    self._methods[name] = self._method(name, field)
                method = self._methods[name]
                result = method(*arguments)
                if type(result) is GeneratorType:
                    self._solving, reply.equivalent = (method, result), next(result)
                else:
                    self._add(method, result)
        self.seconds += time.perf_counter() - started
        return reply

    def _add(self, method: Any, result: Any) -> None:
        if self._disclosure is not None:
            result = self._disclosure.screen(method.__func__, result)
        self._reply.results.append(result)

    def _method(self, name: str, field: bool) -> Callable[..., Any]:
        kind, _, method = name.partition(".")
        assert not method.startswith("_"), name
        if kind == Readings.__name__:
            return getattr(self._readings, method)
        self._field = field
        self._readings.keep_phases_apart(field)
        return getattr(self.model.parts[kind], method)


def _finish(solving: Solving[Any], boundary: Floats) -> Any:
    try:
        solving.send(boundary)
    except StopIteration as stop:
        return stop.value
    raise AssertionError("a call may solve only once")
