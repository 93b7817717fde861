"""The simulated grid as a utility has it, against OpenDSS and closed forms."""

import numpy as np
import pytest

from helics_mase.errors import InputError
from helics_mase.feeders.loading import load_feeder
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import load_network
from helics_mase.scenario import load_scenario, render
from helics_mase.simulation.departures import SourceWander
from helics_mase.simulation.head import find_head, head_sites, phase_shares
from tests.support.coupling import built
from tests.support.simulated import AS_FILED, BASES, FEEDERS, SOURCE, TIGHT, opendss, table
from tests.support.worlds import PUBLIC

STEADY = '[loads]\nshape = "flat"\nspread = 0\nvariation = 0\n'


def scenario_of(folder, text):
    (folder / "scenario.toml").write_text(f'feeder = "ieee37"\n{text}')
    return load_scenario(folder)


def network_of(folder, script):
    (folder / "feeder.dss").write_text(script + BASES)
    return load_network(folder / "feeder.dss")


def true_over_forecast(made, steps=1):
    """(steps, loads) of kW."""
    loads, times = made.network.injections.of_class("Load"), 900.0 * np.arange(steps)
    day = made.grid.day
    return np.array([day.true(t)[loads, 0] / day.forecast(t)[loads, 0] for t in times])


# The source and the lines


def test_the_source_is_offset_and_wanders_in_opendss(world):
    keys = "source_offset_pu = -0.02\nsource_wander_pu = 0.01\nsource_wander_seconds = 2\n"
    made = world("load_wye", TIGHT + keys + AS_FILED)
    shifts = [SourceWander(made.scenario).at(step) for step in (1, 2, 3)]
    assert np.abs(np.diff(shifts)).min() > 1e-4
    for shift in shifts:
        made.run()
        expected = opendss("load_wye", made.network, f"Vsource.source.pu={1.02 + shift}")
        assert made.voltage == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seconds", [60, 600])
def test_the_wander_has_its_mean_sigma_and_time_constant_at_any_step(tmp_path, seconds):
    keys = "source_offset_pu = 0.02\nsource_wander_pu = 0.01\nsource_wander_seconds = 300"
    wander = SourceWander(scenario_of(tmp_path, f"step_seconds = {seconds}\n[grid]\n{keys}"))
    pu = np.array([wander.at(step) for step in range(1, 10_001)])
    assert (pu.mean(), pu.std()) == pytest.approx((0.02, 0.01), abs=1e-3)
    assert np.corrcoef(pu[1:], pu[:-1])[0, 1] == pytest.approx(np.exp(-seconds / 300), abs=0.03)
    other = SourceWander(scenario_of(tmp_path, f"seed = 1\n[grid]\n{keys}"))
    assert other.at(1) != pu[0]


def test_true_lines_are_longer_whether_given_by_geometry_or_by_impedance(world, tmp_path):
    made = world("line_geometry", TIGHT + "impedance_factor = 1.2\n" + AS_FILED)
    made.run()
    script = (FEEDERS / "line_geometry.dss").read_text()
    script = script.replace("length=2.5 ", "length=3 ").replace("length=2 ", "length=2.4 ")
    (tmp_path / "longer.dss").write_text(script)
    assert made.voltage == pytest.approx(opendss(tmp_path / "longer", made.network), abs=1e-8)
    assert np.abs(made.voltage - opendss("line_geometry", made.network)).max() > 2e-3


def test_each_line_scatters_about_the_common_factor(world):
    made = world("tie", "[grid]\nimpedance_factor = 1.5\nimpedance_scatter = 0.2\n")
    made.run()
    branches, circuit = (
        made.network.branches,
        made.grid.engine.circuit.dss.to_dss_python().ActiveCircuit,
    )
    factors = []
    for row in np.flatnonzero(branches.length_km > 0.1):
        circuit.SetActiveElement(str(branches.names[row]))
        true = np.array(circuit.ActiveCktElement.Yprim).view(complex)[3]
        kv = made.network.base_kv[branches.nodes_of(row)[0]]
        factors.append(abs(branches.admittance(row)[0, 3] / (1000 * kv**2 * true)))
    assert 1.2 <= min(factors) < 1.35 and 1.65 < max(factors) <= 1.8


# What is reported

EVENTS = table("event", time=2, element="Line.sw_b", action="open")
EVENTS += table("event", time=2, element="Capacitor.c1", action="open")
EVENTS += table("event", time=2, element="Transformer.reg1", property="tap", value=0.95)
CLASSES = {"taps": "Transformer", "capacitors": "Capacitor", "switches": "Line"}


@pytest.mark.parametrize("name", CLASSES)
def test_an_unreported_class_has_no_channel_and_still_moves(world, name):
    told, untold = world("tie", EVENTS), world("tie", f'[grid]\nunreported = ["{name}"]\n{EVENTS}')
    positions = untold.plan.locations[np.isin(untold.plan.kinds, ("tap", "closed"))]
    assert {p.partition(".")[0] for p in positions} == set(CLASSES.values()) - {CLASSES[name]}
    told.run(3), untold.run(3)
    assert np.array_equal(untold.voltage, told.voltage)
    assert abs(untold.voltage[untold.network.node_index["b7.1"]]) < 1e-6


