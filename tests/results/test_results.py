"""Scores, the recorder, the reader and `export`."""

import gc
import json
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.stats import norm

from helics_mase.cli.results import export
from helics_mase.errors import InputError, MaseWarning, RunError
from helics_mase.estimation.estimate import Estimate, Rejection
from helics_mase.network import store
from helics_mase.results.folder import keep_earlier, mark_failed
from helics_mase.results.reader import open_results
from helics_mase.results.recorder import Recorder
from helics_mase.results.scores import score
from helics_mase.results.verdict import summary_text
from tests.support.records import TIMINGS, described, record, true_voltage

# Records until it is killed or the disk fills, which a limit on file size stands in for.
ENDLESS = """
import itertools, sys, time
from pathlib import Path
import numpy as np
from helics_mase.errors import RunError
from helics_mase.estimation.estimate import Estimate
from helics_mase.network import store
from helics_mase.results.description import RunDescription
from helics_mase.results.recorder import Recorder

folder = Path(sys.argv[1])
run = store.load(folder / "run.npz", RunDescription)
if len(sys.argv) > 2:
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
truth = np.ones(len(run.nodes), complex)
try:
    with Recorder(folder / "results", run) as recorder:
        for step in itertools.count(1):
            estimate = Estimate(voltage=1.01 * truth, converged=True)
            recorder.record(step, step, estimate, truth, None, {})
            print(step, flush=True)
            time.sleep(0.0005)
except RunError as error:
    sys.exit(str(error))
"""


