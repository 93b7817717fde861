"""Run a built folder, in this process or over HELICS, and copy the project's ready examples."""

import shutil
import tomllib

import numpy as np

from helics_mase import open_results
from helics_mase.building.prepare import ensure_built
from helics_mase.federates.one_process import run_in_process
from tests.support.paths import ROOT
from tests.support.running import edit_scenario, helics_run

EXAMPLES = ROOT / "federations"
MANY_METERS = "share = 0.036", "share = 0.3"


def clone(name, parent):
    made = shutil.ignore_patterns("model", "results*", ".state", "*.log")
    return shutil.copytree(EXAMPLES / name, parent / name, ignore=made)


def port_of(name):
    return tomllib.loads((EXAMPLES / name / "scenario.toml").read_text())["federation"]["port"]


def run(folder, *edits):
    for edit in edits:
        edit_scenario(folder, *edit)
    run_in_process(ensure_built(folder), lambda step: None)
    return open_results(folder)


def voltages(results):
    return np.array([snapshot.voltage for snapshot in results.snapshots()])


def over_helics(folder):
    done = helics_run(folder, timeout=200)
    assert done.returncode == 0, done.stdout
    results = open_results(folder)
    assert results.summary["complete"]
    return results
