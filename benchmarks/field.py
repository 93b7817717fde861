"""What a utility has: head SCADA and a few voltage meters, beside load allocation."""

import csv
import os
import re
import runpy
import subprocess
import sys
import time
import tomllib
import tracemalloc
from collections import defaultdict
from pathlib import Path

import numpy as np

from helics_mase import Channels, Estimator, InputError, Settings, load_feeder
from helics_mase.feeders.synth import write_feeder

OWN_CASES = Path(__file__).parent.parent / "tests" / "data" / "cases"
FEEDERS = {  # of the data folder's cases, which have no case.toml
    "ieee13": "IEEETestCases/13Bus/IEEE13Nodeckt.dss",
    "ieee123": "IEEETestCases/123Bus/IEEE123Master.dss",
    "ckt7": "EPRITestCircuits/ckt7/Master_ckt7.dss",
    "ieee8500": "IEEETestCases/8500-Node/Master.dss",
    "iowa240": "iowa240/master.dss",
}
YARDSTICKS = {"allocation_pu": "load allocation", "reference_pu": "reference"}
AREAS, SPOILED = 4, 40  # the fewest spoiled snapshots of a case
SIZES, SNAPSHOTS = (10_000, 100_000), 3


def rows_of(path):
    with path.open(newline="") as file:
        yield from csv.DictReader(file)


def cases_in(folder):
    return sorted(path.parent for path in folder.glob("*/expected.csv"))


def feeder_of(case):
    if (case / "case.toml").exists():
        return case / tomllib.loads((case / "case.toml").read_text())["feeder"]
    return case.parent.parent / "feeders" / FEEDERS[case.name.split("-")[0]]


def arrays(readings):
    """The arguments of `Estimator.estimate`, from rows of kind, location, value and sigma."""
    kinds, locations, value, sigma = zip(*readings, strict=True)
    return Channels(kinds, locations), np.array(value), np.array(sigma)


def snapshots_of(case):
    times = defaultdict(list)
    for row in rows_of(case / "readings.csv"):
        numbers = float(row["value"]), float(row["sigma"] or "nan")
        times[row["time"]].append((row["kind"], row["location"], *numbers))
    return [arrays(readings) for readings in times.values()]


def errors(v_pu, truth, times):
    """The mean, and each time's worst node averaged; times that failed are left out."""
    error = 100 * np.abs(v_pu / truth - 1)
    known = np.isfinite(error)
    if not known.any():
        return "none"
    worst = [error[known & (times == when)].max() for when in np.unique(times[known])]
    return f"{error[known].mean():.3f} / {np.mean(worst):.3f} %"


def command(case, folder, *options):
    """`helics-mase estimate` as a user runs it, scored at the times of expected.csv."""
    out = folder / f"{case.parent.name}-{case.name}.csv"
    words = "estimate", feeder_of(case), case / "readings.csv", "--out", out, "--uncertainty"
    words += options
    started = time.perf_counter()
    run = subprocess.run(
        [sys.executable, "-m", "helics_mase", *words], capture_output=True, text=True, check=False
    )
    seconds = time.perf_counter() - started
    if not out.exists():  # a time that fails also exits 1, but the rest are written
        raise RuntimeError(run.stderr)

    expected = list(rows_of(case / "expected.csv"))
    index = {(row["time"], row["node"]): number for number, row in enumerate(expected)}
    v_pu, sigma_pu = np.full((2, len(expected)), np.nan)
    every, failed = set(), set()
    for row in rows_of(out):
        every.add(row["time"])
        if not row["v_pu"]:
            failed.add(row["time"])
        elif (number := index.get((row["time"], row["node"]))) is not None:
            v_pu[number], sigma_pu[number] = float(row["v_pu"]), float(row["sigma_pu"])

    def column(name):
        return np.array([float(row[name]) for row in expected])

    times, truth = column("time"), column("true_pu")
    scored = {row["time"] for row in expected}
    rejected = sum(row["time"] in scored for row in rows_of(out.with_suffix(".rejected.csv")))
    beside = [
        f"{name} {errors(column(key), truth, times)}"
        for key, name in YARDSTICKS.items()
        if key in expected[0]
    ]
    inside = (np.abs(v_pu - truth) <= 1.96 * sigma_pu)[np.isfinite(v_pu)]
    yield "error, mean / max", ", ".join([errors(v_pu, truth, times), *beside])
    yield "truth within 1.96 sigma", f"{100 * inside.mean():.1f} %" if inside.size else "none"
    yield "good readings rejected", f"{rejected} in {len(scored)} times"
    yield "times that failed", f"{len(failed)} of {len(every)}"
    yield "the whole command", f"{seconds:.1f} s"


