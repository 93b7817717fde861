"""IEEE 37, and the tiny feeders that other tests rely on, as OpenDSS solves them."""

import numpy as np
import opendssdirect
import pytest

from helics_mase.feeders import catalog
from tests.support.paths import DATA

TINY = DATA / "feeders"


@pytest.fixture(scope="module")
def solve():
    dss = opendssdirect.NewContext()

    def solve(master, *commands):
        dss.Text.Commands([f'Redirect "{master}"', *commands, "Set Tolerance=1e-9 MaxIter=100"])
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        return dss

    return solve


def line_to_line_pu(dss):
    voltages = {}
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        phasors = np.array(dss.Bus.PuVoltage()).view(complex)
        pairs = abs(phasors - np.roll(phasors, -1)) / np.sqrt(3)
        voltages |= {(bus, pair): value for pair, value in enumerate(pairs)}
    return voltages


@pytest.mark.parametrize("master", sorted(TINY.glob("*.dss")), ids=lambda path: path.stem)
def test_a_tiny_feeder_converges_with_a_visible_drop(solve, master):
    v_pu = np.array(solve(master).Circuit.AllBusMagPu())
    assert 0.94 < v_pu[v_pu > 0.3].min() < 1.01  # the source is at 1.02
    assert v_pu.max() < 1.08


def test_either_lateral_can_be_fed_through_the_tie(solve):
    for switch in ("sw_a", "sw_b"):
        cut = solve(TINY / "tie.dss", f"Open Line.{switch} 1")
        assert min(cut.Circuit.AllBusMagPu()) < 0.01
        fed = solve(TINY / "tie.dss", f"Open Line.{switch} 1", "Close Line.tie 1")
        assert min(fed.Circuit.AllBusMagPu()) > 0.9


def test_ieee37_matches_the_public_model_line_to_line(solve, data):
    ours = line_to_line_pu(solve(catalog.resolve("ieee37")))
    public = solve(data / "feeders/IEEETestCases/37Bus/ieee37.dss")
    assert ours == pytest.approx(line_to_line_pu(public), abs=5e-4)

    # What is left is its model 4 (linear kW, quadratic kvar) for the constant-current loads.
    edits = [f"Load.{load.Name()}.model=5" for load in public.Loads if load.Model() == 4]
    public = solve(data / "feeders/IEEETestCases/37Bus/ieee37.dss", *edits)
    assert ours == pytest.approx(line_to_line_pu(public), abs=1e-7)


def test_the_single_phase_form_has_a_load_on_each_of_36_nodes(solve):
    dss = solve(catalog.resolve("ieee37-1ph"))
    assert dss.Circuit.AllNodeNames() == [f"{number}.1" for number in range(1, 38)]
    loads = {dss.CktElement.BusNames()[0]: load.kW() for load in dss.Loads}
    assert list(loads) == dss.Circuit.AllNodeNames()[1:]
    assert 3 * sum(loads.values()) == pytest.approx(2457 + 11 * 42, abs=0.05)
    assert 0.95 < min(dss.Circuit.AllBusMagPu()) < 0.98


@pytest.mark.parametrize("name", ["ieee37", "ieee37-1ph"])
def test_every_bus_has_a_place_of_its_own(solve, name):
    dss = solve(catalog.resolve(name))
    assert dss.Circuit.NumNodes() == catalog.FEEDERS[name].size
    places = set()
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined()
        places.add((dss.Bus.X(), dss.Bus.Y()))
    assert len(places) == dss.Circuit.NumBuses()