def test_a_listed_tap_is_reported_and_an_unreported_one_cannot_be_spoilt(world):
    text = '[grid]\nunreported = "taps"\n'
    text += table("meters", kind="tap", locations=["Transformer.REG2"])
    plan = world(
        "tie", text + table("bad_meter", kind="tap", location="transformer.reg2", bias=1)
    ).plan
    assert plan.locations[plan.kinds == "tap"].tolist() == ["Transformer.reg2"]
    with pytest.raises(InputError, match="line 9: Transformer.reg1 has no reading to spoil"):
        world("tie", text + table("bad_meter", kind="tap", location="Transformer.reg1", bias=1))


@pytest.mark.parametrize(
    ("basis", "kinds"), [("forecast", {"forecast_kw", "forecast_kvar"}), ("rating", set())]
)
def test_no_load_is_read_and_the_meters_read_as_before(world, basis, kinds):
    paper, made = world("tie"), world("tie", f'[pseudo]\nbasis = "{basis}"')
    assert set(made.plan.kinds) == kinds | {"tap", "closed", "v_pu"}
    kept = np.isin(paper.plan.kinds, made.plan.kinds)
    assert np.array_equal(made.read(3)[1], paper.read(3)[1][:, kept])


@pytest.mark.parametrize("own", [False, True], ids=["profile", "own shape"])
def test_a_forecast_knows_nothing_of_the_true_curve(world, tmp_path, own):
    text = '[pseudo]\nbasis = "forecast"\n'
    reference = world("tie", text).grid.day
    text += "[loads]\nlevel = 0.5\nlevel_drift = 0.3\nphase_spread = 0.3\n"
    (tmp_path / "curve.csv").write_text("0.1\n0.9\n0.3\n")
    more = "New LoadShape.s npts=3 interval=1 mult=[0.1 0.9 0.3]\nBatchEdit Load..* daily=s"
    profile = table("profile", file="curve.csv", elements=["*"], interval_seconds=3600)
    day = world("tie", text + ('shape = "daily"' if own else profile), more).grid.day
    for seconds in (0, 1800, 7200):
        assert np.array_equal(day.forecast(seconds), reference.forecast(seconds))
        assert not np.allclose(day.true(seconds), reference.true(seconds), rtol=0.1)


def test_the_estimators_files_are_the_same_whatever_the_truth(tmp_path):
    field = render("ieee37", areas=2, field=True)
    exact = field
    for key in ("source_offset_pu", "source_wander_pu", "impedance_", "level", "phase_spread"):
        assert f"\n{key}" in exact
        exact = exact.replace(f"\n{key}", f"\n# {key}")
    built(tmp_path / "field", field), built(tmp_path / "exact", exact)
    for name in ("network", "operator", "dso", "ams1", "ams2", "feed", "meters"):
        with (
            np.load(tmp_path / f"field/model/{name}.npz") as one,
            np.load(tmp_path / f"exact/model/{name}.npz") as other,
        ):
            np.testing.assert_equal(dict(one), dict(other))


# The loads


def test_the_loads_move_together_away_from_their_forecast(world):
    assert true_over_forecast(world("tie", STEADY + "level = 0.6")) == pytest.approx(0.6)
    made = world("tie", STEADY + "level = 0.6\nlevel_drift = 0.5")
    ratio = true_over_forecast(made, 400)
    assert np.ptp(ratio, axis=1).max() < 1e-12
    assert 0.3 <= ratio.min() < 0.35 and 0.85 < ratio.max() <= 0.9
    pv = made.network.injections.of_class("PVSystem")
    assert made.grid.day.true(0)[pv] == pytest.approx(world("tie").grid.day.true(0)[pv])


def test_a_phases_level_reaches_through_the_transformers(world):
    made = world("centre_tap", STEADY + "phase_spread = 0.3")
    ratio = dict(zip(made.network.injections.names, true_over_forecast(made)[0], strict=True))
    phases = [ratio[f"Load.b1_{n}"] for n in (1, 2, 3)]
    assert np.ptp(phases) > 0.05 and np.abs(np.array(phases) - 1).max() <= 0.3
    assert [ratio[f"Load.b2_{n}"] for n in (1, 2, 3)] == pytest.approx(phases)
    for name in ("leg1", "leg2", "across", "both"):  # their transformer is on phase 2
        assert ratio[f"Load.{name}"] == pytest.approx(phases[1])


