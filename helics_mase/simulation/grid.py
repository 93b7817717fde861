"""The true grid, step by step."""

from __future__ import annotations

import math
import warnings
from collections import deque
from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import ConvergenceError, MaseWarning
from helics_mase.network.model import Network
from helics_mase.network.opendss import ControlModes
from helics_mase.scenario import Scenario
from helics_mase.simulation.batch import Batch
from helics_mase.simulation.circuit import open_grid_circuit, time_mode
from helics_mase.simulation.curves import Curves
from helics_mase.simulation.day import Day
from helics_mase.simulation.departures import Sources, SourceWander, stretch_lines
from helics_mase.simulation.engine import Engine
from helics_mase.simulation.meter_plan import POSITIONS, MeterPlan
from helics_mase.simulation.positions import Positions
from helics_mase.simulation.probes import Probes
from helics_mase.simulation.setpoints import SetPoints
from helics_mase.simulation.targets import control_targets, controllers, event_targets

_ROUNDING = 1e-9
_HOLDS_VOLTAGE = 3  # a generator's model


@dataclass(frozen=True, eq=False)
class Truth:
    voltage: Complexes  # (N,) pu, in the network's node order
    values: Floats  # (C,) of the plan's channels


class TrueGrid:
    """Call `step` for 1, 2, … in order."""

    def __init__(self, scenario: Scenario, network: Network, plan: MeterPlan) -> None:
        self._scenario, self._network = scenario, network
        circuit = open_grid_circuit(scenario)
        self._dss = circuit.dss
        self.day = Day(scenario, circuit, network, plan.place)  # while the circuit is as filed
        self.engine = Engine(circuit, network, scenario.grid.tolerance_pu)
        stretch_lines(scenario, circuit, network)
        self._sources, self._source_wander = Sources(circuit, network), SourceWander(scenario)
        self._positions = Positions(circuit, network)
        self._source_shapes: Curves | None = None
        self._origin = scenario.clock_seconds
        if mode := time_mode(scenario):
            self._follow_time(mode)
        self._set_points = SetPoints(self.engine, network, self._positions)
        self.controls = control_targets(scenario, circuit, network)
        events = zip(scenario.event, event_targets(scenario, circuit, network), strict=True)
        self._events = deque(sorted(events, key=lambda pair: pair[0].time))

        injections = network.injections
        self._plan = plan
        self._values = np.full(len(plan.kinds), np.nan)
        self._metered = np.flatnonzero(~plan.pseudo)
        self._probes = Probes(circuit, network, plan.channels.take(self._metered))
        self._moving = {
            channel: network.branches.index[plan.locations[channel].lower()]
            for channel in np.flatnonzero(np.isin(plan.kinds, POSITIONS)).tolist()
        }
        self._moved = True
        self._partly_open = set(np.flatnonzero(network.branches.closed < 0).tolist())
        self._pv = np.flatnonzero(injections.of_class("PVSystem"))
        generators = np.flatnonzero(injections.of_class("Generator"))
        models = Batch(circuit, injections.names[generators].tolist()).get("Model")
        self._own_kvar = np.concatenate([self._pv, generators[models == _HOLDS_VOLTAGE]])

        for monitor in self._dss.Monitors.AllNames() if self._dss.Monitors.Count() else ():
            Batch(circuit, [f"Monitor.{monitor}"]).choose("Enabled", 0)  # they grow with each step
        self._dss.Solution.StepSize(scenario.step_seconds)
        self._mode = self._control_mode()

    def command(self, control: int, value: float) -> None:
        """Take a set-point of the scenario's `control`-th control. It acts from the next step."""
        target = self.controls[control]
        self._set_points.give(target, float(value))
        self._moved |= target.is_position

    def step(self, step: int) -> Truth:
        seconds = step * self._scenario.step_seconds
        solution = self._dss.Solution
        hours, rest = divmod(self._origin + seconds, 3600)
        solution.Hour(int(hours))
        solution.Seconds(rest)
        self._take_events(seconds)
        self.engine.set_powers(self._true_powers(seconds))
        if self._source_shapes is not None:
            levels = self._source_shapes.at(self._scenario.clock_seconds + seconds)
            self._sources.shift(self._source_wander.at(step), levels)
        elif self._scenario.grid.source_offset_pu or self._scenario.grid.source_wander_pu:
            self._sources.shift(self._source_wander.at(step))
        if step <= 2:  # a run begins with its controls settled
            settle = step == 1 and self._mode == ControlModes.Time
            solution.ControlMode(ControlModes.Static if settle else self._mode)
        self.engine.anticipate()
        try:
            voltage = self.engine.solve()
        except ConvergenceError as error:
            raise ConvergenceError(f"step {step}, at {seconds:g} s: {error}") from None

        values, plan, power = self._values, self._plan, self.engine.powers()
        if plan.forecasts.stop:
            values[plan.forecasts] = self._forecast(seconds).ravel()
        if plan.has_powers:
            values[plan.powers] = power.ravel()
        values[self._metered] = self._probes.read(voltage, power)
        if self._moved or solution.ControlIterations() > 1:
            self._read_positions()
        self.engine.end_step()
        return Truth(voltage, values.copy())

    def _follow_time(self, mode: str) -> None:
        self._source_shapes = self._sources.take_shapes(self._scenario, mode)
        if mode == "duty":
            self._origin = 0.0
        # A change of mode resets what the controls have moved, and without them it would stay so.
        moved = controllers(self.engine.circuit, self._network).values()
        filed = {row: self._positions.read(row) for row in moved}
        self.engine.follow_time(mode)
        for row, position in () if self._scenario.grid.controls else filed.items():
            if not math.isnan(position) and position != self._positions.read(row):
                self._positions.move(row, position)

    def _control_mode(self) -> ControlModes:
        """Controls wait out their delays, unless a step is longer than all of those."""
        if not self._scenario.grid.controls or self._dss.Solution.ControlMode() == ControlModes.Off:
            return ControlModes.Off
        delays = [control.Delay() for control in self._dss.RegControls]
        delays += [max(control.Delay(), control.DelayOff()) for control in self._dss.CapControls]
        waits = self._scenario.step_seconds <= max(delays, default=15.0)
        return ControlModes.Time if waits else ControlModes.Static

    def _take_events(self, seconds: float) -> None:
        while self._events and self._events[0][0].time <= seconds * (1 + _ROUNDING):
            event, target = self._events.popleft()
            switched = target.high if event.action == "close" else 0.0
            ends = (event.terminal,) if event.terminal else (1, 2)
            self._set_points.give(target, switched if event.value is None else event.value, ends)
            self._moved = True

    def _true_powers(self, seconds: float) -> Floats:
        power = self.day.true(seconds)
        sunshine = np.maximum(power[self._pv, 0], 0)
        commanded = self._set_points.sets_kvar()
        kvar = self._set_points.follow(power)[commanded, 1]
        power[self._pv, 0] = sunshine  # the inverter applies the cap
        power[self._own_kvar, 1] = np.nan
        power[commanded, 1] = kvar
        return power

    def _forecast(self, seconds: float) -> Floats:
        forecast = self._set_points.follow(self.day.forecast(seconds))
        if len(self._pv):  # an inverter gives up kW for kvar
            kw, kvar = forecast[self._pv].T
            kva = self._network.injections.nameplate[self._pv, 1]
            forecast[self._pv, 0] = np.clip(kw, 0, np.sqrt(np.maximum(kva**2 - kvar**2, 0)))
        return forecast

    def _read_positions(self) -> None:
        self._moved = False
        for channel, branch in self._moving.items():
            self._values[channel] = self._positions.read(branch)
            if math.isnan(self._values[channel]) and branch not in self._partly_open:
                self._partly_open.add(branch)
                name = self._network.branches.names[branch]
                message = f"{name} has opened on some conductors only, which no reading can report"
                warnings.warn(message, MaseWarning, stacklevel=2)
