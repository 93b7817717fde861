"""A feeder that is not what its file says, one difference at a time."""

import numpy as np
import pytest

from helics_mase import Estimator, InputError, Settings
from helics_mase.federates import wire
from tests.support.federations import MANY_METERS, run
from tests.support.running import new_run
from tests.support.short_feeder import END, HEAD, exact, feeder
from tests.support.worlds import METHODS, TINY, Readings, World, tiny

TOP = ["s.1", "s.2", "s.3"]
REGULATOR = """
new transformer.r buses=[c d] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01
new regcontrol.r transformer=r winding=2 vreg=124 band=2 ptratio=60
new load.d bus1=d kv=12.47 kw=300
"""
BEHIND = ["d.1", "d.2", "d.3"]


def scada(world, power, positions=None, v_pu=(*TOP, *END), sigma=0.002):
    """Noise-free head flows and voltages."""
    world.power = np.array(power, float)
    world.truth = world.opendss.solve(world.power, positions or {})
    meters = {"v_pu": (list(v_pu), sigma), "flow_kw": (HEAD, 5.0), "flow_kvar": (HEAD, 5.0)}
    return Readings.of(
        (kind, place, value, sigma)
        for kind, (places, sigma) in meters.items()
        for place, value in zip(places, world.measure(kind, places), strict=True)
    )


def solve(world, readings, areas=1, **settings):
    settings = {"method": "newton", "uncertainty": True} | settings
    found = world.estimator(areas, **settings).estimate(*readings)
    assert found.converged and found.field_model, found.message
    return found


def values(estimate, kind):
    return {found.location: found.value for found in estimate.model if found.kind == kind}


def assert_right(world, estimate, within_pu):
    off = np.abs(estimate.v_pu - np.abs(world.truth))
    assert off.max() < within_pu and (off <= 2.5 * estimate.sigma_pu + 1e-6).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("level", [-2, -0.5, 0.05, 0.5, 3, 6])
def test_any_load_level_even_an_export(tmp_path, level, method):
    world = feeder(tmp_path)
    found = solve(world, scada(world, [[200 * level, 60 * abs(level)]] * 9), method=method)
    assert not found.rejected
    assert_right(world, found, 0.002)
    assert found.power[:, 0].sum() == pytest.approx(1800 * level, rel=0.02, abs=5)


def test_one_load_far_beyond_its_rating_is_named_and_no_meter_is_blamed(tmp_path):
    world = feeder(tmp_path, more="new load.shed bus1=c kv=12.47 kw=20")
    readings = scada(world, [[200, 66]] * 9 + [[-4000, 0]], v_pu=[*TOP, *END, "a.1", "b.1"])
    found = solve(world, readings)
    assert not found.rejected
    assert_right(world, found, 0.003)


@pytest.mark.parametrize("offset", [-170, -31, 0, 97, 180])
def test_angles_are_given_in_the_phasor_meters_reference(tmp_path, offset):
    world = feeder(tmp_path)
    readings = scada(world, [[150, 40]] * 9)
    angles = (world.measure("angle_deg", TOP + END) + offset + 180) % 360 - 180
    rows = [("angle_deg", at, angle, 0.02) for at, angle in zip(TOP + END, angles, strict=True)]
    found = solve(world, readings.plus(*rows))
    assert not found.rejected
    assert np.abs(found.voltage - world.truth * np.exp(1j * np.radians(offset))).max() < 0.002


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("level", "tap"), [(0.2, 1.01875), (1.0, 1.04375), (5.0, 1.1)])
def test_an_unreported_tap_follows_from_the_control_law_alone(tmp_path, level, tap, method):
    world = feeder(tmp_path, more=REGULATOR)
    power = level * world.network.injections.rated
    found = solve(world, scada(world, power, {"Transformer.r": tap}), method=method)
    if tap < 1.1:  # so that the case is one that the control would leave as it is
        assert abs(world.measure("v_pu", ["d.1"])[0] - 124 / 120) < 1 / 120
    assert values(found, "tap")["Transformer.r"] == pytest.approx(tap, abs=0.0063)
    assert not found.rejected and not values(found, "control_law")
    assert_right(world, found, 0.007)


def test_a_regulator_that_breaks_its_law_is_named(tmp_path):
    world = feeder(tmp_path, more=REGULATOR)
    meters = [*TOP, *END, *BEHIND]
    readings = scada(world, world.network.injections.rated, {"Transformer.r": 0.975}, meters)
    found = solve(world, readings)
    assert values(found, "tap") == {"Transformer.r": pytest.approx(0.975)}
    assert list(values(found, "control_law")) == ["Transformer.r"] and not found.rejected


