"""The topics and the set-points, as other people's federates see them over a real broker."""

import json
import math
import shlex
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from helics_mase.supervision.ports import free_port
from tests.support.coupling import FEEDER, built, control, finished, in_process, logs, recorded
from tests.support.paths import SUPPORT
from tests.support.running import helics_run

S, STEPS = 0.5, 12
SCENARIO = f"""
feeder = "../feeder.dss"
areas = ["b"]
steps = {STEPS}
step_seconds = {S}
estimator = {{uncertainty = true}}
results = {{snapshot_every = 1}}
meters = [{{locations = ["a.1", "b.2", "c.3"]}}]
"""
SCRIPT = "Edit Load.b kW=0"
# What each topic commands; when it is published, and what; and the step on which each must act.
COMMANDS = {
    "each/pv": ("PVSystem.pv", "kvar", [(0.75, -300.0), (1.25, math.nan)], {2: -300}),
    "each/cell": ("Storage.cell", "kW", [(1.25, 1e6)], {3: 300}),
    "each/tap": ("Transformer.reg", "tap", [(2.25, 0.975)], {5: 0.975}),
    "each/capacitor": ("Capacitor.c", "closed", [(3.25, 0.0)], {7: 0}),
    "each/switch": ("Line.sw", "closed", [(4.25, 0.0), (4.75, 1.0)], {9: 0, 10: 1}),
    "each/text": ("Load.b", "kW", [(0.75, SCRIPT), (1.25, "junk")], {}),
    "each/never": ("Load.low", "kW", [], {}),
    "fast/g": ("Generator.g", "kW", [(1.6, 50.0), (1.7, 450.0), (1.9, 400.0)], {4: 400}),
    "slow/d": ("Load.d", "kW", [(0.0, 150.0), (3.75, 900.0)], {1: 150, 8: 900}),
}
TYPES = {
    "nodes": "string",
    "v_pu": "vector",
    "angle_deg": "vector",
    "sigma_pu": "vector",
    "v_min_pu": "double",
    "v_max_pu": "double",
    "status": "string",
}
TOPICS = {f"{owner}/{topic}": kind for owner in ("dso", "ams1") for topic, kind in TYPES.items()}
TOPICS |= {"ams1/elements": "string", "ams1/p_kw": "vector", "ams1/q_kvar": "vector"}
TOPICS |= {"grid/v_pu": "vector", "dso/model": "string"}
PLANS = {
    "each": {"timing": {"period": S, "offset": S / 2}, "until": (STEPS + 1.5) * S},
    "fast": {"timing": {"period": 0.1}, "until": 2.5},
    "slow": {"timing": {"period": 3.75}, "until": 3.75},
}


@pytest.fixture(scope="module")
def loop(tmp_path_factory):
    """One run with three controllers, and one in which events give the same set-points."""
    folder = tmp_path_factory.mktemp("loop") / "run"
    folder.mkdir()
    (folder.parent / "feeder.dss").write_text(FEEDER)
    tables, events = f"[federation]\nport = {free_port()}\nrealtime = true\n", ""
    for name, plan in PLANS.items():
        writes = {topic: row[2] for topic, row in COMMANDS.items() if topic.startswith(name)}
        reads = [] if name == "slow" else list(TOPICS)
        plan = plan | {"reads": reads, "writes": writes}
        (folder / f"{name}.plan.json").write_text(json.dumps(plan))
        command = [sys.executable, str(SUPPORT / "coupling_probe.py"), name]
        tables += f'[[federate]]\nname = "{name}"\nexec = {json.dumps(shlex.join(command))}\n'
    for topic, (element, name, _, acts) in COMMANDS.items():
        tables += control(topic, element, name)
        for step, value in acts.items():
            events += f'[[event]]\ntime = {step * S}\nelement = "{element}"\n'
            events += f'property = "{name}"\nvalue = {value}\n'
    built(folder, SCENARIO + tables)
    assert helics_run(folder).returncode == 0, logs(folder)
    results = finished(folder)
    each, fast = (json.loads((folder / f"{n}.seen.json").read_text()) for n in ("each", "fast"))
    by_time = {wake["time"]: wake for wake in each["seen"]}
    return SimpleNamespace(
        folder=folder,
        results=results,
        scheduled=in_process(folder.with_name("scheduled"), SCENARIO + events),
        types=each["types"],
        first=by_time.pop(0.0)["news"],
        steps=[by_time.pop((step + 0.5) * S) for step in range(1, STEPS + 1)],
        other_wakes=list(by_time.values()),
        fast=fast["seen"],
    )


def series(loop, topic):
    return [wake["news"][topic] for wake in loop.steps]


def rows_of(loop, owner):
    nodes = loop.results.description.nodes.tolist()
    return [nodes.index(node) for node in loop.first[f"{owner}/nodes"]]


