"""The filter on hourly readings: what it learns, and that its memory never misleads it."""

from datetime import datetime
from functools import cache

import numpy as np
import pytest

from helics_mase import InputError, Settings
from tests.support.estimating import estimate, table
from tests.support.field_cases import FEEDERS, OWN, OWN_CASES, errors, own_feeder
from tests.support.histories import DAY, HOUR, History, on_scada, score, teach, ten_days
from tests.support.worlds import Readings

WEEK = 168


@cache
def forgetful():
    history, hours = ten_days()
    return on_scada(history.estimator(learn=False), hours[WEEK:])


def assert_learnt(found, share=0.6):
    assert found.error_pct < share * forgetful().error_pct
    assert 0.88 <= found.covers <= 0.999 and found.rejected <= 3


def taught(days=5, **settings):
    """A history of its own, to go on with."""
    history = History()
    hours = [history.at(HOUR * number) for number in range(24 * days)]
    return history, teach(history.estimator(**settings), hours), DAY * days


def test_a_week_of_smart_meters_serves_after_they_stop():
    history, hours = ten_days()
    assert_learnt(on_scada(teach(history.estimator(), hours[:WEEK]), hours[WEEK:]))


def test_gaps_and_uneven_times_teach_too():
    history, hours = ten_days()
    random, estimator = np.random.default_rng(0), history.estimator()
    for hour in hours[:60] + hours[90:WEEK]:
        if random.random() < 0.7:
            some = [row for row in hour.smart if random.random() < 0.7]
            time = hour.time + random.uniform(-900, 900)
            assert estimator.estimate(*hour.scada.plus(*some), time=time).converged
    assert_learnt(on_scada(estimator, hours[WEEK:]), 0.7)


@pytest.mark.parametrize("interval", [0, HOUR])
def test_readings_that_come_a_day_late_teach_the_hour_that_they_are_of(interval):
    history, hours = ten_days()
    estimator, estimates = history.estimator(), []
    for earlier, then, hour in zip(hours, hours[1:], hours[25:], strict=False):
        rows = zip(earlier.smart, then.smart, strict=True)
        means = [(*one[:2], (one[2] + other[2]) / 2, one[3]) for one, other in rows]
        readings = hour.scada.plus(*(means if interval else then.smart))
        late = np.arange(len(readings.value)) >= len(hour.scada.value)
        timing = {"time": hour.time, "age": DAY * late, "interval": interval * late}
        estimates.append(estimator.estimate(*readings, **timing))
    assert_learnt(score(estimates[WEEK - 25 :], hours[WEEK:]))


def test_times_that_were_passed_are_estimated_alone_and_still_teach():
    history, hours = ten_days()
    estimator, alone = history.estimator(), history.estimator(learn=False)
    for start in range(0, WEEK, 24):
        on_scada(estimator, hours[start : start + 24])
        for hour in hours[start : start + 24]:
            late = estimator.estimate(*Readings.of(hour.smart), time=hour.time)
        assert "already passed" in late.message and estimator.time == hour.time
    again = estimator.estimate(*hours[3].scada, time=hours[3].time)
    assert np.abs(again.voltage - alone.estimate(*hours[3].scada).voltage).max() < 1e-4
    assert_learnt(on_scada(estimator, hours[WEEK:]))


def test_a_late_tap_holds_unless_a_later_one_has_come():
    history, hours = ten_days()
    estimator, name = history.estimator(), "Transformer.up1"
    one, other = (history.network.node_index[node] for node in ("t3.1", "t4.1"))
    untold = Readings.of([("v_pu", "sub.1", 1.01, 0.003)])
    estimator.estimate(*hours[0].scada, time=0)
    estimator.estimate(*untold, time=3000)
    for time, tap, now in ((2000, 1.05, 4000), (1000, 0.95, 5000)):
        estimator.estimate(*Readings.of([("tap", name, tap, np.nan)]), time=time)
        v_pu = estimator.estimate(*untold, time=now).v_pu
        assert v_pu[other] / v_pu[one] == pytest.approx(1.05, abs=0.002)


def test_pv_that_reads_exactly_zero_all_night_is_learnt():
    history, hours = ten_days()
    estimator, injections = history.estimator(), history.network.injections
    names, pv = injections.names.tolist(), injections.sign > 0
    for hour in hours[:72]:
        rows = [("p_kw", n, kw, 0.01 * kw) for n, kw in zip(names, hour.power[:, 0], strict=True)]
        assert estimator.estimate(*hour.scada.plus(*rows), time=hour.time).converged
    for hour in hours[72:96]:
        kw = estimator.estimate(*hour.scada, time=hour.time).power[pv, 0]
        assert np.abs((kw - hour.power[pv, 0]) / injections.rated[pv, 0]).max() < 0.5


def test_any_number_of_areas_learns_the_same():
    history, hours = ten_days()
    found = []
    for areas in (0, 3):
        estimator = teach(history.estimator(areas), hours[:48])
        found.append([estimator.estimate(*hour.scada, time=hour.time) for hour in hours[48:60]])
    for central, divided in zip(*found, strict=True):
        assert np.abs(central.voltage - divided.voltage).max() < 1e-7
        assert divided.sigma_pu == pytest.approx(central.sigma_pu, rel=1e-3)
        assert [each.value for each in divided.model] == pytest.approx(
            [each.value for each in central.model], abs=1e-5
        )


