"""A simulated day, written as a SCADA historian and a smart-meter system would export it."""

from __future__ import annotations

import csv
import tempfile
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.files.units import UNITS
from helics_mase.network.model import Network
from helics_mase.network.reader import load_network
from helics_mase.scenario import FILE_NAME, Scenario, load_scenario
from helics_mase.simulation.allocation import LoadAllocation
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.grid import TrueGrid
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.meters import SimulatedMeters
from helics_mase.simulation.plan import plan_meters

_MIDNIGHT = datetime(2025, 6, 3)
_INTERVAL_SECONDS = 900  # of the smart meters, and so of the tutorial's estimates


@dataclass(frozen=True, eq=False)
class _Day:
    step_seconds: float
    readings: Floats  # (steps, channels) in their kinds' own units; NaN where there is none
    true_pu: Floats  # (steps, nodes)


def simulate_exports(stored: dict[str, str]) -> dict[str, str]:
    """The texts of `scada.csv`, `ami_kwh.csv` and `truth.csv`, from those of the stored files."""
    with tempfile.TemporaryDirectory(prefix="helics-mase-") as scratch:
        for name, text in (stored | {FILE_NAME: stored["true_day.toml"]}).items():
            Path(scratch, name).write_text(text, encoding="utf-8")
        scenario = load_scenario(scratch)
        network = load_network(scenario.feeder_path())
        plan = plan_meters(scenario, network)
        day = _simulate(scenario, network, plan)
        truth = _truth(day, scenario, network, plan)

    channels = list(zip(plan.kinds.tolist(), plan.locations.tolist(), strict=True))
    scada: dict[str, Floats] = {}
    smart: dict[str, Floats] = {}
    for meter in csv.DictReader(stored["map.csv"].splitlines()):
        readings = day.readings[:, channels.index((meter["kind"], meter["location"]))]
        table = smart if UNITS[meter["unit"]].energy else scada
        table[meter["meter"]] = readings / _one_unit(meter, network)
    return {"scada.csv": _wide(day, scada), "ami_kwh.csv": _long(day, smart), "truth.csv": truth}


def _simulate(scenario: Scenario, network: Network, plan: MeterPlan) -> _Day:
    grid = TrueGrid(scenario, network, plan)
    meters = SimulatedMeters(plan, scenario.seed, scenario.step_seconds)
    readings, true_pu = [], []
    for step in range(1, scenario.steps + 1):
        truth = grid.step(step)
        readings.append(meters.read(step, truth.values)[0])
        true_pu.append(np.abs(truth.voltage))
    return _Day(scenario.step_seconds, np.array(readings), np.array(true_pu))


def _one_unit(meter: dict[str, str], network: Network) -> float:
    """What a 1 in this meter's export stands for, in its kind's own unit."""
    unit = UNITS[meter["unit"]]
    size = unit.factor * float(meter["scale"] or 1)
    if unit.in_volts:
        return size / network.base_kv[network.node_index[meter["location"]]]
    return size * 3600 / _INTERVAL_SECONDS if unit.energy else size


def _stamp(seconds: float) -> str:
    return str(_MIDNIGHT + timedelta(seconds=seconds))


def _wide(day: _Day, columns: dict[str, Floats]) -> str:
    lines = [",".join(["Timestamp", *columns])]
    digits = [2 if name.endswith("VOLTS") else 3 for name in columns]
    for step, row in enumerate(zip(*columns.values(), strict=True), 1):
        cells = (f"{value:z.{places}f}" for value, places in zip(row, digits, strict=True))
        lines.append(",".join([_stamp(step * day.step_seconds), *cells]))
    return "\n".join(lines) + "\n"


def _long(day: _Day, columns: dict[str, Floats]) -> str:
    lines = ["meter_id,interval_end,kWh"]
    for step, row in enumerate(zip(*columns.values(), strict=True), 1):
        stamp = _stamp(step * day.step_seconds)
        read = zip(columns, row, strict=True)
        lines += [f"{name},{stamp},{kwh:.2f}" for name, kwh in read if not np.isnan(kwh)]
    return "\n".join(lines) + "\n"


def _truth(day: _Day, scenario: Scenario, network: Network, plan: MeterPlan) -> str:
    """Each interval's mean true voltages, beside load allocation's from its mean readings."""
    allocation = LoadAllocation(open_grid_circuit(scenario), network, plan.channels)
    steps = round(_INTERVAL_SECONDS / day.step_seconds)
    lines = ["time,node,true_pu,allocation_pu"]
    for end in range(steps, len(day.readings) + 1, steps):
        stamp = _stamp(end * day.step_seconds)
        true_pu = day.true_pu[end - steps : end].mean(axis=0)
        allocated = np.abs(allocation.solve(np.nanmean(day.readings[end - steps : end], axis=0)))
        rows = zip(network.nodes, true_pu, allocated, strict=True)
        lines += [f"{stamp},{node},{true:.5f},{rival:.5f}" for node, true, rival in rows]
    return "\n".join(lines) + "\n"
