"""The DSO's own OpenDSS model, for step 5 of the paper's Algorithm 1."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from dss import ControlModes, SolutionAlgorithms, SolutionLoadModels

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import InputError, unknown
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.simulation.batch import Batch
from helics_mase.simulation.engine import Engine
from helics_mase.simulation.positions import Positions


class OpenDssModel:
    """The feeder with every injection at constant power and its controls off.

    It takes the circuit over: generators, PV systems and batteries are replaced by loads, which
    have no limits of their own.
    """

    def __init__(self, circuit: Circuit, network: Network, tolerance_pu: float = 1e-9) -> None:
        self._branches = network.branches
        self._as_load = -network.injections.sign[:, None]
        solution = circuit.dss.ActiveCircuit.Solution
        solution.ControlMode = ControlModes.Off
        solution.Algorithm = SolutionAlgorithms.NormalSolve
        solution.LoadModel = SolutionLoadModels.PowerFlow
        solution.MaxIterations = max(solution.MaxIterations, 1000)
        names = [
            name if name.startswith("Load.") else _replace(circuit, name, f"mase_injection_{row}")
            for row, name in enumerate(network.injections.names.tolist())
        ]
        loads = Batch(circuit, names)
        loads.choose("Model", 1)
        loads.set({"VMinpu": 0.0, "VLowpu": 0.0, "VMaxpu": 1e6}, refresh=True)
        self._engine = Engine(circuit, network, tolerance_pu, names)
        self._positions = Positions(circuit, network)
        self._moved: dict[int, float] = {}
        self._filed_open: dict[int, list[tuple[int, int]]] = {}

    def solve(self, power: Floats, positions: Mapping[str, float] | None = None) -> Complexes:
        """Per-unit voltages for (E, 2) kW and kvar, in each element's own sign.

        `positions` has tap ratios and steps closed by branch name; other branches are as filed.
        """
        wanted = {branch: self._filed(branch) for branch in self._moved}
        for name, position in (positions or {}).items():
            if name.lower() not in self._branches.index:
                raise InputError(unknown("branch", name, self._branches.names.tolist()))
            if not math.isnan(position):
                wanted[self._branches.index[name.lower()]] = position
        for branch, position in wanted.items():
            if position != self._moved.get(branch, self._filed(branch)):
                self._move(branch, position)
        self._engine.set_powers(np.asarray(power, float) * self._as_load)
        return self._engine.solve()

    def _filed(self, branch: int) -> float:
        tap = self._branches.tap[branch]
        return float(self._branches.closed[branch] if math.isnan(tap) else tap)

    def _move(self, branch: int, position: float) -> None:
        if self._branches.names[branch].startswith("Line."):
            filed = self._filed_open.setdefault(branch, self._positions.open_conductors(branch))
            self._engine.restart()
            if position == self._filed(branch):  # perhaps open at one end only
                self._positions.switch(branch, filed)
            else:
                self._positions.move(branch, position)
        else:
            self._positions.move(branch, position)
        self._moved[branch] = position


def _replace(circuit: Circuit, name: str, stand_in: str) -> str:
    """Disable an element, and connect a load in the same way."""
    dss = circuit.dss.ActiveCircuit
    element = dss.ActiveCktElement
    dss.SetActiveElement(name)
    buses, phases = element.BusNames, element.NumPhases
    connection, kv = element.Properties["conn"].Val, element.Properties["kV"].Val
    element.Enabled = False
    circuit.dss.Text.Command = f"new Load.{stand_in} phases={phases} conn={connection} kv={kv}"
    element.BusNames = buses
    return f"Load.{stand_in}"
