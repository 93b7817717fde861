import numpy as np
import pytest

from tests.support.worlds import METHODS, public, tiny


def named(estimate):
    return {(bad.kind, bad.location) for bad in estimate.rejected}


def test_a_meter_ten_sigmas_off_is_named_and_clean_data_is_left_alone(data):
    world = public(data, "combined")
    estimator, random = world.estimator(method="newton"), np.random.default_rng(0)
    found = false_alarms = clean_error = spoiled_error = 0
    for seed in range(60):
        world.solve(seed)
        readings = world.read(seed)
        clean = estimator.estimate(*readings)
        row = random.choice(readings.where("v_pu"))
        off = readings.value[row] + random.choice([-0.1, 0.1])
        spoiled = estimator.estimate(*readings.changed(row, off))
        false_alarms += bool(clean.rejected)
        found += named(spoiled) == {("v_pu", readings.channels.locations[row])}
        clean_error += world.error(clean)
        spoiled_error += world.error(spoiled)
    assert found >= 57
    assert false_alarms <= 1
    assert spoiled_error < 1.2 * clean_error


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("factors", [[1.3], [7200.0], [0.0], [1.1, 0.88, 1.3, 7200.0]])
def test_bad_meters_are_left_out_whatever_the_areas(data, factors, method):
    world = public(data, "ieee123")
    world.solve(1)
    readings = world.read(1, world.meters(20))
    rows = np.arange(len(factors))
    spoiled = readings.changed(rows, readings.value[rows] * factors)
    without = world.estimator(method=method).estimate(*readings.changed(rows, np.nan))
    central, divided = (world.estimator(k, method=method).estimate(*spoiled) for k in (0, 4))
    assert named(central) == {("v_pu", readings.channels.locations[row]) for row in rows}
    assert named(central) == named(divided)
    assert np.abs(central.voltage - without.voltage).max() < 1e-5
    assert np.abs(central.voltage - divided.voltage).max() < 1e-8


def test_it_can_be_turned_off():
    world = tiny("tie")
    world.solve(0)
    readings = world.read(0, world.meters(10))
    spoiled = readings.changed(0, 1.1 * readings.value[0])
    assert world.estimator().estimate(*spoiled).rejected
    assert not world.estimator(bad_data=False).estimate(*spoiled).rejected


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "regulator", "count"),
    [("ieee123", "Transformer.reg4a", 60), ("combined", "Transformer.vreg3_b", None)],
)
def test_a_wrong_tap_points_at_the_regulator(data, name, regulator, count, method):
    world = public(data, name)
    branches = world.network.branches
    tap = branches.tap[branches.index[regulator.lower()]]
    world.solve(2, {regulator: tap})
    readings = world.read(2, world.meters(count))
    wrong = readings.changed(readings.where("tap"), tap - 8 * 0.00625)
    estimator = world.estimator(4, method=method)
    estimate, clean = estimator.estimate(*wrong), estimator.estimate(*readings)
    assert named(estimate) == {("tap", regulator)}
    assert not clean.rejected
    kept = world.estimator(method=method, bad_data=False).estimate(*wrong)
    assert world.error(estimate) < world.error(kept) / 1.5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["flow_kw", "p_kw"])
def test_watts_where_kilowatts_were_meant(kind, method):
    world = tiny("tie")
    world.solve(0)
    place = "Line.a7" if kind == "flow_kw" else "Load.a9"
    watts = 1000 * world.measure(kind, [place])[0]
    readings = world.read(0, world.meters(10)).plus((kind, place, watts, 10.0))
    estimate = world.estimator(2, method=method).estimate(*readings)
    assert estimate.converged
    assert [(bad.location, bad.value) for bad in estimate.rejected] == [(place, watts)]


def test_loads_all_far_below_their_ratings_are_not_blamed_on_meters(data):
    world = public(data, "combined")
    world.solve(0, level=0.45)
    estimate = world.estimator(method="newton").estimate(*world.read(0, pseudo=False))
    assert estimate.converged and not estimate.rejected


@pytest.mark.parametrize(("name", "trials"), [("ieee123", 200), ("combined", 30)])
def test_error_bars_cover_the_truth_95_times_in_100(data, name, trials):
    world = public(data, name)
    estimator, covered = world.estimator(method="newton", uncertainty=True), []
    for seed in range(trials):
        truth = np.abs(world.solve(seed))
        estimate = estimator.estimate(*world.read(seed))
        inside = np.abs(estimate.v_pu - truth) <= 1.96 * estimate.sigma_pu
        covered.append(inside[world.network.primary].mean())
    assert 0.92 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("areas", [0, ["a1", "b1"]])
def test_error_bars_equal_the_dense_formula_on_opendss(areas, method):
    world = tiny("tie")
    world.solve(0)
    meters = world.meters(4)
    readings = world.read(0, meters)
    estimate = world.estimator(areas, method=method, uncertainty=True).estimate(*readings)
    columns = []
    for nudge in np.eye(estimate.power.size):
        nudge = nudge.reshape(2, -1).T
        up, down = (np.abs(world.opendss.solve(estimate.power + s * nudge)) for s in (1, -1))
        columns.append((up - down) / 2)
    slope = np.array(columns).T
    h = slope[[world.network.node_index[node] for node in meters]]
    covariance = np.linalg.inv(np.diag(readings.sigma[4:] ** -2.0) + h.T @ h / 0.01**2)
    assert estimate.sigma_pu == pytest.approx(
        np.sqrt(np.diag(slope @ covariance @ slope.T)), rel=2e-3
    )
