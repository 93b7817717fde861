"""Observability, and the `inspect` command."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from helics_mase.analysis.inspect import inspect_feeder
from helics_mase.analysis.theory import observability
from helics_mase.channels import Channels
from helics_mase.cli.analysis import inspect
from helics_mase.errors import InputError
from helics_mase.feeders.catalog import resolve
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import load_network, read_network
from helics_mase.simulation.feedback import OpenDssModel
from tests.support.paths import DATA

FEEDERS = DATA / "feeders"
TIE = FEEDERS / "tie.dss"


def powers(network, states=slice(None)):
    """A reading of each of those states, at its rating."""
    names, rated = np.repeat(network.injections.names, 2), network.injections.rated.ravel()
    kinds = np.resize(["p_kw", "q_kvar"], len(names))
    return list(zip(kinds[states].tolist(), names[states].tolist(), rated[states], strict=True))


def observe(network, rows, **options):
    kinds, locations, values = zip(*rows, strict=True)
    return observability(network, Channels(kinds, locations), values, **options)


def write(folder, rows):
    lines = ["time,kind,location,value", *(",".join(map(str, row)) for row in rows)]
    (folder / "readings.csv").write_text("\n".join(lines))
    return folder / "readings.csv"


@pytest.mark.parametrize("name", ["line_three_phase", "centre_tap", "mesh", "load_delta"])
def test_the_rank_is_that_of_a_dense_h_from_opendss(name):
    circuit = open_circuit(FEEDERS / f"{name}.dss")
    network = read_network(circuit)
    model, rated = OpenDssModel(circuit, network, 1e-13), network.injections.rated
    steps = 0.1 * np.eye(rated.size).reshape(-1, *rated.shape)
    by_state = [abs(model.solve(rated + step)) - abs(model.solve(rated - step)) for step in steps]
    voltage_rows = np.transpose(by_state) / np.abs(by_state).max()
    random, ranks = np.random.default_rng(0), set()
    for _ in range(12):
        nodes = random.integers(len(network.nodes), size=random.integers(1, 7))  # some twice
        states = random.integers(rated.size, size=random.integers(rated.size + 1))
        h = np.vstack([np.eye(rated.size)[states], voltage_rows[nodes]])
        meters = [("v_pu", node, 1.0) for node in network.nodes[nodes].tolist()]
        found = observe(network, meters + powers(network, states))
        assert found.rank == np.linalg.matrix_rank(h, 1e-8)
        assert found.index_pct == pytest.approx(100 * found.rank / rated.size)
        ranks.add(found.rank)
    assert len(ranks) > 2


@pytest.mark.parametrize("feeder", [TIE, FEEDERS / "isolated.dss", "ieee37"])
def test_theorem_1_every_injection_measured_is_enough_and_none_is_spare(feeder):
    network = load_network(resolve(feeder))
    rows = powers(network)
    full, short = observe(network, rows), observe(network, rows[1:])
    assert (full.index_pct, full.undetermined) == (100, ())
    assert (short.rank, short.undetermined) == (full.states - 1, (rows[0][1],))
    assert observe(network, rows[1:], pseudo=True) == full


def test_a_flow_meter_pins_one_unread_load_but_not_two():
    network = load_network(TIE)
    flows = [("flow_kw", "Line.a2", 1.0), ("flow_kvar", "Line.a2", 1.0)]

    def without(*names):
        return observe(network, flows + [row for row in powers(network) if row[1] not in names])

    assert without("Load.a7").index_pct == 100
    two = without("Load.a7", "Load.a8")
    assert (two.states - two.rank, two.undetermined) == (2, ("Load.a7", "Load.a8"))
    assert without("Load.a7", "Load.b2").undetermined == ("Load.b2",)


def test_missing_values_and_meters_on_dead_nodes_add_nothing():
    network = load_network(TIE)
    meters = [("v_pu", "a5.1", 1.0), ("v_pu", "a9.1", 1.0), ("angle_deg", "a9.2", -120.0)]
    assert observe(network, meters).rank == 3
    assert observe(network, [*meters, ("v_pu", "b9.1", np.nan)]).rank == 3
    opened = observe(network, [*meters, ("closed", "Line.sw_a", 0)])
    assert (opened.rank, opened.states) == (1, 2 * (17 - 5))
    fed_back = observe(network, [*meters, ("closed", "Line.sw_a", 0), ("closed", "Line.tie", 1)])
    assert (fed_back.rank, fed_back.states) == (3, 2 * 17)


def test_two_neighbouring_loads_with_no_reading_are_named(tmp_path):
    rows = powers(load_network(TIE))
    first = [(0, *row) for row in rows] + [
        (0, "closed", "Line.sw_b", 0),
        (1, "tap", "Transformer.reg1", 1),
    ]
    later = [(2, *row) for row in rows if row[1] not in ("Load.a7", "Load.a8")]
    arguments = [str(TIE), "--readings", str(write(tmp_path, first + later)), "--areas", "2"]
    found = json.loads(CliRunner().invoke(inspect, [*arguments, "--json"]).stdout)
    assert found["observability"]["without_pseudo"] == {
        "states": 22,  # the switch that opened at time 0 still cuts off six elements
        "rank": 18,
        "index_pct": 100 * 18 / 22,
        "undetermined": ["Load.a7", "Load.a8"],
    }
    assert found["observability"]["with_pseudo"]["index_pct"] == 100
    assert sum(area["meters"] for area in found["areas"]) == len(later)
    assert sum(area["nodes"] for area in found["areas"]) == found["nodes"]
    assert [area["name"] for area in found["areas"]] == ["dso", "ams1", "ams2"]
    text = CliRunner().invoke(inspect, arguments).stdout
    assert "2: Load.a7, Load.a8" in text and "81.82 %" in text and "at time 2" in text


def test_loops_ties_dead_parts_and_classes():
    assert len(inspect_feeder(FEEDERS / "mesh.dss").loops) > 0
    tie = inspect_feeder(TIE)
    assert (tie.loops, tie.open_ties, tie.dead_nodes) == ([], [["a11", "b11"]], [])
    assert tie.elements == {
        "Vsource": 1,
        "Line": 24,
        "Transformer": 3,
        "Capacitor": 1,
        "Load": 16,
        "PVSystem": 1,
    }
    isolated = inspect_feeder(FEEDERS / "isolated.dss")
    assert {node[:2] for node in isolated.dead_nodes} == {"d1", "d2", "i1", "i2"}
    assert isolated.dead_elements == ["Load.dead", "Load.island"]


def test_every_unsupported_element_is_listed_beside_the_rest(tmp_path):
    feeder = tmp_path / "odd.dss"
    feeder.write_text(
        f'Redirect "{TIE}"\n'
        "New IndMach012.m1 bus1=a3 kv=12.47 kw=50 kva=60\n"
        "New IndMach012.m2 bus1=b3 kv=12.47 kw=50 kva=60\n"
        "New Load.floating phases=1 bus1=b5.1.4 kv=7.2 kw=5\n"
        "New Isource.fixed bus1=a2 amps=1\n"
    )
    result = CliRunner().invoke(inspect, [str(feeder), "--json"])
    found = json.loads(result.stdout)
    assert list(found["unsupported"]) == ["IndMach012.m1", "IndMach012.m2", "Load.floating"]
    assert found["elements"]["Load"] == 16
    assert any("Isource.fixed" in note for note in found["notes"])
    assert isinstance(result.exception, InputError)


def test_a_scenarios_meters_areas_and_feeder(tmp_path):
    scenario = tmp_path / "scenario.toml"
    head = 'feeder = "ieee37-1ph"\nareas = ["7", "17"]\n'
    scenario.write_text(
        f'{head}[[meters]]\nlocations = ["6.1", "12.1", "34.1", "35.1"]\n'
        '[[meters]]\nkind = "p_kw"\ncount = 5\n'
    )
    found = inspect_feeder(scenario=tmp_path)
    assert found.measurements == {"v_pu": 4, "p_kw": 5}
    assert [area.root for area in found.areas] == [None, "7", "17"]
    assert found.observability["without_pseudo"].rank == 9
    assert len(inspect_feeder("ieee37-1ph", 1, scenario=tmp_path).areas) == 2
    with pytest.raises(InputError, match="line 1: the scenario is for another feeder"):
        inspect_feeder("ieee37", scenario=tmp_path)

    write(tmp_path, [(0, "v_pu", "6.1", 1)])
    scenario.write_text(f'{head}[replay]\nreadings = "readings.csv"\n')
    assert inspect_feeder(scenario=tmp_path).measurements == {"v_pu": 1}
    scenario.write_text(f'{head}[[source]]\ntopic = "a/b"\nkind = "angle_deg"\nlocation = "9.1"\n')
    assert inspect_feeder(scenario=tmp_path).measurements == {"angle_deg": 1}


def test_wrong_input_is_named(tmp_path):
    readings = write(
        tmp_path, [(0, "v_pu", "a5.1", 1), (1, "v_pu", "a5.1", 1), (1, "v_pu", "a55.1", 1)]
    )
    with pytest.raises(InputError, match="readings.csv, line 4: unknown node 'a55.1'"):
        inspect_feeder(TIE, readings=readings)
    with pytest.raises(InputError, match="too many"):
        inspect_feeder(TIE, 9)
    with pytest.raises(InputError, match="name a feeder"):
        inspect_feeder()
    with pytest.raises(InputError, match="not both"):
        inspect_feeder(TIE, readings=readings, scenario=tmp_path)


@pytest.mark.usefixtures("prepared")
def test_the_combined_system_with_voltage_meters_alone(data, tmp_path):
    lines = (data / "cases/combined/readings.csv").read_text().splitlines()
    (tmp_path / "v.csv").write_text("\n".join(x for x in lines if ",Load." not in x))
    found = inspect_feeder(data / "feeders/combined.dss", readings=tmp_path / "v.csv")
    alone = found.observability["without_pseudo"]
    assert (found.nodes, found.measurements, alone.states) == (10_971, {"v_pu": 162}, 4088)
    assert 150 < alone.rank <= 162
    assert len(alone.undetermined) == 2044
