"""The federation over a real broker, beside the same federates in one process."""

import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from helics_mase import open_results
from helics_mase.building.build import build
from helics_mase.federates.messaging import Mailbox
from helics_mase.federates.meters import SimulatedMeters
from tests.support.federations import over_helics, run, voltages
from tests.support.running import edit_scenario, helics_run, mase, new_run
from tests.support.worlds import TINY


@pytest.mark.filterwarnings("ignore:the earlier results")
def test_the_combined_system_in_four_areas(data, tmp_path):
    folder = tmp_path / "run"
    options = "--out", folder, "--areas", 4, "--steps", 60
    assert mase("init", data / "feeders" / "combined.dss", *options).returncode == 0
    names = [
        entry["name"] for entry in json.loads((folder / "federation.json").read_text())["federates"]
    ]
    assert sorted(names) == ["ams1", "ams2", "ams3", "ams4", "broker", "dso", "grid", "meters"]
    results = over_helics(folder)
    summary, remote = results.summary, voltages(results)
    assert (summary["steps"], summary["unconverged_steps"]) == (60, 0)
    assert summary["mean_error_pct"] < 0.2 < 0.4 < summary["pseudo_only_mean_error_pct"]
    assert summary["compared_mean_error_pct"] < 0.6 * summary["best_rival_mean_error_pct"]

    assert mase("export", folder, "--out", tmp_path / "out.csv").returncode == 0
    exported = pd.read_csv(tmp_path / "out.csv", dtype={"node": str})
    assert exported.v_pu.to_numpy() == pytest.approx(np.abs(remote).ravel(), abs=1e-8)
    assert np.abs(voltages(run(folder, ("areas = 4", "areas = 0"))) - remote).max() < 1e-8


@pytest.mark.parametrize(
    "edits",
    [
        [
            ('method = "gradient"', 'method = "newton"'),
            ("# uncertainty = false", "uncertainty = true"),
        ],
        [
            ("iterations_per_step = 1", "iterations_per_step = 0"),
            ('# feedback = "areas"', 'feedback = "opendss"'),
        ],
    ],
    ids=["newton", "opendss"],
)
def test_helics_and_one_process_give_the_same_numbers_even_with_faults(tmp_path, edits):
    faults = "[network_faults]\ndrop = 0.1\ndelay = 0.1\ndelay_seconds = 0.00001\n"
    faults += (
        '[[silence]]\nfederate = "ams2"\nstart = 3\nend = 5\n[[bad_meter]]\ncount = 1\nbias = 0.2'
    )
    folder = new_run(tmp_path, TINY / "tie.dss", faults, steps=7)
    local = run(folder, *edits)
    summary, expected = local.summary, voltages(local)
    remote = over_helics(folder)
    assert np.array_equal(voltages(remote), expected)
    assert summary["stale_areas"]["ams2"] >= 2 and summary["rejected_readings"]
    for key in ("mean_error_pct", "stale_areas", "rejected_meters"):
        assert remote.summary[key] == summary[key]


def test_meters_beat_the_best_rival_when_the_loads_errors_last(tmp_path):
    def gain(name, share):
        folder = new_run(tmp_path / name, "ieee37", steps=300, areas=3)
        edit_scenario(folder, "# persistence_seconds = 3600", "persistence_seconds = 3600")
        edit_scenario(folder, "# shared", "shared")
        edit_scenario(folder, "share = 0.036", f"share = {share}")
        build(folder)
        summary = over_helics(folder).summary
        return summary["best_rival_mean_error_pct"] / summary["compared_mean_error_pct"]

    assert gain("none", 0) < 1.05 and gain("some", 0.2) > 1.5


