"""The simulated grid: its day, its controls, set-points and events, against OpenDSS."""

import subprocess
import sys

import numpy as np
import pytest

from helics_mase.errors import ConvergenceError, InputError, MaseWarning
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import read_network
from helics_mase.simulation.feedback import OpenDssModel
from helics_mase.simulation.meters import SimulatedMeters
from tests.support.simulated import AS_FILED, FEEDERS, TIGHT, table


def control(element, name):
    return table("control", topic="t", element=element, property=name)


# The DSO's model


@pytest.mark.parametrize("feeder", ["generator", "pv", "storage_discharging", "load_models"])
def test_the_model_holds_any_power_whatever_an_elements_limits(feeder):
    circuit = open_circuit(FEEDERS / f"{feeder}.dss")
    network = read_network(circuit)
    injections = network.injections
    power = np.random.default_rng(1).uniform(-700, 700, injections.rated.shape)
    voltage = OpenDssModel(circuit, network).solve(power)

    row, column, y = network.branches.entries()
    current = np.zeros(len(voltage) + 1, complex)
    np.add.at(current, row, y * voltage[column])
    ends = np.append(voltage, 0)[injections.leg_nodes]
    delivered = ((power @ [1, 1j]) * injections.sign / injections.legs)[injections.leg_element]
    leg_current = np.conj(delivered / (ends[:, 0] - ends[:, 1]))
    np.add.at(current, injections.leg_nodes, np.outer(leg_current, [-1, 1]))
    assert np.abs(current[:-1] - network.source_current).max() < 1e-3  # kVA per pu


def test_the_model_forgets_earlier_positions_and_failures():
    circuit = open_circuit(FEEDERS / "tie.dss")
    network = read_network(circuit)
    model, rated = OpenDssModel(circuit, network), network.injections.rated
    first = model.solve(rated, {})
    moved = model.solve(rated, {"line.SW_A": 0, "Transformer.reg1": 0.95, "Capacitor.c1": 0})
    node = network.node_index
    assert moved[node["a7.1"]] == 0
    assert abs(moved[node["a4.1"]] / moved[node["a3.1"]]) == pytest.approx(0.95, abs=1e-3)
    assert abs(model.solve(rated, {"Line.sw_a": 0, "Line.tie": 1})[node["a7.1"]]) > 0.8
    with pytest.raises(ConvergenceError):
        model.solve(100 * rated, {})
    assert np.abs(model.solve(rated, {}) - first).max() < 1e-8


# The day


@pytest.mark.parametrize("feeder", ["tie", "load_models", "pv", "generator", "storage_charging"])
def test_without_a_day_the_grid_is_the_feeder_as_filed(world, feeder):
    run = world(feeder, TIGHT + AS_FILED)
    run.run(2)
    dss = open_circuit(FEEDERS / f"{feeder}.dss").dss.to_dss_python().ActiveCircuit
    dss.Solution.Tolerance = 1e-10
    dss.Solution.Solve()
    filed = dict(zip(dss.AllNodeNames, dss.AllBusVmagPu, strict=True))
    assert np.abs(run.voltage) == pytest.approx([filed[n] for n in run.network.nodes], abs=1e-7)


def test_true_loads_differ_from_the_forecast_move_and_stay_within_its_bounds(world):
    run = world("tie", 'step_seconds = 300\nstart = "00:00"\n[pv]\npenetration = 0.4')
    forecast, power = run.forecast_and_power(run.run(288))
    inside = (power > -0.5) & (power < 2 * forecast + 0.5)
    assert inside.mean() > 0.999
    loads = 2 * np.flatnonzero(run.network.injections.of_class("Load"))
    ratio = power[:, loads] / forecast[:, loads]
    assert ratio.mean(axis=0).std() > 0.1 and ratio.std(axis=0).min() > 0.05
    pv = run.at("forecast_kw", "PVSystem.pv2")
    assert power[0, pv] == forecast[0, pv] == 0
    sky = power[100:190, pv] / forecast[100:190, pv]
    assert sky.max() == pytest.approx(1, abs=1e-3) and sky.min() < 0.5


