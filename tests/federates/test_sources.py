"""Readings from someone else's grid or from a file, and joining someone else's broker."""

import cmath
import csv
import json
import math
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from click.testing import CliRunner

from helics_mase.analysis.estimate_file import estimate_file
from helics_mase.building.build import build
from helics_mase.channels import Channels
from helics_mase.cli.federation import build as build_command
from helics_mase.errors import InputError, MaseWarning
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.settings import Settings
from helics_mase.federates.sources import SourceFeed
from helics_mase.feeders.catalog import resolve
from helics_mase.network.reader import load_network
from helics_mase.supervision.ports import free_port
from tests.support.coupling import built, documented, finished, logs, recorded, source
from tests.support.running import helics_run

NAN, VOLTS = math.nan, 4800 / math.sqrt(3)  # the base of IEEE 37, to neutral
CENTRAL = 'feeder = "ieee37"\nareas = 0\n'


def reader(folder, tables):
    """A function from the topics' new values to the DSO's readings."""
    news = {}

    def subscription(topic, check):
        return SimpleNamespace(
            topic=topic,
            unit="",
            read=lambda: news.pop(topic, None),
            departed_publisher=lambda final: "",
        )

    link = SimpleNamespace(name="dso", subscription=subscription)
    feed = SourceFeed(link, built(folder, CENTRAL + tables))

    def read(step=1, **values):
        news.update(
            {t: np.array(v, float) if isinstance(v, list) else v for t, v in values.items()}
        )
        return feed.collect(step)[0].tolist()

    return read


def test_every_type_unit_and_sign_becomes_the_kinds_own(tmp_path):
    node, load, line = "701.1", "Load.701ab", "Line.799_701.1"
    phasor, pairs = {"type": "complex"}, {"type": "vector", "pairs": True}
    cases = [  # kind, location, other keys, what is published, the readings
        ("v_pu", node, {}, [1.01], [1.01]),
        ("v_pu", node, {"unit": "V"}, [1.02 * VOLTS], [1.02]),
        ("v_pu", "701.1.2", {"unit": "kV"}, [4.8 * 0.97], [0.97]),
        ("v_pu", "775.1.2", {"unit": "V"}, [480 * 0.96], [0.96]),
        ("v_pu", node, phasor | {"unit": "V"}, cmath.rect(0.99 * VOLTS, 2), [0.99]),
        ("angle_deg", node, phasor | {"unit": "V"}, -5j, [-90]),
        ("angle_deg", node, phasor, 0j, [NAN]),
        ("angle_deg", node, {"unit": "rad", "sign": -1}, [math.pi / 6], [-30]),
        ("p_kw", load, {"unit": "W", "sign": -1}, [-1500], [1.5]),
        ("p_kw", load, {"unit": "MW"}, [0.2], [200]),
        ("q_kvar", load, {"unit": "var"}, [700], [0.7]),
        ("p_kw", load, phasor | {"unit": "VA"}, 3000 - 4000j, [3]),
        ("q_kvar", load, phasor | {"unit": "kVA", "sign": -1}, 3 - 4j, [4]),
        ("flow_kvar", line, phasor | {"unit": "Mvar"}, 1 + 2j, [2000]),
        ("current_a", line, phasor | {"unit": "A"}, 30 - 40j, [50]),
        ("tap", "Transformer.reg_ab", {}, [1.0125], [1.0125]),
        ("tap", "Transformer.reg_ab", {"unit": "step"}, [-4], [0.975]),
        ("flow_kw", "Line.799_701@2.1", {"unit": "MW", "sign": -1}, [0.5], [-500]),
        ("closed", "Line.701_702", {}, [1], [1]),
        ("v_pu", [node, "-", "702.2"], {"type": "vector"}, [1.0, 7, 0.9], [1.0, 0.9]),
        ("flow_kw", ["-", line], pairs | {"unit": "W"}, [1, 2, 3000, 4], [3]),
        ("v_pu", [node, "775.1"], pairs | {"unit": "V"}, [0, VOLTS, VOLTS / 20, 0], [1, 0.5]),
    ]
    tables = [
        source(f"t{n}", kind=kind, **{"location" + "s" * isinstance(at, list): at}, **keys)
        for n, (kind, at, keys, _, _) in enumerate(cases)
    ]
    read = reader(tmp_path, "".join(tables))
    expected = [value for *_, readings in cases for value in readings]
    given = {f"t{n}": case[3] for n, case in enumerate(cases)}
    np.testing.assert_allclose(read(**given), expected, rtol=1e-9)


