"""Loading a feeder, reading a long file, and planning meters."""

import time

import numpy as np
import paper
from commands import mase, python

from helics_mase import Channels, load_feeder, observability, place_meters
from helics_mase.feeders.synth import write_feeder

NODES = 100_000
TIMES, READINGS = 3000, 1000
RANDOM, PLACED, TRIALS = 162, 110, 200  # meters, meters and trials
READ = """
import sys, time, psutil
from pathlib import Path
from helics_mase import load_feeder
from helics_mase.exports.opening import open_readings
network = load_feeder("combined")
before, started = psutil.Process().memory_info().rss, time.process_time()
times = sum(1 for _ in open_readings([Path(sys.argv[1])], network))
print(times, time.process_time() - started, before / 2**20)
"""


def cpu_seconds(function, *arguments):
    """The better of two runs, as the first also loads compiled code."""
    seconds = []
    for _ in range(2):
        started = time.process_time()
        function(*arguments)
        seconds.append(time.process_time() - started)
    return f"{min(seconds):.2f} s"


def reading(folder, network):
    random = np.random.default_rng(0)
    nodes = random.choice(network.nodes[network.primary], READINGS, replace=False)
    rows = [f"{60 * step},v_pu,{node},1.01,0.01\n" for step in range(TIMES) for node in nodes]
    for order in ("in order", "shuffled"):
        path = folder / f"{order}.csv"
        path.write_text("time,kind,location,value,sigma\n" + "".join(rows))
        ran = python("-c", READ, path)
        times, seconds, before = map(float, ran.output.splitlines()[-1].split())
        assert times == TIMES
        more = max(ran.megabytes) - before
        yield f"reading {len(rows):,} rows, {order}", f"{seconds:.1f} s, and {more:.0f} MB more"
        random.shuffle(rows)


def cost(folder):
    feeders = {"IEEE 8500": "ieee8500", f"{NODES:,} nodes": write_feeder(NODES, folder / "synth")}
    for name, feeder in feeders.items():
        yield f"loading {name}", cpu_seconds(load_feeder, feeder)
    network = load_feeder("combined")
    yield from reading(folder, network)
    nodes = np.random.default_rng(0).choice(network.nodes[network.primary], RANDOM, replace=False)
    meters = Channels(["v_pu"] * RANDOM, nodes.tolist()), np.ones(RANDOM)
    yield f"observability with {RANDOM} meters", cpu_seconds(observability, network, *meters)
    yield f"placing {PLACED} meters", cpu_seconds(place_meters, network, PLACED)


def placement(folder):
    """Placed meters beside more random ones, in the same trials of loads and their readings."""
    placed, errors = folder / "placed.csv", []
    mase("place", "combined", "--meters", PLACED, "--out", placed)
    for name, options in (("random", ("--meters", RANDOM)), ("placed", ("--meter-list", placed))):
        out = folder / name
        mase("study", "combined", "--trials", TRIALS, "--workers", 1, "--out", out, *options)
        yield name, (out / "table.txt").read_text()
        errors.append(paper.mean_errors(out)["gradient"])
    gain = errors[0] - errors[1]
    yield "random less placed", f"{gain.mean():.4f} ± {paper.standard_error(gain):.4f} %"


def measure(folder):
    yield from placement(folder)
    yield from cost(folder)
