"""Make a case of what a utility has: head SCADA, a few voltage meters, and no load readings.

    python tests/data/cases/make.py FEEDER FOLDER [--untold] [--head LINE]
        [--snapshots N] [--seed S]
    python tests/data/cases/make.py --again FOLDER/case.toml ...

It uses OpenDSS alone, so that the cases share no mistake with the estimator. A folder gets
readings.csv, expected.csv (the primary nodes' true voltages, and load allocation's), model.csv (the
true source, taps, banks and switches) and case.toml (the arguments).
"""

import argparse
import csv
import json
import os
import tempfile
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from dss import DSS, ControlModes, DSSException

LEVEL = 0.35, 0.9  # of the ratings
PHASE_SPREAD, KVAR_SPREAD = 0.08, 0.15  # all spreads are of a factor whose mean is 1
OWN_KW_SPREAD, OWN_KVAR_SPREAD, OWN_PV_SPREAD = 0.45, 0.2, 0.1
BANK_OUT = 0.3  # the chance, for a bank with no control
EARLIER_STEPS = 4
SOURCE_OFF_PU, IMPEDANCE, OWN_IMPEDANCE_SPREAD = 0.025, 1.1, 0.05  # untold only
METERED, FEWEST_METERS, V_SIGMA, FLOW_SIGMA = 0.036, 5, 0.003, 0.01
PRIMARY_KV = 1, 40
DRAWS = 20


