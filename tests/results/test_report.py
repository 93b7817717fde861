"""The report, its figures and the layout of its maps."""

import base64
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from helics_mase.errors import RunError
from helics_mase.estimation.estimate import Estimate, Rejection
from helics_mase.network.areas import partition
from helics_mase.network.reader import load_network
from helics_mase.results import plots
from helics_mase.results.bus_positions import place_buses
from helics_mase.results.description import describe, distance
from helics_mase.results.reader import open_results
from helics_mase.results.recorder import Recorder
from tests.support.paths import ROOT
from tests.support.records import Page, lines

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")

IEEE37 = ROOT / "feeders/ieee37/three_phase.dss"
MARKUP = r"<script>alert(1)</script>$\nosuch{$变"


@cache
def described():
    areas = partition(load_network(IEEE37), 2)
    fixed = {"step_seconds": 1, "start_seconds": 6 * 3600, "method": "gradient"}
    return describe(areas, meter_nodes=np.array([10, 50]), steps=20, **fixed)


def record(folder, run, off=lambda step: 0.001 * step, **fields):
    truth = np.linspace(1.02, 0.94, len(run.nodes)).astype(complex)
    with Recorder(folder / "results", run) as recorder:
        for step in range(1, run.steps + 1):
            estimate = Estimate(voltage=truth * (1 + off(step)), **{"converged": True} | fields)
            recorder.record(step, step, estimate, truth, truth * 1.03, {"grid": 0.004})
    return open_results(folder)


def test_the_page_opens_with_the_verdict_needs_no_other_file_and_keeps_names_as_text(tmp_path):
    nodes = np.char.add(MARKUP, described().nodes)
    run = replace(described(), feeder=MARKUP, nodes=nodes)
    bad = Rejection("v_pu", MARKUP, 2.0, 0.01, MARKUP)
    sigma_pu = np.full(len(nodes), 0.002)
    record(tmp_path, run, rejected=(bad,), stale_areas=("ams2",), sigma_pu=sigma_pu)
    page = Page(tmp_path)
    verdict = page.text[: page.text.index("The feeder")]
    for words in ("1.050 % mean", "likely outside", "20 readings", "ams2 for"):
        assert words in verdict
    assert "65 % below the best rival's" in verdict and "3.000 % mean" in verdict
    assert "a step" in verdict and "chance outside" in page.text
    assert sorted(page.images) == sorted(plots.__all__)
    for source in page.images.values():
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    assert not re.search(r"href=|url\(|@import|<script|src=\"(?!data:)", page.html)
    assert f"State estimation of {MARKUP}" in page.text and nodes[-1] in page.text


def test_a_failed_run_with_one_diverged_step_and_no_truth_has_a_page(tmp_path):
    run = described()
    voltage = np.where(run.node_area == 1, np.nan, np.full(len(run.nodes), 1e300 + 0j))
    estimate = Estimate(voltage=voltage, converged=False, changes_pu=(1, 1e300, np.inf))
    with pytest.raises(RunError), Recorder(tmp_path / "results", run) as recorder:
        recorder.record(1, 1, estimate, None, None, {})
        raise RunError("ams1: <b>died</b>")
    page = Page(tmp_path)
    for words in ("1 of 20 steps", "ams1: <b>died</b>", "Unconverged: 1 step", "has no truth"):
        assert words in page.text
    assert set(plots.__all__) - set(page.images) == {"error_map", "error_over_time"}


def test_the_error_figure_has_each_step_and_the_running_average(tmp_path):
    figure = plots.error_over_time(record(tmp_path, described()))
    assert figure.canvas.manager is None  # pyplot does not hold it
    drawn = lines(figure.axes[0])
    steps = np.arange(1, 21)
    assert drawn["estimate"] == pytest.approx(steps / 10)
    assert drawn["estimate, running average"] == pytest.approx((steps + 1) / 20)
    assert drawn["raw power flow, running average"] == pytest.approx(3)


def test_with_a_set_number_of_iterations_convergence_shows_the_changes(tmp_path):
    results = record(tmp_path, described(), iterations=1, changes_pu=(2e-4,))
    assert lines(plots.convergence(results).axes[1])["change"] == pytest.approx(2e-4)
    results.scores["iterations"][::2] = 7
    assert lines(plots.convergence(results).axes[1])["iterations"].tolist() == [7, 1] * 10


def test_a_long_run_is_thinned_without_losing_a_spike(tmp_path):
    run = replace(described(), steps=6000, snapshot_every=6000)
    results = record(tmp_path, run, off=lambda step: 0.05 if step == 3333 else 0.001)
    drawn = lines(plots.error_over_time(results).axes[1])["estimate"]
    assert len(drawn) < 2000 and (drawn.min(), drawn.max()) == pytest.approx((0.1, 5))


@pytest.mark.parametrize("sigma_pu", [None, 0.004])
def test_the_profile_has_bars_from_sigma_or_else_from_the_errors_seen(tmp_path, sigma_pu):
    run = described()
    sigmas = sigma_pu and np.full(len(run.nodes), sigma_pu)
    figure = plots.voltage_profile(record(tmp_path, run, lambda _: 0.01, sigma_pu=sigmas))
    bars = np.concatenate([panel.collections[0].get_segments() for panel in figure.axes])[..., 1]
    assert len(bars) == run.primary.sum()
    expected = sigma_pu or 0.01 * bars.mean(axis=1)
    assert (bars[:, 1] - bars[:, 0]) / 2 == pytest.approx(1.96 * expected)


def test_buses_are_drawn_at_their_coordinates_and_a_stray_or_missing_one_on_its_parent():
    run = described()
    stray, missing = np.flatnonzero(run.tree.size == 1)[:2]
    xy = run.bus_xy.copy()
    xy[stray], xy[missing] = -1e9, np.nan
    drawing = place_buses(replace(run, bus_xy=xy))
    xy[[stray, missing]] = xy[run.tree.parent[[stray, missing]]]
    assert np.array_equal(drawing.xy[drawing.buses], xy[drawing.buses])
    assert {stray, missing} < set(drawing.buses) and not drawing.as_tree.any()


@pytest.mark.parametrize("coordinate", [np.nan, 0.0])
def test_a_feeder_without_coordinates_is_a_tree_with_no_two_buses_in_one_place(coordinate):
    run = described()
    drawing = place_buses(replace(run, bus_xy=np.full_like(run.bus_xy, coordinate)))
    places = drawing.xy[drawing.buses]
    assert np.isfinite(places).all() and len(np.unique(places, axis=0)) == len(places)
    assert (drawing.paths[1:, 2, 0] > drawing.paths[1:, 0, 0]).all()


def test_an_area_without_coordinates_is_a_tree_beside_the_map():
    run = described()
    bare = np.isin(np.arange(len(run.bus_xy)), run.node_bus[run.node_area == 1])
    drawing = place_buses(replace(run, bus_xy=np.where(bare[:, None], np.nan, run.bus_xy)))
    tree, rest = (drawing.xy[drawing.buses[side[drawing.buses]]] for side in (bare, ~bare))
    assert drawing.links.sum() == 1
    assert tree[:, 0].min() > rest[:, 0].max() or tree[:, 1].max() < rest[:, 1].min()


def test_distance_counts_branches_where_lines_have_no_length():
    run = described()
    assert distance(run.tree, run.node_bus)[1] == "km"
    tree = replace(run.tree, distance_km=0 * run.tree.distance_km)
    along, unit = distance(tree, run.node_bus)
    assert unit == "branches"
    assert np.array_equal(along, np.where(tree.parent < 0, 0, along[tree.parent] + 1))
