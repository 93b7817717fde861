"""Random circuits give OpenDSS's own snapshots and days, or a warning names what differs."""

import math
import re
import warnings

import pytest

from helics_mase import Estimator, Settings, load_feeder
from helics_mase.errors import ConvergenceError
from tests.support.circuits import HOURS, Circuit, distance, opendss, simulate

SEEDS = [
    pytest.param(range(60), id="quick"),
    pytest.param(range(60, 1000), id="wide", marks=[pytest.mark.long, pytest.mark.timeout(1800)]),
]
NAMES = re.compile(r"\b(Load|Generator|PVSystem|Storage|Line|Reactor|Transformer)\.\w+|node \w+")


def snapshot(master, seed):
    if expected := opendss(master.read_text()):
        network = load_feeder(master)
        flow = Estimator(network, 0, Settings(tolerance_pu=1e-9)).power_flow()
        return distance(network, flow.voltage, expected[0]) if flow.converged else math.inf
    return None


def day(master, seed):
    mode = ("daily", "daily", "yearly", "duty")[seed % 4]
    if expected := opendss(master.read_text(), mode, HOURS):
        network, voltages = simulate(master, mode, HOURS)
        return max(distance(network, *pair) for pair in zip(voltages, expected, strict=True))
    return None


def outcomes(compare, seeds, master, topic):
    """The seeds that agree, are named, are named though they agree, fail, and differ in silence."""
    found = {key: [] for key in ("agree", "named", "needless", "failed", "silent")}
    for seed in seeds:
        master.write_text(Circuit(seed, steady=compare is snapshot).script)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                apart = compare(master, seed)
            except ConvergenceError:
                apart = math.inf
        said = [str(warning.message) for warning in caught]
        named = any(re.search(topic, message) and NAMES.search(message) for message in said)
        if apart == math.inf:  # the user is told that the power flow failed
            found["failed"].append(seed)
        elif apart is not None and apart < 2e-6:
            found["needless" if named and apart < 1e-7 else "agree"].append(seed)
        elif apart is not None:
            found["named" if named else "silent"].append(seed)
    print({key: len(seeds) for key, seeds in found.items()})
    return found


@pytest.mark.parametrize("seeds", SEEDS)
def test_snapshots(seeds, tmp_path):
    found = outcomes(snapshot, seeds, tmp_path / "master.dss", "at rated load|earlier kvar")
    assert found["silent"] == found["needless"] == []
    assert len(found["agree"]) > 0.85 * len(seeds) and len(found["failed"]) < 0.02 * len(seeds)


@pytest.mark.parametrize("seeds", SEEDS)
def test_days(seeds, tmp_path):
    found = outcomes(
        day,
        seeds,
        tmp_path / "master.dss",
        r"unlike OpenDSS|is held by|from rounding|earlier kvar|pu: Load\.\w+ by",
    )
    assert found["silent"] == found["failed"] == []
    # A day can agree after a true warning about the estimator's model.
    assert len(found["agree"] + found["needless"]) > 0.9 * len(seeds)