@pytest.mark.parametrize(("true", "reported"), [(1.04375, 1.0), (1.04375, 1.09375), (0.975, 0.975)])
def test_a_reported_tap_gives_way_only_to_the_meters(tmp_path, true, reported):
    world = feeder(tmp_path, more=REGULATOR)
    meters = [*TOP, *END, "d.1"]
    readings = scada(world, world.network.injections.rated, {"Transformer.r": true}, meters)
    found = solve(world, readings.plus(("tap", "Transformer.r", reported, np.nan)))
    assert [bad.kind for bad in found.rejected] == ["tap"] * (true != reported)
    assert_right(world, found, 0.001)


@pytest.mark.parametrize("reported", [None, 0, 1])
@pytest.mark.parametrize("true", [0, 1])
def test_a_bank_is_found_in_or_out_whatever_is_reported(tmp_path, true, reported):
    world = feeder(tmp_path, more="new capacitor.k bus1=c kv=12.47 kvar=900")
    readings = scada(world, world.network.injections.rated, {"Capacitor.k": true})
    if reported is not None:
        readings = readings.plus(("closed", "Capacitor.k", reported, np.nan))
    found = solve(world, readings)
    assert values(found, "closed").get("Capacitor.k", reported) == true
    assert [bad.kind for bad in found.rejected] == ["closed"] * (reported == 1 - true)
    assert_right(world, found, 0.001)


def tie_readings(world, positions):
    world.solve(0, positions)
    readings = world.read(0, world.meters(30), 0.002, pseudo=False)
    return Readings.of(
        (kind, at, abs(value), sigma)
        for kind, at, value, sigma in readings.rows()
        if kind == "v_pu"
    ).plus(*(("tap", f"Transformer.reg{n}", 1.0, np.nan) for n in "123"))


@pytest.mark.parametrize("areas", [0, ["a1", "b1"], ["a6", "b8"]])
@pytest.mark.parametrize(
    "switched", [{}, {"Line.sw_a": 0}, {"Line.sw_b": 0}, {"Line.sw_a": 0, "Line.tie": 1}], ids=str
)
def test_an_outage_or_a_transfer_is_named_whatever_the_areas(switched, areas):
    world = tiny("tie")
    taps = {f"Transformer.reg{n}": 1.0 for n in "123"}
    found = solve(world, tie_readings(world, taps | switched), areas)
    assert {k: v for k, v in values(found, "closed").items() if k[:4] == "Line"} == switched
    assert not found.rejected
    assert np.abs(found.v_pu - np.abs(world.truth)).max() < 0.008


def test_one_dead_voltmeter_is_a_bad_meter_and_no_outage():
    world = tiny("tie")
    readings = tie_readings(world, {f"Transformer.reg{n}": 1.0 for n in "123"})
    found = solve(world, readings.changed(3, 0.0))
    assert [bad.location for bad in found.rejected] == [readings.channels.locations[3]]
    assert found.v_pu.min() > 0.9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kw", [-900, 0, 900])
def test_a_lone_ammeter_beside_a_battery(tmp_path, kw, method):
    battery = "new storage.s bus1=c kv=12.47 kwrated=1000 kva=1000 kwhrated=4000"
    world = feeder(tmp_path, more=battery)
    readings = exact(world, [[100, 30]] * 9 + [[kw, 0]], current_a=(HEAD[:1], np.nan))
    found = solve(world, readings, method=method)
    assert not found.rejected
    assert_right(world, found, 0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["exact", "field"])
@pytest.mark.parametrize("ppm", [1, 0.1])
def test_an_ungrounded_secondary_has_its_power_flow_and_error_bars(tmp_path, ppm, model, method):
    world = feeder(
        tmp_path,
        more=f"""
new transformer.t buses=[c x] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500] xhl=4 ppm={ppm}
new line.y bus1=x bus2=y r1=0.01 x1=0.01 r0=0.03 x0=0.03 c1=0 c0=0
new load.y bus1=y conn=delta kv=0.48 kw=200 pf=0.9
new load.z bus1=y.1.2 phases=1 conn=delta kv=0.48 kw=100 pf=0.9
set voltagebases=[12.47 0.48]
calcvoltagebases""",
    )
    world.solve(0)
    readings = world.read(0, ["c.1", "y.2"], 0.003)
    found = world.estimator(1, model=model, method=method, uncertainty=True).estimate(*readings)
    assert found.converged and not found.rejected
    secondary = ~world.network.primary
    assert (found.sigma_pu[secondary] > 0.001).all()
    assert (np.abs(found.v_pu - np.abs(world.truth)) < 3.5 * found.sigma_pu).all()
    if model == "exact":
        assert np.abs(world.opendss.solve(found.power) - found.voltage).max() < 5e-6


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["exact", "field"])
def test_the_low_root_is_never_reported(tmp_path, model, method):
    path = tmp_path / "weak.dss"
    path.write_text(
        "new circuit.c bus1=s basekv=12.47\n"
        "new line.a bus1=s bus2=a r1=8 x1=12 r0=8 x0=12 c1=0 c0=0\n"
        "new load.a bus1=a kv=12.47 kw=2500 kvar=500\n"
        "set voltagebases=[12.47]\ncalcvoltagebases"
    )
    world = World(path)
    # 2,500 kW and 500 kvar give 0.738 pu, and 0.320 pu on the low root.
    rows = [("p_kw", "Load.a", 2500, 5), ("q_kvar", "Load.a", 500, 5)]
    rows += [("v_pu", f"a.{n}", 0.320, 0.002) for n in "123"]
    estimator = world.estimator(model=model, method=method, bad_data=False)
    found = estimator.estimate(*Readings.of(rows))
    assert not found.converged or found.v_pu.min() > 0.45


