"""Converged snapshots in a batch, beside power-grid-model on the same feeder and readings."""

import time

import numpy as np
import power_grid_model as pgm

from helics_mase import Channels, Estimator, Settings, load_feeder

KV, TOTAL_KW, WORST_DROP = 12.47, 8000, 0.065
Z1, Z0 = 0.19 + 0.39j, 0.5 + 1.2j  # ohm/km
SNAPSHOTS, REPEATS = 20, 3
BUSES = 1500, 15_000
MODELS = {"default": Settings().model, "field": "field"}


class Case:
    """Three-phase lines only, which is all that both tools can model alike."""

    def __init__(self, buses, folder):
        random = np.random.default_rng(buses)
        self.buses = buses
        back = np.minimum(
            random.geometric(0.5, buses) + (random.random(buses) < 0.05) * buses, buses
        )
        own = np.arange(buses)
        self.parent = np.where(back >= buses, random.random(buses) * own, own - back).astype(int)
        self.parent = self.parent.clip(0)[1:]
        self.loaded = np.sort(random.choice(own[1:], int(0.3 * buses), replace=False))
        self.metered = np.sort(random.choice(own[1:], int(0.036 * buses), replace=False))
        kw = random.uniform(0.5, 1.5, (len(self.loaded), 3))
        self.rated = kw[..., None] * TOTAL_KW / kw.sum() * [1, 0.33]
        self.km = random.uniform(0.5, 1.5, buses - 1) / buses
        for _ in range(4):
            self.km *= WORST_DROP / (1 - self.power_flow(self.rated[None]).min())

        self.power = self.rated * random.uniform(0.7, 1.3, (SNAPSHOTS, len(self.loaded), 3, 1))
        self.truth = self.power_flow(self.power)
        self.spread = 0.5 * self.rated
        self.pseudo = self.power + self.spread * random.standard_normal(self.power.shape)
        self.v_pu = self.truth[:, self.metered] + random.normal(
            0, 0.01, (SNAPSHOTS, len(self.metered), 3)
        )
        self.network = load_feeder(self.write_opendss(folder / f"lines{buses}.dss"))

    def error(self, v_pu):
        return 100 * np.abs(v_pu / self.truth - 1).mean()

    def write_opendss(self, path):
        script = [f"new circuit.c basekv={KV} bus1=0 r1=0 x1=1e-6 r0=0 x0=1e-6"]
        for bus, (above, km) in enumerate(zip(self.parent, self.km, strict=True), 1):
            script.append(
                f"new line.{bus} bus1={above} bus2={bus} length={km} r1={Z1.real} x1={Z1.imag} "
                f"r0={Z0.real} x0={Z0.imag} c1=0 c0=0"
            )
        for bus, phases in zip(self.loaded, self.rated, strict=True):
            for phase, (kw, kvar) in enumerate(phases, 1):
                script.append(
                    f"new load.{bus}_{phase} phases=1 bus1={bus}.{phase} kv=7.2 kw={kw} kvar={kvar}"
                )
        path.write_text("\n".join(script))
        return path

    def table(self, component, first_id, count, dataset="input", **columns):
        table = pgm.initialize_array(dataset, component, count)
        table["id"] = first_id * self.buses + np.arange(table.shape[-1])
        for name, values in columns.items():
            table[name] = values
        return table

    def grid(self):
        line = {"r1": Z1.real, "x1": Z1.imag, "r0": Z0.real, "x0": Z0.imag}
        return {
            "node": self.table("node", 0, self.buses, u_rated=1000 * KV),
            "line": self.table(
                "line",
                1,
                self.buses - 1,
                from_node=self.parent,
                to_node=np.arange(1, self.buses),
                **dict.fromkeys(("from_status", "to_status"), 1),
                **dict.fromkeys(("c1", "c0", "tan1", "tan0"), 0),
                **{name: ohms * self.km for name, ohms in line.items()},
            ),
            "source": self.table("source", 2, 1, node=0, status=1, u_ref=1, sk=1e14),
            "asym_load": self.table(
                "asym_load", 3, len(self.loaded), node=self.loaded, status=1, type=0
            ),
        }

    def power_flow(self, power):
        watts = {"p_specified": 1000 * power[..., 0], "q_specified": 1000 * power[..., 1]}
        loads = self.table("asym_load", 3, power.shape[:2], "update", **watts)
        model = pgm.PowerGridModel(self.grid())
        flow = model.calculate_power_flow(symmetric=False, update_data={"asym_load": loads})
        return flow["node"]["u_pu"]

    def theirs(self, tolerance):
        """Its best settings: the iterative linear method, a sensor at the source, lean output."""
        volts, loads, meters = 1000 * KV / 3**0.5, len(self.loaded), len(self.metered)
        sensors = {
            "sym_voltage_sensor": self.table(
                "sym_voltage_sensor", 4, 1, measured_object=0, u_measured=1000 * KV, u_sigma=0.01
            ),
            "asym_voltage_sensor": self.table(
                "asym_voltage_sensor", 5, meters, measured_object=self.metered, u_sigma=0.01 * volts
            ),
            "asym_power_sensor": self.table(
                "asym_power_sensor",
                6,
                loads,
                measured_object=3 * self.buses + np.arange(loads),
                measured_terminal_type=pgm.MeasuredTerminalType.load,
                p_sigma=1000 * self.spread[..., 0],
                q_sigma=1000 * self.spread[..., 1],
            ),
        }
        model = pgm.PowerGridModel(self.grid() | sensors)
        watts = {"p_measured": 1000 * self.pseudo[..., 0], "q_measured": 1000 * self.pseudo[..., 1]}
        update = {
            "asym_voltage_sensor": {"u_measured": np.ascontiguousarray(volts * self.v_pu)},
            "asym_power_sensor": watts,
        }
        return lambda: model.calculate_state_estimation(
            symmetric=False,
            calculation_method="iterative_linear",
            error_tolerance=tolerance,
            max_iterations=500,
            update_data=update,
            threading=-1,
            output_component_types={"node": ["u_pu"]},
        )["node"]["u_pu"]

    def ours(self, tolerance, model, method, uncertainty=False):
        """Otherwise with the defaults, so each snapshot is also tested for bad data."""
        settings = Settings(
            model=model, method=method, tolerance_pu=tolerance, uncertainty=uncertainty
        )
        estimator = Estimator(self.network, 0, settings)
        nodes = [f"{bus}.{phase}" for bus in self.metered for phase in (1, 2, 3)]
        loads = self.network.injections.names.tolist()
        channels = Channels(
            ["v_pu"] * len(nodes) + ["p_kw", "q_kvar"] * len(loads),
            nodes + [name for name in loads for _ in "pq"],
        )
        values = np.hstack([self.v_pu.reshape(SNAPSHOTS, -1), self.pseudo.reshape(SNAPSHOTS, -1)])
        sigma = np.concatenate([np.full(len(nodes), 0.01), self.spread.ravel()])
        index = self.network.node_index
        rows = np.array([[index[f"{bus}.{p}"] for p in (1, 2, 3)] for bus in range(self.buses)])

        def batch(what="v_pu"):
            estimates = [estimator.estimate(channels, value, sigma) for value in values]
            assert all(estimate.converged for estimate in estimates)
            return np.array([getattr(estimate, what)[rows] for estimate in estimates])

        return batch


