"""Every kind of reading."""

import numpy as np
import pytest

from helics_mase import Channels, InputError
from helics_mase.estimation.admittance import Admittance
from helics_mase.estimation.kinds import KINDS
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.routing import locate
from tests.support.worlds import METHODS, Readings, public, tiny

BRANCHES = ["Line.a7.2", "Line.sw_a.1", "Transformer.reg2.1", "Line.t1.3"]
PLACES = {
    "v_pu": ["a9.2", "a9.1.2", "b7.3.1"],
    "angle_deg": ["a9.1", "b11.2"],
    "flow_kw": [*BRANCHES, "Line.a7", "Transformer.reg1"],
    "flow_kvar": [*BRANCHES, "Line.b1"],
    "current_a": BRANCHES,
}
SIGMA = {"v_pu": 0.002, "angle_deg": 0.05, "flow_kw": 15, "flow_kvar": 15, "current_a": 2}
POSITIONS = {"Transformer.reg2": 1.05}


def test_the_table_above_covers_every_meter():
    assert set(PLACES) == {name for name, kind in KINDS.items() if kind.role == "meter"}


def opendss_says(dss, kind, location):
    if kind in ("v_pu", "angle_deg"):
        bus, one, *other = location.split(".")
        dss.SetActiveBus(bus)
        if other:  # OpenDSS lists 1.2, 2.3 and 3.1
            return abs(np.asarray(dss.ActiveBus.puVLL).view(complex)[int(one) - 1])
        return dss.ActiveBus.puVmagAngle[2 * (int(one) - 1) + (kind == "angle_deg")]
    kind_of_element, name, *conductor = location.split(".")
    dss.SetActiveElement(f"{kind_of_element}.{name}")
    element, at = dss.ActiveCktElement, 2 * (int(conductor[0]) - 1) if conductor else 0
    if kind == "current_a":
        return element.CurrentsMagAng[at]
    return (element.Powers if conductor else element.TotalPowers)[at + (kind == "flow_kvar")]


@pytest.mark.parametrize("kind", PLACES)
def test_value_matches_opendss_and_derivative_matches_finite_differences(kind):
    world = tiny("tie")
    voltage, network = world.solve(0, POSITIONS), world.network
    channels = Channels([kind] * len(PLACES[kind]), PLACES[kind])
    meters = Measurements(network, channels.kinds, locate(network, channels))
    admittance = Admittance(network)
    admittance.move({network.branches.index["transformer.reg2"]: 1.05})
    meters.follow(admittance)
    value, coefficient = meters.measure(voltage)
    expected = [
        opendss_says(world.circuit.dss.to_dss_python().ActiveCircuit, kind, at)
        for at in PLACES[kind]
    ]
    assert value == pytest.approx(expected, rel=1e-6)
    assert world.measure(kind, PLACES[kind]) == pytest.approx(expected, rel=1e-6)
    nudge = 1e-3 * (world.solve(1, POSITIONS) - voltage)
    difference = (meters.measure(voltage + nudge)[0] - meters.measure(voltage - nudge)[0]) / 2
    assert meters.respond(coefficient, nudge) == pytest.approx(difference, rel=1e-4)


