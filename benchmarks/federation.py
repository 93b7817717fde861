"""The combined system over HELICS, beside OpenDSS alone."""

import subprocess
import sys
import time
from statistics import median

import numpy as np
import runs

from helics_mase import Estimator, Settings
from helics_mase.feeders.catalog import resolve
from helics_mase.network.reader import read_network
from helics_mase.scenario import load_scenario
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.grid import TrueGrid
from helics_mase.simulation.meters import SimulatedMeters
from helics_mase.simulation.plan import plan_meters

STEPS, REPEATS = 400, 3
DEFAULT = 'feeder = "combined"\nsteps = {}\n[estimator]\niterations_per_step = 1\n'
LOAD_AND_SOLVE = """
import sys, opendssdirect as dss
dss.Text.Command(f'redirect "{sys.argv[1]}"')
dss.Solution.Solve()
"""
# A foreign federate, which notes when the first estimate reaches it.
LISTENER = """
import os, time, helics as h
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreInitString(info, "--brokerport=" + os.environ["HELICS_BROKER_PORT"])
federate = h.helicsCreateValueFederate("listener", info)
estimate = h.helicsFederateRegisterSubscription(federate, "dso/v_pu")
h.helicsFederateEnterExecutingMode(federate)
while not h.helicsInputIsUpdated(estimate):
    h.helicsFederateRequestTime(federate, 1.5)
open("arrived", "w").write(str(time.time()))
h.helicsFederateDisconnect(federate)
"""


def simulation(folder):
    scenario = load_scenario(folder)
    circuit = open_grid_circuit(scenario)
    network = read_network(circuit)
    plan = plan_meters(scenario, network, circuit)
    return network, plan, TrueGrid(scenario, network, plan)


def opendss_alone(folder, tuned):
    """Seconds a step to set the run's own powers and solve.

    Tuned, it uses the grid federate's batch setter and extrapolated start. Otherwise it sets one
    load at a time through the library's usual interface, as a script would.
    """
    network, _, grid = simulation(folder)
    engine, spent = grid.engine, []

    def timed(function):
        def wrapper(*arguments):
            started = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - started)
            return result

        return wrapper

    def one_by_one(power):
        for number, kw in enumerate(power[:, 0].tolist(), 1):
            loads.idx, loads.kW = number, kw

    grid.step(1)
    if not tuned:
        loads = engine.circuit.dss.ActiveCircuit.Loads
        assert loads.Count == len(network.injections.names)
        engine.set_powers, engine.anticipate = one_by_one, lambda: None
    for name in ("set_powers", "anticipate", "solve"):
        setattr(engine, name, timed(getattr(engine, name)))
    for step in range(2, STEPS + 1):
        grid.step(step)
    return sum(spent) / (STEPS - 1)


def step_times(folder):
    for name, scenario, baselines in (
        ("the default scenario", DEFAULT.format(STEPS), (True, False)),
        ("the day's cloudy noon", runs.day_scenario(STEPS, "12:30"), (True,)),
    ):
        home = runs.built(folder / name, scenario)
        times = [
            [runs.run(home)["seconds_per_step"], *(opendss_alone(home, b) for b in baselines)]
            for _ in range(REPEATS)
        ]
        ours, *alone = 1000 * np.median(times, axis=0)
        for tuned, theirs in zip(baselines, alone, strict=True):
            what = f"a step of {name} / OpenDSS {'tuned' if tuned else 'scripted'}"
            yield what, f"{ours:.1f} ms / {theirs:.1f} ms = {ours / theirs:.2f}"


def launch(folder):
    listener = '[[federate]]\nname = "listener"\nexec = "python listener.py"\n'
    home = runs.built(folder / "launch", DEFAULT.format(2) + listener)
    (home / "listener.py").write_text(LISTENER)
    ours, theirs = [], []
    for _ in range(REPEATS):
        started = time.time()
        runs.run(home)
        ours.append(float((home / "arrived").read_text()) - started)
        started = time.time()
        subprocess.run([sys.executable, "-c", LOAD_AND_SOLVE, resolve("combined")], check=True)
        theirs.append(time.time() - started)
    ratio = f"{median(ours):.2f} s / {median(theirs):.2f} s = {median(ours) / median(theirs):.1f}"
    yield "launch to first estimate / loading and solving in OpenDSS", ratio


def area_ratio(network, plan, readings, method):
    """The DSO's time is all that is not an AMS's: its own part, and joining the areas."""
    settings, figures = Settings(method=method, iterations_per_step=1), {0: [], 4: []}
    for areas, rows in figures.items():
        estimator = Estimator(network, areas, settings, step_seconds=1)
        for reading in readings * REPEATS:
            estimator._read(plan.channels, *reading)
            before = np.array([agent.seconds for agent in estimator._areas[1:]])
            started = time.perf_counter()
            estimator._drive(estimator._dso.estimate(estimator._step))
            whole = time.perf_counter() - started
            each = [agent.seconds for agent in estimator._areas[1:]] - before
            rows.append([whole - each.sum(), each.max(initial=0)])
    central, (dso, slowest) = 1000 * np.median(figures[0], 0)[0], 1000 * np.median(figures[4], 0)
    return f"({slowest:.2f} + {dso:.2f}) ms / {central:.2f} ms = {(slowest + dso) / central:.2f}"


def area_times(folder):
    network, plan, grid = simulation(runs.built(folder / "areas", DEFAULT.format(STEPS)))
    meters = SimulatedMeters(plan, 0, 1.0)
    readings = [meters.read(step, grid.step(step).values) for step in range(1, 61)]
    for method in ("gradient", "newton"):
        ratio = area_ratio(network, plan, readings, method)
        yield f"an iteration of {method}, slowest AMS plus DSO / central", ratio


def measure(folder):
    for figures in (step_times, launch, area_times):
        yield from figures(folder)