class Feeder:
    """A circuit in an OpenDSS of its own, with its loads at constant power."""

    def __init__(self, master, heads=()):
        self.dss = DSS.NewContext()
        self.dss.AllowChangeDir = self.dss.AllowEditor = self.dss.AllowForms = False
        # Traces and reports go to DataPath, which `compile` would move to the feeder's folder.
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.dss.DataPath = self._scratch.name
        self.dss.Text.Command = f'redirect "{Path(master).resolve()}"'
        self.dss.Text.Command = "set mode=snapshot loadmult=1 tolerance=1e-8"
        self.dss.Text.Command = "set maxiterations=200 maxcontroliter=200"
        circuit = self.circuit = self.dss.ActiveCircuit
        self.rated = np.array([(load.kW, load.kvar) for load in circuit.Loads])
        for load in circuit.Loads:
            load.Model, load.Vminpu, load.Vmaxpu = 1, 0.6, 1.5
        self.source_pu = next(iter(circuit.Vsources)).pu
        self.windings = {c.Transformer.lower(): c.TapWinding for c in circuit.RegControls}
        self.controlled = {control.Capacitor.lower() for control in circuit.CapControls}
        self.filed = self.positions()

        self.set_loads(0.5 * self.rated)
        self.solve(controls=False)
        self.heads = [name.lower() for name in heads] or [self._busiest_line()]
        ends = (self._element(f"Line.{head}").BusNames[0] for head in self.heads)
        buses = dict.fromkeys(end.split(".")[0].lower() for end in ends)
        self.head_nodes = [f"{bus}.{phase}" for bus in buses for phase in (1, 2, 3)]
        self.set_loads(1e-6 * self.rated)
        self.solve(controls=False)
        self.index = {node: row for row, node in enumerate(circuit.AllNodeNames)}
        base = {bus.Name: bus.kVBase for bus in circuit.Buses}
        self.base_kv = np.array([base[node.split(".")[0]] for node in self.index])
        live = (self.base_kv > 0) & (circuit.AllBusVmag > 500 * self.base_kv)
        primary = live & (self.base_kv >= PRIMARY_KV[0]) & (self.base_kv <= PRIMARY_KV[1])
        self.primary = [node for node, row in self.index.items() if primary[row]]
        self.shares = self._phase_shares()

    def _element(self, name):
        if self.circuit.SetActiveElement(name) < 0:
            raise ValueError(f"the feeder has no {name}")
        return self.circuit.ActiveCktElement

    def _busiest_line(self):
        element = self.circuit.ActiveCktElement
        lines = (line.Name for line in self.circuit.Lines if line.Phases == 3)
        return max(lines, key=lambda _: element.Powers[0:6:2].sum())

    def _phase_shares(self):
        """(loads, 3): the head's phases that feed each load, told by its angle at no load."""
        head = self._element(f"Line.{self.heads[0]}").Voltages.view(complex)[:3]
        angles, element = np.angle(head - head.mean()), self.circuit.ActiveCktElement
        shares = np.ones((len(self.rated), 3))
        for row, load in enumerate(self.circuit.Loads):
            if load.Phases < 3:  # a centre-tapped service has two
                volts = element.Voltages.view(complex)
                # In line with one phase, or 30 degrees from the two that it is across.
                shares[row] = np.abs(np.cos(np.angle(volts[0] - volts[1]) - angles)) > 0.7
        return shares / shares.sum(axis=1, keepdims=True)

    def set_loads(self, power):
        for load, (kw, kvar) in zip(self.circuit.Loads, power.tolist(), strict=True):
            load.kW, load.kvar = kw, kvar

    def set_source(self, pu):
        next(iter(self.circuit.Vsources)).pu = pu

    def regulator(self, name):
        transformer = self.circuit.Transformers
        transformer.Name = name
        transformer.Wdg = self.windings[name]
        return transformer

    def positions(self):
        """Each regulator's ratio and each bank's steps in service, by kind and location."""
        found = {("tap", f"Transformer.{name}"): self.regulator(name).Tap for name in self.windings}
        for bank in self.circuit.Capacitors:
            is_open = self.circuit.ActiveCktElement.IsOpen(1, 0)
            found["closed", f"Capacitor.{bank.Name}"] = 0 if is_open else int(sum(bank.States))
        return found

    def set_positions(self, positions):
        bank = self.circuit.Capacitors
        for (kind, location), value in positions.items():
            name = location.split(".", 1)[1]
            if kind == "tap":
                self.regulator(name).Tap = value
                continue
            bank.Name = name
            bank.States = [int(step < value) for step in range(bank.NumSteps)]
            # A control goes by the terminal, and the admittance by the steps.
            element = self._element(location)
            (element.Close if value else element.Open)(1, 0)

    def switches(self):
        element = self.circuit.ActiveCktElement
        return {
            ("closed", f"Line.{line.Name}"): int(not (element.IsOpen(1, 0) or element.IsOpen(2, 0)))
            for line in self.circuit.Lines
            if line.IsSwitch
        }

    def solve(self, controls):
        """Whether it converged, with the controls at rest."""
        solution = self.circuit.Solution
        solution.ControlMode = ControlModes.Static if controls else ControlModes.Off
        with suppress(DSSException):  # controls that hunt
            self.dss.Text.Command = "solve"  # unlike Solve(), this clears an earlier abort
            if solution.Converged:
                return True
        self.circuit.CtrlQueue.ClearQueue()
        return False

    def v_pu(self, locations):
        """At `bus.1`, or `bus.1.2` on the line-to-line base."""
        volts, sizes = self.circuit.AllBusVolts.view(complex), []
        for location in locations:
            bus, *conductors = location.split(".")
            first, *other = (self.index[f"{bus}.{conductor}"] for conductor in conductors)
            across = (volts[first] - volts[other[0]]) / 3**0.5 if other else volts[first]
            sizes.append(abs(across) / (1000 * self.base_kv[first]))
        return np.array(sizes)

    def head_kva(self):
        """(heads, 3), complex."""
        return np.array([self._element(f"Line.{h}").Powers.view(complex)[:3] for h in self.heads])


@dataclass
class Snapshot:
    readings: list  # kind, location, value, sigma
    true_pu: np.ndarray  # at the primary nodes
    model: dict  # by kind and location


