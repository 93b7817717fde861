"""Meter placement, Monte Carlo studies, and their commands."""

import csv
import os
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from click.testing import CliRunner

from helics_mase.analysis import placement
from helics_mase.analysis.linear import Linearisation, meters_at
from helics_mase.analysis.placement import place_meters
from helics_mase.analysis.study import FIGURES, METHODS, PRESETS, Design, Trials, compare, run_study
from helics_mase.analysis.study_report import FILES
from helics_mase.channels import Channels
from helics_mase.cli.analysis import place, study
from helics_mase.errors import ConvergenceError, InputError, MaseWarning, RunError
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.injections import from_ratings
from helics_mase.estimation.settings import Settings
from helics_mase.feeders.catalog import resolve
from helics_mase.files.meter_lists import read_meter_list
from helics_mase.network.reader import load_network
from helics_mase.parallel import in_order
from tests.support.paths import DATA

FEEDERS = DATA / "feeders"


@pytest.fixture(scope="module")
def tie():
    return load_network(FEEDERS / "tie.dss")


def run(command, *arguments):
    return CliRunner().invoke(command, [str(a) for a in arguments], catch_exceptions=False)


def rows_of(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


def test_each_meter_is_the_best_by_a_dense_covariance(tie):
    nodes, prior = tie.nodes[tie.primary].tolist(), from_ratings(tie.injections)
    h = Linearisation.at_power_flow(tie, prior.pseudo).sensitivity(meters_at(tie, nodes))

    def rms(metered):
        seen = h[[nodes.index(node) for node in metered]] / 0.002
        covariance = np.linalg.inv(np.diag(1 / prior.variance.ravel()) + seen.T @ seen)
        return np.sqrt(np.trace(h @ covariance @ h.T) / len(nodes))

    found, metered = place_meters(tie, 8, ["A11.1", "b9.2"], 0.002), ["a11.1", "b9.2"]
    assert found.no_meter_sigma_pu == pytest.approx(rms([]))
    assert found.existing_sigma_pu == pytest.approx(rms(metered))
    for node, sigma in zip(found.nodes, found.rms_sigma_pu, strict=True):
        best = min(rms([*metered, other]) for other in nodes if other not in metered)
        assert node not in metered
        metered.append(node)
        assert (sigma, rms(metered)) == pytest.approx((best, best))


def test_the_expected_error_is_the_estimators_own_error_bar(tie):
    found = place_meters(tie, 4)
    estimator = Estimator(tie, settings=Settings(model="exact", method="newton", uncertainty=True))
    exact = estimator.power_flow().v_pu[[tie.node_index[node] for node in found.nodes]]
    sigma = estimator.estimate(Channels(("v_pu",) * 4, found.nodes), exact).sigma_pu[tie.primary]
    assert found.rms_sigma_pu[-1] == pytest.approx(np.sqrt(np.mean(sigma**2)), rel=1e-3)


def test_the_leading_modes_choose_as_well_as_all_of_them(monkeypatch):
    network = load_network(resolve("ieee37-1ph"))
    exact = place_meters(network, 6)
    monkeypatch.setattr(placement, "MODES", 15)  # of 72 states
    np.testing.assert_allclose(place_meters(network, 6).rms_sigma_pu, exact.rms_sigma_pu, 0.01)


def test_place_writes_a_meter_list_and_continues_one(tmp_path):
    first, more, whole = (tmp_path / f"{name}.csv" for name in ("first", "more", "whole"))
    assert str(first) in run(place, "ieee37", "--meters", 3, "--out", first).stdout
    run(place, "ieee37", "--meters", 2, "--out", more, "--existing", first)
    run(place, "ieee37", "--meters", 5, "--out", whole)
    listed = [node for path in (first, more) for node, _ in read_meter_list(path)]
    assert listed == [row["node"] for row in rows_of(whole)]
    assert len(set(listed)) == 5


def test_a_study_says_that_it_will_replace_an_earlier_one(tmp_path):
    arguments = "--preset", "table1", "--trials", 2, "--workers", 1, "--out", tmp_path
    run(study, *arguments)
    with pytest.warns(MaseWarning, match="holds an earlier study"):
        run(study, *arguments)


def test_wrong_input_is_named_and_nothing_is_written(tmp_path):
    wrong, out = tmp_path / "wrong.csv", tmp_path / "out"
    wrong.write_text("node\n6.1\n66.1\n")
    for command, arguments, message in (
        (place, ["--meters", 1, "--existing", wrong], "wrong.csv, line 3: unknown node '66.1'"),
        (place, ["--meters", 38], "must be 1 to 37"),
        (place, ["--meters", 0], "must be 1 to 37"),
        (place, ["--meters", 1, "--meter-sigma", "nan"], "sigma must be"),
        (study, ["--meter-list", wrong], "wrong.csv, line 3: unknown node '66.1'"),
        (study, ["--meter-list", wrong, "--meters", 3], "not both"),
        (study, ["--meters", 38], "too many"),
        (study, ["--areas", 30], "too many"),
        (study, ["--trials", 0], "trials must be above zero"),
        (study, ["--seed", -1], "seed must be"),
        (study, ["--out", wrong / "below"], "cannot write"),
    ):
        with pytest.raises(InputError, match=message):
            run(command, "ieee37-1ph", "--out", out, *arguments)
    assert not out.exists()
    with pytest.raises(InputError, match="name a feeder"):
        run(study)
    with pytest.raises(ConvergenceError, match="lower --loading"):
        run_study(Design(feeder="ieee37-1ph", loading=50))


def test_trials_differ_from_the_forecast_but_their_sigmas_do_not():
    design = Design(feeder=FEEDERS / "tie.dss", meters=5)
    source = Trials(design)
    trials, states = [source.draw(n) for n in range(200)], source.network.injections.rated.size
    assert all((trial.sigma == trials[0].sigma).all() for trial in trials)
    assert len({trial.channels for trial in trials}) == 200
    assert np.std([abs(trial.truth) for trial in trials], axis=0).max() > 0.003
    index, noise = source.network.node_index, []
    for trial in trials:
        rows = [index[node] for node in trial.channels.locations[states:]]
        noise.append(trial.value[states:] / abs(trial.truth[rows]) - 1)
    assert np.std(noise) == pytest.approx(0.01, rel=0.1)
    other = Trials(replace(design, meters=("a5.1.2",))).draw(7)
    np.testing.assert_array_equal(other.value[:states], trials[7].value[:states])
    assert other.value[-1] == pytest.approx(1, abs=0.06)


def test_a_method_that_breaks_down_is_not_scored():
    design = Design(feeder="ieee37-1ph")
    source = Trials(design)
    trial = source.draw(1)
    figures = compare(source.network, design, [replace(trial, value=300 * trial.value), trial])
    errors = figures[:, :, FIGURES.index("mean_error_pct")]
    assert np.isnan(errors[0]).all() and (errors[1] < 1).all()


def test_results_depend_on_the_seed_and_not_on_the_workers():
    design = Design(feeder=FEEDERS / "tie.dss", trials=27, areas=2, iterations=3, seed=5)
    alone, shared = run_study(design), run_study(design, workers=2)
    for figure in set(FIGURES) - {"cpu_seconds"}:
        np.testing.assert_array_equal(alone.figures[figure], shared.figures[figure])
    np.testing.assert_array_equal(alone.error_by_count, shared.error_by_count)
    other = run_study(replace(design, trials=1, seed=6)).figures["mean_error_pct"]
    assert not np.isin(other, alone.figures["mean_error_pct"]).any()


def test_workers_have_one_blas_thread_and_a_dead_one_is_reported(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "7")
    assert list(in_order([partial(os.getenv, "OPENBLAS_NUM_THREADS")], 2)) == ["1"]
    assert os.environ["OPENBLAS_NUM_THREADS"] == "7"
    with pytest.raises(RunError, match="worker process died"):
        list(in_order([partial(os._exit, 1)], 2))


def test_table_1_from_the_command_line(tmp_path):
    result = run(study, "--preset", "table1", "--trials", 12, "--out", tmp_path)
    assert result.stderr == "" and str(tmp_path) in result.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(FILES)
    assert (tmp_path / "table.txt").read_text() in result.stdout
    trials, means = rows_of(tmp_path / "trials.csv"), {}
    for row in rows_of(tmp_path / "table.csv"):
        own = [float(t["mean_error_pct"]) for t in trials if t["method"] == row["method"]]
        means[row["method"]] = float(row["mean_error_pct"])
        assert (len(own), np.mean(own)) == pytest.approx((12, means[row["method"]]))
    assert list(means) == list(METHODS)
    assert means["gradient"] == pytest.approx(means["newton"], rel=1e-3)
    assert means["gradient"] < 0.4  # the paper's figure


def test_table_2_at_a_few_trials(data):
    design = replace(PRESETS["table2"], feeder=data / "feeders/combined.dss", trials=3)
    source = Trials(design)
    figures = compare(source.network, design, [source.draw(n) for n in (1, 2, 3)]).mean(axis=0)
    none, plain, gradient, newton = figures[:, FIGURES.index("mean_error_pct")]
    assert source.meter_count == 162
    assert gradient == pytest.approx(newton, rel=0.01)
    assert gradient < plain < none and gradient < 0.35  # the paper's figure
    assert figures[2, FIGURES.index("mean_angle_error_deg")] < 1.75


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_110_placed_meters_do_as_well_as_162_random_ones(data):
    design = Design(feeder=data / "feeders/combined.dss", trials=200)
    placed = place_meters(load_network(design.feeder), 110).nodes
    chosen, random = (
        run_study(one, workers=2).mean("mean_error_pct")
        for one in (replace(design, meters=placed), design)
    )
    assert chosen["gradient"] <= random["gradient"] < random["no_meters"] / 3


def test_the_forecast_alone_is_scored_and_beats_rough_pseudo_measurements():
    design = Design(feeder="ieee37-1ph", trials=20, meters=3)
    study, trials = run_study(design), Trials(design)
    forecast = np.abs(Estimator(trials.network).power_flow().voltage)[trials.network.primary]
    true = np.abs([trials.draw(number + 1).truth[trials.network.primary] for number in range(20)])
    assert study.forecast_pct[0] == pytest.approx(100 * np.abs(forecast / true - 1).mean())
    assert study.forecast_pct[0] < study.mean("mean_error_pct")["no_meters"]
