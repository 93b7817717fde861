from dataclasses import make_dataclass

import numpy as np
import pytest

from helics_mase import InputError
from helics_mase.network import store
from helics_mase.network.areas import Area, partition
from helics_mase.network.roots import most_areas
from helics_mase.network.tree import bus_tree
from tests.support.worlds import public, tiny


def test_four_areas_of_the_combined_system_share_the_work(data):
    network = public(data, "combined").network
    parts = partition(network, 4)
    sizes = [len(area.owned) for area in parts.areas]
    assert sum(sizes) == len(network.nodes) == 10_971
    assert network.primary.sum() == 4_506
    assert max(sizes) < 0.25 * sum(sizes)
    assert all(len(area.network.nodes) - area.interior == 3 for area in parts.areas[1:])


def test_a_named_root_gives_its_subtree_and_no_more():
    parts = partition(tiny("tie").network, ["A7", "b6"])
    buses = {node.partition(".")[0] for node in parts.layout.nodes[parts.layout.node_area == 1]}
    assert buses == {"a7", "a8", "a9", "a10", "a11"}
    assert sorted(parts.areas[1].network.injections.names) == sorted(f"Load.{bus}" for bus in buses)


@pytest.mark.parametrize(
    ("areas", "message"),
    [
        (["a1", "a7"], "nested: bus 'a7' lies below bus 'a1'"),
        (["a7", "a1"], "nested: bus 'a7' lies below bus 'a1'"),
        (["a1", "A1"], "named twice"),
        (["a12x"], "unknown bus 'a12x'; the nearest is"),
        (["source"], "cannot start an area"),
        (3, "3 areas are too many.*at most 2"),
        (65, "0 to 64"),
        (-1, "0 to 64"),
    ],
)
def test_wrong_areas_are_explained(areas, message):
    with pytest.raises(InputError, match=message):
        partition(tiny("tie").network, areas)


def test_a_loop_is_not_cut_while_whole_loops_make_even_areas(tmp_path):
    from helics_mase import load_feeder

    edges = ["s-a", "a-b", "b-c", "c-d", "d-b", "d-e", "a-f", "f-g", "g-h", "h-f"]
    lines = [f"new line.{edge} bus1={edge[0]} bus2={edge[2]}" for edge in edges]
    (tmp_path / "loops.dss").write_text("\n".join(["new circuit.c basekv=12.47 bus1=s", *lines]))
    network = load_feeder(tmp_path / "loops.dss")
    assert len(bus_tree(network).loops) == 2
    assert most_areas(network) == 4  # the two beyond these need a loop cut
    for count in (1, 2):
        area = dict(zip(network.nodes, partition(network, count).layout.node_area, strict=True))
        assert area["b.1"] == area["c.1"] == area["d.1"]
        assert area["f.1"] == area["g.1"] == area["h.1"]


def test_an_areas_file_holds_its_own_area_only(tmp_path):
    area = partition(tiny("tie").network, ["a7", "b1"]).areas[1]
    store.save(tmp_path / "ams1.npz", area)
    loaded = store.load(tmp_path / "ams1.npz", Area)
    assert np.array_equal(loaded.network.branches.y, area.network.branches.y)
    # Its subtree, the bus that feeds it, and the end of a tie that may close.
    assert set(loaded.network.buses) <= {"a6", "a7", "a8", "a9", "a10", "a11", "b11"}


def test_a_field_that_is_newer_than_a_file_takes_its_default(tmp_path):
    earlier = make_dataclass("Earlier", [("count", int)])
    later = make_dataclass("Later", [("co", int, 7), ("count", int, 0)])
    store.save(tmp_path / "record.npz", earlier(3))
    assert store.load(tmp_path / "record.npz", later) == later(co=7, count=3)
    with pytest.raises(InputError, match="cannot be read"):
        store.load(tmp_path / "record.npz", make_dataclass("Other", [("size", int)]))
