"""What release 0.1.0 wrote still works, and gives the numbers that it gave."""

import json
import re
import runpy
import shlex
import shutil
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import helics_mase
from helics_mase import InputError, open_results
from helics_mase.federates.manifest import load_manifest
from helics_mase.network import store
from helics_mase.network.model import Network
from helics_mase.supervision.ports import free_port
from tests.support.paths import DATA
from tests.support.running import edit_scenario, helics_run, mase

RELEASED = DATA / "released"
PU = 1e-7


@pytest.fixture
def built(tmp_path):
    folder = shutil.copytree(RELEASED / "federation", tmp_path / "run")
    python, port = json.dumps(shlex.quote(sys.executable))[1:-1], str(free_port())
    for path in folder.rglob("*.json"):
        path.write_text(path.read_text().replace("@PYTHON@", python).replace("@PORT@", port))
    return folder


def succeeds(done):
    assert done.returncode == 0, done.stdout + done.stderr


def stored_snapshots():
    """Read without the package, so that a fault in its reader cannot cancel out."""
    for path in sorted(RELEASED.glob("results/snapshots/*.npz")):
        with np.load(path) as arrays:
            yield dict(arrays)


def assert_released_numbers(results):
    assert results.summary["complete"]
    with np.load(RELEASED / "results" / "description.npz") as description:
        for name in ("nodes", "areas", "node_area", "meter_nodes", "watch"):
            assert getattr(results.description, name).tolist() == description[name].tolist()
    assert results.snapshot_steps == [1, 2, 3, 4, 5, 6]
    for new, old in zip(results.snapshots(), stored_snapshots(), strict=True):
        assert (new.time, new.converged) == (old["time"], old["converged"])
        for name in ("truth", "voltage", "pseudo_only", "sigma_pu"):
            assert np.abs(getattr(new, name) - old[name]).max() < PU, (new.step, name)
    summary = json.loads((RELEASED / "results" / "summary.json").read_text())
    assert results.summary.keys() >= summary.keys()
    for name in ("mean_error_pct", "mean_max_error_pct", "pseudo_only_mean_error_pct"):
        assert results.summary[name] == pytest.approx(summary[name], abs=100 * PU)


@pytest.mark.parametrize("setting", ["", 'model = "exact"\n'], ids=["as written", "exact"])
def test_the_scenario_builds_and_runs(setting, tmp_path):
    for name in ("scenario.toml", "feeder.dss"):
        shutil.copy(RELEASED / "federation" / name, tmp_path)
    port = re.search(r"port = \d+", (tmp_path / "scenario.toml").read_text())[0]
    edit_scenario(tmp_path, port, f"port = {free_port()}")
    edit_scenario(tmp_path, "[estimator]\n", f"[estimator]\n{setting}")
    succeeds(mase("build", tmp_path))
    succeeds(mase("run", tmp_path, "--in-process"))
    assert_released_numbers(open_results(tmp_path))


@pytest.mark.parametrize("launch", [helics_run, partial(mase, "run")], ids=["helics", "ours"])
def test_the_built_federation_runs_as_it_is(launch, built):
    files = {path: path.read_bytes() for path in built.rglob("*") if path.is_file()}
    succeeds(launch(built, timeout=200))
    assert [path.name for path, content in files.items() if path.read_bytes() != content] == []
    assert_released_numbers(open_results(built))


def test_the_built_models_get_what_their_format_lacked(built):
    manifest = load_manifest(built)
    assert (manifest.settings.model, manifest.settings.iterations_per_step) == ("exact", 1)
    network = store.load(manifest.model("network"), Network)
    branches, row = network.branches, network.branches.index["transformer.reg"]
    taps = np.array([branches.tap_low, branches.tap_high, branches.tap_step])
    assert taps[:, row] == pytest.approx([0.9, 1.1, 0.00625])
    assert np.isnan(np.delete(taps, row, axis=1)).all()
    assert not branches.switched.any() and network.regulators.sensed.shape == (0, 2)


def test_a_later_format_is_refused(built):
    path = built / "model" / "build.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format": 99}))
    with pytest.raises(InputError, match="format 99 needs a newer"):
        load_manifest(built)
    np.savez(built / "later.npz", format=99)
    with pytest.raises(InputError, match="format 99 needs a newer"):
        store.load(built / "later.npz", Network)


def test_the_results_open_whole(tmp_path):
    folder = shutil.copytree(RELEASED / "results", tmp_path / "results")
    results = open_results(tmp_path)
    assert_released_numbers(results)
    for name, column in pd.read_csv(folder / "scores.csv").items():
        np.testing.assert_allclose(results.scores[name], column)
    watched = pd.read_csv(folder / "watched.csv").filter(like=":")
    assert len(results.watched) == 3
    for name, column in watched.items():
        quantity, node = name.split(":")
        np.testing.assert_allclose(results.watched[node][quantity], column)

    succeeds(mase("export", tmp_path, "--out", tmp_path / "export.csv"))
    new, old = (pd.read_csv(where / "export.csv") for where in (tmp_path, RELEASED))
    pd.testing.assert_frame_equal(new[old.columns], old, rtol=0, atol=PU)
    succeeds(mase("report", tmp_path))
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert f"{results.summary['mean_error_pct']:.3f} %" in page
    assert page.count("<img") >= 4


@pytest.mark.parametrize("setting", [{}, {"model": "exact"}], ids=["as written", "exact"])
def test_the_script_prints_the_same(setting, monkeypatch, capsys):
    monkeypatch.setattr(helics_mase, "Settings", partial(helics_mase.Settings, **setting))
    runpy.run_path(str(RELEASED / "script.py"), run_name="__main__")
    new = json.loads(capsys.readouterr().out)
    old = json.loads((RELEASED / "script.json").read_text())
    assert new.keys() == old.keys()
    # What 1e-7 pu comes to in each unit, on this feeder.
    tolerance = {"angle_deg": np.degrees(PU), "power": 0.01, "study": 100 * PU, "r": 0, "x": 0}
    for name, item in old.items():
        if isinstance(item, list):
            assert new[name] == item, name
            continue
        quantity = name.rpartition(": ")[2]
        close = {"atol": tolerance.get(quantity, PU), "rtol": 0 if "_pu" in quantity else 1e-6}
        np.testing.assert_allclose(new[name]["numbers"], item["numbers"], **close, err_msg=name)
