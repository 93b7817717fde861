"""Small random circuits over OpenDSS's element properties, and OpenDSS's own solutions of them."""

import numpy as np

from helics_mase.network.engine import contained, new_engine
from helics_mase.network.reader import read_network
from helics_mase.scenario import load_scenario
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.grid import TrueGrid
from helics_mase.simulation.plan import plan_meters

EXACT = "set tolerance=1e-10 maxiterations=500 maxcontroliter=200"
HOURS = 6


def opendss(script, mode=None, steps=1):
    """Volts by node name from the script untouched, for each step; None if it does not converge."""
    with contained():
        dss = new_engine().to_dss_python()
        dss(f"{script}\n{EXACT}\nsolve")
        circuit, found = dss.ActiveCircuit, []
        if mode:
            controls = circuit.Solution.ControlMode
            dss(f"set mode={mode} stepsize=1h number=1")
            circuit.Solution.ControlMode = controls
        for _ in range(steps):
            if mode:
                circuit.Solution.Solve()
            volts = np.asarray(circuit.YNodeVarray).view(complex)
            if not circuit.Solution.Converged or np.isnan(volts).any():
                return None
            found.append(dict(zip(map(str.lower, circuit.YNodeOrder), volts, strict=True)))
    return found


def distance(network, voltage, volts):
    """The largest difference from OpenDSS's phasors, in per unit."""
    theirs = np.array([volts[node] for node in network.nodes]) / (1000 * network.base_kv)
    return np.abs(voltage - theirs).max()


def simulate(master, mode, steps, sun=None, more=""):
    """The network, and the true voltages at each hour with the feeder's own shapes alone."""
    (master.parent / "scenario.toml").write_text(
        f'feeder = "{master.name}"\nstep_seconds = 3600\nstart = "00:00"\n'
        f'[loads]\nshape = "{mode}"\nspread = 0\nvariation = 0\n[pv]\nshape = "{sun or mode}"\n'
        f"[grid]\ntolerance_pu = 1e-10\n{more}"
    )
    scenario = load_scenario(master.parent)
    network = read_network(open_grid_circuit(scenario))
    grid = TrueGrid(scenario, network, plan_meters(scenario, network))
    return network, [grid.step(step + 1).voltage for step in range(steps)]


