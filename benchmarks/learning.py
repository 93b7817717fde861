"""What the filter gains, and what it costs."""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import field
import numpy as np
import psutil
import runs

WEEK, YEAR = 7 * 86400, 365 * 86400
TIMED_STEPS, REPEATS = 600, 2
UTILITY = runs.DAY.parent.parent / "field" / "scenario.toml"


def with_learning(scenario, learn, uncertainty=True):
    keys = f"learn = {learn}\nuncertainty = {uncertainty}\n".lower()
    return scenario.replace("[estimator]\n", f"[estimator]\n{keys}")


def worlds(steps):
    """The combined system from noon, one second a step."""
    paper, utility = runs.day_scenario(steps, "12:00"), UTILITY.read_text()
    yield "the paper's world", paper
    yield "the field", paper[: paper.index("[pv]")] + utility[utility.index("[grid]") :]


def snapshots(folder, data):
    for case in field.cases_in(data / "weeks") + field.cases_in(data / "field"):
        for options in ([], ["--learn"]):
            name = " ".join([f"{case.parent.name}/{case.name}", *options])
            figures = field.command(case, folder, *options)
            yield name, "; ".join(f"{what} {figure}" for what, figure in figures)


def year(folder, data):
    """The two weeks that have smart meters, over and over."""
    case, path = data / "weeks" / "iowa240", folder / "year.csv"
    rows = [row for row in field.rows_of(case / "readings.csv") if float(row["time"]) < 2 * WEEK]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        for start in range(0, YEAR, 2 * WEEK):
            shifted = (row | {"time": int(row["time"]) + start} for row in rows)
            writer.writerows(row for row in shifted if row["time"] < YEAR)
    words = "estimate", field.feeder_of(case), path, "--out", folder / "year.out.csv", "--learn"
    started, megabytes = time.perf_counter(), []
    process = psutil.Popen([sys.executable, "-m", "helics_mase", *words], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        megabytes.append(process.memory_info().rss / 2**20)
        time.sleep(0.5)
    if process.returncode:
        raise RuntimeError("the year failed")
    early, late = (max(part) for part in np.array_split(megabytes, 3)[1:])
    yield "a year of hours on Iowa's feeder", f"{time.perf_counter() - started:.0f} s"
    yield "its memory, in the second and last third", f"{early:.0f} and {late:.0f} MB"


def step_times(folder):
    for name, scenario in worlds(TIMED_STEPS):
        for uncertainty in (True, False):
            homes = [
                runs.built(
                    folder / f"{name} {learn} {uncertainty}",
                    with_learning(scenario, learn, uncertainty),
                )
                for learn in (True, False)
            ]
            times = [[runs.run(home)["seconds_per_step"] for home in homes] for _ in range(REPEATS)]
            learnt, plain = 1000 * np.min(times, axis=0)
            what = f"a step over HELICS, {name}, {'with' if uncertainty else 'no'} error bars"
            yield what, f"{learnt:.0f} ms learning / {plain:.0f} ms = {learnt / plain:.2f}"


def hours(folder):
    for name, scenario in worlds(3600):
        for learn in (True, False):
            home = runs.built(folder / f"{name} {learn}", with_learning(scenario, learn))
            yield f"an hour, {name}, learn = {learn}", runs.errors(runs.run(home, "--in-process"))


def measure(folder):
    if data := os.environ.get("HELICS_MASE_DATA"):
        yield from snapshots(folder, Path(data))
        yield from year(folder, Path(data))
    else:
        yield "weeks/ and field/", "skipped; set HELICS_MASE_DATA to the folder that holds them"
    yield from step_times(folder)
    yield from hours(folder)
