"""Synthetic feeders of 10,000 and 100,000 nodes, with meters in proportion."""

import time
import tracemalloc

import areas
import runs

from helics_mase import Estimator, Settings
from helics_mase.feeders.synth import write_feeder

SIZES, STEPS = (10_000, 100_000), 200


def estimator_alone(home):
    network, plan, readings = areas.simulated(home)

    def started():
        estimator = Estimator(network, 4, Settings(iterations_per_step=1), step_seconds=1)
        for reading in readings[:2]:
            estimator.estimate(plan.channels, *reading)
        return estimator

    estimator, seconds = started(), []
    for reading in readings[2:]:
        before = time.perf_counter()
        estimator.estimate(plan.channels, *reading)
        seconds.append(time.perf_counter() - before)
    tracemalloc.start()
    started()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    saving = areas.ratios(network, plan, readings, "gradient")
    return 1000 * sorted(seconds)[len(seconds) // 2], peak / 2**20, saving


def scenario_for(nodes, folder):
    master = write_feeder(nodes, folder / f"feeder{nodes}", overwrite=True)
    return f"feeder = '{master}'\nsteps = {STEPS}\n[estimator]\niterations_per_step = 1\n"


def errors(folder):
    for nodes in SIZES:
        scenario = runs.with_rivals(scenario_for(nodes, folder) + "uncertainty = true\n", 1)
        home = runs.built(folder / f"errors{nodes}", scenario)
        yield f"{nodes:,} nodes, error", runs.errors(runs.run(home, "--in-process"))


def cost(folder):
    figures = []
    for nodes in SIZES:
        home = runs.built(folder / f"run{nodes}", scenario_for(nodes, folder))
        summary, memory = runs.run_sampling_memory(home, 2)
        whole = sum(max(sizes) for sizes in memory.values())
        *alone, saving = estimator_alone(home)
        yield f"{nodes:,} nodes, an iteration", saving
        figures.append([1000 * summary["seconds_per_step"], whole, *alone])
    names = "federation, ms a step", "federation, MB", "estimator, ms a step", "estimator, MB"
    for name, small, large in zip(names, *figures, strict=True):
        yield name, f"{large:,.1f} / {small:,.1f} = {large / small:.1f}"


def measure(folder):
    yield from errors(folder)
    yield from cost(folder)