class Circuit:
    """With `steady`, no power follows its voltage, so a snapshot has no reason to differ."""

    def __init__(self, seed, steady):
        self.random, self.steady, self.late = np.random.default_rng(seed), steady, []
        self.lines, self.buses = [], [("b0", 12.47)]
        self.hertz = self.pick(60, 60, 60, 50)
        self.add(f"set defaultbasefrequency={self.hertz}")
        self.add("new circuit.r bus1=b0 basekv=12.47", self.source())
        self.shapes()
        self.add("edit vsource.source", self.maybe(0.25, "daily=volts", "yearly=volts", "daily=kv"))
        for number in range(1, self.random.integers(3, 6)):
            self.pick(self.line, self.line, self.transformer, self.series)(f"b{number}")
        self.add(
            "new load.base bus1=b1 kw=20 vminpu=.5 vmaxpu=2 daily=plain", f"kv={self.buses[1][1]}"
        )
        self.add("new pvsystem.base bus1=b0 pmpp=20 kva=25 kv=12.47 vmaxpu=2 daily=plain")
        kinds = self.load, self.load, self.load, self.generator, self.pv, self.storage, self.shunt
        for number in range(self.random.integers(2, 7)):
            self.pick(*kinds, self.other, self.service)(f"e{number}")
        self.add("set voltagebases=[12.47 4.16 0.48 0.208] maxiterations=500\ncalcv")
        self.add(self.maybe(0.3, f"set loadmult={self.between(0.4, 1.3)}"))
        self.add(self.maybe(0.3, f"set genmult={self.between(0.3, 1.2)}"))
        self.add(self.maybe(0.25, "set year=4", "set %growth=6 year=7", "set year=1"))
        self.add(self.maybe(0.2, "set pricecurve=price", "set pricesignal=60"))
        self.add(self.maybe(0.1, "set allocationfactors=0.7", "set controlmode=off"))
        self.script = "\n".join(self.lines + self.late)

    def add(self, *words):
        self.lines.append(" ".join(words))

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def maybe(self, chance, *choices):
        return self.pick(*choices) if self.random.random() < chance else ""

    def between(self, low, high):
        return round(self.random.uniform(low, high), 3)

    def points(self, low, high, count=4):
        return "[" + " ".join(str(self.between(low, high)) for _ in range(count)) + "]"

    def source(self):
        strength = self.pick(
            "mvasc3=200 mvasc1=180", "r1=.2 x1=.9 r0=.4 x0=1.5", "isc3=9000 isc1=7000"
        )
        return f"pu={self.between(0.99, 1.04)} {self.maybe(0.3, 'angle=30')} {strength}"

    def shapes(self):
        for name, rest in {
            "plain": f"mult={self.points(0.2, 1)}",
            "both": f"mult={self.points(0.2, 1)} qmult={self.points(0, 1)}",
            "noq": f"mult={self.points(0.2, 1)} qmult=[0 0 0 0]",
            "normal": f"mult={self.points(2, 9)} action=normalize",
            "uneven": f"hour=[0 1.5 2.25 5] mult={self.points(0.2, 1)}",
            "kw": f"mult={self.points(20, 90)} useactual=yes",
            "kwkvar": f"mult={self.points(20, 90)} qmult=[10 0 -5 25] useactual=yes",
            "signed": f"mult={self.points(-1, 1)}",
            "volts": f"mult={self.points(0.98, 1.03)}",
            "kv": f"mult={self.points(7.1, 7.4)} useactual=yes",
        }.items():
            self.add(f"new loadshape.{name} npts=4 interval=1 {rest}")
        self.add(f"new tshape.heat npts=4 interval=1 temp={self.points(10, 70)}")
        self.add(f"new priceshape.price npts=4 interval=1 price={self.points(10, 90)}")
        self.add("new growthshape.growth npts=2 year=[1 3] mult=[1.1 1.02]")
        self.add("new xycurve.derate npts=2 xarray=[0 80] yarray=[1.1 .7]")
        self.add("new xycurve.efficiency npts=3 xarray=[0 .4 1] yarray=[.85 .93 .97]")
        self.add("new wiredata.wire rac=.3 runits=km gmrac=.6 radius=.9 gmrunits=cm radunits=cm")
        self.add(
            "new linegeometry.pole nconds=4 nphases=3 reduce=yes",
            *(f"cond={n + 1} wire=wire x={n * 0.7} h={9 - n // 3} units=m" for n in range(4)),
        )

    def follows(self, *extra):
        shapes = "plain", "both", "noq", "normal", "uneven", *extra
        chances = {"daily": 0.7, "yearly": 0.3, "duty": 0.3}
        return " ".join(
            self.maybe(p, f"{mode}={self.pick(*shapes)}") for mode, p in chances.items()
        )

    def line(self, bus):
        above, kv = self.pick(*self.buses)
        kind = self.pick(
            "r1=.3 x1=.6 r0=.7 x0=1.9 c1=10 c0=5",
            "geometry=pole",
            "rmatrix=[.3|.1 .32|.09 .1 .3] xmatrix=[.7|.3 .6|.2 .3 .7] cmatrix=[9|-2 9|-1 -2 9]",
        )
        km = self.between(0.3, 2) * (kv / 12.47) ** 1.5
        self.add(f"new line.{bus} bus1={above} bus2={bus} {kind} length={km} units=km")
        self.late.append(self.maybe(0.08, f"open line.{bus} 1", f"open line.{bus} 2 3"))
        self.buses.append((bus, kv))

    def series(self, bus):
        above, kv = self.pick(*self.buses)
        ohms = (kv / 12.47) ** 2
        kind = self.pick(
            f"reactor.{bus} r={0.1 * ohms} x={ohms}",
            f"reactor.{bus} z1=[{0.1 * ohms} {ohms}] z0=[{ohms} {2 * ohms}]",
            f"line.{bus} switch=yes",
        )
        self.add(f"new {kind} bus1={above} bus2={bus}")
        self.buses.append((bus, kv))

    def transformer(self, bus):
        (above, high), low = self.pick(*self.buses), self.pick(4.16, 0.48)
        self.add(
            f"new transformer.{bus} buses=[{above} {bus}] kvs=[{high} {low}] kvas=[2000 2000]",
            f"xhl=4 conns=[{self.pick('wye wye', 'delta wye', 'delta wye')}]",
            self.maybe(0.4, f"taps=[1 {self.between(0.97, 1.03)}]"),
            self.maybe(0.3, "%imag=1 %noloadloss=.3", "leadlag=lead", "ppm=0"),
        )
        if self.maybe(0.3, "regulated"):
            ratio = low * 1000 / 3**0.5 / 120
            self.add(f"new regcontrol.{bus} transformer={bus} winding=2 vreg=122 ptratio={ratio}")
        self.buses.append((bus, low))

    def place(self, odd=0.0):
        bus, kv = self.pick(*self.buses[1:])
        phase = self.pick(1, 2, 3)
        usual = (
            f"bus1={bus} kv={kv}",
            f"bus1={bus} kv={kv} conn=delta",
            f"bus1={bus}.{phase} phases=1 kv={kv / 3**0.5}",
            f"bus1={bus}.{phase}.{phase % 3 + 1} phases=1 kv={kv} conn=delta",
            f"bus1={bus}.{phase}.{phase % 3 + 1} phases=1 kv={kv}",
            f"bus1={bus}.1.3 phases=2 kv={kv}",
            f"bus1={bus}.1.2.3 phases=2 conn=delta kv={kv}",
        )
        limits = (
            "vminpu=.7 vmaxpu=1.3" if self.steady else self.maybe(0.3, "vminpu=.99 vmaxpu=1.01")
        )
        if self.random.random() >= odd:
            return f"{self.pick(*usual)} {limits}"
        return self.pick(
            f"bus1={bus}.1.2 phases=2 conn=delta kv={kv}",
            f"bus1={bus}.{phase} phases=1 kv={kv}",
            f"bus1={bus} kv={kv / 3**0.5}",
        )

    def power_factor(self, kvar):
        return self.pick(f"pf={self.between(0.85, 1)}", "pf=-0.95", f"kvar={kvar}", "")

    def load(self, name):
        size = self.between(20, 150)
        sized = self.pick(
            f"kw={size} {self.power_factor(30)}",
            f"kw={size} {self.power_factor(-15)}",
            f"kva={size} pf=.9",
            f"xfkva={size} allocationfactor=.6 pf=.92",
            f"kwh={200 * size} cfactor=3 pf=.95",
            f"kw={-size} pf=1",
        )
        models = *(f"model={n}" for n in range(2, 8)), "model=8 zipv=[.2 .3 .5 .4 .1 .5 .6]"
        place = self.place(odd=0.2)
        (bus, kv), node = self.pick(*self.buses[1:]), 4 + len(self.lines)
        if self.maybe(0.05, "solidly grounded"):
            place = f"bus1={bus}.1.2.3.{node} kv={kv} rneut=0 vminpu=.7 vmaxpu=1.3"
        elif self.maybe(0.1, "through a neutral"):
            place = f"bus1={bus}.2.{node} phases=1 kv={kv / 3**0.5} {self.maybe(0.5, 'rneut=2')}"
            place += " vminpu=.7 vmaxpu=1.3"
            self.add(f"new reactor.{name} phases=1 bus1={bus}.{node} r={(kv / 12.47) ** 2} x=0")
        self.add(
            f"new load.{name} {place} {sized}",
            self.maybe(0 if self.steady else 0.5, *models),
            self.maybe(0.3, "status=fixed", "status=exempt"),
            self.maybe(0.2, "growth=growth"),
            self.follows("kw", "kwkvar"),
            self.maybe(0.05, "enabled=no"),
        )
        # OpenDSS goes on injecting an opened load's last current, which is none for an impedance.
        opened = f"edit load.{name} model=2\nsolve\nopen load.{name} 1"
        self.late.append(self.maybe(0.08 * ("rneut" not in place), opened, f"{opened} 1"))

    def generator(self, name):
        self.add(
            f"new generator.{name} {self.place(0.05)} kw={self.between(20, 150)}",
            self.power_factor(20),
            self.maybe(0 if self.steady else 0.4, "model=2", "model=4", "model=5", "model=7"),
            self.maybe(0.2, "status=fixed"),
            self.maybe(0.25, "dispmode=price dispvalue=40", "dispmode=loadlevel dispvalue=.55"),
            self.maybe(0.15, "dutystart=1"),
            self.follows("kw", "kwkvar"),
        )
        self.late.append(self.maybe(0.05, f"open generator.{name} 1"))

    def pv(self, name):
        self.add(
            f"new pvsystem.{name} {self.place(0.05)} pmpp=100 kva={self.pick(80, 120)}",
            f"irradiance={self.between(0.1, 1.1)} {self.power_factor(25)}",
            self.maybe(0.4, "p-tcurve=derate temperature=50", "p-tcurve=derate tdaily=heat"),
            self.maybe(0.3, "effcurve=efficiency"),
            self.maybe(0.4, "%pmpp=60", "%cutin=40 %cutout=30", "kvarmax=10", "wattpriority=yes"),
            self.maybe(0.15, "dutystart=2", "varfollowinverter=yes", "pfpriority=yes"),
            self.maybe(0 if self.steady else 0.3, "model=2", "balanced=yes", "limitcurrent=yes"),
            self.follows(),
        )

    def storage(self, name):
        self.add(
            f"new storage.{name} {self.place()} kwrated=100 kva=120 kwhrated={self.pick(200, 900)}",
            f"%stored={self.pick(25, 60, 100)} {self.power_factor(15)}",
            self.maybe(
                0.6, "state=charging %charge=60", "state=discharging %discharge=70", "kw=40"
            ),
            self.maybe(0.3, "%idlingkw=3", "effcurve=efficiency", "%effcharge=80 %reserve=10"),
            self.pick(
                "",
                "daily=plain",
                "daily=plain dischargetrigger=.7 chargetrigger=.45",
                "dispmode=follow daily=signed",
                "dispmode=price dischargetrigger=55 chargetrigger=35",
                "dispmode=loadlevel dischargetrigger=.5 chargetrigger=.35",
                "dispmode=external",
            ),
        )
        control = f"new storagecontroller.{name} element=vsource.source elementlist=[{name}]"
        self.add(
            self.maybe(0.15, f"{control} modedischarge=loadshape modecharge=loadshape daily=signed")
        )

    def shunt(self, name):
        bus, kv = self.pick(*self.buses[1:])
        self.add(
            f"new {self.pick('capacitor', 'reactor')}.{name} bus1={bus} kv={kv} kvar=90",
            self.maybe(0.3, "conn=delta"),
        )
        if "capacitor" in self.lines[-1] and self.maybe(0.4, "controlled"):
            self.add(
                f"new capcontrol.{name} capacitor={name} element=vsource.source",
                self.pick("type=kvar on=-20 off=-200", "type=time on=2 off=4"),
            )
        elif "capacitor" in self.lines[-1]:
            self.add(
                "~", self.maybe(0.4, "numsteps=3 states=[1 1 0]", "states=[0]", "r=.01 xl=.02")
            )
            self.late.append(
                self.maybe(0.15, f"open capacitor.{name} 1", f"open capacitor.{name} 1 2")
            )

    def service(self, name):
        """A transformer with loads of its own: centre-tapped, or an ungrounded delta."""
        bus, kv = self.pick(*self.buses[1:])
        load = f"new load.{name} kw={self.between(5, 30)} vminpu=.7 vmaxpu=1.3 {self.follows()}"
        if self.maybe(0.5, "centre tap"):
            self.add(
                f"new transformer.{name} phases=1 windings=3 buses=[{bus}.2 {name}.1.0 {name}.0.2]",
                f"kvs=[{kv / 3**0.5} .12 .12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4",
            )
            self.add(load, f"bus1={name}.1.2", self.pick("phases=2 kv=.208", "phases=1 kv=.24"))
        else:
            self.add(
                f"new transformer.{name} buses=[{bus} {name}] kvs=[{kv} .48] kvas=[150 150] xhl=3",
                f"conns=[{self.pick('wye', 'delta')} delta]",
            )
            self.add(
                load, "kv=.48 conn=delta", self.pick(f"bus1={name}", f"bus1={name}.1.3 phases=1")
            )

    def other(self, name):
        bus, kv = self.pick(*self.buses[1:])
        self.add(
            self.pick(
                f"new isource.{name} bus1={bus} amps={30 / kv} {self.maybe(0.6, 'daily=plain')}",
                f"new fault.{name} bus1={bus}.1 r={5 * kv**2}",
                f"new vsource.{name} bus1=b0 basekv=12.47 pu=1.01 mvasc3=20 mvasc1=20",
            )
        )