def test_auto_takes_the_exact_model_only_for_the_papers_problem(tmp_path):
    world = feeder(tmp_path)
    world.solve(0)
    readings, estimator = world.read(0, [*TOP, *END], 0.002), world.estimator(method="newton")
    assert not estimator.estimate(*readings).field_model
    assert estimator.estimate(*readings.changed(readings.where("p_kw")[0], np.nan)).field_model
    voltmeters = readings.where("v_pu")
    moved = estimator.estimate(*readings.changed(voltmeters, readings.value[voltmeters] + 0.03))
    assert moved.field_model and not moved.rejected
    assert values(moved, "source_pu")["Vsource.source"] == pytest.approx(1.05, abs=0.003)


def test_a_source_that_is_known_is_held(tmp_path):
    world = feeder(tmp_path)
    readings = scada(world, [[150, 40]] * 9, v_pu=END[:1])
    known, unknown = (solve(world, readings, source_sigma_pu=sigma) for sigma in (0, 0.02))
    assert values(known, "source_pu") == {"Vsource.source": pytest.approx(1.02)}
    assert known.sigma_pu[0] < unknown.sigma_pu[0] / 2


@pytest.mark.parametrize(
    "wrong", [{"model": "field", "step": "fixed"}, {"source_sigma_pu": 2}, {"model": "feild"}]
)
def test_wrong_settings_are_refused_by_name(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Settings(**wrong)


def test_no_message_grows_with_the_area(exchanges):
    world = tiny("tie")
    world.solve(0)
    readings = world.read(0, ["a11.1", "a2.2", "b3.1"], pseudo=False)
    for method in METHODS:
        sizes = []
        for root in ("a1", "a10"):
            exchanges.clear()
            Estimator(world.network, [root], Settings(method=method)).estimate(*readings)
            talk = [pair for _, *pair in exchanges if not pair[0].closes_step]
            sizes.append(max(len(wire.encode(vars(part))) for pair in talk for part in pair))
        assert sizes[0] == sizes[1]


def field_run(folder, toml="", iterations=1, **options):
    folder = new_run(folder, TINY / "tie.dss", toml, field=True, step_seconds=1, **options)
    return run(
        folder, MANY_METERS, ("iterations_per_step = 0", f"iterations_per_step = {iterations}")
    )


@pytest.mark.parametrize("method", METHODS)
def test_real_time_follows_an_unreported_outage_and_its_end(tmp_path, method):
    event = '[[event]]\ntime = {}\nelement = "Line.sw_a"\nproperty = "closed"\nvalue = {}\n'
    results = field_run(
        tmp_path, event.format(10, 0) + event.format(20, 1), steps=30, method=method
    )
    summary = results.summary
    assert summary["field_model_steps"] == 30
    assert summary["unconverged_steps"] == summary["rejected_readings"] == 0
    assert [np.abs(results.snapshot(t).voltage).min() > 0.9 for t in (9, 11, 19, 21)] == [
        1,
        0,
        0,
        1,
    ]
    assert summary["mean_error_pct"] < summary["allocation_mean_error_pct"]
    assert np.median(results.scores["iterations"]) == 1


@pytest.mark.parametrize(
    ("method", "iterations"), [("newton", 0), ("gradient", 0), ("gradient", 1)]
)
def test_a_silent_area_and_lost_messages_stop_nothing(tmp_path, method, iterations):
    faults = '[network_faults]\ndrop = 0.05\n[[silence]]\nfederate = "ams1"\nstart = 3\nend = 7'
    summary = field_run(tmp_path, faults, iterations, steps=12, method=method).summary
    assert summary["stale_areas"]["ams1"] >= 4 and summary["unconverged_steps"] == 0
    assert summary["mean_error_pct"] < 0.3


SPUR = """
new line.sw bus1=b bus2=x switch=yes
new line.y bus1=x bus2=y r1=0.6 x1=0.8 r0=1.4 x0=2.4
new {} bus1=y kv=12.47 kw=300
"""


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kw", [2, 10, 40])
def test_an_ammeter_that_reads_almost_nothing(tmp_path, kw, method):
    world = feeder(tmp_path, more=SPUR.format("load.y"))
    readings = scada(world, [[200, 66]] * 9 + [[kw, kw / 3]], v_pu=[*TOP, "y.1"])
    amperes = world.measure("current_a", ["Line.y.1"])[0]
    found = solve(world, readings.plus(("current_a", "Line.y.1", amperes, np.nan)), method=method)
    assert not found.rejected and not values(found, "closed")
    assert_right(world, found, 0.003)


@pytest.mark.parametrize(("element", "switched"), [("load.y", {"Line.sw": 0}), ("generator.y", {})])
def test_no_flow_is_an_outage_before_a_load_but_not_before_idle_plant(tmp_path, element, switched):
    world = feeder(tmp_path, more=SPUR.format(element))
    readings = scada(world, [[200, 66]] * 9 + [[0, 0]])
    found = solve(
        world, readings.plus(*((k, "Line.y", 0, np.nan) for k in ("flow_kw", "flow_kvar")))
    )
    assert values(found, "closed") == switched and not found.rejected


def test_one_smart_meter_with_no_voltage_and_no_power_is_an_outage(tmp_path):
    world = feeder(tmp_path, more=SPUR.format("load.y"))
    readings = scada(world, [[200, 66]] * 10, {"Line.sw": 0}, [*TOP, "y.1"])
    found = solve(world, readings.plus(("p_kw", "Load.y", 0, 1)))
    assert values(found, "closed") == {"Line.sw": 0} and not found.rejected


def test_three_regulators_in_manual_are_not_put_down_to_the_loads(tmp_path):
    units = "".join(
        f"new transformer.r{n} phases=1 buses=[c.{n} d.{n}] kvs=[7.2 7.2] xhl=0.01\n"
        f"new regcontrol.r{n} transformer=r{n} winding=2 vreg=124 band=2 ptratio=60\n"
        for n in "123"
    )
    world = feeder(tmp_path, more=units + "new load.d bus1=d kv=12.47 kw=300")
    taps = {f"Transformer.r{n}": 1.0 for n in "123"}
    readings = scada(world, 2 * world.network.injections.rated, taps, [*TOP, *END, *BEHIND])
    found = solve(world, readings)
    assert values(found, "tap") == taps and not found.rejected
    assert_right(world, found, 0.002)


def test_the_phase_that_is_not_read_gets_what_the_others_leave(tmp_path):
    world = feeder(tmp_path, more="new load.plant bus1=c kv=12.47 kw=1500")
    rows = [("p_kw", f"Load.plant{phase}", kw, 2) for phase, kw in ((".1", 900), (".2", 400))]
    every = [*rows, ("p_kw", "Load.plant.3", 200, 2)]
    two, three = (
        solve(world, Readings.of(r)) for r in ([*rows, ("p_kw", "Load.plant", 1500, 2)], every)
    )
    assert not two.rejected and np.ptp(three.v_pu[-3:]) > 0.02
    assert np.abs(two.v_pu - three.v_pu).max() < 1e-4


def test_whole_kilowatts_with_a_sigma_of_zero(tmp_path):
    world = feeder(tmp_path)
    readings = scada(world, np.outer(np.linspace(0.5, 1.3, 9), [201.3, 66.4]))
    rows = [(k, at, round(v, 3 if k == "v_pu" else 0), 0) for k, at, v, _ in readings.rows()]
    for name, power in zip(world.network.injections.names, world.power.round(), strict=True):
        rows += [("p_kw", name, power[0], 0), ("q_kvar", name, power[1], 0)]
    central, divided = (solve(world, Readings.of(rows), areas) for areas in (0, 1))
    assert not central.rejected and not central.message
    assert_right(world, central, 5e-4)
    assert np.abs(central.voltage - divided.voltage).max() < 1e-7


def test_ratings_that_are_placeholders(tmp_path):
    world = feeder(tmp_path, more="batchedit load..* kw=1")
    found = solve(world, scada(world, [[200, 66]] * 9))
    assert not found.rejected and values(found, "load_level")[""] == pytest.approx(200, rel=0.3)
    assert_right(world, found, 0.002)


def test_many_rejections_at_once_cast_doubt_on_the_model():
    world = tiny("tie")
    readings = tie_readings(world, {f"Transformer.reg{n}": 1.0 for n in "123"})
    for count in (1, 4):
        rows = [n for n, at in enumerate(readings.channels.locations) if at[0] == "b"][:count]
        found = solve(
            world, readings.changed(rows, readings.value[rows] + [0.1, -0.1, 0.08, -0.08][:count])
        )
        assert len(found.rejected) == count
        assert ("may differ from its file" in found.message) == (count == 4)