class World:
    """The true feeder and its meters. Untold, it differs from the file and reports no position."""

    def __init__(self, master, told, seed, heads=(), three_wire=False):
        self.feeder, self.told = Feeder(master, heads), told
        self.random = np.random.default_rng(seed)
        self.meters = self._place_meters(three_wire)
        if not told:
            # By length, the one property that every way of defining a line has.
            for line in self.feeder.circuit.Lines:
                line.Length *= IMPEDANCE * self._factor(OWN_IMPEDANCE_SPREAD)

    def _factor(self, spread, size=None):
        return self.random.lognormal(-(spread**2) / 2, spread, size)

    def _place_meters(self, three_wire):
        head = self.feeder.head_nodes
        others = [node for node in self.feeder.primary if node not in head]
        count = min(len(others), max(FEWEST_METERS, round(METERED * len(self.feeder.primary))))
        nodes = head + self.random.choice(others, count, replace=False).tolist()
        return [f"{node}.{int(node[-1]) % 3 + 1}" for node in nodes] if three_wire else nodes

    def _set_powers(self):
        feeder, random, count = self.feeder, self.random, len(self.feeder.rated)
        kw = random.uniform(*LEVEL) * feeder.shares @ self._factor(PHASE_SPREAD, 3)
        kw *= self._factor(OWN_KW_SPREAD, count)
        kvar = kw * self._factor(KVAR_SPREAD) * self._factor(OWN_KVAR_SPREAD, count)
        feeder.set_loads(feeder.rated * np.column_stack([kw, kvar]))
        sun = random.uniform()
        for system in feeder.circuit.PVSystems:
            system.Irradiance = min(1, sun * self._factor(OWN_PV_SPREAD))

    def _set_earlier_positions(self):
        """Where a control comes to rest within its band depends on where it starts."""
        feeder, positions = self.feeder, self.feeder.positions()
        for (kind, location), value in positions.items():
            name = location.split(".", 1)[1]
            if kind == "tap":
                unit = feeder.regulator(name)
                steps = self.random.integers(-EARLIER_STEPS, EARLIER_STEPS + 1)
                moved = value + steps * (unit.MaxTap - unit.MinTap) / unit.NumTaps
                positions[kind, location] = min(max(moved, unit.MinTap), unit.MaxTap)
            else:
                out = self.random.uniform() < (0.5 if name in feeder.controlled else BANK_OUT)
                positions[kind, location] = 0 if out else feeder.filed[kind, location]
        feeder.set_positions(positions)

    def draw(self):
        feeder = self.feeder
        for _ in range(DRAWS):
            source = feeder.source_pu
            if not self.told:
                source += self.random.uniform(-SOURCE_OFF_PU, SOURCE_OFF_PU)
            feeder.set_source(source)
            self._set_powers()
            self._set_earlier_positions()
            if feeder.solve(controls=True):
                model = {("source_pu", ""): source} | feeder.positions() | feeder.switches()
                return Snapshot(self._read(), feeder.v_pu(feeder.primary), model)
        raise RuntimeError(f"OpenDSS solved none of {DRAWS} draws in a row")

    def _read(self):
        feeder = self.feeder
        sizes = zip(self.meters, feeder.v_pu(self.meters), strict=True)
        exact = [("v_pu", meter, size, V_SIGMA) for meter, size in sizes]
        for head, phases in zip(feeder.heads, feeder.head_kva(), strict=True):
            sigmas = np.maximum(FLOW_SIGMA * np.abs(phases), 0.1)
            for kind, flows in (("flow_kw", phases.real), ("flow_kvar", phases.imag)):
                exact += [(kind, f"Line.{head}.{p + 1}", flows[p], sigmas[p]) for p in range(3)]
        readings = [(*at, self.random.normal(value, sigma), sigma) for *at, value, sigma in exact]
        reported = feeder.positions() if self.told else {}
        return readings + [(*at, value, np.nan) for at, value in reported.items()]


class Allocation:
    """Loads scaled by phase to the head's kW, and the source moved to the head's voltage.

    Positions that are not reported are left to their controls, and PV is as filed.
    """

    ROUNDS, MOST_MOVED_PU = 8, 0.05

    def __init__(self, master, heads):
        self.feeder, middle = Feeder(master, heads), np.full(3, np.mean(LEVEL))
        for load in self.feeder.circuit.Loads:
            load.Vminpu = 0.8  # before the taps rise, constant power could collapse the voltage
        kw = []
        for levels in (middle, *(middle + 0.05 * np.eye(3))):
            self._solve(levels)
            kw.append(self._head_kw())
        slopes = (kw[1:] - kw[0]) / 0.05
        # Three-phase loads alone cannot follow the head's unbalance.
        self.gain, self.start = np.linalg.pinv(np.transpose(slopes), 0.03), middle

    def _solve(self, levels, controls=False):
        """The levels at which OpenDSS found a solution: these, or lower ones on a weak feeder."""
        feeder = self.feeder
        for share in (1, 0.9, 0.8, 0.6, 0.4):
            feeder.set_loads(feeder.rated * (feeder.shares @ (share * levels))[:, None])
            if feeder.solve(controls) or feeder.solve(controls=False):
                return share * levels
        raise RuntimeError("OpenDSS cannot solve the allocated loads")

    def _head_kw(self):
        return self.feeder.head_kva().real.sum(axis=0)

    def v_pu(self, readings):
        feeder, read = self.feeder, {(kind, at): value for kind, at, value, _ in readings}
        kw = [sum(read["flow_kw", f"Line.{h}.{p}"] for h in feeder.heads) for p in (1, 2, 3)]
        heads = feeder.head_nodes
        meters = [
            at for kind, at in read if kind == "v_pu" and ".".join(at.split(".")[:2]) in heads
        ]
        head_pu = np.mean([read["v_pu", meter] for meter in meters])
        reported = {at: read[at] for at in feeder.filed if at in read}
        feeder.set_positions(feeder.filed | reported)
        levels, source = self.start, feeder.source_pu
        for number in range(self.ROUNDS):
            feeder.set_source(source)
            settled = number >= 2  # until then the level is a guess, which must move nothing
            levels = self._solve(levels, controls=settled and not reported)
            levels = np.maximum(levels + self.gain @ (kw - self._head_kw()), 0)
            if settled:
                # Limited, because a regulator above the head can undo each move.
                moved = source * head_pu / feeder.v_pu(meters).mean() - feeder.source_pu
                source = feeder.source_pu + np.clip(moved, -self.MOST_MOVED_PU, self.MOST_MOVED_PU)
        return feeder.v_pu(feeder.primary)