def test_forecasts_and_sigmas_know_nothing_of_the_truth(world):
    meters = table("meters", kind="flow_kw", count=2) + table("meters", kind="p_kw", count=2)
    calm = world("tie", f"[loads]\nspread = 0\nvariation = 0\n[pv]\nclouds = 0\n{meters}")
    true, _, sigma = calm.read(5)
    other, _, other_sigma = world("tie", f"[pv]\nclouds = 1\n{meters}").read(5)
    assert np.array_equal(calm.forecast_and_power(true)[0], calm.forecast_and_power(other)[0])
    assert not np.allclose(calm.forecast_and_power(true)[1], calm.forecast_and_power(other)[1])
    assert np.array_equal(sigma, other_sigma) and sigma.min() > 0


def test_a_seed_gives_one_run(world):
    first, again, other = (world("tie", f"seed = {seed}").read(3)[1] for seed in (4, 4, 5))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_added_pv_has_the_penetration_and_fresh_names(world):
    injections = world("tie", "[pv]\npenetration = 0.5\ncount = 3").network.injections
    added = [injections.index[f"pvsystem.pv{n}"] for n in (2, 3, 4)]
    load = injections.rated[injections.of_class("Load"), 0].sum()
    assert injections.nameplate[added, 0].sum() == pytest.approx(0.5 * load)


@pytest.mark.parametrize("mode", ["daily", "yearly", "duty"])
def test_the_feeders_own_shapes_give_what_opendss_gives(world, mode):
    shapes = f"""
        new LoadShape.a npts=4 interval=1 mult=[.3 .9 .5 .7] qmult=[.2 .4 .9 .1]
        new LoadShape.b npts=3 hour=[1 2 4] mult=[80 20 50] useactual=yes
        edit Load.b1_1 {mode}=a
        edit Load.b1_2 daily=a
        edit Load.b2_1 {mode}=b
        edit Load.b2_1 kw=80 pf=0.9
        edit Load.b2_2 {mode}=a status=fixed
        edit PVSystem.wye {mode}=a
    """
    start = "07:00" if mode == "duty" else "00:00"
    text = f'step_seconds = 3600\nstart = "{start}"\n' + TIGHT + AS_FILED.replace("flat", mode)
    run = world("pv", text, shapes)
    dss = open_circuit(run.scenario.feeder_path()).dss.to_dss_python()
    dss.Text.Command = f"set mode={mode} stepsize=3600 number=1 tolerance=1e-10"
    for _ in range(4):
        run.run()
        dss.ActiveCircuit.Solution.Solve()
        assert np.abs(run.voltage) == pytest.approx(dss.ActiveCircuit.AllBusVmagPu, abs=1e-7)


def test_a_profile_is_followed_and_its_forecast_comes_from_its_past(world, tmp_path):
    (tmp_path / "p.csv").write_text("time,Load.a3,other\n0,100,1\n10,200,1\n30,100,1\n")
    (tmp_path / "sun.csv").write_text("8\n2\n4\n8\n")
    text = table("profile", file="p.csv", elements=["load.A3"], values="kw", start="12:00")
    text += table("profile", file="sun.csv", elements=["PV*"], interval_seconds=5, start="12:00")
    run = world("tie", "step_seconds = 5\n" + TIGHT + AS_FILED + text)
    values = run.run(4)
    assert values[:, run.at("p_kw", "Load.a3")] == pytest.approx([150, 200, 175, 150])
    assert values[:, run.at("p_kw", "PVSystem.pv1")] == pytest.approx([75, 150, 300, 300])
    past = [300, 0.65 * 300, 0.65 * 300, np.mean([300, 75, 150, 300])]
    assert values[:, run.at("forecast_kw", "PVSystem.pv1")] == pytest.approx(past)


