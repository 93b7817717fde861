"""Load allocation, against OpenDSS and an independent implementation."""

import numpy as np
import pandas as pd
import pytest

from helics_mase import Channels
from helics_mase.errors import ConvergenceError, InputError
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import load_network, read_network
from helics_mase.simulation.allocation import LoadAllocation
from tests.support.simulated import BASES, SOURCE, opendss
from tests.support.worlds import PUBLIC, TINY

FEEDERS = PUBLIC | {
    "ckt7": "EPRITestCircuits/ckt7/Master_ckt7.dss",
    "ieee8500": "IEEETestCases/8500-Node/Master.dss",
}


def allocation(path, rows):
    circuit = open_circuit(path)
    channels = Channels([row[0] for row in rows], [row[1] for row in rows])
    return LoadAllocation(circuit, read_network(circuit), channels)


def solved(path, rows):
    return allocation(path, rows).solve([row[2] for row in rows])


def truth(path, factors, *commands, lines=("l1",)):
    """OpenDSS's voltages and head kW, with each load at `factors(name)` of its rating."""
    network = load_network(path)
    rated = zip(network.injections.names, network.injections.rated, strict=True)
    edits = [
        f"edit {name} kw={factors(name) * kw} kvar={factors(name) * kvar}"
        for name, (kw, kvar) in rated
        if name.startswith("Load.")
    ]
    dss, rows = open_circuit(path).dss.to_dss_python(), []
    for command in (*edits, *commands, "set tolerance=1e-10", "solve"):
        dss.Text.Command = command
    for line in lines:
        dss.ActiveCircuit.SetActiveElement(f"Line.{line}")
        kw = dss.ActiveCircuit.ActiveCktElement.Powers[:6:2]
        rows += [("flow_kw", f"Line.{line}.{n + 1}", kw[n]) for n in range(3)]
    voltage = opendss(path.with_suffix(""), network, *edits, *commands)
    return voltage, rows, lambda node: abs(voltage[network.node_index[node]])


def test_phase_levels_and_the_source_are_recovered_through_transformers():
    def factors(name):  # the secondary loads are on phase 2
        return {"_1": 0.4, "_3": 1.1}.get(name[-2:], 0.7)

    path = TINY / "centre_tap.dss"
    voltage, rows, v_pu = truth(path, factors, "Vsource.source.pu=0.99")
    rows += [("v_pu", "source.2", v_pu("source.2")), ("v_pu", "b2.1", 0.5)]  # the last is unused
    assert solved(path, rows) == pytest.approx(voltage, abs=2e-5)


@pytest.mark.parametrize("feeder", ["load_delta", "load_models", "pv"])
@pytest.mark.parametrize("total", [False, True], ids=["by phase", "in all"])
def test_a_common_level_is_recovered(feeder, total):
    path = TINY / f"{feeder}.dss"
    voltage, rows, _ = truth(path, lambda name: 0.55)
    if total:
        rows = [("flow_kw", "Line.l1", sum(row[2] for row in rows))]
    assert solved(path, rows) == pytest.approx(voltage, abs=2e-5)


def test_each_feeder_of_a_substation_gets_its_own_level(tmp_path):
    script, path = SOURCE, tmp_path / "two.dss"
    for name in ("north", "south"):
        script += f"New Line.{name} bus1=s bus2={name} length=9\n"
        script += f"New Load.{name} bus1={name} kv=12.47 kw=900\n"
    path.write_text(script + BASES)
    levels = {"Load.north": 0.3, "Load.south": 1.2}
    voltage, rows, _ = truth(path, levels.get, lines=("north", "south"))
    assert solved(path, rows) == pytest.approx(voltage, abs=2e-5)


def test_forecasts_take_the_place_of_ratings_and_power_readings_of_forecasts():
    path = TINY / "line_geometry.dss"
    levels = {"Load.b2_1": 1.5, "Load.b2_2": 0.1}
    voltage, rows, _ = truth(path, lambda name: levels.get(name, 0.5))
    assert np.abs(solved(path, rows) - voltage).max() > 1e-3
    rows += [("forecast_kw", "Load.b2_1", 3 * 400), ("forecast_kvar", "Load.b2_1", 3 * 160)]
    rows += [("p_kw", "Load.b2_2", 0.2 * 250), ("q_kvar", "Load.b2_2", 0.2 * 112)]
    rows += [("forecast_kw", "Load.b2_2", 999)]
    assert solved(path, rows) == pytest.approx(voltage, abs=2e-5)


def test_reported_positions_are_kept_and_other_taps_are_left_to_their_controls():
    path = TINY / "tie.dss"
    moves = ["RegControl.reg1.enabled=no", "edit Transformer.reg1 wdg=2 tap=0.95"]
    moves += ["Capacitor.c1.states=[0]", "Vsource.source.pu=0.98"]
    voltage, rows, v_pu = truth(path, lambda name: 0.6, *moves, lines=["t1"])
    rows += [("v_pu", "source.1", v_pu("source.1")), ("closed", "Capacitor.c1", 0)]
    rows += [("tap", "Transformer.reg1", 0.95)]
    allocated, node = np.abs(solved(path, rows)), load_network(path).node_index
    assert allocated[node["a4.1"]] / allocated[node["a3.1"]] == pytest.approx(0.95, abs=1e-3)
    assert 120 * allocated[[node["a4.2"], node["a4.3"]]] == pytest.approx(123, abs=1.01)
    assert allocated[node["b11.1"]] == pytest.approx(v_pu("b11.1"), abs=1e-4)


def test_a_missing_reading_holds_and_no_head_reading_is_an_error():
    path = TINY / "load_wye.dss"
    voltage, rows, _ = truth(path, lambda name: 0.5)
    rival = allocation(path, rows)
    with pytest.raises(ConvergenceError, match="no reading of the head's kW"):
        rival.solve([np.nan] * 3)
    with pytest.raises(InputError, match="3 channels need as many values"):
        rival.solve([1.0])
    rival.solve([row[2] for row in rows])
    assert rival.solve([np.nan] * 3) == pytest.approx(voltage, abs=2e-5)
    with pytest.raises(InputError, match="needs a flow_kw reading on Line.t1"):
        allocation(TINY / "tie.dss", [("flow_kw", "Line.a1.1")])


@pytest.mark.parametrize("told", ["told", "untold"])
@pytest.mark.parametrize("name", ["ieee13", "ieee123", "ckt7", "ieee8500"])
def test_the_error_is_like_that_of_an_independent_allocation(data, name, told):
    case, path = data / f"field/{name}-{told}", data / "feeders" / FEEDERS[name]
    times = pd.read_csv(case / "readings.csv").groupby("time")
    expected = pd.read_csv(case / "expected.csv", dtype={"node": str})
    rival = allocation(path, next(iter(times))[1][["kind", "location"]].to_numpy())
    voltage = {time: np.abs(rival.solve(rows.value)) for time, rows in times}
    node = load_network(path).node_index
    ours = [voltage[t][node[n]] for t, n in zip(expected.time, expected.node, strict=True)]
    errors = [np.abs(v / expected.true_pu - 1).mean() for v in (ours, expected.allocation_pu)]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)
