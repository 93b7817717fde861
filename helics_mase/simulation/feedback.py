"""The DSO's own OpenDSS model, for step 5 of the paper's Algorithm 1."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.errors import InputError, unknown
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import GROUND, LIVE_PU, Network
from helics_mase.network.no_load import impedance
from helics_mase.network.opendss import ControlModes, SolutionAlgorithms, SolutionLoadModels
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
        solution = circuit.dss.Solution
        solution.ControlMode(ControlModes.Off)
        solution.Algorithm(SolutionAlgorithms.NormalSolve)
        solution.LoadModel(SolutionLoadModels.PowerFlow)
        solution.MaxIterations(max(solution.MaxIterations(), 1000))
        injections = network.injections
        names = injections.names.tolist()
        no_load = impedance(network) @ network.source_current
        across = np.abs(no_load[injections.leg_nodes] @ [1, -1])
        low = (across > 0) & (across < LIVE_PU)
        on_open_phase = np.bincount(injections.leg_element, low, len(names)) > 0
        self._element, self._share = np.arange(len(names)), np.ones(len(names))
        uneven = injections.leg_share != 1 / injections.legs[injections.leg_element]
        for row, name in enumerate(injections.names.tolist()):
            if not name.startswith("Load."):
                names[row] = _replace(circuit, name, f"mase_injection_{row}")
        for row in np.union1d(
            injections.leg_element[uneven], np.flatnonzero(injections.drawn == 0)
        ):
            legs = np.flatnonzero(injections.leg_element == row)
            names[row], *others = _split(circuit, network, names[row], legs)
            names += others
            self._element = np.append(self._element, [row] * len(others)).astype(np.int64)
            self._share = np.append(self._share, injections.leg_share[legs[1:]])
            self._share[row] = injections.leg_share[legs[0]]
        loads = Batch(circuit, names)
        loads.choose("Model", 1)
        lowest = LIVE_PU * on_open_phase[self._element]  # where no power can be held
        loads.set({"VMinpu": lowest, "VLowpu": lowest, "VMaxpu": 1e6}, refresh=True)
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
        drawn = np.asarray(power, float) * self._as_load
        self._engine.set_powers(drawn[self._element] * self._share[:, None])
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


def _split(circuit: Circuit, network: Network, name: str, legs: Ints) -> list[str]:
    """Disable a load, and connect one in the place of each leg."""
    dss = circuit.dss
    dss.Circuit.SetActiveElement(name)
    dss.CktElement.Enabled(False)
    for leg in legs.tolist():
        ends = network.injections.leg_nodes[leg]
        bus = network.buses[network.node_bus[ends.max()]]
        numbers = ["0" if n == GROUND else network.nodes[n].rpartition(".")[2] for n in ends]
        kv = network.base_kv[ends.max()] * (1 if GROUND in ends else math.sqrt(3))
        circuit.dss.Text.Command(f"new Load.mase_leg_{leg} phases=1 kv={kv}")
        dss.CktElement.BusNames([".".join([bus, *numbers])])
    return [f"Load.mase_leg_{leg}" for leg in legs.tolist()]


def _replace(circuit: Circuit, name: str, stand_in: str) -> str:
    """Disable an element, and connect a load in the same way."""
    dss = circuit.dss
    element = dss.CktElement
    dss.Circuit.SetActiveElement(name)
    buses, phases = element.BusNames(), element.NumPhases()
    connection, kv = dss.Properties.Value("conn"), dss.Properties.Value("kV")
    element.Enabled(False)
    circuit.dss.Text.Command(f"new Load.{stand_in} phases={phases} conn={connection} kv={kv}")
    element.BusNames(buses)
    return f"Load.{stand_in}"