def test_anticipating_saves_iterations_and_changes_no_answer(world):
    runs, iterations = [world("tie", TIGHT), world("tie", TIGHT)], []
    runs[1].grid.engine.anticipate = lambda: None
    for run in runs:
        run.run(10)
        iterations.append(
            run.grid.engine.circuit.dss.to_dss_python().ActiveCircuit.Solution.Iterations
        )
    assert iterations[0] < iterations[1]
    assert np.abs(runs[0].voltage - runs[1].voltage).max() < 1e-8


def test_no_convergence_names_the_step_and_the_time(world):
    stiff = "batchedit Load..* vminpu=0 vlowpu=0"
    run = world("tie", "step_seconds = 2\n[loads]\nscale = 60", stiff)
    with pytest.raises(ConvergenceError, match="step 1, at 2 s: .*did not converge"):
        run.run()


# Controls, set-points and events


def test_a_regulator_waits_for_its_delay(world):
    jump = table("event", time=5, element="Load.b2_1", property="kW", value=1200)
    run = world("regulator_wye", AS_FILED + jump)
    tap = run.run(45)[:, run.at("tap", "Transformer.reg1")]
    assert np.flatnonzero(np.diff(tap))[0] + 2 == 5 + 30
    assert tap[-1] > tap[0] + 0.01


def test_long_steps_let_controls_settle(world):
    jump = table("event", time=1800, element="Load.b2_1", property="kW", value=1200)
    run = world("regulator_wye", "step_seconds = 900\n" + AS_FILED + jump)
    tap = run.run(3)[:, run.at("tap", "Transformer.reg1")]
    assert tap[0] + 0.01 < tap[1] == tap[2]


@pytest.mark.parametrize(
    ("feeder", "element", "name", "value", "kind", "expected"),
    [
        ("pv", "PVSystem.wye", "kvar", -60, "q_kvar", -60),
        ("pv", "PVSystem.wye", "kW", 90, "p_kw", 90),
        ("pv", "PVSystem.wye", "kW", 290, "p_kw", 240),
        ("pv", "PVSystem.wye", "%Pmpp", 10, "p_kw", 30),
        ("pv", "PVSystem.wye", "pf", -0.8, "q_kvar", -180),
        ("pv", "PVSystem.wye", "kvar", 264, "p_kw", 198),
        ("generator", "Generator.wye", "kW", 120, "p_kw", 120),
        ("generator", "Generator.wye", "kvar", -70, "q_kvar", -70),
        ("storage_charging", "Storage.wye", "kW", 100, "p_kw", 100),
        ("storage_charging", "Storage.idle", "kW", -80, "p_kw", -80),
        ("storage_charging", "Storage.wye", "kvar", 40, "q_kvar", 40),
        ("tie", "Load.a3", "kW", 0, "p_kw", 0),
        ("pv", "Load.b1_1", "kW", 100, "q_kvar", 40),
    ],
)
def test_a_power_and_its_forecast_follow_a_set_point(
    world, feeder, element, name, value, kind, expected
):
    run = world(feeder, TIGHT + AS_FILED + control(element.upper(), name))
    run.run()
    run.grid.command(0, value)
    values = run.run(3)
    forecast = run.at("forecast_" + kind[2:], element)
    assert values[:, [run.at(kind, element), forecast]] == pytest.approx(expected, abs=0.01)
    assert np.abs(run.in_opendss(values[-1]) - run.voltage).max() < 1e-7


