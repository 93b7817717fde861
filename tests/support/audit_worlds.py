"""Weeks of smart-meter readings from OpenDSS, on a feeder that differs from its file.

Nothing here uses helics_mase, so the audit cannot share a mistake with its own test.
"""

import csv
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from dss import DSS


@dataclass(frozen=True)
class World:
    hours: int = 336
    start: int = 0  # the first hour of the profiles
    noise: float = 0.002
    wrong_taps: float = 0.05  # shares of what can have each fault
    wrong_phases: float = 0.05
    wrong_customers: float = 0.0
    biased: int = 0  # numbers of meters
    stuck: int = 0
    in_file: bool = False  # whether the faults are in the file, and not in the world
    on_laterals: bool = True  # whether a transformer may move to a phase that its bus lacks
    voltage: str = "node"  # or "legs", or "across"
    kvar: bool = True
    sigma: str = "0.002"
    head: str = ""  # a line with SCADA
    reports: bool = False  # of taps and banks
    wander: float = 0.005
    phase_wander: float = 0.0
    impedance: float = 0.0  # the lines' mean error; each has as much again of its own, at most
    calibration: float = 0.0  # the standard deviation of sound meters' offsets
    unmetered: float = 0.0
    gaps: float = 0.0
    samples: int = 1  # power flows in each reading's mean
    edits: tuple[str, ...] = ()  # further differences of the world from the file
    file_edits: tuple[str, ...] = ()  # and of the file from the world


@dataclass
class Made:
    feeder: Path
    readings: Path
    truth: list[str]  # the commands that build the real feeder
    faults: set[tuple[str, str]] = field(default_factory=set)  # kind, and name in lower case
    hidden: set[tuple[str, str]] = field(default_factory=set)  # faults with no voltage meter

    def score(self, findings):
        """The faults that are missed, and the findings that are false."""
        named = {(kind, name.lower()) for kind, name in findings}
        return self.faults - named, named - self.faults - self.hidden


def opened(*commands):
    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    for command in commands:
        engine.Text.Command = command
    return engine