def test_a_value_stands_until_replaced_and_a_bad_one_is_no_reading(tmp_path):
    read = reader(
        tmp_path,
        source("v", kind="v_pu", type="vector", locations=["701.1", "701.2"])
        + source("s", kind="q_kvar", type="complex", location="Load.701ab"),
    )
    turns = [  # what is published, the readings, the warning
        ({"v": [1, 0.9]}, [1, 0.9, NAN], "'s' has no value yet"),
        ({"s": 2 + 1j}, [1, 0.9, 1], None),
        ({"v": [1, 1, 1]}, [NAN, NAN, 1], "'v' has the wrong length: 3, where"),
        ({"v": []}, [NAN, NAN, 1], None),
        ({"v": [math.inf, 0.8]}, [NAN, 0.8, 1], "'v' is unset or not a number"),
        ({"s": -1e49 + 0j}, [NAN, 0.8, NAN], "at 6 s the topic 's' is unset"),
        ({"v": [NAN, -(2.0**63)]}, [NAN, NAN, NAN], None),
    ]
    for step, (news, readings, warning) in enumerate(turns, 1):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            np.testing.assert_array_equal(read(step, **news), readings)
        assert [warning in str(one.message) for one in said] == [True] * bool(warning)


@pytest.mark.parametrize(
    "tables, line, cause",
    [
        (source(kind="v_pu", location="701.9"), 6, "unknown node '701.9'"),
        (source(kind="p_kw", type="vector", locations=["Load.701ab", "Load.x"]), 7, "'Load.x'"),
        (source(kind="v_pu", location="701.1", sign=-1), 7, "has no sign"),
        (source(kind="v_pu", type="vector", locations=["-"]), 3, "every location"),
        (
            source(kind="v_pu", location="701.1")
            + source(kind="v_pu", location="701.2", type="complex"),
            8,
            "another type or length",
        ),
    ],
)
def test_a_wrong_source_is_refused_with_its_line(tmp_path, tables, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        built(tmp_path, CENTRAL + tables)
    assert refusal.value.line == line


@pytest.fixture
def mine(tmp_path):
    """The manual's federation, on a port of its own."""
    port = str(free_port())
    (tmp_path / "estimator").mkdir()
    for name in ("estimator/scenario.toml", "federation.json", "feeder.txt"):
        (tmp_path / name).write_text(documented("coupling.md", name).replace("23404", port))
    return SimpleNamespace(runner=tmp_path / "federation.json", run=tmp_path / "estimator")


def test_a_player_feeds_the_areas_on_the_users_broker_and_a_recorder_hears_them(mine, tmp_path):
    before = mine.runner.read_text()
    said = CliRunner().invoke(build_command, [str(mine.run), "--join", str(mine.runner)])
    assert "add 2 to the broker's count" in said.output
    assert mine.runner.read_text() == before
    entries = json.loads((tmp_path / "federation.helics-mase.json").read_text())["federates"]
    assert [entry["name"] for entry in entries] == ["dso", "ams1"]
    theirs = json.loads(before.replace("-f 2", "-f 4"))
    port = theirs["federates"][0]["exec"].split()[-1]
    for entry in theirs["federates"][1:]:
        entry["env"] = {"HELICS_BROKER_PORT": port}
    mine.runner.write_text(json.dumps(theirs | {"federates": theirs["federates"] + entries}))
    assert helics_run(tmp_path).returncode == 0, logs(tmp_path)
    results = finished(mine.run, tmp_path)

    network = load_network(resolve("ieee37"))
    channels = Channels(
        ("v_pu", "p_kw", "q_kvar", "flow_kw", "flow_kw", "p_kw"),
        ("741.3.1", *["Load.701ab"] * 2, "Line.799_701.1", "Line.799_701.3", "Load.738ab"),
    )
    volts = [abs(-4100 + 2300j)] * 2 + [abs(-4090 + 2290j)]
    estimator, sigma = Estimator(network, step_seconds=1), [0.002, 2, 2, NAN, NAN, 2]
    expected = [
        estimator.estimate(channels, [v / 4800, 150, 80, 850, 950, kw], sigma)
        for v, kw in zip(volts, [NAN, 100, 100], strict=True)
    ]
    assert not any(estimate.rejected for estimate in expected)
    voltage = np.array([estimate.voltage for estimate in expected])
    np.testing.assert_allclose(recorded(results), voltage, rtol=0, atol=1e-8)
    heard = json.loads((tmp_path / "sink.json").read_text())["points"]
    values = [json.loads(point["value"]) for point in heard if point["key"] == "dso/v_pu"]
    np.testing.assert_allclose(values, abs(voltage)[:, network.primary], rtol=0, atol=1e-8)
    assert results.summary["mean_error_pct"] is None and results.snapshot(1).truth is None

    config = json.loads((mine.run / "config" / "ams1.json").read_text())
    assert [item["key"] for item in config["subscriptions"]] == ["feeder/v_741", "feeder/p_738"]
    assert "'feeder/p_738' has no value yet" in (tmp_path / "ams1.log").read_text()


def test_later_builds_keep_the_entries_current(mine, tmp_path):
    build(mine.run, mine.runner)
    built(mine.run, (mine.run / "scenario.toml").read_text().replace("areas = 1", "areas = 2"))
    entries = json.loads((tmp_path / "federation.helics-mase.json").read_text())["federates"]
    assert [entry["name"] for entry in entries] == ["dso", "ams1", "ams2"]
    assert (tmp_path / entries[2]["directory"] / "model" / "ams2.npz").is_file()


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ('"sink"', '"dso"', "named 'dso'"),
        ('"federates"', '"x"', "no runner"),
        ("{", "", "not JSON"),
    ],
)
def test_a_federation_that_cannot_be_joined_is_refused(mine, old, new, cause):
    mine.runner.write_text(mine.runner.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        build(mine.run, mine.runner)
    assert [path.name for path in mine.run.iterdir()] == ["scenario.toml"]


@pytest.mark.parametrize("options, cause", [("", "port 23404"), ("-t tcp", "a tcp broker")])
def test_a_broker_that_we_would_not_find_gets_a_warning(mine, options, cause):
    broker = {"name": "broker", "exec": f"helics_broker -f 2 {options}"}
    mine.runner.write_text(json.dumps({"federates": [broker]}))
    with pytest.warns(MaseWarning, match=cause):
        build(mine.run, mine.runner)


def test_the_users_runner_file_is_never_replaced(mine):
    theirs = mine.runner.rename(mine.run / "federation.json")
    before = theirs.read_text()
    for join in (None, theirs):
        with pytest.raises(InputError, match="was not written by helics-mase"):
            build(mine.run, join)
    assert theirs.read_text() == before


def test_a_replay_takes_units_a_map_and_every(tmp_path):
    (tmp_path / "scada.csv").write_text(
        "time,kind,location,value,unit\n2,v_pu,741.3.1,4.7,kV\n901,flow_kw,Line.799_701@2,-2.3,MW\n"
    )
    (tmp_path / "ami.csv").write_text("time,m\n0,20\n900,25\n")
    (tmp_path / "map.csv").write_text("meter,kind,location,unit,sigma\nm,p_kw,Load.738ab,kWh,1%\n")
    scenario = f"""
        feeder = "ieee37"
        areas = 1
        replay = {{readings = ["scada.csv", "ami.csv"], meters = "map.csv", every = "15min"}}
        federation = {{port = {free_port()}}}
    """
    built(tmp_path, scenario)
    assert helics_run(tmp_path).returncode == 0, logs(tmp_path)
    estimator = Estimator(load_network(resolve("ieee37")))
    expected = [
        estimator.estimate(
            Channels([kind, "p_kw"], [at, "Load.738ab"]), [value, kw], [NAN, kw / 100]
        )
        for kind, at, value, kw in (
            ("v_pu", "741.3.1", 4.7 / 4.8, 80),
            ("flow_kw", "Line.799_701@2", -2300, 100),
        )
    ]
    found = np.abs(recorded(finished(tmp_path)))
    np.testing.assert_allclose(found, [each.v_pu for each in expected], rtol=0, atol=1e-6)


def test_a_replay_gives_what_estimate_gives(tmp_path):
    """Rows come and go, a location repeats, a tap holds, and one reading is in volts."""
    (tmp_path / "readings.csv").write_text(
        "time,kind,location,value,sigma\n"
        "0,v_pu,741.3.1,0.98,0.005\n0,p_kw,Load.738ab,90,5\n0,tap,Transformer.reg_ab,1.0375,\n"
        "60,v_pu,741.3.1,0.99,\n60,v_pu,741.3.1,0.985,\n60,q_kvar,Load.701ab,50,5\n"
        "900,p_kw,Load.701ca,250,\n"
        "960,v_pu,741.3.1,4700,\n960,v_pu,702.1.2,1.0,0.01\n960,flow_kw,Line.799_701,2300,\n"
    )
    scenario = f"""
        feeder = "ieee37"
        areas = 1
        replay = {{readings = "readings.csv"}}
        federation = {{port = {free_port()}}}
    """
    built(tmp_path, scenario)
    assert helics_run(tmp_path).returncode == 0, logs(tmp_path)
    results = finished(tmp_path)
    out = tmp_path / "estimate.csv"
    outcome = estimate_file("ieee37", [tmp_path / "readings.csv"], out, 0, Settings(), False)
    with out.open() as stream:
        rows = list(csv.DictReader(stream))
    expected = [cmath.rect(float(r["v_pu"]), math.radians(float(r["angle_deg"]))) for r in rows]
    np.testing.assert_allclose(recorded(results).ravel(), expected, rtol=0, atol=1e-8)
    assert results.scores["rejected"].sum() == outcome.rejected > 0