@pytest.mark.parametrize(
    ("feeder", "element", "name", "value", "channel", "expected"),
    [
        ("regulator_wye", "Transformer.reg1", "tap", 0.951, ("tap", "Transformer.reg1"), 0.95),
        ("regulator_wye", "RegControl.reg2", "tapnum", -4, ("tap", "Transformer.reg2"), 0.975),
        ("capacitor_control", "Capacitor.c1", "closed", 0, ("closed", "Capacitor.c1"), 0),
        ("capacitor_steps", "Capacitor.c1", "closed", 3, ("closed", "Capacitor.c1"), 3),
        ("switch_control", "SwtControl.sw", "closed", 1, ("closed", "Line.sw"), 1),
        ("switch_disabled", "Line.sw", "closed", 1, ("closed", "Line.sw"), 1),
    ],
)
def test_a_commanded_position_overrides_the_local_control(
    world, feeder, element, name, value, channel, expected
):
    run = world(feeder, "step_seconds = 10\n" + TIGHT + AS_FILED + control(element, name))
    assert run.run()[0, run.at(*channel)] != expected
    run.grid.command(0, value)
    values = run.run(40)
    assert values[:, run.at(*channel)] == pytest.approx(expected)
    assert np.abs(run.in_opendss(values[-1]) - run.voltage).max() < 1e-7


def test_a_command_cancels_a_tap_change_that_is_waiting(world):
    jump = table("event", time=2, element="Load.b2_1", property="kW", value=1200)
    run = world("regulator_wye", AS_FILED + jump + control("Transformer.reg1", "tap"))
    run.run(10)
    run.grid.command(0, 1.0)
    assert run.run(40)[:, run.at("tap", "Transformer.reg1")] == pytest.approx(1)


def test_bad_set_points_are_ignored_or_limited_with_one_warning_each(world):
    run = world("pv", TIGHT + AS_FILED + control("PVSystem.wye", "kvar"))
    seen = []
    with pytest.warns(MaseWarning) as caught:
        for value in (-1e49, 20, np.nan, -1e49, 1e6, -np.inf):
            run.grid.command(0, value)
            seen.append(run.run()[0, run.at("q_kvar", "PVSystem.wye")])
    assert seen == pytest.approx([0, 20, 20, 20, 330, -330], abs=0.01)
    assert len(caught) == 2 and "kvar of PVSystem.wye" in str(caught[0].message)


def test_a_battery_runs_empty(world):
    run = world("storage_charging", "step_seconds = 900\n" + control("Storage.wye", "kW"))
    run.grid.command(0, 200)
    kw = run.run(10)[:, run.at("p_kw", "Storage.wye")]
    assert kw[:5] == pytest.approx(200, abs=0.1) and kw[-1] <= 0  # 300 kWh above its reserve


@pytest.mark.parametrize("end", [{}, {"terminal": 1}, {"terminal": 2}])
def test_switching_kills_and_revives_a_lateral(world, end):
    events = table("event", time=2, element="Line.sw_b", action="open", **end)
    events += table("event", time=3, element="Line.tie", action="close")
    events += table("event", time=4, element="Line.sw_b", action="close")
    limited = "edit PVSystem.pv1 LimitCurrent=yes\nnew Generator.g bus1=b9 kv=12.47 kw=50 model=7"
    run = world("tie", TIGHT + events, limited)
    node = run.network.node_index["b9.1"]
    for switch, tie in ((1, 0), (0, 0), (0, 1), (1, 1)):
        values = run.run()[0]
        assert values[run.at("closed", "Line.sw_b")] == switch
        assert values[run.at("closed", "Line.tie")] == tie
        assert abs(run.voltage[node]) > 0.9 if switch or tie else run.voltage[node] == 0
        assert np.abs(run.in_opendss(values) - run.voltage).max() < 1e-6


def test_a_blown_fuse_is_reported(world):
    fuse = "new Fuse.f MonitoredObj=Line.b11 RatedCurrent=20"
    events = "".join(
        table("event", time=2, element="Load.b11", property=name, value=900)
        for name in ("kW", "kvar")
    )
    run = world("tie", events, fuse)
    with pytest.warns(MaseWarning, match="Line.b11 has opened on some conductors"):
        closed = run.run(30)[:, run.at("closed", "Line.b11")]
    assert closed[0] == 1 and np.isnan(closed[-1])


# Meters


