"""What a utility has: head SCADA and a few voltage meters, beside load allocation."""

import re
import time
import tracemalloc
from collections import defaultdict

import cases
import numpy as np
from commands import mase, rows_of

from helics_mase import Channels, Estimator, InputError, Settings, load_feeder
from helics_mase.feeders.synth import write_feeder

AREAS, SPOILED = 4, 40  # the fewest spoiled snapshots of a case
SIZES, SNAPSHOTS = (10_000, 100_000), 3
SEEDS = range(3)  # of the measured loads' meters, noise and source


def arrays(readings):
    """The arguments of `Estimator.estimate`, from rows of kind, location, value and sigma."""
    kinds, locations, value, sigma = zip(*readings, strict=True)
    return Channels(kinds, locations), np.array(value), np.array(sigma)


def snapshots_of(case):
    times = defaultdict(list)
    for row in rows_of(case.folder / "readings.csv"):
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


def estimate(case, *options):
    """Run the command as a user does. It exits 1 if a time fails, but writes the rest."""
    words = "estimate", case.feeder, case.folder / "readings.csv", *options, "--uncertainty"
    out = case.folder / ("learnt.csv" if "--learn" in options else "estimate.csv")
    ran = mase(*words, "--out", out, allowed=(0, 1))
    if not out.exists():
        raise RuntimeError(ran.output)
    return out


def scored(results):
    """The figures of several pairs of a case and its estimate, taken together."""
    columns, rejected = defaultdict(list), 0
    for number, (case, out) in enumerate(results):
        expected = {
            (row.pop("time"), row.pop("node")): row for row in rows_of(case.folder / "expected.csv")
        }
        for row in rows_of(out):
            if (known := expected.get((row["time"], row["node"]))) is not None:
                known |= {key: row[key] or "nan" for key in ("v_pu", "sigma_pu")}
        for (when, _), row in expected.items():
            columns["time"].append(f"{number} {when}")
            for key, value in ({"v_pu": "nan", "sigma_pu": "nan"} | row).items():
                columns[key].append(float(value))
        times = {when for when, _ in expected}
        rejected += sum(row["time"] in times for row in rows_of(out.with_suffix(".rejected.csv")))
    unique, times = np.unique(columns.pop("time"), return_inverse=True)
    truth, v_pu, sigma_pu = (np.array(columns.pop(key)) for key in ("true_pu", "v_pu", "sigma_pu"))
    beside = (f"{name} {errors(np.array(v), truth, times)}" for name, v in columns.items())
    inside = (np.abs(v_pu - truth) <= 1.96 * sigma_pu)[np.isfinite(v_pu)]
    return (
        f"{', '.join([errors(v_pu, truth, times), *beside])}; "
        f"error bars cover {100 * inside.mean():.1f} %; {rejected} good readings rejected; "
        f"{len(np.unique(times[np.isnan(v_pu)]))} of {len(unique)} times failed"
    )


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
    world = cases.MAKE["World"](master, told, 0, heads)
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


def weeks_scored(folder, learn):
    for feeder in cases.MEASURED:
        results = []
        for seed in SEEDS:
            case = cases.weeks(folder, feeder, seed)
            options = (case.folder / "history.csv", "--learn") if learn else ()
            results.append((case, estimate(case, *options)))
            yield f"{feeder}, measured loads, seed {seed}", scored(results[-1:])
        yield f"{feeder}, measured loads, all seeds", scored(results)


def weeks(folder):
    yield from weeks_scored(folder, learn=False)


def snapshots(folder):
    for feeder in cases.SNAPSHOTS:
        for told in (True, False):
            case = cases.snapshots(folder, feeder, told)
            name, given = case.folder.name, (load_feeder(feeder), snapshots_of(case))
            yield name, scored([(case, estimate(case))])
            yield f"{name}, a meter 10 sigmas off is named", bad_meter(*given)
            yield f"{name}, areas against central", areas_against_central(*given)


def measure(folder):
    yield from weeks(folder)
    yield from snapshots(folder)
    yield from scaling(folder)
