"""Real-time mode, on the simulated grid."""

import numpy as np
import pytest

from helics_mase import Estimator, Settings
from tests.support.federations import MANY_METERS, run
from tests.support.running import new_run
from tests.support.worlds import METHODS, TINY, tiny


@pytest.mark.parametrize("method", METHODS)
def test_a_cloud_ramp_and_the_tap_changes_after_it_are_tracked(tmp_path, method):
    sun = np.interp(np.arange(301), [0, 60, 80, 300], [1, 1, 0.05, 0.05])
    np.savetxt(tmp_path / "sun.csv", sun)
    profile = '[[profile]]\nfile = "../sun.csv"\nelements = ["PVSystem.*"]\n'
    profile += 'interval_seconds = 1\nstart = "12:00"'
    folder = new_run(tmp_path / "run", TINY / "tie.dss", profile, steps=240, method=method)
    watch = '# watch = ["bus.1"]', 'watch = ["a3.1", "a4.1", "a11.1"]'
    results = run(
        folder,
        MANY_METERS,
        watch,
        ("penetration = 0.0", 'penetration = 1.0\nat = ["Load.a9", "Load.a3"]'),
    )
    true = {node: series["true_pu"] for node, series in results.watched.items()}
    assert true["a11.1"][55] - true["a11.1"][85] > 0.015
    tapped = np.flatnonzero(np.abs(np.diff(true["a4.1"] / true["a3.1"])) > 0.005) + 1
    assert len(tapped)

    error, summary = results.scores["mean_error_pct"], results.summary
    assert summary["unconverged_steps"] == summary["rejected_readings"] == 0
    share = 0.6 if method == "gradient" else 0.9  # only the gradient method averages over time
    assert summary["mean_error_pct"] < share * summary["pseudo_only_mean_error_pct"]
    assert error[60:90].mean() < 0.5 and error[tapped].mean() < 0.35
    assert np.median(results.scores["iterations"]) == 1


def test_a_sudden_loss_of_load_is_followed_at_once_and_is_no_bad_data():
    world = tiny("tie")
    estimator = Estimator(world.network, 2, Settings(iterations_per_step=1), step_seconds=1)
    for step in range(25):
        world.solve(0, level=1.0 if step < 20 else 0.3)
        readings = world.read(step, world.meters(20), 0.004)
        estimate = estimator.estimate(*readings)
        assert estimate.converged and not estimate.rejected
        if step == 20:
            assert (
                np.abs(estimate.voltage - world.estimator().estimate(*readings).voltage).max()
                < 1e-3
            )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ("count = 1\nbias = 0.15", "v_pu"),
        ('kind = "tap"\nlocation = "Transformer.reg2"\nbias = 0.0625', "tap"),
    ],
)
def test_a_faulty_reading_is_out_while_it_is_faulty_and_no_longer(tmp_path, method, fault, kind):
    toml = f"[[bad_meter]]\n{fault}\nstart = 20\nend = 40"
    folder = new_run(tmp_path, TINY / "tie.dss", toml, steps=60, method=method)
    results = run(folder, ("share = 0.036", "share = 0.6"))
    (meter,) = results.summary["rejected_meters"]
    assert (meter["kind"], meter["first_time"], meter["last_time"]) == (kind, 20, 39)
    assert results.scores["mean_error_pct"][19:40].mean() < 0.3
    assert np.median(results.scores["iterations"][21:39]) == 1


@pytest.mark.parametrize("method", METHODS)
def test_dead_nodes_read_zero_and_are_tracked_again(tmp_path, method):
    events = [
        (10, "sw_a", "open", "terminal = 2"),
        (20, "tie", "close", ""),
        (30, "sw_a", "close", ""),
    ]
    toml = "\n".join(
        f'[[event]]\ntime = {time}\nelement = "Line.{line}"\naction = "{action}"\n{more}'
        for time, line, action, more in events
    )
    folder = new_run(tmp_path, TINY / "tie.dss", toml, steps=40, method=method)
    results = run(folder, MANY_METERS, ("areas = 2", 'areas = ["a1", "b1"]'))
    assert results.summary["unconverged_steps"] == results.summary["rejected_readings"] == 0
    for snapshot in results.snapshots():
        dead = np.abs(snapshot.truth) < 1e-6
        assert dead.sum() == (18 if 10 <= snapshot.step < 20 else 0)
        assert not snapshot.voltage[dead].any()
        assert np.abs(np.abs(snapshot.voltage) - np.abs(snapshot.truth)).max() < 0.015


@pytest.mark.parametrize("method", METHODS)
def test_on_fixed_readings_one_iteration_a_step_reaches_the_optimum(method):
    world = tiny("tie")
    world.solve(0)
    first, fixed = world.read(0), world.read(1)
    settings = Settings(method=method, iterations_per_step=1)
    tracker = Estimator(world.network, 2, settings, step_seconds=1)
    tracker.estimate(*first)
    for _ in range(250):
        estimate = tracker.estimate(*fixed)
    assert estimate.iterations == 1
    assert np.abs(estimate.voltage - world.estimator().estimate(*fixed).voltage).max() < 1e-5


def test_every_class_of_meter_with_its_own_period(tmp_path):
    classes = [("flow_kw", 'locations = ["Line.t1"]', 2), ("p_kw", "count = 5", 15)]
    classes += [("current_a", "count = 2", 4), ("angle_deg", "count = 2", 1)]
    toml = "\n".join(
        f'[[meters]]\nkind = "{kind}"\n{where}\nperiod_seconds = {period}'
        for kind, where, period in classes
    )
    folder = new_run(tmp_path, TINY / "tie.dss", toml, steps=90)
    summary = run(folder, ("# meter_federates = 1", "meter_federates = 3")).summary
    assert summary["unconverged_steps"] == summary["rejected_readings"] == 0
    assert summary["mean_error_pct"] < 0.5 * summary["pseudo_only_mean_error_pct"]
