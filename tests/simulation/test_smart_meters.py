"""Simulated smart meters: interval means, delays and lasting calibration errors."""

import re
import tracemalloc

import numpy as np
import pytest

from helics_mase.errors import InputError
from helics_mase.federates.messaging import Mailbox
from helics_mase.network import store
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.meters import SimulatedMeters
from helics_mase.simulation.reporting import Delays
from tests.support.coupling import in_process
from tests.support.paths import DATA, ROOT
from tests.support.simulated import (
    FEEDERS,  # noqa: F401
)

EXACT = '[[meters]]\nkind = "{}"\nelements = ["Load.*"]\nsigma = 1e-9\n'


@pytest.mark.parametrize("basis", ["truth", "forecast", "rating"])
@pytest.mark.parametrize("kind", ["p_kw", "q_kvar", "v_pu"])
def test_a_reading_is_the_mean_of_the_interval_and_arrives_late(world, kind, basis):
    text = f'step_seconds = 60\n[pseudo]\nbasis = "{basis}"\n' + EXACT.format(kind)
    run = world("tie", text + "interval_seconds = 300\ndelay_seconds = 70")
    true, value, _ = (each[:, ~run.plan.pseudo] for each in run.read(18))
    arrivals = np.array([7, 12, 17]) - 1  # 70 s is rounded up to two steps
    assert np.flatnonzero(np.isfinite(value).any(axis=1)).tolist() == arrivals.tolist()
    assert value[arrivals] == pytest.approx(true[:15].reshape(3, 5, -1).mean(axis=1), abs=1e-7)
    assert np.abs(value[arrivals] - true[[4, 9, 14]]).max() > 1e-4


def test_a_delay_alone_gives_the_same_readings_later(world):
    text = "[[meters]]\ncount = 4\nperiod_seconds = 2\n"
    prompt, late = world("tie", text), world("tie", text + "delay_seconds = 3")
    first, second = (run.read(12)[1][:, ~run.plan.pseudo] for run in (prompt, late))
    assert np.isnan(second[:3]).all() and np.array_equal(second[3:], first[:-3], equal_nan=True)


def test_a_missed_step_loses_only_the_reading_that_was_due_then(world):
    run = world("tie", EXACT.format("p_kw") + "interval_seconds = 3\ndelay_seconds = 1")
    meters, row = SimulatedMeters(run.plan, 0, 1.0), -1
    steps = [1, 2, 3, 5, 6, 7]
    read = [meters.read(step, np.full(len(run.plan.kinds), step))[0][row] for step in steps]
    assert read == pytest.approx([np.nan] * 5 + [5.5], nan_ok=True)


def test_memory_is_bounded_by_the_delay():
    delays = Delays(np.full(1000, 10.0), 1.0)
    tracemalloc.start()
    for step in range(1, 2001):
        delays.apply(step, np.ones(1000))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert 10 * 8000 <= held < 13 * 8000


def test_calibration_is_a_lasting_share_of_the_stated_variance(world):
    places = ", ".join(['"a3.1"'] * 2000)
    run = world("tie", f"[[meters]]\nlocations = [{places}]\nsigma = 0.002\ncalibration = 0.64")
    true, value, sigma = (each[:, ~run.plan.pseudo] for each in run.read(200))
    errors = value - true
    assert (sigma == 0.002).all() and errors.std() == pytest.approx(0.002, rel=0.04)
    assert errors.mean(axis=0).std() == pytest.approx(0.8 * 0.002, rel=0.05)
    assert errors.std(axis=0).mean() == pytest.approx(0.6 * 0.002, rel=0.02)


def test_smart_meters_leave_the_noise_of_the_others_as_it_was(world):
    text = "[[meters]]\ncount = 4\n"
    smart = EXACT.format("p_kw") + "interval_seconds = 2\ndelay_seconds = 1\ncalibration = 0.5"
    alone, beside = world("tie", text).read(5)[1], world("tie", text + smart).read(5)[1]
    assert np.array_equal(beside[:, : alone.shape[1]], alone)


def test_a_voltmeter_at_a_load_reads_across_each_of_its_phases(world):
    text = EXACT.format("v_pu").replace('"Load.*"', '"Load.one", "load.t*", "Load.across"')
    plan = world("load_wye", text).plan
    expected = ["b2.2", "b2.1", "b2.3", "b1.1", "b1.2", "b1.3", "b2.1.2"]
    assert plan.locations[~plan.pseudo].tolist() == expected
    plan = world("load_delta", EXACT.format("v_pu").replace("*", "three")).plan
    pairs = [set(name.split(".")[1:]) for name in plan.locations[~plan.pseudo]]
    assert sorted(map(sorted, pairs)) == [["1", "2"], ["1", "3"], ["2", "3"]]


def test_the_manuals_tables_send_each_readings_age_and_interval(tmp_path, monkeypatch):
    manual = (ROOT / "docs" / "reference" / "simulation.md").read_text(encoding="utf-8")
    tables = re.search(r"### Smart meters.*?```toml\n(.*?)```", manual, re.DOTALL)[1]
    sent, send = {}, Mailbox.send

    def listening(self, to, kind, content, **options):
        if kind == "readings":
            sent[self.step] = content
        send(self, to, kind, content, **options)

    monkeypatch.setattr(Mailbox, "send", listening)
    text = f"feeder = '{FEEDERS / 'tie.dss'}'\nareas = 0\nsteps = 4\nstep_seconds = 300\n"
    text += "[[meters]]\ncount = 3\n"
    in_process(tmp_path / "prompt", text)
    assert sent[4].keys() == {"value", "sigma"}
    prompt = len(sent[4]["value"])
    assert in_process(tmp_path / "smart", text + tables).summary["complete"]
    smart = np.arange(len(sent[4]["value"])) >= prompt
    assert smart.any() and np.isfinite(sent[4]["value"]).all()
    assert np.array_equal(np.isnan(sent[3]["value"]), smart)
    assert np.array_equal(sent[4]["age"], 300 * smart)
    assert np.array_equal(sent[4]["interval"], 900 * smart)


def test_a_plan_stored_before_smart_meters_has_none():
    plan = store.load(DATA / "released/federation/model/meters.npz", MeterPlan)
    assert plan.calibration.tolist() == [0] * len(plan.kinds)
    assert SimulatedMeters(plan, 0, 1.0).timing == {}


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("count = 3\ninterval_seconds = 2.5", "whole number of 1 s steps"),
        ("count = 3\ninterval_seconds = 0.25", "whole number of 1 s steps"),
        ("count = 3\ninterval_seconds = 2\nperiod_seconds = 2", "give no period_seconds"),
        ('count = 3\nkind = "angle_deg"\ninterval_seconds = 2', "at an instant"),
        ('count = 1\nkind = "tap"\ndelay_seconds = 2', "with no delay_seconds"),
        ("count = 3\ncalibration = 1.5", "calibration"),
        ('kind = "flow_kw"\nelements = ["Load.*"]', "not flow_kw"),
        ('elements = ["Lod.*"]', "Lod"),
    ],
)
def test_a_mistake_is_refused_at_its_line(world, keys, cause):
    with pytest.raises(InputError, match=cause) as refused:
        world("tie", f"[[meters]]\n{keys}")
    assert re.search(rf"scenario.toml\D+{3 + keys.count(chr(10))}\b", str(refused.value))
