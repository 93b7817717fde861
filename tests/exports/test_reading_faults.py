"""Readings that were once misread, and meters at every kind of location."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from helics_mase import Channels, Estimator, InputError, MaseWarning, Settings, place_meters
from helics_mase.cli import main
from helics_mase.estimation.admittance import Admittance
from helics_mase.estimation.kinds import KINDS
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.routing import locate
from helics_mase.exports.opening import open_readings
from helics_mase.network import store
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import load_network, read_network
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.probes import Probes
from tests.support.paths import DATA
from tests.support.running import new_run
from tests.support.worlds import TINY

CASES = DATA / "faults" / "readings"


@pytest.fixture
def case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def copy(name):
        shutil.copytree(CASES / name, tmp_path, dirs_exist_ok=True)
        return Path("readings.csv")

    return copy


def estimate(*options):
    command = ["estimate", "master.dss", "readings.csv", "--out", "v.csv", *options]
    done = CliRunner().invoke(main, command, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    assert "Rejected" not in done.output
    with Path("v.csv").open() as stream:
        return [(row["node"], float(row["v_pu"])) for row in csv.DictReader(stream)]


def as_given(warning):
    network = load_network("master.dss")
    with pytest.warns(MaseWarning, match=warning):
        return network, list(open_readings([Path("readings.csv")], network))


def test_a_wide_table_asks_for_a_map_and_is_read_with_the_drafted_one(case):
    readings = case("ami-wide-table")
    done = CliRunner().invoke(main, ["estimate", "master.dss", "readings.csv", "--out", "v.csv"])
    assert done.exit_code == 2
    assert "meter,kind,location,unit\n  Load.a,p_kw,Load.a" in done.output
    done = CliRunner().invoke(main, ["inspect", "master.dss", "--readings", "readings.csv"])
    assert "the unit is a guess" in done.output
    wide = estimate("--meters", "readings.meters.csv")
    rows = [
        f"2017-01-01 0{hour}:00,p_kw,Load.{name},{kw},{kw / 100}\n"
        for hour, powers in ((1, (300, 400, 250)), (2, (310, 390, 260)))
        for name, kw in zip(("a", "b", "lv"), powers, strict=True)
    ]
    readings.write_text("time,kind,location,value,sigma\n" + "".join(rows))
    assert wide == estimate()


def test_phase_to_neutral_names_the_base_in_per_unit_and_works_in_volts(case):
    readings = case("phase-to-neutral-meter")
    network, (snapshot,) = as_given("line-to-line base, 400 V")
    rejected = (
        Estimator(network).estimate(snapshot.channels, snapshot.value, snapshot.sigma).rejected
    )
    assert ["line-to-line base, 400 V" in each.reason for each in rejected] == [True] * 3
    rows = [f"v_pu,end.{n + 1}.4,{pu * 230.94},0.46,V\n" for n, pu in enumerate(snapshot.value)]
    readings.write_text("kind,location,value,sigma,unit\n" + "".join(rows))
    found = dict(estimate())
    assert (found["end.1"], found["end.4"]) == pytest.approx((0.9674, 0.0178), abs=2e-3)


def test_ammeters_on_the_secondary_side(case):
    readings = case("secondary-side-meter")
    as_given("the second is 'Transformer.t1@2.1'")
    readings.write_text(readings.read_text().replace("t1.", "t1@2."))
    assert dict(estimate())["lv.1"] == pytest.approx(0.9438, abs=2e-3)


def test_staggered_stamps_are_pointed_out_and_gathered(case):
    case("staggered-timestamps")
    as_given("line 3: the stamps look ragged.*add --every")
    (found,) = [
        pu for node, pu in estimate("--every", "1min", "--model", "exact") if node == "lv.1"
    ]
    assert found == pytest.approx(0.9754, abs=1e-4)


def test_a_unit_column_counts(case):
    case("unit-column-ignored")
    assert dict(estimate("--model", "exact"))["lv.1"] == pytest.approx(0.9557, abs=1e-4)


def test_volts_are_pointed_out_and_work_with_their_unit(case):
    readings = case("volts-all-rejected")
    as_given("looks like V; add a column 'unit'")
    readings.write_text(readings.read_text().replace("sigma", "sigma,unit").replace(",\n", ",,V\n"))
    assert dict(estimate())["lv.1"] == pytest.approx(0.9438, abs=2e-3)


ENDS = {  # a location, and its element, terminal and conductors
    "centre_tap": {
        "Transformer.t1@2.1": ("Transformer.t1", 2, [0]),
        "Transformer.t1@3.2": ("Transformer.t1", 3, [1]),
        "Line.drop@2": ("Line.drop", 2, [0, 1]),
        "Line.l1@1.3": ("Line.l1", 1, [2]),
    },
    "neutral": {
        "Transformer.t1@2": ("Transformer.t1", 2, [0, 1, 2, 3]),
        "Line.l2@2.4": ("Line.l2", 2, [3]),
    },
}


@pytest.mark.parametrize("feeder", ENDS)
def test_either_end_of_a_branch_reads_as_in_opendss(feeder):
    circuit = open_circuit(TINY / f"{feeder}.dss")
    network, dss, expected = read_network(circuit), circuit.dss.to_dss_python().ActiveCircuit, {}
    for location, (name, terminal, conductors) in ENDS[feeder].items():
        dss.SetActiveElement(name)
        element = dss.ActiveCktElement
        ends = (terminal - 1) * element.NumConductors + np.array(conductors)
        power = np.asarray(element.Powers).view(complex)[ends].sum()
        expected["flow_kw", location], expected["flow_kvar", location] = power.real, power.imag
        if len(ends) == 1:
            expected["current_a", location] = element.CurrentsMagAng[2 * ends[0]]
    volts = dict(zip(dss.AllNodeNames, np.asarray(dss.AllBusVolts).view(complex), strict=True))
    voltage = np.array([volts[node] for node in network.nodes]) / network.base_kv / 1000
    channels = Channels(*zip(*sorted(expected), strict=True))
    expected = pytest.approx([expected[key] for key in sorted(expected)], rel=1e-6)
    meters = Measurements(network, channels.kinds, locate(network, channels))
    meters.follow(Admittance(network))
    assert meters.measure(voltage)[0] == expected
    assert Probes(circuit, network, channels).read(voltage, network.injections.rated) == expected


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("Line.drop@3", "terminals 1 to 2"),
        ("Line.drop@0.1", "terminals 1 to 2"),
        ("Line.drop@2.3", "conductors 1 to 2"),
        ("Transformer.t1@2.2", "grounded"),
        ("Line.drip@2", "nearest is 'Line.drop'"),
    ],
)
def test_a_wrong_end_is_named(location, cause):
    with pytest.raises(InputError, match=cause):
        KINDS["flow_kw"].locate(load_network(TINY / "centre_tap.dss"), location)


def test_areas_change_nothing_for_meters_at_second_terminals():
    network = load_network(TINY / "tie.dss")
    lines = [name for name in network.branches.names.tolist() if name.startswith("Line.a")]
    channels = Channels(["flow_kw"] * len(lines), [f"{name}@2" for name in lines])
    settings = Settings(model="exact", method="newton", bad_data=False)
    one, two = (
        Estimator(network, areas, settings).estimate(
            channels, [-300.0] * len(lines), [99.0] * len(lines)
        )
        for areas in (0, 2)
    )
    assert one.converged
    assert two.v_pu == pytest.approx(one.v_pu, abs=1e-8)


def test_a_scenario_and_place_take_the_same_locations(tmp_path):
    tables = """
        [[meters]]
        kind = "current_a"
        locations = ["transformer.T1@2.1"]
        [[meters]]
        locations = ["x2.1.2"]
    """
    feeder = TINY / "centre_tap.dss"
    plan = store.load(new_run(tmp_path, feeder, tables) / "model" / "meters.npz", MeterPlan)
    dss = open_circuit(feeder).dss.to_dss_python().ActiveCircuit
    dss.SetActiveElement("Transformer.t1")
    assert plan.locations[-2:].tolist() == ["Transformer.t1@2.1", "x2.1.2"]
    assert plan.sigma[-2] == pytest.approx(0.02 * dss.ActiveCktElement.CurrentsMagAng[4], rel=1e-3)
    placed = place_meters(load_network(feeder), 1, existing=["x2.1.2"])
    assert placed.existing_sigma_pu < placed.no_meter_sigma_pu
