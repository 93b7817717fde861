"""A step and a launch over HELICS, beside OpenDSS alone and beside an empty federation."""

import compileall
import subprocess
import sys
import time
from statistics import median

import empty_federation
import numpy as np
import runs

import helics_mase
from helics_mase.feeders.catalog import resolve

STEPS, SMALL_STEPS, REPEATS = 400, 1000, 5
DEFAULT = 'feeder = "combined"\nsteps = {}\n[estimator]\niterations_per_step = 1\n'
LOAD_AND_SOLVE = """
import sys, opendssdirect as dss
dss.Text.Command(f'redirect "{sys.argv[1]}"')
dss.Solution.Solve()
"""
CONTROLLED = """
[[federate]]
name = "control"
exec = "python control.py"
[[control]]
topic = "control/kvar"
element = "Load.738ab"
property = "kvar"
"""
CONTROLLER = f"""
import json, helics as h
config = {{"name": "control", "period": 1, "offset": 0.5, "uninterruptible": True}}
federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
lowest = federate.register_subscription("dso/v_min_pu")
kvar = federate.register_global_publication("control/kvar", "double")
federate.enter_executing_mode()
for step in range(1, {SMALL_STEPS} + 1):
    federate.request_time(step + 0.5)
    kvar.publish(60 + 100 * (lowest.double - 1))
federate.disconnect()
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


def opendss_alone(folder, tuned):
    """Seconds a step to set the run's own powers and solve.

    Tuned, it uses the grid federate's batch setter and extrapolated start. Otherwise it sets one
    load at a time through the library's usual interface, as a script would.
    """
    network, _, grid = runs.simulation(folder)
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
            loads.Idx(number)
            loads.kW(kw)

    grid.step(1)
    if not tuned:
        loads = engine.circuit.dss.Loads
        assert loads.Count() == len(network.injections.names)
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
            yield what, _ratio(ours, theirs)


def small_steps(folder):
    """IEEE 37 in four areas, where there is almost nothing to compute."""
    scenario = DEFAULT.format(SMALL_STEPS).replace("combined", "ieee37")
    homes = [
        runs.built(folder / "alone", scenario),
        runs.built(folder / "controlled", scenario + CONTROLLED),
        runs.built(folder / "one process", scenario + CONTROLLED, "processes = 1"),
    ]
    for home in homes:
        (home / "control.py").write_text(CONTROLLER)
    times = [
        [empty_federation.seconds_a_step(SMALL_STEPS)]
        + [runs.run(home)["seconds_per_step"] for home in homes]
        for _ in range(REPEATS)
    ]
    empty, alone, controlled, one = 1000 * np.median(times, axis=0)
    yield "a step on IEEE 37 / the empty federation", _ratio(alone, empty)
    yield "with a controller, processes = 1 / separate processes", _ratio(one, controlled)


def _ratio(ours, theirs):
    return f"{ours:.1f} ms / {theirs:.1f} ms = {ours / theirs:.2f}"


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


def measure(folder):
    # As pip does for a wheel, and did for the libraries on the other side of each ratio.
    compileall.compile_dir(helics_mase.__path__[0], quiet=1)
    for figures in (step_times, small_steps, launch):
        yield from figures(folder)