def strict_json(path):
    return json.loads(path.read_text(), parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


def test_error_is_relative_to_the_truth_over_live_primary_nodes():
    truth = np.array([1.0, 0.8 * np.exp(1j * np.radians(179)), 1e-4, 1.0, 1.0])
    voltage = np.array([1.01, 0.776 * np.exp(1j * np.radians(-178)), 1.0, 5.0, np.nan])
    result = score(voltage, truth, np.array([True, True, True, False, True]))
    assert list(vars(result).values()) == pytest.approx([2.0, 3.0, 1.5, 3.0])


def test_a_dead_feeder_has_no_score():
    result = score(np.ones(3, complex), np.zeros(3, complex), np.ones(3, bool))
    assert np.isnan(list(vars(result).values())).all()


def test_an_unmetered_far_node_is_watched_in_each_area():
    first = described()
    run = described(meter_nodes=first.watch)
    assert run.node_area[run.watch].tolist() == [0, 1, 2]
    assert run.primary[run.watch].all() and not set(run.watch) & set(first.watch)
    km = run.tree.distance_km[run.node_bus]
    assert km[first.watch].tolist() == [km[run.node_area == area].max() for area in range(3)]


def test_watched_nodes_are_named_in_any_case_and_a_wrong_one_gets_the_nearest():
    run = described(watch=["SourceBus.1", "741.2", "741.2"])
    assert run.nodes[run.watch].tolist() == ["sourcebus.1", "741.2"]
    with pytest.raises(InputError, match="'sorcebus.2'; the nearest is 'sourcebus.2'"):
        described(watch=["sorcebus.2"])


def test_the_default_interval_gives_about_a_hundred_snapshots():
    assert [described(steps).snapshot_every for steps in (1, 60, 43_200)] == [1, 1, 432]


def test_the_summary_and_tables_hold_the_errors_and_open_in_pandas(tmp_path):
    results = record(tmp_path, described(snapshot_every=4))
    summary = strict_json(tmp_path / "results/summary.json")
    assert (summary["format"], summary["complete"], summary["steps"]) == (1, True, 10)
    assert summary["mean_error_pct"] == pytest.approx(0.55)
    assert summary["mean_max_error_pct"] == pytest.approx(0.55)
    assert summary["mean_angle_error_deg"] == pytest.approx(0.5)
    assert summary["pseudo_only_mean_error_pct"] == pytest.approx(2)
    assert summary["compute_seconds_per_step"] == pytest.approx(TIMINGS)
    assert summary["first_step_changes_pu"] == [0.1, 1e-7]
    scores = pd.read_csv(tmp_path / "results/scores.csv")
    assert scores.mean_error_pct.to_numpy() == pytest.approx(np.arange(1, 11) / 10)
    assert scores.wall_seconds.mean() == pytest.approx(summary["seconds_per_step"])
    pd.testing.assert_frame_equal(pd.DataFrame(results.scores), scores, check_dtype=False)
    node, series = next(iter(results.watched.items()))
    watched = pd.read_csv(tmp_path / "results/watched.csv")
    assert watched[f"true_pu:{node}"].to_numpy() == pytest.approx(1 + np.arange(1, 11) / 1000)
    assert series["v_pu"] == pytest.approx(series["true_pu"] ** 2)
    assert series["angle_deg"] - series["true_deg"] == pytest.approx(0.5)
    assert results.snapshot_steps == [1, 4, 8, 10]
    with np.load(tmp_path / "results/snapshots/00000008.npz") as snapshot:
        assert (snapshot["time"], snapshot["format"]) == (16, 1)
        assert np.array_equal(snapshot["truth"], true_voltage(results.description, 8))
    text = summary_text(results.summary)
    assert "0.550 % mean" in text and "Best rival:  2.000 % mean" in text
    assert str(tmp_path / "results") in text and "Incomplete" not in text


def test_one_step_with_no_truth_has_null_scores_and_a_time(tmp_path):
    results = record(tmp_path, described(1), truth=False)
    summary = strict_json(tmp_path / "results/summary.json")
    assert summary["mean_error_pct"] is summary["pseudo_only_mean_error_pct"] is None
    assert summary["seconds_per_step"] == pytest.approx(0.005)
    assert "no truth" in summary_text(results.summary)


def test_unconverged_steps_are_marked_and_give_no_estimate(tmp_path):
    def diverge(step, estimate):
        wrong = replace(estimate, voltage=3 * estimate.voltage, converged=False, message="it rose")
        return wrong if step == 2 else estimate

    results = record(tmp_path, described(3), diverge)
    assert results.scores["converged"].tolist() == [1, 0, 1]
    assert results.summary["mean_error_pct"] > 60  # a failure must not flatter the score
    assert results.summary["estimated_voltage"]["nodes_outside"] == 0
    for series in results.watched.values():
        assert np.isnan(series["v_pu"]).tolist() == [False, True, False]
    assert "1 step; first at 4 s (it rose)" in summary_text(results.summary)
    outcome = CliRunner().invoke(export, [str(tmp_path), "--out", str(tmp_path / "v.csv")])
    assert "1 snapshot did not converge" in outcome.stderr
    rows = pd.read_csv(tmp_path / "v.csv")
    assert rows.v_pu.isna().equals(rows.time == 4) and rows.true_pu.notna().all()


@pytest.mark.filterwarnings("error")
def test_silent_areas_and_rejected_meters_are_reported(tmp_path):
    run = described(4)

    def trouble(step, estimate):
        bad = Rejection("v_pu", "=1+1", 7200.0, 0.01, 'far off, "volts"?')
        if step > 2:
            return replace(estimate, rejected=(bad,))
        voltage = np.where(run.node_area == 1, np.nan, estimate.voltage)
        return replace(estimate, voltage=voltage, stale_areas=("ams1",))

    results = record(tmp_path, run, trouble)
    summary = strict_json(tmp_path / "results/summary.json")
    assert summary["mean_error_pct"] == pytest.approx(0.25)
    assert (summary["stale_areas"], summary["steps_missing_nodes"]) == ({"ams1": 2}, 2)
    assert results.scores["nodes_missing"][0] == (run.primary & (run.node_area == 1)).sum()
    (meter,) = summary["rejected_meters"]
    assert (meter["readings"], meter["first_time"], meter["last_time"]) == (2, 6, 8)
    rejected = pd.read_csv(tmp_path / "results/rejected.csv")
    assert rejected.iloc[1].tolist() == [8, "v_pu", "'=1+1", 7200, 0.01, 'far off, "volts"?']
    text = summary_text(results.summary)
    assert "ams1 for 2 steps" in text and "2 readings of 1 meter" in text and "Gaps" in text


def test_nodes_outside_the_limits_come_with_their_chance_and_dead_ones_are_not_among_them(tmp_path):
    run = described(3)
    low, high, near, dead = np.flatnonzero(run.primary)[:4]

    def sag(step, estimate):
        voltage = estimate.voltage.copy()
        voltage[[low, high, near, dead]] = [(0.96, 0.93, 0.94)[step - 1], 1.055, 0.96, 0]
        return replace(estimate, voltage=voltage, sigma_pu=np.full(len(voltage), 0.01))

    summary = record(tmp_path, run, sag).summary
    worst, second = summary["likely_outside"]
    assert (worst["node"], worst["steps"], worst["time"]) == (run.nodes[low], 2, 4)
    assert [worst["probability"], second["probability"]] == pytest.approx(norm.cdf([2, 0.5]))
    assert [node["node"] for node in summary["possibly_outside"]] == [run.nodes[near]]
    assert summary["estimated_voltage"]["lowest"]["v_pu"] == 0.93
    assert summary["true_voltage"]["nodes_outside"] == 0
    limits = pd.read_csv(tmp_path / "results/limits.csv", dtype={"node": str})
    assert limits.node.tolist() == run.nodes[[low, high, near]].tolist()
    assert run.nodes[low] in summary_text(summary)


@pytest.mark.parametrize(
    "error, cause", [(RunError("ams2 died"), "ams2 died"), (KeyboardInterrupt(), "interrupted")]
)
def test_an_error_keeps_the_last_step_and_the_cause(tmp_path, error, cause):
    run = described(100, snapshot_every=50)
    reused = true_voltage(run)
    with pytest.raises(type(error)), Recorder(tmp_path / "results", run) as recorder:
        for step in (1, 2, 3):
            recorder.record(step, step, Estimate(voltage=reused, converged=True), reused, None, {})
        reused[:] = 0
        raise error
    results = open_results(tmp_path)
    assert not results.summary["complete"] and cause in results.summary["error"]
    assert results.snapshot_steps == [1, 3]
    assert np.array_equal(results.snapshot(3).voltage, true_voltage(run))
    assert "3 of 100 steps" in summary_text(results.summary)


def test_leaving_early_without_an_error_is_incomplete_too(tmp_path):
    with Recorder(tmp_path / "results", described()):
        pass
    assert open_results(tmp_path).summary["complete"] is False


def test_a_killed_run_opens_up_to_its_last_flush(tmp_path):
    store.save(tmp_path / "run.npz", described(10**9, snapshot_every=100))
    command = [sys.executable, "-c", ENDLESS, tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            for line in process.stdout:
                if 1 < open_results(tmp_path).summary["steps"] < int(line) - 100:
                    break
        finally:
            process.kill()
    with (tmp_path / "results/scores.csv").open("a") as scores:
        scores.write("12345,1")  # as if the kill came in mid-write
    results = open_results(tmp_path)
    steps = results.summary["steps"]
    assert steps > 1 and results.summary["complete"] is False
    assert results.scores["step"].tolist() == list(range(1, steps + 1))
    assert all(len(series["v_pu"]) == steps for series in results.watched.values())
    assert [s.step for s in results.snapshots()] == [1, *range(100, steps + 1, 100)]
    mark_failed(tmp_path / "results", "dso was killed")
    assert open_results(tmp_path).summary == results.summary | {"error": "dso was killed"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_is_named_and_what_was_flushed_opens(tmp_path):
    store.save(tmp_path / "run.npz", described(10**9, snapshot_every=10**6))
    command = [sys.executable, "-c", ENDLESS, tmp_path, "30000"]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert ".csv: cannot write the file: the disk is full" in ended.stderr
    assert "Traceback" not in ended.stderr
    results = open_results(tmp_path)
    assert "the disk is full" in results.summary["error"]
    assert len(results.scores["step"]) == results.summary["steps"] > 0
    assert pd.read_csv(tmp_path / "results/watched.csv").filter(like="true_").notna().all(axis=None)


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "results").write_text("mine")
    with pytest.raises(RunError, match="results: cannot make the results folder: a file stands"):
        record(tmp_path, described())
    mark_failed(tmp_path / "results", "no folder")
    assert (tmp_path / "results").read_text() == "mine"


def test_earlier_results_are_moved_aside(tmp_path):
    assert keep_earlier(tmp_path / "results") is None
    record(tmp_path, described(1))
    with pytest.warns(MaseWarning, match=r"results\.1"):
        record(tmp_path, described(2))
    assert keep_earlier(tmp_path / "results") == tmp_path / "results.2"
    assert [open_results(tmp_path / f"results.{n}").summary["steps"] for n in (1, 2)] == [1, 2]


def test_a_run_that_failed_before_recording_has_a_summary(tmp_path):
    mark_failed(tmp_path / "results", "the port is in use")
    results = open_results(tmp_path)
    assert "the port is in use" in summary_text(results.summary)
    with pytest.raises(InputError, match=r"no step \(the port is in use\)"):
        results.require_steps()


def test_memory_does_not_grow_with_the_steps(tmp_path, monkeypatch):
    run = described(1500, snapshot_every=10**6)
    ticks = iter(range(run.steps))
    monkeypatch.setattr("helics_mase.results.recorder.perf_counter", lambda: next(ticks) / 250)
    held = {}

    def measure(step, estimate):
        if step in (252, 1252):  # just after a flush
            gc.collect()  # which also empties the interpreter's lists of spare tuples
            held[step] = tracemalloc.get_traced_memory()[0]
        return replace(estimate, rejected=(Rejection("v_pu", "701.1", 2, 0.01, "far off"),))

    tracemalloc.start()
    try:
        record(tmp_path, run, measure)
    finally:
        tracemalloc.stop()
    assert held[1252] - held[252] < 20_000  # one float kept a step would take 32 kB


@pytest.mark.parametrize(
    "name, content, cause",
    [
        ("summary.json", '{"format": 2}', "format 2 needs a newer helics-mase"),
        ("summary.json", "{", "summary.json: cannot be read"),
        ("summary.json", "[]", "not the summary of a helics-mase run"),
        ("summary.json", '{"format": 1, "steps": 2}', "not the summary of a helics-mase run"),
        ("scores.csv", "step\n1\n", "1 of the run's 2 steps"),
        ("scores.csv", "step\n1\n2\n", "'time' is missing"),
        ("description.npz", "", "description.npz: cannot be read"),
        ("snapshots/00000002.npz", "PK", "00000002.npz: cannot be read"),
    ],
)
def test_damaged_or_newer_results_are_refused_by_name(tmp_path, name, content, cause):
    record(tmp_path, described(2))
    (tmp_path / "results" / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        results = open_results(tmp_path)
        _ = results.scores, results.watched, list(results.snapshots())


def test_a_folder_without_results_says_so(tmp_path):
    with pytest.raises(InputError, match="holds no results"):
        open_results(tmp_path)
    with pytest.raises(InputError, match="no such folder"):
        open_results(tmp_path / "typo")


def test_export_writes_every_node_of_every_snapshot_with_names_as_text(tmp_path):
    run = described(snapshot_every=5)
    run = replace(run, nodes=np.array(["=cmd().1", "banana,%s.1", *run.nodes[2:]]))
    results = record(tmp_path, run)
    outcome = CliRunner().invoke(export, [str(tmp_path), "--out", str(tmp_path / "v.csv")])
    assert outcome.output == f"Wrote 3 snapshots of 117 nodes to {tmp_path / 'v.csv'}\n"
    rows = pd.read_csv(tmp_path / "v.csv")
    assert ",".join(rows) == "time,node,v_pu,angle_deg,true_pu,true_deg"
    assert rows.time.unique().tolist() == [2, 10, 20]
    last = rows[rows.time == 20]
    assert last.node.tolist() == ["'=cmd().1", *run.nodes[1:]]
    for pu, degrees, voltage in (
        (last.v_pu, last.angle_deg, results.snapshot(10).voltage),
        (last.true_pu, last.true_deg, true_voltage(run, 10)),
    ):
        assert np.abs(pu * np.exp(1j * np.radians(degrees)) - voltage).max() < 1e-9


def test_recording_loads_no_heavy_library():
    code = "import sys, helics_mase.results.recorder, helics_mase.results.reader as _;"
    loaded = subprocess.check_output(
        [sys.executable, "-c", code + "print(*sys.modules)"], text=True
    )
    heavy = {"matplotlib", "scipy", "numba", "pydantic", "helics", "dss", "opendssdirect"}
    assert not heavy & set(loaded.split())