def test_every_kind_of_reading_is_opendss_own(world):
    places = {
        "v_pu": ["A7.2", "a9.1.2"],
        "angle_deg": ["b5.3"],
        "p_kw": ["Load.a9", "load.a9", "PVSystem.pv1"],
        "q_kvar": ["Load.a9"],
        "flow_kw": ["Line.a2.2", "Line.b1", "Transformer.reg1.1"],
        "flow_kvar": ["Line.b1"],
        "current_a": ["Line.a2.3"],
    }
    meters = "".join(table("meters", kind=k, locations=v) for k, v in places.items())
    run = world("tie", TIGHT + meters)
    values = run.run(2)[-1]
    dss = run.grid.engine.circuit.dss.to_dss_python().ActiveCircuit

    def of(name, what):
        dss.SetActiveElement(name)
        return np.array(getattr(dss.ActiveCktElement, what))

    expected = [
        dss.Buses["a7"].puVmagAngle[2],
        np.hypot(*dss.Buses["a9"].puVLL[:2]),
        dss.Buses["b5"].puVmagAngle[5],
        *[of("Load.a9", "TotalPowers")[0]] * 2,
        -of("PVSystem.pv1", "TotalPowers")[0],
        of("Load.a9", "TotalPowers")[1],
        of("Line.a2", "Powers")[2],
        of("Line.b1", "TotalPowers")[0],
        of("Transformer.reg1", "Powers")[0],
        of("Line.b1", "TotalPowers")[1],
        of("Line.a2", "CurrentsMagAng")[4],
    ]
    assert values[~run.plan.pseudo] == pytest.approx(expected, rel=1e-7)


def test_the_default_noise_is_the_papers(world):
    run = world("tie")
    true, value, sigma = run.read(400)
    meters = ~run.plan.pseudo
    assert run.plan.kinds[meters].tolist() == ["v_pu"] * 3
    assert (value - true)[:, meters].std() == pytest.approx(0.01, rel=0.1)
    forecast, power = run.forecast_and_power(true)
    error = run.forecast_and_power(value)[1][:, :32] / power[:, :32] - 1
    assert error.std() == pytest.approx(0.5, rel=0.05)
    assert abs(np.mean(error[1:] * error[:-1])) < 0.02
    assert run.forecast_and_power(sigma)[1][:, :32] == pytest.approx(0.5 * forecast[:, :32])
    kw, kvar = (sigma[0, run.at(kind, "PVSystem.pv1")] for kind in ("p_kw", "q_kvar"))
    assert kvar == pytest.approx(0.1 * kw)


def test_pseudo_errors_can_persist_and_be_shared(world):
    plan = world("tie", "[pseudo]\npersistence_seconds = 10\nshared = 0.6\nneighbours = 8").plan
    meters, ones = SimulatedMeters(plan, 0, 1.0), np.ones(len(plan.kinds))
    rows = np.flatnonzero(plan.kinds == "p_kw")
    error = np.array([meters.read(k, ones)[0][rows] - 1 for k in range(1, 4000)])
    assert error.std() == pytest.approx(0.5, rel=0.1)
    assert np.mean(error[1:] * error[:-1]) / error.var() > 0.95
    together = np.equal.outer(plan.neighbourhood, plan.neighbourhood)
    correlation = np.corrcoef(error.T)
    assert correlation[together & ~np.eye(len(rows), dtype=bool)].mean() == pytest.approx(0.6, 0.15)
    assert abs(correlation[~together].mean()) < 0.1
    lateral = {name[5] for name in plan.locations[rows][plan.neighbourhood == 0]}
    assert lateral == {"a"} or lateral <= {"b", "s"}


def test_classes_report_at_their_own_periods_from_their_own_federates(world, tmp_path):
    (tmp_path / "placed.csv").write_text("node,gain\nB3.1,2\nb4.2,1\n")
    text = "step_seconds = 0.1\n[federation]\nmeter_federates = 2\n[pseudo]\nperiod_seconds = 0.5\n"
    text += table("meters", file="placed.csv", period_seconds=0.3)
    text += table("meters", kind="angle_deg", locations=["a2.1"], federate=2)
    run = world("tie", text)
    reported = ~np.isnan(run.read(8)[1])

    def steps(*channel):
        return (np.flatnonzero(reported[:, run.at(*channel)]) + 1).tolist()

    assert reported[0].all() and steps("v_pu", "b3.1") == [1, 4, 7]
    assert steps("p_kw", "Load.a2") == [1, 6]
    assert steps("tap", "Transformer.reg1") == steps("angle_deg", "a2.1") == list(range(1, 9))
    assert run.plan.federate[~run.plan.pseudo].tolist() == [0, 1, 1]