def read_profiles(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    columns = np.array([row[1:] for row in rows], float).T
    return {name.lower(): column for name, column in zip(header[1:], columns, strict=True)}


def write_suburb(path, poles=12, homes=1, names=None):
    """A trunk with a transformer on each phase of every pole, and a lateral on phase A at its end.

    `names` gives some transformers other names, as a script would spell them.
    """
    lines = [
        "Clear",
        "New Circuit.suburb bus1=p0 basekv=12.47 pu=1.03 r1=0.3 x1=1.2 r0=0.5 x0=2",
        "New LineCode.trunk nphases=3 r1=0.4 x1=0.45 r0=0.9 x0=1.5 units=km",
        "New LineCode.spur nphases=1 r1=0.9 x1=0.7 r0=0.9 x0=0.7 units=km",
        "New LineCode.drop nphases=2 r1=0.5 x1=0.1 r0=0.8 x0=0.2 units=km",
    ]
    places = []
    for n in range(1, poles + 1):
        lines.append(f"New Line.p{n} bus1=p{n - 1} bus2=p{n} linecode=trunk length=1 units=km")
        places += [(f"{n}{letter}", f"p{n}.{phase}") for phase, letter in enumerate("abc", 1)]
    for n, near in enumerate([f"p{poles}", "l1", "l2"], 1):
        lines.append(f"New Line.l{n} bus1={near}.1 bus2=l{n}.1 linecode=spur length=0.3 units=km")
        places.append((f"l{n}", f"l{n}.1"))
    for name, place in places:
        lines.append(
            f"New {(names or {}).get(name, f'Transformer.t{name}')} phases=1 windings=3 "
            f"buses=[{place} s{name}.1.0 s{name}.0.2] kvs=[7.2 0.12 0.12] kvas=[75 75 75] "
            "%rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4"
        )
        for home in (f"h{name}{n}" for n in range(homes)):
            lines += [
                f"New Line.{home} bus1=s{name}.1.2 bus2={home}.1.2 linecode=drop length=0.02 "
                "units=km",
                f"New Load.{home} bus1={home}.1.2 phases=2 kv=0.208 kw={60 / homes} pf=0.95",
            ]
    lines += ["Set VoltageBases=[12.47 0.208]", "CalcVoltageBases", ""]
    path.write_text("\n".join(lines), encoding="utf-8")
    return path


def load_voltages(*commands):
    """The per-unit voltage of each load's first conductor, at its rating and with taps held."""
    circuit = opened(*commands, "Set ControlMode=off MaxIterations=100", "Solve").ActiveCircuit
    assert circuit.Solution.Converged
    by_node = dict(zip(circuit.AllNodeNames, circuit.AllBusVmagPu, strict=True))
    firsts = [_terminals(circuit.ActiveCktElement)[0] for _ in circuit.Loads]
    return np.array([by_node[f"{bus}.{nodes[0]}"] for bus, nodes in firsts])


def make(master, folder, seed, world, profiles=None):
    """Write a feeder file and its readings. A load with no profile takes another's shape."""
    rng, folder = np.random.default_rng(seed), Path(folder)
    redirect = f'Redirect "{Path(master).resolve()}"'
    survey = _Survey(opened(redirect, "Set MaxControlIter=200 MaxIterations=100", "Solve"))
    edits, faults, moved = _faults(survey, world, rng)
    made = Made(folder / "feeder.dss", folder / "readings.csv", [redirect, *world.edits], faults)
    lines = [redirect, *edits * world.in_file, *world.file_edits, ""]
    made.feeder.write_text("\n".join(lines), encoding="utf-8")
    made.truth += edits * (not world.in_file)

    meters = {}  # from the location in the readings to the nodes that are really read
    unmetered = {name for name in survey.loads if rng.random() < world.unmetered}
    for name, (bus, nodes, delta) in survey.loads.items():
        if name in unmetered and rng.random() < 0.5:  # the others still report a voltage
            continue
        true = label = nodes
        if name in moved:
            true, label = (nodes, moved[name]) if world.in_file else (moved[name], nodes)
        if len(nodes) == 2 and (world.voltage == "across" or delta):
            meters[".".join([bus, *label])] = [f"{bus}.{node}" for node in true]
        else:
            for one, real in list(zip(label, true, strict=True))[
                : 1 if world.voltage == "node" else 3
            ]:
                meters[f"{bus}.{one}"] = [f"{bus}.{real}"]
    read = {location.partition(".")[0] for location in meters}
    made.hidden = {(kind, name) for kind, name in faults if not survey.behind[name] & read}
    made.faults -= made.hidden
    power = _demand(survey, world, rng, profiles)
    series = _simulate(opened(*made.truth), world, rng, power, meters)
    for name, kva in power.items():
        means = kva.reshape(world.hours, -1).mean(axis=1)
        if name not in unmetered:
            series["p_kw", f"Load.{name}"] = means.real
            if world.kvar:
                series["q_kvar", f"Load.{name}"] = means.imag
    _spoil(series, list(meters), world, rng, made)
    with made.readings.open("w", encoding="utf-8") as file:
        file.write("time,kind,location,value,sigma\n")
        for (kind, location), values in series.items():
            row = f"%d,{kind},{location},%.6g,{world.sigma * (kind == 'v_pu')}\n"
            hours = np.flatnonzero(np.isfinite(values))
            file.writelines(map(row.__mod__, zip(3600 * hours, values[hours], strict=True)))
    return made


def _terminals(element):
    """Each terminal's bus, and its conductors that are not grounded."""
    order = np.reshape(element.NodeOrder, (element.NumTerminals, -1))
    return [
        (name.partition(".")[0].lower(), [str(node) for node in nodes if node])
        for name, nodes in zip(element.BusNames, order, strict=True)
    ]


class _Survey:
    def __init__(self, engine):
        circuit = engine.ActiveCircuit
        element = circuit.ActiveCktElement
        self.phases, self.lines, self.transformers = defaultdict(set), defaultdict(list), {}
        for _ in circuit.Lines:
            (one, near), (other, far) = _terminals(element)
            self.phases[one].update(set(near) & set("123"))
            self.phases[other].update(set(far) & set("123"))
            self.lines[one].append(other)
            self.lines[other].append(one)
        self.loads, self.rated = {}, {}
        for load in circuit.Loads:
            self.loads[load.Name] = *_terminals(element)[0], load.IsDelta
            self.rated[load.Name] = complex(load.kW, load.kvar)
        self.behind = {f"load.{name}": {bus} for name, (bus, _, _) in self.loads.items()}
        loaded = {bus for bus, _, _ in self.loads.values()}
        for transformer in circuit.Transformers:
            (bus, nodes), (secondary, _), *_ = _terminals(element)
            transformer.Wdg = 2
            if transformer.kV < 1 and loaded & {secondary, *self.lines[secondary]}:
                self.transformers[transformer.Name] = bus, nodes
                self.behind[f"transformer.{transformer.Name}"] = {secondary, *self.lines[secondary]}

    def nearest(self, bus, phase):
        queue = [bus]
        for at in queue:
            if phase in self.phases[at]:
                return at
            queue += [other for other in self.lines[at] if other not in queue]
        return None


def _faults(survey, world, rng):
    def some(names, share, of):
        return rng.choice(names, min(round(share * len(of)), len(names)), replace=False).tolist()

    edits, faults, moved = [], set(), {}
    for name in some(list(survey.transformers), world.wrong_taps, survey.transformers):
        edits.append(f"Edit Transformer.{name} wdg=1 tap={rng.choice([0.975, 1.025])}")
        faults.add(("tap", f"transformer.{name}"))
    single, places = [n for n, (_, nodes) in survey.transformers.items() if len(nodes) == 1], {}
    for name in single:
        bus, nodes = survey.transformers[name]
        found = {phase: survey.nearest(bus, phase) for phase in "123" if phase not in nodes}
        if near := [
            f"{at}.{p}" for p, at in found.items() if at == bus or at and world.on_laterals
        ]:
            places[name] = near
    for name in some(list(places), world.wrong_phases, single):
        edits.append(f"Edit Transformer.{name} wdg=1 bus={rng.choice(places[name])}")
        faults.add(("phase", f"transformer.{name}"))
    single = [name for name, (_, nodes, _) in survey.loads.items() if len(nodes) == 1]
    buses = [bus for bus, _, _ in survey.loads.values()]
    alone = [name for name in single if buses.count(survey.loads[name][0]) == 1]
    movable = [name for name in alone if len(survey.phases[survey.loads[name][0]]) > 1]
    for name in some(movable, world.wrong_customers, single):
        bus, nodes, _ = survey.loads[name]
        moved[name] = [str(rng.choice(sorted(survey.phases[bus] - set(nodes))))]
        edits.append(f"Edit Load.{name} bus1={bus}.{moved[name][0]}")
        faults.add(("phase", f"load.{name}"))
    return edits, faults, moved


def _wander(rng, steps, samples):
    """Unit variance, with a memory of about ten hours."""
    keep, values = 0.9 ** (1 / samples), rng.normal(size=steps)
    for step in range(1, steps):
        values[step] = keep * values[step - 1] + (1 - keep**2) ** 0.5 * values[step]
    return values


def _demand(survey, world, rng, profiles):
    """Each load's kW + j kvar at every power flow."""
    steps, power = world.hours * world.samples, {}
    hour = np.arange(steps) // world.samples
    shapes = [column for column in (profiles or {}).values() if np.median(column) > 0]
    for name, rated in survey.rated.items():
        if profiles and name in profiles:
            kw = profiles[name][world.start + hour]
        elif profiles:
            shape = np.roll(shapes[rng.integers(len(shapes))], 24 * rng.integers(-7, 8))
            shape = shape[world.start + hour] + 1e-3
            kw = 0.45 * rated.real * np.minimum(shape / shape.mean(), 4)
        else:
            daily = 1 + 0.4 * np.sin(2 * np.pi * hour / 24 + rng.normal(0, 0.5))
            kw = 0.5 * rated.real * daily * rng.lognormal(0, 0.35, steps)
        if world.samples > 1:
            kw = kw * rng.uniform(0.6, 1.4, steps)
        power_factor = np.clip(rng.uniform(0.88, 0.98) + rng.normal(0, 0.015, steps), 0, 1)
        power[name] = kw * (1 + 1j * np.tan(np.arccos(power_factor)))
    return power


def _split_source(engine):
    """Three single-phase sources in place of the one, so that each can wander."""
    circuit = engine.ActiveCircuit
    circuit.SetActiveElement("Vsource.source")
    value = {n: circuit.ActiveCktElement.Properties(n).Val for n in ("bus1", "basekv", "r1", "x1")}
    shared = f"phases=1 basekv={float(value['basekv']) / 3**0.5} pu={circuit.Vsources.pu}"
    shared += " r1={r1} x1={x1} r0={r1} x0={x1}".format(**value)
    bus = value["bus1"].partition(".")[0]
    for phase, verb in enumerate(["Edit Vsource.source", "New Vsource.b", "New Vsource.c"]):
        engine.Text.Command = (
            f"{verb} bus1={bus}.{phase + 1} bus2={bus}.0 angle={-120 * phase} {shared}"
        )


def _simulate(engine, world, rng, power, meters):
    circuit, steps = engine.ActiveCircuit, world.hours * world.samples
    engine.Text.Command = "BatchEdit Load..* model=1 vminpu=0.6 vmaxpu=1.4 status=fixed"
    engine.Text.Command = "Set MaxControlIter=200 MaxIterations=100 Tolerance=1e-6"
    for line in circuit.Lines if world.impedance else ():
        if not line.IsSwitch:
            line.Length *= 1 + world.impedance * rng.uniform(0, 2)
    if world.phase_wander:
        _split_source(engine)
    common = world.wander * _wander(rng, steps, world.samples)
    sources = {
        source.Name: source.pu + common + world.phase_wander * _wander(rng, steps, world.samples)
        for source in circuit.Vsources
    }
    regulators = [control.Transformer for control in circuit.RegControls] * world.reports
    if world.head:
        circuit.SetActiveElement(world.head)
        bus, nodes = _terminals(circuit.ActiveCktElement)[0]
        meters = meters | {f"{bus}.{node}": [f"{bus}.{node}"] for node in nodes}
    circuit.Solution.Solve()
    row = {name.lower(): number for number, name in enumerate(circuit.AllNodeNames)}
    ends = np.array(
        [[row[n] for n in nodes] + [-1] * (2 - len(nodes)) for nodes in meters.values()]
    )
    base = np.empty(len(meters))
    for meter, nodes in enumerate(meters.values()):
        circuit.SetActiveBus(nodes[0].partition(".")[0])
        base[meter] = 1000 * circuit.ActiveBus.kVBase * (3**0.5 if len(nodes) == 2 else 1)
    table, volts, others = np.array(list(power.values())), [], defaultdict(list)
    for step in range(steps):
        for load, kva in zip(circuit.Loads, table[:, step].tolist(), strict=True):
            load.kW, load.kvar = kva.real, kva.imag
        for source in circuit.Vsources:
            source.pu = sources[source.Name][step]
        circuit.Solution.Solve()
        assert circuit.Solution.Converged
        phasors = np.append(np.asarray(circuit.AllBusVolts).view(complex), 0)
        volts.append(np.abs(phasors[ends[:, 0]] - phasors[ends[:, 1]]) / base)
        for name in regulators:
            circuit.Transformers.Name, circuit.Transformers.Wdg = name, 2
            others["tap", f"Transformer.{name}"].append(circuit.Transformers.Tap)
        for bank in circuit.Capacitors if world.reports else ():
            others["closed", f"Capacitor.{bank.Name}"].append(sum(bank.States))
        if world.head:
            circuit.SetActiveElement(world.head)
            for entry, flow in enumerate(circuit.ActiveCktElement.Powers[:6]):
                kind = ("flow_kw", "flow_kvar")[entry % 2]
                others[kind, f"{world.head}.{entry // 2 + 1}"].append(flow)
    series = {("v_pu", name): v for name, v in zip(meters, np.transpose(volts), strict=True)}
    return {
        key: by_hour[:, -1] if key[0] in ("tap", "closed") else by_hour.mean(axis=1)
        for key, values in (series | others).items()
        for by_hour in [np.reshape(values, (world.hours, -1)).astype(float)]
    }


def _spoil(series, meters, world, rng, made):
    """Add the meters' noise, gaps and faults."""
    for (kind, _), values in series.items():
        if kind == "v_pu":
            values *= 1 + rng.normal(0, world.calibration) + rng.normal(0, world.noise, len(values))
        elif kind not in ("tap", "closed"):
            values *= rng.normal(1, 0.01, len(values))
    faulty = rng.choice(meters, world.biased + world.stuck, replace=False).tolist()
    for name in faulty[: world.biased]:
        series["v_pu", name] *= 1 + rng.choice([-1, 1]) * rng.uniform(0.01, 0.017)
        made.faults.add(("biased_meter", name))
    for name in faulty[world.biased :]:
        since = rng.integers(world.hours // 2)
        series["v_pu", name][since:] = series["v_pu", name][since]
        made.faults.add(("stuck_meter", name))
    for values in series.values() if world.gaps else ():
        values[rng.random(world.hours) < world.gaps / 2] = np.nan
        start = rng.integers(world.hours)
        values[start : start + rng.integers(1 + round(world.gaps * world.hours))] = np.nan
