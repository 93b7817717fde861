"""Automatic areas where loops are in the way."""

import numpy as np
import pytest

from helics_mase import InputError, open_results
from helics_mase.network.areas import partition
from helics_mase.network.bisection import Graph, split
from helics_mase.network.reader import load_network
from helics_mase.network.roots import most_areas
from tests.support.federations import run
from tests.support.running import helics_run, new_run
from tests.support.worlds import METHODS, World, tiny


def feeder(path, edges, more=()):
    """Three-phase lines from bus `s`, with a load on one phase of every other bus."""
    lines = ["new circuit.mesh basekv=12.47 bus1=s"]
    lines += [f"new line.{a}_{b} bus1={a} bus2={b} length=0.6 units=km" for a, b in edges]
    buses = sorted({bus for edge in edges for bus in edge} - {"s"})
    lines += [
        f"new load.{bus} bus1={bus}.{1 + n % 3} phases=1 kv=7.2 kw={30 + n % 7 * 5} pf=0.9"
        for n, bus in enumerate(buses)
    ]
    path.write_text("\n".join([*lines, *more, "set voltagebases=[12.47]", "calcvoltagebases"]))
    return path


def grid(side):
    along = [((row, n), (row, n + 1)) for row in range(side) for n in range(side - 1)]
    pairs = along + [(a[::-1], b[::-1]) for a, b in along]
    return [("s", "r0c0"), *(tuple(f"r{row}c{column}" for row, column in pair) for pair in pairs)]


def sizes(parts):
    return np.array([len(area.owned) for area in parts.areas])


def boundary(parts):
    return len(set(parts.layout.boundary_node.tolist()))


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    return World(feeder(tmp_path_factory.mktemp("mesh") / "grid.dss", grid(10)))


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8])
def test_a_grid_is_cut_evenly_along_short_lines(count, tmp_path):
    side = 24
    network = load_network(feeder(tmp_path / "grid.dss", grid(side)))
    parts = partition(network, count)
    assert len(parts.areas) == count + 1
    assert np.abs(sizes(parts) / sizes(parts).mean() - 1).max() < 0.25
    # Square areas would need 2 (√parts - 1) cuts across the grid, of three nodes a bus.
    assert boundary(parts) <= 1.3 * 2 * (np.sqrt(count + 1) - 1) * 3 * side
    area = dict(zip(network.nodes, parts.layout.node_area, strict=True))
    assert [area[f"{bus}.1"] for bus in ["s", *parts.layout.roots]] == list(range(count + 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("count", [1, 2, 7])
def test_areas_of_a_grid_give_the_central_estimate(mesh, count, method):
    mesh.solve(1)
    readings = mesh.read(1, sigma=0.002)
    readings = readings.changed(0, readings.value[0] + 0.05)
    settings = {"method": method, "tolerance_pu": 1e-9, "uncertainty": True}
    central, cut = (mesh.estimator(areas, **settings).estimate(*readings) for areas in (0, count))
    assert central.converged and cut.converged
    assert np.abs(cut.voltage - central.voltage).max() < 1e-7
    assert np.abs(cut.sigma_pu - central.sigma_pu).max() < 1e-7
    assert [r.location for r in cut.rejected] == [readings.channels.locations[0]]


@pytest.mark.parametrize("method", METHODS)
def test_an_outage_may_span_areas_that_feed_one_another(mesh, method):
    opened = {f"Line.r4c{column}_r5c{column}": 0 for column in range(10)}
    truth = mesh.solve(2, opened)
    live = mesh.network.nodes[np.abs(truth) > 0.5]
    readings = mesh.read(2, meters=live[::20].tolist())
    settings = {"method": method, "tolerance_pu": 1e-9}
    central, cut = (mesh.estimator(areas, **settings).estimate(*readings) for areas in (0, 7))
    assert cut.converged and (cut.v_pu < 0.01).sum() == 150
    assert np.abs(cut.voltage - central.voltage).max() < 1e-7


def test_a_grid_runs_over_helics(mesh, tmp_path):
    folder = new_run(tmp_path / "run", mesh.path, areas=3, steps=3)
    done = helics_run(folder, timeout=200)
    assert done.returncode == 0, done.stdout
    cut = open_results(folder).snapshot(3)
    central = run(new_run(tmp_path / "central", mesh.path, areas=0, steps=3)).snapshot(3)
    assert cut.converged and np.abs(cut.voltage - central.voltage).max() < 1e-7


def test_a_ring_is_cut_when_its_spurs_are_too_small_to_be_areas(tmp_path):
    ring = [(f"b{n}", f"b{(n + 1) % 60}") for n in range(60)]
    spurs = [(f"b{n}", f"spur{n}") for n in range(0, 60, 5)]
    parts = partition(load_network(feeder(tmp_path / "ring.dss", [("s", "b0"), *ring, *spurs])), 2)
    assert sizes(parts).max() < 1.2 * sizes(parts).mean()
    assert boundary(parts) == 9


def test_a_small_loop_does_not_change_how_a_long_feeder_is_cut(tmp_path):
    trunk = [("s", "b0"), *((f"b{n}", f"b{n + 1}") for n in range(60))]
    trunk += [(f"b{n}", f"spur{n}") for n in (2, 30, 31)]
    radial = partition(load_network(feeder(tmp_path / "radial.dss", trunk)), 3)
    looped = partition(load_network(feeder(tmp_path / "loop.dss", [*trunk, ("b0", "b2")])), 3)
    assert sizes(radial).max() > 1.5 * sizes(radial).mean()
    assert looped.layout.roots.tolist() == radial.layout.roots.tolist()
    assert sizes(looped).tolist() == sizes(radial).tolist()


def test_every_number_up_to_the_most_is_given(tmp_path):
    island = ["new line.dead bus1=x bus2=y"]
    for network in tiny("mesh").network, load_network(feeder(tmp_path / "g.dss", grid(5), island)):
        most = most_areas(network)
        assert most >= 2
        for count in range(1, most + 1):
            found = sizes(partition(network, count))
            assert len(found) == count + 1 and found.min() > 0
        with pytest.raises(InputError, match=f"too many.*at most {most} .*loops cut"):
            partition(network, most + 1)


@pytest.mark.parametrize("seed", range(20))
def test_no_part_of_any_graph_is_empty(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 150))
    edges = [{} for _ in range(count)]
    for one, other in random.integers(count, size=(random.integers(3 * count), 2)).tolist():
        if one != other:
            edges[one][other] = edges[other][one] = 1 + (one + other) % 3
    graph = Graph(random.choice([1, 1, 3, 50], count).tolist(), edges)
    for parts in {2, min(count, 7), count}:
        assert set(split(graph, parts)) == set(range(parts))
