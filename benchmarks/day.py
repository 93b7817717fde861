"""The paper's twelve hours over HELICS."""

import time

import runs


def measure(folder):
    scenario = runs.with_rivals(runs.day_scenario(), 50)
    home, started = runs.built(folder / "day", scenario), time.perf_counter()
    summary, memory = runs.run_sampling_memory(home, 1000)
    minutes = (time.perf_counter() - started) / 60
    yield "steps", f"{summary['steps']:,} in {minutes:.1f} minutes"
    yield "error, mean / max", runs.errors(summary)
    yield "iterations a step", f"{summary['mean_iterations']:.3f}"
    yield "unconverged steps", summary["unconverged_steps"]
    yield "rejected readings", summary["rejected_readings"]
    for name, sizes in sorted(memory.items()):
        growth = 100 * (max(sizes) / sizes[0] - 1)
        yield f"{name}'s memory", f"{sizes[0]:.0f} MB at step 1,000, at most {growth:.1f} % more"