def test_phase_shares_are_those_of_opendss_at_the_head(tmp_path):
    script = SOURCE + "New Line.head bus1=s bus2=a length=0.01\n"
    script += "New Transformer.t buses=[a x] conns=[delta wye] kvs=[12.47 0.48] kvas=[9e3 9e3]\n"
    loads = [
        "phases=1 bus1=a.3 kv=7.2",
        "phases=1 bus1=a.1.2 kv=12.47 conn=delta",
        "phases=1 bus1=x.1 kv=0.277",
        "bus1=x kv=0.48",
    ]
    for load in loads:
        network = network_of(tmp_path, f"{script}New Load.one {load} kw=10 pf=1\n")
        circuit = open_circuit(tmp_path / "feeder.dss").dss.to_dss_python().ActiveCircuit
        circuit.SetActiveElement("Line.head")
        kw = np.array(circuit.ActiveCktElement.Powers)[:6:2]
        assert phase_shares(network, find_head(network))[0] == pytest.approx(kw / 10, abs=0.01)


# The head


def test_head_scada_reads_opendss_with_a_sigma_from_the_rated_flow(world):
    text = table("meters", kind="v_pu", sigma=0.003) + "head = true\n"
    for kind in ("flow_kw", "flow_kvar"):
        text += table("meters", kind=kind, relative_sigma=0.01) + "head = true\n"
    made = world("tie", STEADY + "level = 0.5\n" + text)
    values, metered = made.run()[0], ~made.plan.pseudo
    names = [f"{name}.{n}" for name in ("source", "Line.t1", "Line.t1") for n in (1, 2, 3)]
    assert made.plan.locations[metered].tolist() == names

    def head_kva(circuit):
        circuit.dss.to_dss_python().ActiveCircuit.SetActiveElement("Line.t1")
        return np.array(circuit.dss.to_dss_python().ActiveCircuit.ActiveCktElement.Powers).view(
            complex
        )[:3]

    true, rated = head_kva(made.grid.engine.circuit), head_kva(open_circuit(FEEDERS / "tie.dss"))
    assert values[metered][3:] == pytest.approx([*true.real, *true.imag])
    assert made.plan.sigma[metered] == pytest.approx(
        [0.003] * 3 + [*0.01 * abs(rated)] * 2, rel=1e-3
    )


def test_the_head_is_behind_the_substation_and_each_feeder_has_one(tmp_path):
    script = "New Circuit.c bus1=far basekv=69\nNew Line.supply bus1=far bus2=hv\n"
    script += "New Transformer.sub buses=[hv s] kvs=[69 12.47] kvas=[9000 9000]\n"
    script += "New Line.jumper bus1=s bus2=bar r1=0 r0=0 x1=1e-8 x0=1e-8\n"
    for name, kw in (("north", 900), ("south", 300), ("station", 1)):
        script += (
            f"New Line.{name} bus1=bar bus2={name}\nNew Line.{name}2 bus1={name} bus2={name}2\n"
        )
        script += f"New Load.{name} bus1={name}2 kv=12.47 kw={kw}\n"
    network = network_of(tmp_path, script)
    assert head_sites(network, False) == ["bar.1", "bar.2", "bar.3"]
    lines = [f"Line.{name}.{n}" for name in ("north", "south") for n in (1, 2, 3)]
    assert head_sites(network, True) == lines


def test_the_third_phase_of_an_open_delta_regulator_is_no_head():
    assert head_sites(load_feeder("ieee37"), True) == [f"Line.799_701.{n}" for n in (1, 2, 3)]


@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
@pytest.mark.usefixtures("prepared")
def test_the_head_of_a_public_feeder_is_where_the_field_cases_have_it(data, name):
    rows = (data / f"field/{name}-told/readings.csv").read_text().splitlines()
    expected = [row.split(",")[2] for row in rows if row.startswith("0,flow_kw,")]
    assert head_sites(load_network(data / "feeders" / PUBLIC[name]), True) == expected


def test_a_feeder_without_a_line_has_no_head(world, tmp_path):
    network_of(tmp_path, SOURCE + "New Load.one bus1=s kv=12.47 kw=10\n")
    with pytest.raises(InputError, match="line 3: no primary line feeds a load"):
        world(tmp_path / "feeder.dss", "[[meters]]\nhead = true")


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('[grid]\nunreported = ["tap"]', 3, "nearest is 'taps'"),
        ("[grid]\nsource_offset_pu = 1.02", 3, "less than or equal to 0.2"),
        ('[grid]\nimpedance_factor = 1.1\n[replay]\nreadings = "r.csv"', 3, "simulated grid"),
        ('[pseudo]\nbasis = "rating"\nsigma = 0.2', 4, 'only basis = "truth"'),
        ("[[meters]]\ncount = 2\nhead = true", 4, "exactly one of"),
        ("[[meters]]\nhead = false", 2, "exactly one of"),
        ('[[meters]]\nhead = true\nkind = "p_kw"', 4, "at the head reads v_pu"),
        ("[[meters]]\nhead = true\nrelative_sigma = 0.01", 4, "powers and currents"),
        ('[[meters]]\nkind = "p_kw"\ncount = 1\nsigma = 1\nrelative_sigma = 1', 6, "exactly one"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(tmp_path, text, line, cause):
    with pytest.raises(InputError) as caught:
        scenario_of(tmp_path, text)
    assert cause in caught.value.cause and caught.value.line == line