def with_meters(world, seed, kind, places, sigma):
    noise = sigma * np.random.default_rng([seed, 2]).standard_normal(len(places))
    values = world.measure(kind, places) + noise
    return [(kind, place, value, sigma) for place, value in zip(places, values, strict=True)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", PLACES)
def test_each_kind_helps_and_areas_change_nothing_even_on_their_boundary(kind, method):
    world = tiny("tie")
    central, divided = (world.estimator(areas, method=method) for areas in (0, ["a6", "b1"]))
    errors = []
    for seed in range(8):
        world.solve(seed, POSITIONS)
        pseudo = world.read(seed, [])
        readings = pseudo.plus(*with_meters(world, seed, kind, PLACES[kind], SIGMA[kind]))
        estimate = central.estimate(*readings)
        assert estimate.converged
        assert np.abs(divided.estimate(*readings).voltage - estimate.voltage).max() < 1e-8
        without = world.estimator().power_flow(*pseudo)
        part = np.angle if kind in ("angle_deg", "flow_kw") else np.abs  # what it bears on most
        errors.append(
            [abs(part(e.voltage) - part(world.truth)).mean() for e in (estimate, without)]
        )
    metered, unmetered = np.mean(errors, axis=0)
    assert metered < 0.9 * unmetered


@pytest.mark.parametrize("method", METHODS)
def test_a_flow_through_a_microohm_switch_at_an_areas_root(data, method):
    world = public(data, "ieee123")
    world.solve(0)
    flows = with_meters(world, 0, "flow_kw", ["Line.sw1", "Line.sw2.1", "Line.sw3"], 5.0)
    readings = world.read(0).plus(*flows)
    central, divided = (
        world.estimator(a, method=method).estimate(*readings) for a in (0, ["152", "135"])
    )
    assert central.converged and not central.rejected
    assert np.abs(central.voltage - divided.voltage).max() < 1e-8
    assert central.power[:, 0].sum() == pytest.approx(world.power[:, 0].sum(), abs=20)


def test_a_lone_ammeter_at_the_head_finds_the_load_level():
    world = tiny("tie")
    world.solve(0, level=0.5)
    readings = Readings.of(with_meters(world, 0, "current_a", ["Line.t1.1"], 0.5))
    estimate = world.estimator(2).estimate(*readings)
    assert not estimate.rejected
    world.opendss.solve(estimate.power)
    assert world.measure("current_a", ["Line.t1.1"]) == pytest.approx(readings.value, abs=0.5)


def test_power_readings_on_one_element_combine_and_one_phase_stands_for_all():
    world = tiny("tie")
    row = world.network.injections.index["load.a3"]
    readings = Readings.of([("p_kw", "load.A3", 210, 3), ("p_kw", "Load.a3.2", 68, 2)])
    expected = (210 / 3**2 + 3 * 68 / 6**2) / (1 / 3**2 + 1 / 6**2)
    estimate = world.estimator(model="exact").estimate(*readings)
    assert estimate.power[row, 0] == pytest.approx(expected)


def test_a_magnitude_and_a_phasor_meter_on_one_node_are_both_used():
    world = tiny("tie")
    truth = world.solve(0)[row := world.network.node_index["a9.1"]]
    readings = Readings.of(
        [
            ("v_pu", "a9.1", abs(truth) + 1e-4, 1e-4),
            ("v_pu", "a9.1", abs(truth) - 1e-4, 1e-4),
            ("angle_deg", "a9.1", np.angle(truth, deg=True) + 360, 1e-3),
        ]
    )
    assert abs(world.estimator(method="newton").estimate(*readings).voltage[row] - truth) < 1e-5


def test_a_sigma_of_zero_is_very_precise():
    world = tiny("tie")
    truth = abs(world.solve(0)[row := world.network.node_index["a9.1"]])
    readings = Readings.of([("v_pu", "a9.1", truth, 0)] * 2 + [("p_kw", "Load.a9", 250, 0)])
    estimate = world.estimator(2, method="newton").estimate(*readings)
    assert estimate.converged
    assert estimate.v_pu[row] == pytest.approx(truth, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_nan_readings_are_skipped_and_unread_loads_take_their_ratings(method):
    world = tiny("tie")
    world.solve(0)
    readings = world.read(0)
    gone = [
        0,
        *(n for n, at in enumerate(readings.channels.locations) if at in ("Load.a7", "Load.a8")),
    ]
    estimator = world.estimator(2, model="exact", method=method)
    with_nan = estimator.estimate(*readings.changed(gone, np.nan))
    rated = [
        (kind, name, value, value / 2)
        for name in ("load.a7", "load.a8")
        for kind, value in zip(
            ("p_kw", "q_kvar"),
            world.network.injections.rated[world.network.injections.index[name]],
            strict=True,
        )
    ]
    spelled_out = Readings.of([r for n, r in enumerate(readings.rows()) if n not in gone] + rated)
    expected = world.estimator(method=method).estimate(*spelled_out)
    assert np.abs(with_nan.voltage - expected.voltage).max() < 1e-8


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("volts", "a9.1", 1, 0.1), "unknown kind 'volts'"),
        (("v_pu", "a99.1", 1, 0.1), "unknown node 'a99.1'; the nearest is 'a9.1'"),
        (("v_pu", "a9.1.1", 1, 0.1), "one conductor twice"),
        (("v_pu", "a9.1", 1, -1), "sigma must be"),
        (("p_kw", "Load.a99", 1, 1), "nearest is 'Load.a9'"),
        (("current_a", "Line.a7", 1, 1), "one conductor"),
        (("flow_kw", "Line.a7.4", 1, 1), "conductor 4, but it has conductors 1 to 3"),
        (("tap", "Transformer.reg1", 5, np.nan), "a ratio near 1"),
        (("tap", "Line.a7", 1, np.nan), "unknown transformer"),
        (("closed", "Capacitor.c1", 2, np.nan), "from 0 to 1"),
    ],
)
def test_wrong_readings_are_explained(row, message):
    with pytest.raises(InputError, match=message):
        tiny("tie").estimator().estimate(*Readings.of([row]))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("areas", [0, ["a1", "b1"], ["a6", "b8"]])
def test_a_switch_opens_the_tie_picks_up_and_the_switch_recloses(areas, method):
    world = tiny("tie")
    estimator = world.estimator(areas, method=method, uncertainty=True)
    meters = ["a3.1", "a9.2", "a11.3", "b4.2", "b10.1"]
    for seed, (switch, tie) in enumerate([(1, 0), (0, 0), (0, 1), (1, 0)]):
        truth = world.solve(seed, {"Line.sw_a": switch, "Line.tie": tie})
        estimate = estimator.estimate(*world.read(seed, meters, 0.002))
        dead = np.abs(truth) < 1e-9
        assert estimate.converged and not estimate.rejected
        assert dead.sum() == (0 if switch or tie else 18)
        assert not estimate.voltage[dead].any() and not estimate.sigma_pu[dead].any()
        assert (np.abs(estimate.v_pu - np.abs(truth)) <= 4 * estimate.sigma_pu + 1e-9).all()


@pytest.mark.parametrize(
    "name", ["switch_open_terminal1", "switch_open_terminal2", "switch_disabled"]
)
def test_a_switch_filed_as_open_can_close(name):
    world = tiny(name)
    branches = world.network.branches
    switch = str(branches.names[(branches.steps == 1) & (branches.closed == 0)][0])
    truth = world.opendss.solve(world.network.injections.rated, {switch: 1})
    estimate = world.estimator().estimate(*Readings.of([("closed", switch, 1, np.nan)]))
    assert np.abs(truth).min() > 0.9
    assert np.abs(estimate.voltage - truth).max() < 1e-6