def test_the_names_are_there_from_time_0_and_each_topic_has_its_type(loop):
    assert {t: kind.removeprefix("double_") for t, kind in loop.types.items()} == TOPICS
    assert loop.first.keys() == {"dso/nodes", "ams1/nodes", "ams1/elements"}
    nodes = {bus: [f"{bus}.{n}" for n in (1, 2, 3)] for bus in ("source", "a", "r", "b", "c", "d")}
    assert sorted(loop.first["dso/nodes"]) == sorted(sum(nodes.values(), []))  # the primary ones
    assert sorted(loop.first["ams1/nodes"]) == nodes["b"] + nodes["c"] + nodes["d"]
    elements = {"Load.b", "Load.d", "PVSystem.pv", "Storage.cell", "Generator.g"}
    assert set(loop.first["ams1/elements"]) == elements


def test_half_a_step_later_each_estimate_is_read_exactly_once(loop):
    for step, wake in enumerate(loop.steps, 1):
        assert wake["news"].keys() == TOPICS.keys() - loop.first.keys()
        for owner in ("dso", "ams1"):
            status = wake["news"][f"{owner}/status"]
            expected = {"time": step * S, "converged": True, "stale_areas": [], "rejected": []}
            assert {key: status[key] for key in expected} == expected
    assert loop.other_wakes and not any(wake["news"] for wake in loop.other_wakes)


def test_a_faster_federate_sees_no_inner_round(loop):
    seen = [wake["news"]["dso/v_pu"] for wake in loop.fast if "dso/v_pu" in wake["news"]]
    assert seen == series(loop, "dso/v_pu")[:4]


@pytest.mark.parametrize("owner", ["dso", "ams1"])
def test_the_topics_hold_the_recorded_estimate(loop, owner):
    rows = rows_of(loop, owner)
    voltage = recorded(loop.results)[:, rows]
    live = np.where(voltage == 0, np.nan, abs(voltage))
    assert np.isnan(live).sum() == 3  # beyond the switch, for one step
    expected = {
        "v_pu": abs(voltage),
        "angle_deg": np.angle(voltage + 0.0, deg=True),
        "sigma_pu": recorded(loop.results, "sigma_pu")[:, rows],
        "v_min_pu": np.nanmin(live, axis=1),
        "v_max_pu": np.nanmax(live, axis=1),
    }
    for topic, values in expected.items():
        np.testing.assert_allclose(series(loop, f"{owner}/{topic}"), values, rtol=0, atol=1e-12)
    assert 0 < expected["sigma_pu"].max() < 0.02


def test_the_truth_is_published_in_the_same_order_and_no_estimator_subscribes(loop):
    truth = abs(recorded(loop.results, "truth"))[:, rows_of(loop, "dso")]
    np.testing.assert_allclose(series(loop, "grid/v_pu"), truth, rtol=0, atol=1e-12)
    for name in ("dso", "ams1"):
        config = json.loads((loop.folder / "config" / f"{name}.json").read_text())
        assert config["subscriptions"] == []


def test_set_points_act_on_the_next_step_and_hold_when_their_sender_leaves(loop):
    for what in ("truth", "voltage"):
        ours, scheduled = recorded(loop.results, what), recorded(loop.scheduled, what)
        np.testing.assert_allclose(ours, scheduled, rtol=0, atol=1e-8)
    moved = abs(np.diff(series(loop, "grid/v_pu"), axis=0)).max(axis=1) > 1e-3
    commanded = {step for *_, acts in COMMANDS.values() for step in acts}
    assert set(np.flatnonzero(moved) + 2) == commanded - {1}


def test_estimated_powers_follow_the_set_points(loop):
    column = loop.first["ams1/elements"].index
    kw, kvar = np.array(series(loop, "ams1/p_kw")), np.array(series(loop, "ams1/q_kvar"))
    # One pseudo-measurement is 50 % off, so these are means over the steps.
    assert kvar[1:, column("PVSystem.pv")].mean() == pytest.approx(-300, rel=0.4)
    assert kw[2:, column("Storage.cell")].mean() == pytest.approx(300, rel=0.4)
    assert kw[3:, column("Generator.g")].mean() == pytest.approx(400, rel=0.4)
    assert kw[:7, column("Load.d")].mean() == pytest.approx(150, rel=0.4)


def test_bad_set_points_are_named_once(loop):
    log = (loop.folder / "grid.log").read_text()
    assert log.count("kvar of PVSystem.pv is unset or not a number") == 1
    assert log.count("kW of Load.b is unset or not a number") == 1
    assert log.count("kW of Storage.cell is out of range; 1e+06 is limited to 300") == 1
    assert log.count("the set-point for") == 3


def test_no_step_comes_before_its_time_on_the_wall_clock(loop):
    for step, wake in enumerate(loop.steps, 1):
        assert wake["wall"] > step * S - 0.01  # HELICS does not sleep for less than 5 ms
