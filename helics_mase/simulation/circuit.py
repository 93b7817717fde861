"""The scenario's circuit: the feeder, and the PV that the scenario adds to it."""

from __future__ import annotations

import itertools
import math

import numpy as np

from helics_mase.errors import unknown
from helics_mase.network.circuit import Circuit, open_circuit
from helics_mase.network.engine import solve
from helics_mase.scenario import Scenario
from helics_mase.simulation.noise import Stream, generator

_LEAST_HOSTS = 0.2  # share of the loads; above it, each system is about as large as its host


def time_mode(scenario: Scenario) -> str | None:
    """OpenDSS's daily, yearly or duty mode, if the scenario follows the feeder's own shapes."""
    shapes = scenario.loads.shape, scenario.pv.shape
    return next((shape for shape in shapes if shape not in ("builtin", "flat")), None)


def open_grid_circuit(scenario: Scenario) -> Circuit:
    circuit = open_circuit(scenario.feeder_path(), shapes=time_mode(scenario) is not None)
    if scenario.pv.penetration:
        _add_pv(circuit, scenario)
    return circuit


def _add_pv(circuit: Circuit, scenario: Scenario) -> None:
    """Connect a PV system like each chosen load, sized in proportion to it."""
    dss = circuit.dss
    element, loads = dss.CktElement, dss.Loads
    rated = {
        f"Load.{load.Name()}": load.kW()
        for load in loads
        if load.kW() > 0 and np.max(element.VoltagesMagAng()[::2]) > 0
    }
    hosts = _hosts(scenario, list(rated))
    ratio = scenario.pv.penetration * sum(rated.values()) / sum(rated[host] for host in hosts)
    taken = set(dss.PVsystems.AllNames())
    names = (f"pv{n}" for n in itertools.count(1) if f"pv{n}" not in taken)
    for host, name in zip(hosts, names, strict=False):
        loads.Name(host.partition(".")[2])
        buses, kw = element.BusNames(), ratio * rated[host]
        connection = "delta" if loads.IsDelta() else "wye"
        circuit.dss.Text.Command(
            f"new PVSystem.{name} phases={loads.Phases()} conn={connection} "
            f"kv={loads.kV()} pmpp={kw} kva={kw * scenario.pv.kva_ratio} irradiance=1 pf=1 "
            "%cutin=0 %cutout=0 vminpu=0.8 vmaxpu=1.2"
        )
        element.BusNames(buses)
    circuit.dss.Text.Command("makebuslist")
    dss.Solution.SolveDirect()
    solve(circuit.dss)


def _hosts(scenario: Scenario, loads: list[str]) -> list[str]:
    pv = scenario.pv
    if pv.at:
        spelled = {name.lower(): name for name in loads}
        for name in pv.at:
            if name.lower() not in spelled:
                raise scenario.error(unknown("energised load", name, loads), "pv", "at", name)
        return [spelled[name.lower()] for name in pv.at]
    count = pv.count or math.ceil(min(1, max(_LEAST_HOSTS, pv.penetration)) * len(loads))
    if not 0 < count <= len(loads):
        cause = f"the feeder has {len(loads)} energised loads to put PV at"
        raise scenario.error(cause, "pv", "count")
    chosen = generator(scenario.seed, Stream.PV_HOSTS).permutation(len(loads))[:count]
    return [loads[row] for row in sorted(chosen)]
