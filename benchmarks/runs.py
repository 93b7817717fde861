"""Scenarios, and federations watched from outside."""

import re
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import psutil

from helics_mase import open_results
from helics_mase.building.build import build
from helics_mase.network.reader import read_network
from helics_mase.results.rivals import best_rival
from helics_mase.scenario import load_scenario
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.grid import TrueGrid
from helics_mase.simulation.plan import plan_meters
from helics_mase.supervision.ports import free_port

DAY = Path(__file__).parent.parent / "federations" / "combined-day" / "scenario.toml"


def built(folder, scenario, federation=""):
    """A built folder for a scenario's text, on a free port and with more `federation` keys."""
    folder.mkdir()
    scenario = re.sub(r"\[federation\][^[]*", "", scenario)
    scenario += f"\n[federation]\nport = {free_port()}\n{federation}\n"
    (folder / "scenario.toml").write_text(scenario)
    build(folder)
    return folder


def simulation(folder):
    scenario = load_scenario(folder)
    circuit = open_grid_circuit(scenario)
    network = read_network(circuit)
    plan = plan_meters(scenario, network, circuit)
    return network, plan, TrueGrid(scenario, network, plan)


def day_scenario(steps=43_200, start="06:00"):
    """The paper's day, or a part of it."""
    text = DAY.read_text().replace("steps = 43200", f"steps = {steps}")
    return text.replace('start = "06:00"', f'start = "{start}"', 1)


def with_rivals(scenario, every):
    """By default so few steps score the rivals that the first, their worst, counts too much."""
    return f"{scenario}\n[results]\nrivals_every = {every}\n"


def start(folder, *options):
    command = [sys.executable, "-m", "helics_mase", "run", str(folder), *options]
    return psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def finish(process, folder):
    errors = process.communicate()[1]
    if process.returncode:
        raise RuntimeError(errors)
    return open_results(folder).summary


def run(folder, *options):
    return finish(start(folder, *options), folder)


def run_sampling_memory(folder, from_step):
    """The summary, and each process's resident megabytes every second from that step on."""
    process, memory, going = start(folder), defaultdict(list), False
    while process.poll() is None:
        time.sleep(1)
        going = going or (
            (folder / "results" / "summary.json").exists()
            and open_results(folder).summary["steps"] >= from_step
        )
        with suppress(psutil.Error):  # they are ending
            for child in process.children() if going else ():
                words, size = child.cmdline(), child.memory_info().rss / 2**20
                if "federate" in words and size:
                    memory[words[words.index("federate") + 1]].append(size)
    return finish(process, folder), memory


def errors(summary):
    """The estimate's errors, the best rival's, and the error bars' coverage where there are any."""
    best = best_rival(summary)
    text = "{mean_error_pct:.3f} / {mean_max_error_pct:.3f} %".format(**summary)
    if best.steps < summary["steps"]:
        text += " ({:.3f} / {:.3f} % at the steps compared)".format(*best.estimate)
    text += "; best rival {:.3f} / {:.3f} %, {}".format(*best.rival, best.variant.name)
    if summary["coverage_pct"] is not None:
        text += f"; error bars cover {summary['coverage_pct']:.1f} %"
    return text