def errors(folder):
    for buses in BUSES:
        case, size = Case(buses, folder), f"{3 * buses:,} nodes"
        rivals = {
            "power-grid-model": case.theirs(1e-6)(),
            "a power flow on the pseudo-measurements": case.power_flow(case.pseudo),
            "a power flow on the ratings": case.power_flow(case.rated[None]),
        }
        for name, v_pu in rivals.items():
            yield f"{size}, {name}", f"{case.error(v_pu):.4f} %"
        for name, model in MODELS.items():
            batch = case.ours(1e-6, model, "newton", uncertainty=True)
            v_pu = batch()
            covered = 100 * np.mean(np.abs(v_pu - case.truth) <= 1.96 * batch("sigma_pu"))
            yield f"{size}, {name} model", f"{case.error(v_pu):.4f} %; covers {covered:.1f} %"


def speed(folder):
    for buses in BUSES:
        case = Case(buses, folder)
        for tolerance in (1e-4, 1e-6):
            batches = {"power-grid-model": case.theirs(tolerance)}
            batches |= {
                f"{name} model, {method}": case.ours(tolerance, model, method)
                for name, model in MODELS.items()
                for method in ("newton", "gradient")
            }
            seconds, error = {name: [] for name in batches}, {}
            for _ in range(REPEATS):
                for name, batch in batches.items():
                    started = time.process_time()
                    error[name] = case.error(batch())
                    seconds[name].append((time.process_time() - started) / SNAPSHOTS)
            for name in batches:
                best, ratio = (
                    min(seconds[name]),
                    min(seconds["power-grid-model"]) / min(seconds[name]),
                )
                yield (
                    f"{3 * buses:,} nodes, tolerance {tolerance:g}, {name}",
                    f"{1000 * best:.2f} ms, {ratio:.1f} times as fast, error {error[name]:.4f} %",
                )


def measure(folder):
    yield from errors(folder)
    yield from speed(folder)
