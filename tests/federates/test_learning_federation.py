"""`learn = true`: real time beside the best simple rival, and over a real broker."""

import numpy as np
import pytest

from helics_mase.feeders.synth import write_feeder
from helics_mase.supervision.ports import free_port
from tests.analysis.test_estimate_command import write
from tests.support.coupling import built, finished, in_process, logs, recorded
from tests.support.histories import RURAL, ten_days
from tests.support.running import helics_run
from tests.support.worlds import TINY

CONTROLLED = RURAL.with_name("rural.dss")
METERS = '[[meters]]\nkind = "v_pu"\nshare = 0.2\nsigma = {}\ncalibration = {}\n'
PAPER = METERS.format(0.01, 0)
UTILITY = """
[grid]
source_offset_pu = 0.015
source_wander_pu = 0.005
impedance_factor = 1.1
unreported = ["taps", "capacitors", "switches"]
[loads]
level = 0.85
level_drift = 0.15
[pseudo]
basis = "forecast"
""" + "".join(
    f'[[meters]]\nkind = "{kind}"\nhead = true\nrelative_sigma = 0.01\n'
    for kind in ("flow_kw", "flow_kvar")
)
FIELD = UTILITY + METERS.format(0.003, 0)
SMART = "".join(
    f'[[meters]]\nkind = "{kind}"\nelements = ["Load.*"]\nrelative_sigma = 0.005\n'
    "interval_seconds = 1800\ndelay_seconds = 3600\n"
    for kind in ("p_kw", "q_kvar")
)


def scenario(world, steps=200, seconds=1, learn="true", feeder=CONTROLLED):
    return f"""
feeder = '{feeder}'
areas = 2
steps = {steps}
step_seconds = {seconds}
[estimator]
learn = {learn}
method = "newton"
uncertainty = true
iterations_per_step = {int(seconds == 1)}
[results]
snapshot_every = 1
{world}"""


def assert_sound(summary):
    assert summary["unconverged_steps"] == 0 and summary["coverage_pct"] >= 88
    assert summary["rejected_readings"] <= summary["steps"] / 20


@pytest.mark.parametrize("world", [PAPER, FIELD], ids=["paper", "field"])
def test_tracking_beats_the_best_rival(tmp_path, world):
    summary = in_process(tmp_path, scenario(world, 900)).summary
    assert summary["mean_error_pct"] < 0.75 * summary["best_rival_mean_error_pct"]
    assert_sound(summary)
    assert summary["coverage_pct"] < 99.9


def test_a_calibration_error_is_not_averaged_away(tmp_path):
    white, lasting = (
        in_process(tmp_path / str(share), scenario(UTILITY + METERS.format(0.003, share)))
        for share in (0, 1)
    )
    assert_sound(lasting.summary)
    sigma = [recorded(results, "sigma_pu")[100:].mean() for results in (white, lasting)]
    assert sigma[1] > 1.2 * sigma[0]


def with_shared_errors(folder, steps, seed=0):
    world = "[loads]\nscale = 2\n[[meters]]\nshare = 0.03\nsigma = 0.001\n"
    world += "[pseudo]\npersistence_seconds = 900\nshared = 0.9\nneighbours = 60\n"
    feeder = write_feeder(1900, folder / "feeder")
    return in_process(folder / "run", f"seed = {seed}" + scenario(world, steps, feeder=feeder))


def test_lasting_errors_that_neighbours_share_widen_the_error_bars(tmp_path):
    scores = with_shared_errors(tmp_path, 120).scores
    assert scores["coverage_pct"][80:].mean() > 88 and scores["mean_error_pct"][80:].mean() < 0.1


@pytest.mark.parametrize("seed", [0, 3])
def test_an_error_that_neighbours_share_is_not_put_on_one_large_load(tmp_path, seed):
    results = with_shared_errors(tmp_path, 60, seed)
    error = np.abs(recorded(results)) - np.abs(recorded(results, "truth"))
    assert np.abs(error).max() < 0.1  # secondaries too, which the scores leave out
    assert results.summary["rejected_readings"] == 0