def write_table(path, header, rows):
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])


def make(folder, feeder, told, seed, snapshots, heads=(), three_wire=False):
    """Write a case, and return allocation's errors. `feeder` may be relative to `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    world = World(folder / feeder, told, seed, heads, three_wire)
    heads, nodes = world.feeder.heads, world.feeder.primary
    allocation, readings, expected, model, errors = (
        Allocation(folder / feeder, heads),
        [],
        [],
        [],
        [],
    )
    for time in range(snapshots):
        snapshot = world.draw()
        allocated = allocation.v_pu(snapshot.readings)
        errors.append(100 * np.abs(allocated / snapshot.true_pu - 1))
        for kind, location, value, sigma in snapshot.readings:
            stated = "" if np.isnan(sigma) else f"{sigma:.4g}"
            readings.append((time, kind, location, f"{value:.7g}", stated))
        for node, *sizes in zip(nodes, snapshot.true_pu, allocated, strict=True):
            expected.append((time, node, *(f"{size:.5f}" for size in sizes)))
        model += [(time, *at, f"{value:.7g}") for at, value in snapshot.model.items()]
    write_table(folder / "readings.csv", "time,kind,location,value,sigma", readings)
    write_table(folder / "expected.csv", "time,node,true_pu,allocation_pu", expected)
    write_table(folder / "model.csv", "time,kind,location,value", model)
    arguments = {"feeder": feeder, "told": told, "seed": seed, "snapshots": snapshots}
    arguments |= {"heads": heads, "three_wire": three_wire}
    (folder / "case.toml").write_text(
        "# Made with OpenDSS; `python tests/data/cases/make.py --again` on this file remakes it.\n"
        + "".join(f"{key} = {json.dumps(value)}\n" for key, value in arguments.items())
    )
    return np.mean(errors), np.max(errors, axis=1).mean()


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("feeder", nargs="?", type=Path)
    add("folder", nargs="?", type=Path)
    add("--untold", action="store_true", help="a wrong source and impedances, and no positions")
    add("--head", action="append", default=[], help="a line's name; default: the busiest line")
    add("--three-wire", action="store_true", help="read voltages line to line")
    add("--snapshots", type=int, default=30)
    add("--seed", type=int, default=0)
    add("--again", nargs="+", type=Path, default=[], metavar="CASE_TOML")
    given = parser.parse_args()
    cases = {path.parent: tomllib.loads(path.read_text()) for path in given.again}
    if given.folder:
        feeder = given.feeder
        if not feeder.is_absolute():
            feeder = Path(os.path.relpath(feeder, given.folder))
        cases[given.folder] = {
            "feeder": feeder.as_posix(),
            "told": not given.untold,
            "seed": given.seed,
            "snapshots": given.snapshots,
            "heads": given.head,
            "three_wire": given.three_wire,
        }
    if not cases:
        parser.error("give FEEDER and FOLDER, or --again")
    for folder, arguments in cases.items():
        mean, worst = make(folder, **arguments)
        print(f"{folder}: load allocation's error is {mean:.3f} / {worst:.3f} %")


if __name__ == "__main__":
    main()
