"""A forecast that is made from a record uses only the record's past."""

import numpy as np
import pytest

from helics_mase.simulation.curves import Curve, Curves

PROFILE = '[[profile]]\nfile = "p.csv"\nelements = {}\nvalues = "multiplier"\n'
EVEN = 600.0 * np.arange(40)
UNEVEN = np.cumsum(np.tile([70.0, 1130, 450, 750], 10)) - 70


@pytest.fixture
def day(world, tmp_path):
    """The day of a run from midnight, in which the elements follow a record."""

    def make(times, values, keys="", elements='["*"]'):
        rows = "".join(f"{time},{value}\n" for time, value in zip(times, values, strict=True))
        (tmp_path / "p.csv").write_text(f"time,p\n{rows}")
        return world("tie", 'start = "00:00"\n' + PROFILE.format(elements) + keys).grid.day

    return make


def spoilt(values, point):
    return np.append(values[:point], 3 - values[point:])


def assert_alike_until(one, other, then, later=1800):
    for seconds in np.linspace(0, then, 41):
        forecast = one.forecast(seconds)
        assert np.isfinite(forecast).all() and np.array_equal(forecast, other.forecast(seconds))
    assert not np.allclose(one.forecast(then + later), other.forecast(then + later))


@pytest.mark.parametrize("point", [1, 3, 21, 38])
@pytest.mark.parametrize("times", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("keys", ["", "forecast_seconds = 1", "forecast_seconds = 1e6"])
def test_a_profiles_future_changes_no_forecast_until_then(day, times, point, keys):
    values = np.random.default_rng(0).random(40)
    one, other = day(times, values, keys), day(times, spoilt(values, point), keys)
    assert_alike_until(one, other, times[point], later=600)
    assert not np.allclose(one.true(times[point] - 10), other.true(times[point] - 10))


def test_a_profile_that_starts_later_is_not_forecast_from_its_end(day):
    values, keys = np.random.default_rng(0).random(40), 'start = "02:00"'
    assert_alike_until(day(EVEN, values, keys), day(EVEN, spoilt(values, 5), keys), 7200 + 3000)


def test_nor_does_the_future_of_a_feeders_shape(world):
    def make(values):
        shape = f"New LoadShape.s npts=24 interval=1 mult={values.tolist()}\n"
        shape += "BatchEdit Load..* daily=s\nBatchEdit PVSystem..* daily=s"
        text = 'start = "00:00"\nloads = {shape = "daily"}\npv = {shape = "daily"}'
        return world("tie", text, shape).grid.day

    values = np.random.default_rng(0).random(24)
    assert_alike_until(make(values), make(spoilt(values, 9)), 10 * 3600)  # point 0 is at 01:00


def test_a_staggered_element_learns_of_a_change_only_after_it_meets_it(day):
    values, keys = np.full(40, 0.5), "stagger_seconds = 9000"
    one, other = day(EVEN, values, keys), day(EVEN, spoilt(values, 20), keys)

    def first_change(name):
        times = range(0, 13000, 50)
        apart = [getattr(one, name)(t)[:, 0] != getattr(other, name)(t)[:, 0] for t in times]
        return 50 * np.argmax(apart, axis=0)

    met = first_change("true")  # where the line to the changed point begins
    assert np.ptp(met) > 3000 and (first_change("forecast") == met + 600).all()


@pytest.mark.parametrize("width", [1, 4, 5, 12])
def test_the_forecast_is_the_recent_mean_raised_after_a_spike_and_wraps_once_repeated(width):
    values = np.array([5, 6, 5, 30, 5, 4, 6, 5, 5, 4, 6, 7.0])
    curves = Curves([Curve(values, 10.0).forecast(10 * width)], np.zeros(1))
    assert np.isnan([curves.at(seconds) for seconds in (-50, 0, 9)]).all()
    for point in range(1, 48):
        past = np.tile(values, 4)[max(point - width, 0) : point]
        assert curves.at(10 * point) == pytest.approx(max(past.mean(), 0.65 * past.max()))


def test_before_a_record_has_a_past_the_forecast_is_the_built_in_one(day, world):
    standard = world("tie", 'start = "00:00"').grid.day
    assert np.array_equal(day(EVEN, np.full(40, 2.0)).forecast(300), standard.forecast(300))


def test_pv_is_forecast_at_the_clear_sky_unless_its_past_hour_was_brighter(day, world):
    run = world("tie", 'start = "00:00"')
    pv = run.network.injections.index["pvsystem.pv1"]
    steady = day(3600 * np.arange(24), np.full(24, 0.2), elements='["PVSystem.*"]')
    assert steady.forecast(5 * 3600)[pv, 0] == pytest.approx(0.2 * 300)
    assert steady.forecast(11 * 3600)[pv, 0] == run.grid.day.forecast(11 * 3600)[pv, 0] > 250


def test_with_no_forecast_seconds_the_profile_itself_is_the_forecast(day):
    keys = "forecast_seconds = 0\n[loads]\nspread = 0\nvariation = 0"
    known = day(EVEN, np.random.default_rng(0).random(40), keys)
    for seconds in (0, 100, 43_000):
        assert known.forecast(seconds) == pytest.approx(known.true(seconds))
