"""`--state`: tomorrow's run goes on from today's, and no failure costs what was learnt."""

import numpy as np
import pytest

from helics_mase import Estimator, InputError, MaseWarning, Settings, load_feeder
from tests.support.estimating import estimate, table, write
from tests.support.field_cases import OWN, own_feeder
from tests.support.histories import RURAL, on_scada, teach, ten_days
from tests.support.worlds import TINY


def readings_file(path, hours):
    """The smart meters stop after two days."""
    return write(path, *((h.time, h.everything if h.time < 48 * 3600 else h.scada) for h in hours))


def learn(folder, readings, *options, feeder=RURAL):
    done = estimate(feeder, readings, folder / "v.csv", "--learn", "--uncertainty", *options)
    assert done.exit_code == 0, done.output
    return table(folder / "v.csv")[["v_pu", "angle_deg", "sigma_pu"]].to_numpy()


@pytest.fixture
def state(tmp_path):
    history, hours = ten_days()
    teach(history.estimator(), hours[:48]).save_state(tmp_path / "state")
    return tmp_path / "state"


def test_a_run_in_parts_is_the_long_run_even_with_other_areas(tmp_path):
    hours, parts = ten_days()[1][:72], []
    whole = learn(tmp_path, readings_file(tmp_path / "in.csv", hours))
    for part, areas in ((hours[:1], 0), (hours[1:30], 0), (hours[30:55], 3), (hours[55:], 2)):
        readings = readings_file(tmp_path / "in.csv", part)
        parts.append(learn(tmp_path, readings, "--state", tmp_path / "state", "--areas", areas))
    assert np.abs(np.vstack(parts) - whole)[:, [0, 2]].max() < 1e-7


@pytest.mark.parametrize("case", ["rural-untold", "tie-untold"])
def test_likewise_with_taps_and_banks_that_no_one_reports(tmp_path, case):
    rows, feeder = table(OWN / case / "readings.csv"), own_feeder(case)
    whole, parts = learn(tmp_path, OWN / case / "readings.csv", feeder=feeder), []
    for times in np.array_split(rows.time.unique(), 3):
        rows[rows.time.isin(times)].to_csv(tmp_path / "in.csv", index=False)
        parts.append(learn(tmp_path, tmp_path / "in.csv", "--state", tmp_path / "s", feeder=feeder))
    assert np.abs(np.vstack(parts) - whole)[:, [0, 2]].max() < 1e-7


def test_the_state_does_not_grow(state):
    history, hours = ten_days()
    estimator, size = history.estimator(), state.stat().st_size
    estimator.load_state(state)
    teach(estimator, hours[48:]).save_state(state)
    assert state.stat().st_size == size


def test_the_same_file_again_warns_and_counts_no_reading_twice(tmp_path, state):
    history, hours = ten_days()
    before, after = history.estimator(), history.estimator()
    before.load_state(state)
    readings = readings_file(tmp_path / "in.csv", hours[24:48])
    done = estimate(RURAL, readings, tmp_path / "v.csv", "--learn", "--state", state)
    assert done.exit_code == 0 and "already passed" in done.output
    after.load_state(state)
    one, other = (each.estimate(*hours[48].scada) for each in (before, after))
    assert np.abs(one.voltage - other.voltage).max() < 1e-7


@pytest.mark.parametrize("where", ["estimate", "write_state"])
def test_an_interrupted_run_leaves_the_state_whole(tmp_path, state, monkeypatch, where):
    saved, real = state.read_bytes(), getattr(Estimator, where)

    def interrupted(*arguments, **options):
        real(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(Estimator, where, interrupted)
    readings = readings_file(tmp_path / "in.csv", ten_days()[1][48:52])
    assert estimate(RURAL, readings, tmp_path / "v.csv", "--learn", "--state", state).exit_code
    assert state.read_bytes() == saved
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "state"]


def rewritten(path, **changes):
    with np.load(path) as arrays:
        tables = {
            key: value for key, value in (dict(arrays) | changes).items() if value is not None
        }
    with path.open("wb") as stream:
        np.savez(stream, **tables)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.write_bytes(b""), "not a state file"),
        (lambda path: path.write_text("time,kind\n"), "not a state file"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
        (lambda path: rewritten(path, what=None), "not a state file"),
        (lambda path: rewritten(path, format=2), "format 2 needs a newer helics-mase"),
        (lambda path: rewritten(path, **{"patterns/mean": None}), "damaged"),
        (lambda path: rewritten(path, **{"patterns/mean": np.zeros(3)}), "damaged"),
        (lambda path: rewritten(path, **{"course/time": np.array([{}])}), "damaged"),
    ],
)
def test_a_bad_state_is_named_and_left_as_it_is(tmp_path, state, spoil, cause):
    spoil(state)
    saved, readings = state.read_bytes(), readings_file(tmp_path / "in.csv", ten_days()[1][48:50])
    done = estimate(RURAL, readings, tmp_path / "v.csv", "--learn", "--state", state)
    assert done.exit_code == 2 and str(state) in done.output and cause in done.output
    assert state.read_bytes() == saved and not (tmp_path / "v.csv").exists()


def test_misuses_are_refused(tmp_path, state):
    readings, out = readings_file(tmp_path / "in.csv", ten_days()[1][48:50]), tmp_path / "v.csv"
    assert "--state needs --learn" in estimate(RURAL, readings, out, "--state", state).output
    for taken in (readings, out):
        assert (
            "another --state" in estimate(RURAL, readings, out, "--learn", "--state", taken).output
        )
    with pytest.raises(InputError, match="is of another feeder"):
        Estimator(load_feeder(TINY / "tie.dss"), 0, Settings(learn=True)).load_state(state)
    with pytest.raises(InputError, match="learn=True"):
        Estimator(load_feeder(RURAL)).save_state(state)


def test_an_edited_feeder_keeps_the_kw_that_were_learnt(tmp_path, state):
    history, hours = ten_days()
    edits = "Edit Load.mill kw=2000 pf=0.85\nNew Load.new phases=1 bus1=f2.3 kv=7.2 kw=0.1 pf=0.9\n"
    (tmp_path / "edited.dss").write_text(f'Redirect "{RURAL}"\n{edits}')
    settings = Settings(learn=True, uncertainty=True)
    edited, same = Estimator(load_feeder(tmp_path / "edited.dss"), 0, settings), history.estimator()
    with pytest.warns(MaseWarning, match="has been edited since"):
        edited.load_state(state)
    same.load_state(state)
    found, usual = (on_scada(each, hours[48:72]) for each in (edited, same))
    assert found.error_pct < 1.2 * usual.error_pct and found.covers > 0.88
