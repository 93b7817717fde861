"""Outputs that are open in Excel. Windows's refusals are injected, so these run anywhere."""

import errno
import os
from pathlib import Path

import pytest

from helics_mase import MaseWarning, open_results
from helics_mase.federates.one_process import run_in_process
from helics_mase.results import recorder
from tests.support.coupling import built
from tests.support.estimating import estimate

SCENARIO = 'feeder = "ieee37-1ph"\nareas = 0\nsteps = 40'


@pytest.fixture
def held(monkeypatch):
    """A set of files that can be read, and not written, replaced, deleted or moved."""
    files = set()

    def refuse(*paths):
        for path in paths:
            if any(file.is_relative_to(Path(path).resolve()) for file in files):
                raise PermissionError(errno.EACCES, "Permission denied", str(path))

    def guard(name, refusal):
        def guarded(*arguments, **options):
            refusal(*arguments, **options)
            return usual(*arguments, **options)

        usual = getattr(Path if name == "open" else os, name)
        monkeypatch.setattr(Path if name == "open" else os, name, guarded)

    guard("open", lambda path, mode="r", *_, **__: "r" in mode or refuse(path))
    guard("replace", refuse)
    guard("rename", refuse)
    guard("unlink", lambda path, **_: refuse(*(f for f in files if f.name == Path(path).name)))
    monkeypatch.setattr(recorder, "_FLUSH_SECONDS", 0)
    return files


def test_an_estimate_is_kept_beside_the_file_that_is_open(tmp_path, monkeypatch, held):
    monkeypatch.chdir(tmp_path)
    Path("readings.csv").write_text("kind,location,value\nv_pu,741.3.1,0.98\n")
    more = "--elements", "loading.csv", "--learn", "--state", "state.npz"
    outputs = [tmp_path / name for name in ("v.csv", "loading.csv", "v.new.csv")]
    for path in outputs:
        path.write_text("earlier")
    held.update(outputs)
    done = estimate("ieee37", "readings.csv", "v.csv", *more)
    assert done.exit_code == 1 and "Excel" in done.output
    assert "v.new2.csv" in done.output and "loading.new.csv" in done.output
    assert [path.read_text() for path in outputs] == ["earlier"] * 3
    assert len(Path("v.new2.csv").read_text().splitlines()) == 1 + 117
    assert "Load.701ab" in Path("loading.new.csv").read_text()
    assert Path("state.npz").exists() and Path("v.model.csv").exists()
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["scores.csv", "watched.csv", "summary.json"])
def test_a_file_that_is_open_for_a_while_is_filled_in_afterwards(tmp_path, held, name):
    def look(step):
        if step == 15:
            held.add(tmp_path / "results" / name)
        if step == 35:
            assert 0 < len(open_results(tmp_path).scores["step"]) < 20
            held.clear()

    run_in_process(built(tmp_path, SCENARIO), look)
    results = open_results(tmp_path)
    assert results.summary["complete"] and results.scores["step"].tolist() == [*range(1, 41)]
    assert not list(tmp_path.glob("results/*new*"))


@pytest.mark.parametrize("from_the_last_run", [False, True])
def test_a_table_that_stays_open_ends_no_run(tmp_path, held, from_the_last_run):
    scores = tmp_path / "results" / "scores.csv"
    if from_the_last_run:
        run_in_process(built(tmp_path, SCENARIO.replace("40", "50")), lambda step: None)
        held.add(scores)
    with pytest.warns(MaseWarning) as said:
        run_in_process(built(tmp_path, SCENARIO), lambda step: step == 15 and held.add(scores))
    assert "the new content is in scores.new.csv" in str(said[-1].message)
    results = open_results(tmp_path)
    assert results.summary["complete"] and results.scores["step"].tolist() == [*range(1, 41)]
    assert max(int(path.stem) for path in tmp_path.glob("results/snapshots/*")) == 40
    if from_the_last_run:
        assert len(open_results(tmp_path / "results.1").scores["step"]) == 50
