"""`helics-mase estimate`, on the validation cases and on files of its own."""

import numpy as np
import pytest

from tests.support.estimating import estimate, table, write
from tests.support.worlds import METHODS, PUBLIC, TINY, tiny


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", PUBLIC)
@pytest.mark.usefixtures("prepared")
def test_each_case_is_as_good_as_the_independent_optimum(data, tmp_path, case, method):
    folder, out = data / "cases" / case, tmp_path / "out.csv"
    options = ["--areas", 4, "--method", method] + ["--iterations", 20] * (case == "combined")
    done = estimate(data / "feeders" / PUBLIC[case], folder / "readings.csv", out, *options)
    assert done.exit_code == 0, done.output
    expected = table(folder / "expected.csv")
    both = expected.merge(table(out), on=["time", "node"])
    assert len(both) == len(expected)
    error = {c: (both[c] / both.true_pu - 1).abs().mean() for c in ("v_pu", "optimum_pu")}
    assert error["v_pu"] <= 1.03 * error["optimum_pu"]
    # The bounds, which the optimum lacks, leave 0.07 to 0.15 of this; no voltmeters, over 0.5.
    assert (both.v_pu - both.optimum_pu).abs().mean() < 0.2 * error["optimum_pu"]
    assert "Used the exact model" in done.output


@pytest.fixture
def readings():
    world = tiny("tie")
    world.solve(0, {"Transformer.reg1": 1.05, "Capacitor.c1": 0})
    return world.read(0, world.meters(8))


def test_the_file_has_every_node_with_the_librarys_numbers(tmp_path, readings):
    # At the second time only the taps, which hold, are left out.
    later = readings.changed([*readings.where("tap"), *readings.where("closed")], np.nan)
    later = type(later).of(row for row in later.rows() if not np.isnan(row[2]))
    times = "2026-07-01T12:00:00", "2026-07-01T12:15:00"
    path = write(tmp_path / "in.csv", (times[1], later), (times[0], readings))
    done = estimate(TINY / "tie.dss", path, tmp_path / "out.csv", "--uncertainty", "--areas", 2)
    assert done.exit_code == 0 and "out.csv" in done.output
    expected = tiny("tie").estimator(uncertainty=True).estimate(*readings)
    out = table(tmp_path / "out.csv")
    assert list(out.columns) == ["time", "node", "v_pu", "angle_deg", "sigma_pu"]
    assert tuple(out.time.unique()) == times
    for _, rows in out.groupby("time"):
        assert rows.node.tolist() == tiny("tie").network.nodes.tolist()
        for column in ("v_pu", "sigma_pu"):
            assert rows[column].to_numpy() == pytest.approx(getattr(expected, column), abs=3e-6)
        assert rows.angle_deg.to_numpy() == pytest.approx(expected.angle_deg, abs=1e-3)


def test_rejected_readings_get_a_file_of_their_own(tmp_path, readings):
    path = write(tmp_path / "in.csv", (0, readings), (60, readings.changed(2, 7200.0)))
    done = estimate(TINY / "tie.dss", path, tmp_path / "out.csv")
    assert done.exit_code == 0 and "out.rejected.csv" in done.output
    rejected = table(tmp_path / "out.rejected.csv")
    assert rejected.drop(columns="reason").values.tolist() == [
        ["60", "v_pu", readings.channels.locations[2], 7200.0, 0.01]
    ]
    assert "unit" in rejected.reason[0]


def test_a_time_that_does_not_converge_is_left_empty_and_fails_the_command(tmp_path, readings):
    impossible = type(readings).of([("p_kw", "Load.a9", 1e6, 1.0)])
    path = write(tmp_path / "in.csv", (0, readings), (1, impossible), (2, readings))
    done = estimate(TINY / "tie.dss", path, tmp_path / "out.csv")
    assert done.exit_code == 1 and "at time 1" in done.output
    empty = table(tmp_path / "out.csv").groupby("time").v_pu.count() == 0
    assert empty.tolist() == [False, True, False]


def test_a_set_number_of_iterations_is_written_with_a_warning(tmp_path, readings):
    path = write(tmp_path / "in.csv", (0, readings))
    done = estimate(TINY / "tie.dss", path, tmp_path / "out.csv", "--iterations", 1)
    assert done.exit_code == 0 and "have not converged" in done.stderr
    assert table(tmp_path / "out.csv").v_pu.notna().all()


def test_a_wrong_name_gives_file_and_line_and_keeps_earlier_output(tmp_path):
    (tmp_path / "in.csv").write_text("kind,location,value\nv_pu,a9.1,1.0\nv_pu,a99.1,1.0\n")
    (tmp_path / "out.csv").write_text("earlier")
    done = estimate(TINY / "tie.dss", tmp_path / "in.csv", tmp_path / "out.csv")
    assert done.exit_code == 2
    assert "in.csv, line 3: unknown node 'a99.1'; the nearest is 'a9.1'" in done.output
    assert (tmp_path / "out.csv").read_text() == "earlier"


def test_the_readings_are_never_overwritten(tmp_path, readings):
    path = write(tmp_path / "in.csv", (0, readings))
    before = path.read_bytes()
    assert estimate(TINY / "tie.dss", path, path).exit_code == 2
    assert path.read_bytes() == before
    for name in ("out.model.csv", "out.rejected.csv"):
        path = path.rename(tmp_path / name)
        assert estimate(TINY / "tie.dss", path, tmp_path / "out.csv").exit_code == 2
        assert path.read_bytes() == before


def test_a_hard_link_to_the_readings_is_refused_as_output(tmp_path, readings):
    path, link = write(tmp_path / "in.csv", (0, readings)), tmp_path / "link.csv"
    link.hardlink_to(path)
    done = estimate(TINY / "tie.dss", path, link)
    assert done.exit_code == 2 and "is an input" in done.output


def test_it_says_which_model_it_used_and_writes_what_that_found(tmp_path, readings):
    meters = type(readings).of(row for row in readings.rows() if row[0] == "v_pu")
    arguments = TINY / "tie.dss", write(tmp_path / "in.csv", (0, readings), (1, meters))
    done = estimate(*arguments, tmp_path / "out.csv")
    assert "field model at 1 time and the exact model at 1;" in done.output
    found = table(tmp_path / "out.model.csv")
    assert list(found.columns) == ["time", "kind", "location", "value", "sigma"]
    assert set(found.time) == {"1"} and {"source_pu", "load_level", "tap"} <= set(found.kind)

    assert (
        "Used the field model;"
        in estimate(*arguments, tmp_path / "out.csv", "--model", "field").output
    )
    assert set(table(tmp_path / "out.model.csv").time) == {"0", "1"}
    assert "Used the exact" in estimate(*arguments, tmp_path / "out.csv", "--model", "exact").output
    assert table(tmp_path / "out.model.csv").empty