def test_the_seed_decides_the_run_and_the_number_of_meter_federates_does_not(tmp_path):
    first, again, other = (
        new_run(tmp_path / name, "ieee37", steps=5, seed=seed)
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    expected = voltages(run(first))
    split = "# meter_federates = 1", "meter_federates = 2"
    assert np.array_equal(voltages(run(again, split)), expected)
    assert np.abs(voltages(run(other)) - expected).max() > 1e-3


def test_running_ahead_and_working_beside_the_areas_change_no_number(tmp_path, monkeypatch):
    faults = "[network_faults]\ndrop = 0.1\ndelay = 0.2\ndelay_seconds = 1.5\n"
    faults += '[[silence]]\nfederate = "meters"\nstart = 8\nend = 11'
    folder, batches, send = new_run(tmp_path, TINY / "tie.dss", faults, steps=30), [], Mailbox.send

    def counting(self, to, subject, content, **options):
        batches.extend([len(content["values"])] if subject == "truth" else [])
        send(self, to, subject, content, **options)

    monkeypatch.setattr(Mailbox, "send", counting)
    monkeypatch.setattr("helics_mase.federates.grid._AHEAD_SECONDS", 1e6)
    monkeypatch.setattr("helics_mase.federates.dso._BUSY_NODES", 1)
    quick = run(folder)
    expected, stale = voltages(quick), quick.scores["stale_areas"]
    assert (max(batches), sum(batches)) == (10, 30) and stale.any()
    batches.clear()
    monkeypatch.undo()
    monkeypatch.setattr(Mailbox, "send", counting)
    plain = run(folder, ("# realtime = false", "realtime = true"))
    assert batches == [1] * 30
    assert np.array_equal(voltages(plain), expected)
    assert np.array_equal(plain.scores["stale_areas"], stale)


def test_the_rivals_are_scored_at_a_sample_of_steps_unless_all_are_asked_for(tmp_path):
    folder = new_run(tmp_path, "ieee37", steps=95)
    results = run(folder)
    scored = results.scores["step"][np.isfinite(results.scores["forecast_mean_error_pct"])]
    assert scored.tolist() == [1, *range(4, 95, 4), 95]
    assert np.isfinite(results.scores["pseudo_only_mean_error_pct"]).all()
    for series in results.watched.values():  # never the raw power flow in the best rival's place
        assert np.flatnonzero(np.isfinite(series["rival_pu"])).tolist() == (scored - 1).tolist()
    every = run(folder, ("[results]\n", "[results]\nrivals_every = 1\n")).summary
    assert every["compared_steps"] == 95
    assert every["best_rival_mean_error_pct"] == pytest.approx(
        results.summary["best_rival_mean_error_pct"], rel=0.15
    )


def test_no_estimate_changes_with_the_truth_when_the_readings_are_held(tmp_path, monkeypatch):
    readings, read = {}, SimulatedMeters.read
    monkeypatch.setattr(
        SimulatedMeters,
        "read",
        lambda self, step, true: readings.setdefault(step, read(self, step, true)),
    )
    one = run(new_run(tmp_path / "one", TINY / "tie.dss", steps=5))
    other = run(
        new_run(tmp_path / "two", TINY / "tie.dss", steps=5), ("scale = 1.0", "scale = 0.5")
    )
    assert np.abs(one.snapshot(5).truth - other.snapshot(5).truth).max() > 0.005
    assert np.array_equal(voltages(one), voltages(other))


def test_an_ams_loads_with_its_own_file_alone_and_without_opendss(tmp_path):
    folder = new_run(tmp_path / "run", "ieee37", steps=1)
    (tmp_path / "model").mkdir()
    for name in ("build.json", "ams1.npz"):
        shutil.copy(folder / "model" / name, tmp_path / "model")
    script = """
import pathlib, sys, unittest.mock
from helics_mase.federates import manifest, roles
link = unittest.mock.Mock()
link.name = "ams1"
assert next(roles.start(link, manifest.load_manifest(pathlib.Path()))) == 0
assert not {"dss", "opendssdirect", "helics_mase.simulation"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=100)


def test_the_demo_runs_and_writes_its_report(tmp_path):
    done = mase("demo", cwd=tmp_path, timeout=200)
    assert done.returncode == 0, done.stderr
    summary = open_results(tmp_path / "demo").summary
    assert summary["mean_error_pct"] < summary["pseudo_only_mean_error_pct"]
    assert "Best rival" in done.stdout and not done.stderr
    assert (tmp_path / "demo" / "results" / "report.html").stat().st_size > 10_000


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_a_run_passes_65536_time_grants(tmp_path):
    folder = new_run(tmp_path, "ieee37", steps=70_000, areas=1)
    edit_scenario(folder, "step_seconds = 1.0", "step_seconds = 0.5")
    build(folder)
    assert helics_run(folder, timeout=1700).returncode == 0
    summary = open_results(folder).summary
    assert (summary["steps"], summary["stale_areas"]) == (70_000, {})