def test_bad_meters_differ_from_good_ones_by_their_fault_alone(world):
    meters = table("meters", locations=["a2.1", "a3.1", "a5.1", "a7.1"])
    faults = table("bad_meter", location="a2.1", gross_sigmas=10, start=3, end=5)
    faults += table("bad_meter", location="A3.1", factor=7200)
    faults += table("bad_meter", location="a5.1", start=2) + "stuck = true\n"
    faults += table("bad_meter", kind="tap", location="Transformer.reg2", bias=0.0125)
    good, run = world("tie", meters).read(6)[1], world("tie", meters + faults)
    good[2:4, run.at("v_pu", "a2.1")] += 0.1
    good[:, run.at("v_pu", "a3.1")] *= 7200
    good[1:, run.at("v_pu", "a5.1")] = good[1, run.at("v_pu", "a5.1")]
    good[:, run.at("tap", "Transformer.reg2")] += 0.0125
    assert run.read(6)[1] == pytest.approx(good)


def test_the_meters_start_without_the_heavy_libraries():
    script = "import sys, helics_mase.federates.meters; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "numpy" in loaded.split()
    assert not {"dss", "numba", "pydantic", "scipy"} & set(loaded.split())


# Wrong names, and real feeders


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('[[meters]]\nlocations = [\n"a2.1",\n"a22.1"]', 5, "nearest is 'a2.1'"),
        ('[[meters]]\nkind = "current_a"\nlocations = ["Line.a1"]', 4, "one conductor"),
        ('[[meters]]\nkind = "flow_kw"\nlocations = ["Line.a1.4"]', 4, "conductors 1 to 3"),
        ("[[meters]]\ncount = 5000", 3, "only 75 places"),
        ('[[meters]]\nfile = "none.csv"', 3, "no file"),
        (control("PVSystem.pv11", "kvar"), 4, "nearest is 'PVSystem.pv1'"),
        (control("PVSystem.pv1", "kvars"), 5, "nearest is 'kvar'"),
        (control("Vsource.source", "pu"), 4, "takes no set-points"),
        (table("event", time=1, element="Load.a2", action="open"), 5, "only a line"),
        (table("event", time=1, element="Line.a2", property="closed", value=2), 6, "0 to 1"),
        (table("bad_meter", location="zz.1", bias=1), 3, "unknown v_pu meter"),
        ('[loads]\nshape = "daily"', 3, "no element .* has a daily shape"),
        ('[pv]\npenetration = 1\nat = ["Load.a99"]', 4, "nearest is 'Load.a9'"),
        ("[federation]\nmeter_federates = 5", 3, "meters4 would have no meter"),
    ],
)
def test_a_wrong_name_fails_the_build_with_its_line(world, text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        world("tie", text)
    assert (caught.value.file.name, caught.value.line) == ("scenario.toml", line)


@pytest.mark.parametrize(
    "feeder", ["IEEETestCases/123Bus/IEEE123Master.dss", "IEEETestCases/37Bus/ieee37.dss"]
)
def test_a_public_feeder_lives_through_the_day(world, data, feeder):
    run = world(data / "feeders" / feeder, "step_seconds = 3600\n" + TIGHT)
    values = run.run(24)
    forecast, power = run.forecast_and_power(values)
    assert ((power >= 0) & (power <= 2 * forecast)).mean() > 0.999
    assert np.ptp(values[:, run.plan.kinds == "tap"], axis=0).max() > 0
    assert np.abs(run.voltage[run.network.primary]).min() > 0.9
