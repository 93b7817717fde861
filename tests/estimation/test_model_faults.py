"""The small cases of `faults/model/`, through the command. Each README has OpenDSS's result."""

import pytest

from tests.support.estimating import estimate, table
from tests.support.paths import DATA

FAULTS = DATA / "faults" / "model"
# The true voltages: those that the readings fix, and those that need only be inside their bars.
CASES = {
    "hidden-pv-export": ({"c.1": 1.0105}, {"lv.1": 1.0117}),
    "per-phase-load": ({"lv.1": 0.9386, "lv.2": 0.9604, "lv.3": 0.9738}, {}),
    "pmu-angle-reference": ({"lv.1": 0.9582}, {}),
    "ratings-beyond-collapse": ({"far.1": 0.9623}, {}),
    "sigma-zero-rounded": ({"lv.1": 0.9438}, {}),
    "source-voltage": ({"src.1": 1.0395, "c.1": 1.0191}, {}),
    "switch-outage": ({"a3.1": 0, "a4.1": 0}, {}),
    "switch-transfer": ({"a3.1": 0.9712, "a4.1": 0.9744}, {}),
    "tap-not-reported": ({"b.1": 1.0189}, {"a.1": 0.9842}),
}
SWITCHED = {
    "switch-outage": {"Line.sect": 0},
    "switch-transfer": {"Line.sect": 0, "Line.tie": 1},
}
WAYS = pytest.mark.parametrize(
    "options", [[], ["--method", "gradient"], ["--method", "newton", "--areas", 1]], ids=str
)


def solve(case, folder, *options):
    inputs = (FAULTS / case / name for name in ("master.dss", "readings.csv"))
    done = estimate(*inputs, folder / "v.csv", "--uncertainty", *options)
    assert done.exit_code == 0, done.output
    assert table(folder / "v.rejected.csv").empty
    return done, table(folder / "v.csv"), table(folder / "v.model.csv")


def test_every_case_is_tested():
    assert {path.name for path in FAULTS.iterdir()} == {*CASES, "open-delta-heavy"}


@WAYS
@pytest.mark.parametrize("case", CASES)
def test_the_right_result_with_nothing_rejected(tmp_path, case, options):
    done, voltages, model = solve(case, tmp_path, *options)
    found, (fixed, loose) = voltages.set_index("node"), CASES[case]
    assert not done.stderr
    for node, true in fixed.items():
        assert found.v_pu[node] == pytest.approx(true, abs=6e-4), node
    for node, true in (fixed | loose).items():
        assert abs(found.v_pu[node] - true) <= 2 * found.sigma_pu[node], node
    lines = model[model.location.fillna("").str.startswith("Line.")]
    assert dict(zip(lines.location, lines.value, strict=True)) == SWITCHED.get(case, {})
    assert all(line in done.output for line in lines.location)


@pytest.mark.parametrize(
    ("case", "kind", "true"),
    [("source-voltage", "source_pu", 1.04), ("pmu-angle-reference", "angle_reference_deg", 0.5)],
)
def test_what_differs_from_the_file_is_reported(tmp_path, case, kind, true):
    model = solve(case, tmp_path)[2].set_index("kind")
    assert model.value[kind] == pytest.approx(true, abs=1e-3)


@WAYS
def test_pseudo_measurements_past_collapse(tmp_path, options):
    voltages = solve("open-delta-heavy", tmp_path, *options)[1]
    assert voltages.time.nunique() == 30
    assert voltages.v_pu.notna().all()
