"""Readings, true voltages and load allocation for public feeders, all from OpenDSS alone.

A case is a folder with readings.csv and expected.csv. The estimator is given only the first.
"""

import csv
import runpy
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from helics_mase.feeders import catalog

MAKE = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "data" / "cases" / "make.py"))
HEADS = {  # the line that has SCADA; Iowa's is the breaker of one of its three feeders
    "iowa240": "cb_301",
    "ieee13": "650632",
    "ieee123": "sw1",
    "ckt7": "215299",
    "ieee8500": "hvmv_sub_connector",
}
SNAPSHOTS = {"ieee13": 60, "ieee123": 40, "ckt7": 20, "ieee8500": 10}
MEASURED = ("iowa240", "ieee123")
HOUR, WEEK = 3600, 168  # seconds, and hours
FIRST_ROW = 3600  # of Iowa's records: 31 May 2017, so the first heat of summer is scored
KVAR_SPREAD, SMART_METER_SIGMA = 0.2, 0.01
SOURCE_SIGMA_PU, SOURCE_KEEPS = 0.01, 0.9  # of its deviation, from one hour to the next


@dataclass
class Case:
    feeder: str
    folder: Path

    def write(self, name, header, rows):
        self.folder.mkdir(exist_ok=True)
        MAKE["write_table"](self.folder / name, header, rows)

    def write_readings(self, name, readings_by_time):
        rows = (
            (time, kind, location, f"{value:.7g}", "" if np.isnan(sigma) else f"{sigma:.4g}")
            for time, readings in readings_by_time
            for kind, location, value, sigma in readings
        )
        self.write(name, "time,kind,location,value,sigma", rows)

    def write_expected(self, rivals, nodes, voltages_by_time):
        rows = (
            (time, node, *(f"{size:.6f}" for size in sizes))
            for time, columns in voltages_by_time
            for node, *sizes in zip(nodes, *columns, strict=True)
        )
        self.write("expected.csv", ",".join(["time", "node", "true_pu", *rivals]), rows)


def _world(feeder, told, seed, secondaries=False):
    """The true feeder, the nodes to score, and voltmeters at the head and on 3.6 % of those."""
    world = MAKE["World"](catalog.resolve(feeder), told, seed, [HEADS[feeder]])
    circuit, head = world.feeder, world.feeder.head_nodes
    nodes = circuit.primary
    if secondaries:
        live = (circuit.circuit.AllBusVmag > 500 * circuit.base_kv) & (circuit.base_kv < 40)
        nodes = [node for node, row in circuit.index.items() if live[row]]
    count = max(MAKE["FEWEST_METERS"], int(MAKE["METERED"] * len(nodes)))
    others = [node for node in nodes if node not in head]
    world.meters = head + world.random.choice(others, count, replace=False).tolist()
    return world, nodes


def _allocation(feeder):
    return MAKE["Allocation"](catalog.resolve(feeder), [HEADS[feeder]])


def snapshots(folder, feeder, told, seed=0):
    """Unrelated snapshots of random loads, an hour apart."""
    case = Case(feeder, folder / f"{feeder}-{'told' if told else 'untold'}")
    (world, nodes), allocation = _world(feeder, told, seed), _allocation(feeder)
    drawn = {HOUR * number: world.draw() for number in range(SNAPSHOTS[feeder])}
    case.write_readings("readings.csv", ((time, one.readings) for time, one in drawn.items()))
    voltages = ((t, (one.true_pu, allocation.v_pu(one.readings))) for t, one in drawn.items())
    case.write_expected(["load allocation"], nodes, voltages)
    return case


def iowa_records():
    """Each load's kWh in every hour of 2017, by its name in lower case."""
    with catalog.get("iowa240_kwh").open(newline="") as file:
        header, *rows = csv.reader(file)
    columns = np.array([row[1:] for row in rows], float).T
    return {name.lower(): column for name, column in zip(header[1:], columns, strict=True)}


def _measured_power(feeder, world, hours):
    """(hours, loads, 2): Iowa's kW, and kvar that varies about the power factor in the file."""
    records = {name: kwh[FIRST_ROW:][:hours] for name, kwh in iowa_records().items()}
    rated, random = world.feeder.rated, world.random
    if feeder == "iowa240":
        names = [load.Name for load in world.feeder.circuit.Loads]
        kw = np.array([records.get(name, np.zeros(hours)) for name in names]).T
    else:  # each load follows another record, scaled to a mean of half its rating
        kw = random.choice(list(records.values()), len(rated), replace=False).T
        kw *= 0.5 * rated[:, 0] / kw.mean(axis=0)
    ratio = np.divide(rated[:, 1], rated[:, 0], out=np.zeros(len(rated)), where=rated[:, 0] > 0)
    return np.stack([kw, kw * ratio * world._factor(KVAR_SPREAD, kw.shape)], axis=-1)


def weeks(folder, feeder, seed=0):
    """Three weeks of measured loads, of which the last is scored.

    history.csv has the first two, in which smart meters report too, and readings.csv the last.
    """
    case = Case(feeder, folder / f"{feeder}-weeks-{seed}")
    world, nodes = _world(feeder, True, seed, secondaries=True)
    circuit, random = world.feeder, world.random
    power = _measured_power(feeder, world, 3 * WEEK)
    sigma = np.maximum(SMART_METER_SIGMA * np.linalg.norm(power[: 2 * WEEK], axis=-1), 0.001)
    metered = random.normal(power[: 2 * WEEK], sigma[..., None])
    loads = [f"Load.{load.Name}" for load in circuit.circuit.Loads]

    usual = metered.reshape(-1, 24, *power.shape[1:]).mean(axis=0)  # by hour of the day
    on_ratings, on_history = _allocation(feeder), _allocation(feeder)
    on_ratings.feeder.primary = on_history.feeder.primary = nodes
    readings, voltages, wander = [], [], random.normal(0, SOURCE_SIGMA_PU)
    for hour, true_power in enumerate(power):
        fresh = random.normal(0, SOURCE_SIGMA_PU)
        wander = SOURCE_KEEPS * wander + (1 - SOURCE_KEEPS**2) ** 0.5 * fresh
        circuit.set_source(circuit.source_pu + wander)
        circuit.set_loads(true_power)
        if not circuit.solve(controls=True):
            raise RuntimeError(f"OpenDSS did not solve hour {hour} of {feeder}")
        read = [reading for reading in world._read() if reading[0] != "closed"]
        if hour < 2 * WEEK:
            for load, (kw, kvar), spread in zip(loads, metered[hour], sigma[hour], strict=True):
                read += [("p_kw", load, kw, spread), ("q_kvar", load, kvar, spread)]
        else:
            # Scaled to the ratings' total, for which allocation's corrections are sized.
            shape = usual[hour % 24]
            on_history.feeder.rated = shape * circuit.rated[:, 0].sum() / shape[:, 0].sum()
            rivals = on_ratings.v_pu(read), on_history.v_pu(read)
            voltages.append((HOUR * hour, (circuit.v_pu(nodes), *rivals)))
        readings.append((HOUR * hour, read))
    case.write_readings("history.csv", readings[: 2 * WEEK])
    case.write_readings("readings.csv", readings[2 * WEEK :])
    case.write_expected(["load allocation", "allocation on the history"], nodes, voltages)
    return case
