"""The central linearisation, against the paper's closed forms and against OpenDSS."""

import numpy as np
import pytest

from helics_mase.analysis.linear import Linearisation, meters_at
from helics_mase.analysis.theory import r_and_x
from helics_mase.errors import InputError, MaseWarning
from helics_mase.feeders.catalog import resolve
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import load_network, read_network
from helics_mase.simulation.feedback import OpenDssModel
from tests.support.paths import DATA

FEEDERS = DATA / "feeders"
KV = 7.2  # line to neutral
PARENT = {"a": "s", "b": "a", "c": "a", "d": "c", "e": "c", "f": "e"}
MULTI_PHASE = {
    "s": (1, 2, 3),
    "a": (1, 2, 3),
    "b": (2,),
    "c": (1, 2, 3),
    "d": (1, 2, 3),
    "e": (1, 3),
    "f": (3,),
}


def lines_only(folder, phases):
    """A feeder of random lines with no shunts, and the ohms of the branch above each bus."""
    random, count = np.random.default_rng(1), len(phases["s"])
    ohms = {"s": (0.01 + 0.05j) * np.eye(3)}
    kv = KV * 3**0.5 if count == 3 else KV
    script = [f"New Circuit.c phases={count} bus1=s basekv={kv} r1=0.01 x1=0.05 r0=0.01 x0=0.05"]
    for bus, parent in PARENT.items():
        z = random.uniform(0.05, 0.2, (3, 3)) + 1j * random.uniform(0.05, 0.4, (3, 3))
        ohms[bus] = z + z.T + (0.5 + 0.9j) * np.eye(3)
        own = [phase - 1 for phase in phases[bus]]
        z, ends = ohms[bus][np.ix_(own, own)], "".join(f".{phase}" for phase in phases[bus])
        matrices = " ".join(
            f"{name}matrix=[{' | '.join(' '.join(map(str, r[: n + 1])) for n, r in enumerate(m))}]"
            for name, m in (("r", z.real), ("x", z.imag), ("c", 0 * z.real))
        )
        script += [
            f"New Line.{bus} phases={len(own)} bus1={parent}{ends} bus2={bus}{ends} {matrices}",
            f"New Load.{bus} phases=1 bus1={bus}.{phases[bus][0]} kv={KV} kw=100 kvar=30",
        ]
    script += [f"Set VoltageBases=[{KV * 3**0.5}]", "CalcVoltageBases"]
    (folder / "lines.dss").write_text("\n".join(script))
    return load_network(folder / "lines.dss"), ohms


def path_to(bus):
    return {bus} | (path_to(PARENT[bus]) if bus in PARENT else set())


def common_path(network, ohms):
    """Z of every pair of nodes in pu² per kVA, and the difference of their phases."""
    nodes = [(name[0], int(name[2]) - 1) for name in network.nodes]
    z = [
        [sum(ohms[bus][one, other] for bus in path_to(i) & path_to(j)) for j, other in nodes]
        for i, one in nodes
    ]
    phase = np.array([number for _, number in nodes])
    return np.array(z) / (1000 * KV**2), phase[:, None] - phase


def test_single_phase_r_and_x_are_twice_the_common_path(tmp_path):
    network, ohms = lines_only(tmp_path, dict.fromkeys(MULTI_PHASE, (1,)))
    z, _ = common_path(network, ohms)
    r, x = r_and_x(network)
    np.testing.assert_allclose(r, 2 * z.real, rtol=1e-8)
    np.testing.assert_allclose(x, 2 * z.imag, rtol=1e-8)


def test_multi_phase_r_and_x_are_the_common_path_turned_by_the_phase_difference(tmp_path):
    network, ohms = lines_only(tmp_path, MULTI_PHASE)
    z, difference = common_path(network, ohms)
    turned = z.conj() * np.exp(-2j * np.pi / 3) ** difference
    r, x = r_and_x(network)
    assert r.shape == (16, 16)
    np.testing.assert_allclose(r, 2 * turned.real, atol=1e-8 * abs(z).max())
    np.testing.assert_allclose(x, -2 * turned.imag, atol=1e-8 * abs(z).max())


def test_r_and_x_by_name(tmp_path):
    network, _ = lines_only(tmp_path, MULTI_PHASE)
    rows, columns = ["F.3", "b.2"], ["d.1", "e.3", "a.2"]
    at = np.ix_(*([network.node_index[n.lower()] for n in names] for names in (rows, columns)))
    for part, whole in zip(r_and_x(network, rows, columns), r_and_x(network), strict=True):
        np.testing.assert_allclose(part, whole[at], rtol=1e-12)
    with pytest.raises(InputError, match="unknown node 'b.1'"):
        r_and_x(network, rows, ["b.1"])


def test_dead_nodes_have_no_sensitivity():
    network = load_network(FEEDERS / "isolated.dss")
    r, _ = r_and_x(network)
    dead = ~network.energised
    assert dead.any()
    assert not r[dead].any() and not r[:, dead].any()
    assert (r.diagonal()[~dead] > 0).all()


@pytest.mark.parametrize("name", ["centre_tap", "load_delta", "mesh", "pv", "regulator_wye"])
def test_sensitivity_matches_finite_differences_of_opendss(name):
    circuit = open_circuit(FEEDERS / f"{name}.dss")
    network = read_network(circuit)
    model, power = OpenDssModel(circuit, network, 1e-12), network.injections.rated
    taps = dict.fromkeys(np.flatnonzero(network.branches.regulated).tolist(), 0.975)
    named = {str(network.branches.names[branch]): tap for branch, tap in taps.items()}
    meters = meters_at(network, network.nodes.tolist())
    linear = Linearisation.at_power_flow(network, power, taps)
    h = linear.sensitivity(meters)
    steps = 0.05 * np.eye(power.size).reshape(-1, *power.shape)
    expected = [
        (abs(model.solve(power + step, named)) - abs(model.solve(power - step, named))) / 0.1
        for step in steps
    ]
    np.testing.assert_allclose(h.T, expected, atol=1e-4 * abs(h).max())
    rows, close = linear.rows(meters), {"atol": 1e-9 * abs(h).max()}
    np.testing.assert_allclose(linear.respond(rows, np.eye(power.size)), h, **close)
    np.testing.assert_allclose(linear.respond_back(rows, np.eye(len(h))), h.T, **close)


def test_a_load_that_cannot_be_carried_falls_back_to_no_load_and_says_so():
    network = load_network(resolve("ieee37-1ph"))
    with pytest.warns(MaseWarning, match="at no load"):
        linear = Linearisation.at_power_flow(network, 100 * network.injections.rated)
    np.testing.assert_array_equal(linear.voltage, Linearisation(network).voltage)
