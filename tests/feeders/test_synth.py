"""Generated feeders, as OpenDSS solves them."""

import numpy as np
import opendssdirect
import pytest
from click.testing import CliRunner

from helics_mase.cli.feeders import feeders
from helics_mase.errors import InputError
from helics_mase.feeders.synth import write_feeder


@pytest.fixture(scope="module")
def dss():
    return opendssdirect.NewContext()


def solved_pu(dss, *commands):
    dss.Text.Commands([*commands, "Solve"])
    assert dss.Solution.Converged()
    return np.array(dss.Circuit.AllBusMagPu())


@pytest.mark.parametrize(
    ("nodes", "seeds"), [(50, 20), (51, 5), (137, 10), (1000, 4), (2501, 1), (10_001, 1)]
)
def test_the_size_is_exact_and_voltages_sag_within_range(dss, tmp_path, nodes, seeds):
    for seed in range(seeds):
        v_pu = solved_pu(dss, f'Redirect "{write_feeder(nodes, tmp_path / str(seed), seed)}"')
        primary = ["_c" not in node for node in dss.Circuit.AllNodeNames()]
        assert len(v_pu) == nodes
        assert 0.95 < v_pu.min() < v_pu.max() < 1.05
        assert np.ptp(v_pu[primary]) > 0.02
        assert solved_pu(dss, "BatchEdit PVSystem..* irradiance=0").min() > 0.95


def test_it_has_the_equipment_and_unbalance_of_a_real_feeder(dss, tmp_path):
    solved_pu(dss, f'Redirect "{write_feeder(2000, tmp_path, 1)}"')
    assert {line.Phases() for line in dss.Lines} == {1, 2, 3}
    assert {transformer.NumWindings() for transformer in dss.Transformers} == {2, 3}
    assert sum(control.TapNumber() > 0 for control in dss.RegControls) >= 3
    assert [capacitor.States() for capacitor in dss.Capacitors] == [[1], [1]]
    assert dss.PVsystems.Count() > 10
    dss.Circuit.SetActiveElement("Line.f1_1")
    amps = dss.CktElement.CurrentsMagAng()[:6:2]
    assert 1.05 < max(amps) / min(amps) < 1.5
    for bus in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.Coorddefined()

    assert solved_pu(dss, "Set LoadMult=0.3").max() < 1.05
    assert [capacitor.States() for capacitor in dss.Capacitors] == [[0], [1]]


def test_the_seed_decides_the_feeder(tmp_path):
    first, again, other = (
        write_feeder(300, tmp_path / str(run), seed).read_text().partition("\n")[2]
        for run, seed in enumerate((7, 7, 8))
    )
    assert first == again != other


@pytest.mark.parametrize("name", ["master.dss", "buscoords.csv"])
def test_a_file_is_replaced_only_on_request(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match=f"{name}: already exists"):
        write_feeder(100, tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]

    arguments = ["synth", "--nodes", "100", "--out", str(tmp_path), "--overwrite"]
    assert "100 nodes" in CliRunner().invoke(feeders, arguments).output
    assert "f1_1" in (tmp_path / name).read_text()


@pytest.mark.parametrize(
    ("nodes", "folder", "seed", "cause"),
    [
        (49, "new", 0, "from 50"),
        (1_000_001, "new", 0, "to 1,000,000"),
        (50, "new", -1, "negative"),
        (50, "file/new", 0, "cannot write the file"),
    ],
)
def test_bad_input_is_refused(tmp_path, nodes, folder, seed, cause):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=cause):
        write_feeder(nodes, tmp_path / folder, seed)