def bad_meter(network, snapshots):
    estimator, random = Estimator(network, 0, Settings(method="newton")), np.random.default_rng(0)
    named, alone, trials = 0, 0, snapshots * -(-SPOILED // len(snapshots))
    for channels, value, sigma in trials:
        row = random.choice([row for row, kind in enumerate(channels.kinds) if kind == "v_pu"])
        spoiled = value.copy()
        spoiled[row] += random.choice([-10, 10]) * sigma[row]
        rejected = [bad.location for bad in estimator.estimate(channels, spoiled, sigma).rejected]
        named += channels.locations[row] in rejected
        alone += rejected == [channels.locations[row]]
    count = len(trials)
    return (
        f"{100 * named / count:.1f} % of {count}, and nothing else in {100 * alone / count:.1f} %"
    )


def areas_against_central(network, snapshots):
    settings = Settings(method="newton")
    for count in range(AREAS, 0, -1):
        try:
            split = Estimator(network, count, settings)
            break
        except InputError:  # too few subtrees
            continue
    else:
        return "the feeder has no room for an area"
    central, gaps, one_failed = Estimator(network, 0, settings), [], 0
    for snapshot in snapshots:
        whole, parts = central.estimate(*snapshot), split.estimate(*snapshot)
        one_failed += whole.converged != parts.converged
        if whole.converged and parts.converged:
            gaps.append(np.abs(whole.voltage - parts.voltage).max())
    figure = f"{max(gaps, default=np.nan):.1e} pu with {count} areas, over {len(gaps)} times"
    return figure + f"; only one of the two converged at {one_failed} more" * bool(one_failed)


def cost(master, told):
    """The median milliseconds of a snapshot, a new estimator's peak megabytes, and failures."""
    # Each of the substation's feeders starts with a line of this name.
    heads = re.findall(r"Line\.(f\d+_1) ", master.read_text())
    world = runpy.run_path(str(OWN_CASES / "make.py"))["World"](master, told, 0, heads)
    first, *others = (arrays(world.draw().readings) for _ in range(SNAPSHOTS + 1))
    network, settings = (
        load_feeder(master),
        Settings(model="field", method="newton", uncertainty=True),
    )
    Estimator(network, 0, settings).estimate(*first)  # so that loading compiled code is not counted

    tracemalloc.start()
    estimator = Estimator(network, 0, settings)
    failed = not estimator.estimate(*first).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = []
    for snapshot in others:
        started = time.process_time()
        failed += not estimator.estimate(*snapshot).converged
        seconds.append(time.process_time() - started)
    return 1000 * np.median(seconds), peak / 2**20, failed


def scaling(folder):
    masters = [write_feeder(nodes, folder / f"feeder{nodes}") for nodes in SIZES]
    for case, told in (("told", True), ("untold", False)):
        ms, megabytes, failed = zip(*(cost(master, told) for master in masters), strict=True)
        what = f"{case}, {SIZES[1]:,} / {SIZES[0]:,} nodes"
        for name, (small, large) in (("ms a snapshot", ms), ("peak MB", megabytes)):
            yield f"{what}, {name}", f"{large:,.1f} / {small:,.1f} = {large / small:.1f}"
        yield f"{what}, times that failed", f"{failed[1]} / {failed[0]}, of {SNAPSHOTS + 1} each"


def measure(folder):
    data = os.environ.get("HELICS_MASE_DATA")
    found = {name: cases_in(Path(data, name)) if data else [] for name in ("field", "weeks")}
    for name, cases in found.items():
        if not cases:
            yield f"{name}/", "skipped; set HELICS_MASE_DATA to the folder that holds it"
    for group, cases in (found | {"tests/data/cases": cases_in(OWN_CASES)}).items():
        for case in cases:
            name = f"{group}/{case.name}"
            yield from ((f"{name}, {what}", figure) for what, figure in command(case, folder))
            if group == "field":
                given = load_feeder(feeder_of(case)), snapshots_of(case)
                yield f"{name}, a meter 10 sigmas off is named", bad_meter(*given)
                yield f"{name}, areas against central", areas_against_central(*given)
    yield from scaling(folder)
