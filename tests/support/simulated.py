"""A scenario's true grid and meters with no estimator, and OpenDSS's solution to check them."""

from dataclasses import dataclass

import numpy as np

from helics_mase.network import store
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import read_network
from helics_mase.scenario import load_scenario
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.feedback import OpenDssModel
from helics_mase.simulation.grid import TrueGrid
from helics_mase.simulation.meters import SimulatedMeters
from helics_mase.simulation.plan import MeterPlan, plan_meters
from tests.support.paths import DATA

FEEDERS = DATA / "feeders"
TIGHT = "[grid]\ntolerance_pu = 1e-10\n"
AS_FILED = '[loads]\nshape = "flat"\nspread = 0\nvariation = 0\n[pv]\nshape = "flat"\n'
SOURCE = "New Circuit.c bus1=s basekv=12.47 mvasc3=200 mvasc1=180\n"
BASES = "Set VoltageBases=[69 12.47 0.48 0.208]\nCalcVoltageBases\n"


@dataclass
class World:
    scenario: object
    network: object
    plan: MeterPlan
    grid: TrueGrid
    done: int = 0

    def run(self, steps=1):
        """The true values of the next steps, a row each."""
        truths = [self.grid.step(self.done + n + 1) for n in range(steps)]
        self.done, self.voltage = self.done + steps, truths[-1].voltage
        return np.array([truth.values for truth in truths])

    def read(self, steps):
        """True values, readings and sigmas of a run from its start."""
        meters = SimulatedMeters(self.plan, self.scenario.seed, self.scenario.step_seconds)
        true = self.run(steps)
        value, sigma = zip(*(meters.read(n + 1, row) for n, row in enumerate(true)), strict=True)
        return true, np.array(value), np.array(sigma)

    def at(self, kind, location):
        return np.flatnonzero((self.plan.kinds == kind) & (self.plan.locations == location))[-1]

    def forecast_and_power(self, values):
        count = 2 * len(self.network.injections.names)
        return values[..., :count], values[..., count : 2 * count]

    def in_opendss(self, values):
        """The voltages that a step's powers and positions give in a circuit of its own."""
        model = OpenDssModel(open_grid_circuit(self.scenario), self.network)
        rows = np.isin(self.plan.kinds, ("tap", "closed"))
        positions = dict(zip(self.plan.locations[rows].tolist(), values[rows], strict=True))
        return model.solve(self.forecast_and_power(values)[1].reshape(-1, 2), positions)


def simulate(folder, feeder, text="", more=""):
    path = FEEDERS / f"{feeder}.dss" if isinstance(feeder, str) else feeder
    (folder / "master.dss").write_text(f'redirect "{path}"\n{more}')
    (folder / "scenario.toml").write_text(f'feeder = "master.dss"\n{text}')
    scenario = load_scenario(folder)
    network = read_network(open_grid_circuit(scenario))
    store.save(folder / "plan.npz", plan_meters(scenario, network))
    plan = store.load(folder / "plan.npz", MeterPlan)
    return World(scenario, network, plan, TrueGrid(scenario, network, plan))


def table(heading, **keys):
    rows = [f"{key} = {value!r}" for key, value in keys.items()]
    return "\n".join([f"[[{heading}]]", *rows, ""])


def opendss(feeder, network, *commands):
    """Per-unit voltages of a feeder after these edits to its script."""
    dss = open_circuit(FEEDERS / f"{feeder}.dss").dss.to_dss_python()
    for command in (*commands, "set tolerance=1e-10", "solve"):
        dss.Text.Command = command
    names = [name.lower() for name in dss.ActiveCircuit.YNodeOrder]
    volts = dict(zip(names, np.array(dss.ActiveCircuit.YNodeVarray).view(complex), strict=True))
    return np.array([volts[node] for node in network.nodes]) / (1000 * network.base_kv)