def test_the_load_level_is_that_of_the_ratings_whatever_has_been_learnt():
    history, hours = ten_days()
    estimator, injections = teach(history.estimator(), hours[:72]), history.network.injections
    loads = injections.sign < 0
    for hour in hours[72:84]:
        found = estimator.estimate(*hour.scada, time=hour.time).model
        level = next(each for each in found if each.kind == "load_level")
        true = hour.power[loads, 0].sum() / injections.rated[loads, 0].sum()
        assert level.sigma < 0.1 and abs(level.value - true) < 3 * level.sigma


@pytest.mark.parametrize("read", [True, False])
@pytest.mark.parametrize(
    "event",
    [
        {"factors": {"Load.mill": 0}},
        {"factors": {"Load.f1": 4}},
        {"factors": {"PVSystem.farm": 0.1, "PVSystem.cs": 0.1, "PVSystem.es": 0.1}},
    ],
    ids=["trip", "surge", "cloud"],
)
def test_a_sudden_change_is_followed_at_once_and_so_is_its_end(event, read):
    history, estimator, start = taught()
    alone = history.estimator(learn=False)
    hours = [history.at(start + HOUR * n, **event if 11 <= n < 14 else {}) for n in range(16)]
    teach(estimator, hours[:11])
    for hour in hours[11:]:
        readings = hour.everything if read else hour.scada
        found, rival = (
            score([each.estimate(*readings, time=hour.time)], [hour]) for each in (estimator, alone)
        )
        assert found.error_pct < max(1.3 * rival.error_pct, 0.2) and not found.rejected
        assert found.covers > 0.6


def test_an_unreported_outage_is_found_at_once_and_teaches_nothing():
    history, estimator, start = taught()
    cut = {"positions": {"Line.recloser": 0}}
    hours = [history.at(start + HOUR * n, **cut if n < 3 else {}) for n in range(3)]
    for hour in hours:
        found = estimator.estimate(*hour.scada, time=hour.time)
        assert found.converged and not found.rejected
        assert found.v_pu[history.network.node_index["t14.1"]] == 0
    mended = {"positions": {"Line.recloser": 1}}
    after = [history.at(start + HOUR * n, **mended) for n in range(3, 27)]
    assert_learnt(on_scada(estimator, after), 0.7)


def test_bad_readings_are_rejected_and_leave_no_trace():
    history, hours = ten_days()
    estimator = teach(history.estimator(), hours[: WEEK - 12])
    for number, hour in enumerate(hours[WEEK - 12 : WEEK]):
        readings, named = hour.everything, []
        if number % 4 == 0:
            row = readings.channels.locations.index("Load.d2")
            readings, named = readings.changed(row, 1000 * readings.value[row]), ["Load.d2"]
        if number % 4 == 2:
            row = readings.channels.locations.index("sub.2")
            readings, named = readings.changed(row, readings.value[row] + 0.03), ["sub.2"]
        found = estimator.estimate(*readings, time=hour.time)
        assert [bad.location for bad in found.rejected] == named
        assert score([found], [hour]).error_pct < 0.3
    assert_learnt(on_scada(estimator, hours[WEEK:]))


def test_what_was_learnt_a_season_ago_gives_wide_error_bars():
    history, estimator, start = taught()
    other = History(seed=1)
    found = on_scada(estimator, [other.at(start + 120 * DAY + HOUR * n) for n in range(48)])
    assert found.covers > 0.85 and found.rejected <= 2


def test_the_exact_model_learns_the_loads_and_trusts_the_file():
    history, hours = ten_days()
    estimator = teach(history.estimator(model="exact"), hours[:WEEK])
    assert_learnt(on_scada(estimator, hours[WEEK:]))
    found = estimator.estimate(*hours[-1].scada)
    source = history.network.node_index["source.1"]
    assert not found.field_model and not found.model and found.sigma_pu[source] < 1e-4


def test_times_are_seconds_or_dates_and_an_hour_apart_by_default():
    history, hours = ten_days()
    estimator = history.estimator()
    estimator.estimate(*hours[0].scada, time=datetime(1970, 1, 2))
    estimator.estimate(*hours[1].scada)
    assert estimator.time == DAY + HOUR
    for wrong, cause in (
        ({"time": "noon"}, "time must be"),
        ({"time": np.nan}, "time must be"),
        ({"age": -1}, "age must be zero or more"),
        ({"interval": [1, 2]}, "interval must be one number"),
    ):
        with pytest.raises(InputError, match=cause):
            estimator.estimate(*hours[2].scada, **wrong)
    with pytest.raises(InputError, match="learn needs the default"):
        Settings(learn=True, step="fixed")


@pytest.mark.parametrize("name", ["iowa240", "ieee123"])
@pytest.mark.usefixtures("prepared")
def test_three_weeks_of_measured_loads(data, tmp_path, name):
    folder = data / "weeks" / name
    files = folder / "readings.csv", folder / "expected.csv", tmp_path / "v.csv"
    error = errors(data / "feeders" / FEEDERS[name], *files, "--learn")
    assert error.v_pu <= 1.05 * error.reference_pu


@pytest.mark.parametrize("case", OWN_CASES)
def test_independent_snapshots_lose_little_by_it(tmp_path, case):
    expected, error = table(OWN / case / "expected.csv"), []
    for options in ([], ["--learn"]):
        out = tmp_path / "v.csv"
        assert not estimate(own_feeder(case), OWN / case / "readings.csv", out, *options).exit_code
        both = expected.merge(table(out), on=["time", "node"])
        error.append((both.v_pu / both.true_pu - 1).abs().mean())
    assert error[1] < 1.1 * error[0]