def test_late_smart_meters_help(tmp_path):
    learnt, alone = (
        in_process(tmp_path / learn, scenario(FIELD + SMART, 100, 900, learn)).summary
        for learn in ("true", "false")
    )
    assert learnt["mean_error_pct"] < min(
        alone["mean_error_pct"], 0.75 * learnt["best_rival_mean_error_pct"]
    )
    assert_sound(learnt)


@pytest.mark.parametrize("world", [PAPER, FIELD], ids=["paper", "field"])
@pytest.mark.parametrize(
    "event",
    [
        'element = "Line.sw_b"\naction = "open"',
        'element = "Capacitor.c1"\naction = "open"',
        'element = "Load.a9"\nproperty = "kW"\nvalue = 0',
        'element = "PVSystem.pv1"\nproperty = "kW"\nvalue = 0',
    ],
    ids=["outage", "bank", "trip", "curtailment"],
)
def test_an_event_is_followed_in_its_own_step(tmp_path, world, event):
    text = scenario(f"{world}[[event]]\ntime = 80\n{event}", 100, feeder=TINY / "tie.dss")
    results = in_process(tmp_path, text)
    error = results.scores["mean_error_pct"]
    assert error[79:85].max() < 1.5 * error[:79].max()
    assert error[79:].mean() < 2 * error[40:79].mean()
    assert_sound(results.summary)


@pytest.mark.parametrize(
    "faults",
    [
        "[network_faults]\ndrop = 0.1",
        "[network_faults]\ndelay = 0.2\ndelay_seconds = 2.5",
        '[[silence]]\nfederate = "ams1"\nstart = 0\nend = 20',
        '[[silence]]\nfederate = "ams2"\nstart = 40\nend = 60',
        '[[silence]]\nfederate = "meters"\nstart = 40\nend = 60',
    ],
)
@pytest.mark.parametrize("world", [PAPER, FIELD], ids=["paper", "field"])
def test_lost_messages_cost_little(tmp_path, world, faults):
    clean, lossy = (
        in_process(tmp_path / name, scenario(world + toml, 120))
        for name, toml in (("clean", ""), ("lossy", faults))
    )
    assert lossy.summary["stale_areas"] and lossy.summary["unconverged_steps"] == 0
    error = [results.scores["mean_error_pct"][70:].mean() for results in (clean, lossy)]
    assert error[1] < 1.5 * error[0]


def test_helics_gives_the_numbers_of_one_process(tmp_path):
    text = scenario(FIELD + SMART + f"[federation]\nport = {free_port()}", 20, 900)
    built(tmp_path / "helics", text)
    assert helics_run(tmp_path / "helics").returncode == 0, logs(tmp_path / "helics")
    over, local = finished(tmp_path / "helics"), in_process(tmp_path / "local", text)
    assert np.array_equal(recorded(over), recorded(local))


def test_a_replay_learns_by_the_files_own_times(tmp_path):
    history, hours = ten_days()
    snapshots = [(h.time, h.everything if h.time < 1.5e5 else h.scada) for h in hours[:90:3]]
    write(tmp_path / "in.csv", *snapshots)
    replay = '[replay]\nreadings = "../in.csv"'
    results = in_process(tmp_path / "run", scenario(replay, seconds=60, feeder=RURAL))
    estimator = history.estimator()
    expected = [estimator.estimate(*readings, time=time).voltage for time, readings in snapshots]
    assert np.abs(recorded(results) - expected).max() < 1e-6


@pytest.mark.parametrize("learn", ["true", "false"])
def test_a_doubt_widens_the_error_bars_only_while_it_lasts(tmp_path, learn):
    trip = '[[event]]\ntime = {}\nelement = "Line.sw_b"\naction = "{}"\n'
    sag = '[[event]]\ntime = 50\nelement = "Load.b3"\nproperty = "kW"\nvalue = 900\n'
    world = FIELD + trip.format(20, "open") + trip.format(30, "close") + sag
    results = in_process(tmp_path, scenario(world, 70, learn=learn, feeder=TINY / "tie.dss"))
    sigma = recorded(results, "sigma_pu").mean(axis=1)
    assert sigma[60:].mean() < 1.5 * sigma[:19].mean()
