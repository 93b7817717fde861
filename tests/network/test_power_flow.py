"""The network model against OpenDSS."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helics_mase import InputError, load_feeder
from helics_mase.network.roots import most_areas
from tests.support.worlds import PUBLIC, TINY, Readings, World, public, tiny

MORE_PUBLIC = [
    "IEEETestCases/4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "IEEETestCases/8500-Node/Master.dss",
    "IEEETestCases/8500-Node/Master-unbal.dss",
    "EPRITestCircuits/ckt7/Master_ckt7.dss",
    "EPRITestCircuits/epri_dpv/J1/Master_noPV.dss",
]
SOURCE = "new circuit.c basekv=12.47 bus1=s\nnew line.l bus1=s bus2=a length=1\n"


def distance_from_opendss(world, areas):
    expected = world.opendss.solve(world.network.injections.rated)
    flow = world.estimator(min(areas, most_areas(world.network)), tolerance_pu=1e-8).power_flow()
    assert flow.converged
    return np.abs(flow.voltage - expected).max()


@pytest.mark.parametrize("name", sorted(path.stem for path in TINY.glob("*.dss")))
def test_each_feature_matches_opendss(name):
    assert distance_from_opendss(tiny(name), 0) < 1e-6
    assert distance_from_opendss(tiny(name), 2) < 1e-6


@pytest.mark.parametrize("name", [*PUBLIC, *MORE_PUBLIC])
def test_each_public_feeder_matches_opendss(data, name):
    assert distance_from_opendss(public(data, name), 4) < 1e-6


@pytest.mark.parametrize(
    "name", ["generator", "pv", "storage_charging", "storage_discharging", "load_sizing"]
)
def test_ratings_and_signs_are_those_of_the_untouched_circuit(name):
    """The oracle above takes its powers from the network, so it cannot catch a wrong rating."""
    from helics_mase import Estimator
    from helics_mase.network.circuit import open_circuit

    circuit = open_circuit(TINY / f"{name}.dss")
    dss = circuit.dss.to_dss_python().ActiveCircuit
    dss.Solution.Tolerance = 1e-9
    dss.Solution.Solve()
    expected = dict(zip(dss.AllNodeNames, dss.AllBusVmagPu, strict=True))
    network = load_feeder(TINY / f"{name}.dss")
    flow = Estimator(network).power_flow()
    assert flow.v_pu == pytest.approx([expected[node] for node in network.nodes], abs=2e-6)


@pytest.mark.parametrize("name", ["regulator_open_delta", "regulator_ganged", "transformer_auto"])
def test_a_reported_tap_matches_opendss(name):
    world = tiny(name)
    names = world.network.branches.names[~np.isnan(world.network.branches.tap)].tolist()
    taps = dict.fromkeys(names, 0.95)
    expected = world.opendss.solve(world.network.injections.rated, taps)
    readings = Readings.of(("tap", name, tap, np.nan) for name, tap in taps.items())
    flow = world.estimator(tolerance_pu=1e-8).power_flow(*readings)
    assert np.abs(flow.voltage - expected).max() < 1e-6


def test_each_number_of_capacitor_steps_matches_opendss():
    world = tiny("capacitor_steps")
    branches, estimator = world.network.branches, world.estimator(tolerance_pu=1e-8)
    bank = branches.steps.argmax()
    name = str(branches.names[bank])
    assert branches.steps[bank] > 1
    for steps in range(branches.steps[bank] + 1):
        expected = world.opendss.solve(world.network.injections.rated, {name: steps})
        flow = estimator.power_flow(*Readings.of([("closed", name, steps, np.nan)]))
        assert np.abs(flow.voltage - expected).max() < 1e-6


def test_taps_set_with_controls_off_stay(tmp_path):
    script = (
        TINY / "tie.dss"
    ).read_text() + "\nset controlmode=off\nTransformer.reg1.taps=[1 0.95]"
    (tmp_path / "fixed.dss").write_text(script)
    branches = load_feeder(tmp_path / "fixed.dss").branches
    assert branches.tap[branches.index["transformer.reg1"]] == 0.95


@pytest.mark.parametrize(
    ("element", "named"),
    [
        ("new indmach012.motor bus1=a kv=12.47 kw=100", "IndMach012.motor"),
        ("new load.y bus1=a.1.2.3.4 kv=12.47 kw=100", "Load.y"),
        ("new storage.island bus1=a kv=12.47 controlmode=gfm", "Storage.island"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(tmp_path, element, named):
    (tmp_path / "odd.dss").write_text(SOURCE + element)
    with pytest.raises(InputError, match=f"odd.dss.*{named}"):
        load_feeder(tmp_path / "odd.dss")


def random_radial(random):
    lines, phases = ["new circuit.r basekv=12.47 bus1=b0 mvasc3=150 mvasc1=120"], [[1, 2, 3]]
    for bus in range(1, random.integers(6, 40)):
        above = random.integers(max(0, bus - 5), bus)
        count = len(phases[above]) if random.random() < 0.7 else 1
        phases.append(sorted(random.choice(phases[above], count, replace=False)))
        at = "".join(f".{phase}" for phase in phases[-1])
        lines.append(
            f"new line.l{bus} phases={count} bus1=b{above}{at} bus2=b{bus}{at} "
            f"length={random.uniform(0.2, 3)}"
        )
        connection = "delta" if count == 3 and random.random() < 0.3 else "wye"
        kind = random.choice(["load", "load", "load", "generator"])
        lines.append(
            f"new {kind}.e{bus} phases={count} bus1=b{bus}{at} conn={connection} "
            f"kv={12.47 if count > 1 else 7.2} kw={random.uniform(10, 150)} pf=0.93"
        )
    return "\n".join(lines)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(1, 6), st.sampled_from(["gradient", "newton"]))
def test_random_radial_feeders_match_opendss_and_any_partition_the_centre(
    tmp_path_factory, seed, areas, method
):
    path = tmp_path_factory.mktemp("radial") / "master.dss"
    path.write_text(random_radial(np.random.default_rng(seed)))
    world = World(path)
    areas = min(areas, most_areas(world.network))
    assert distance_from_opendss(world, areas) < 1e-6
    world.solve(seed)
    readings = world.read(seed)
    central, divided = (world.estimator(k, method=method).estimate(*readings) for k in (0, areas))
    assert central.converged
    assert np.abs(central.voltage - divided.voltage).max() < 1e-8
