"""The simple rivals that every run is scored beside, and what the verdict says of them."""

import json
import shutil

import numpy as np
import pytest

from helics_mase import open_results
from helics_mase.estimation.estimate import Estimate
from helics_mase.results import plots
from helics_mase.results.recorder import Recorder
from helics_mase.results.rivals import Variant
from helics_mase.results.scores import score
from helics_mase.results.verdict import accuracy, summary_text
from helics_mase.simulation.averages import PowerAverages, rival_variants
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.feedback import OpenDssModel
from tests.support.coupling import in_process
from tests.support.paths import DATA
from tests.support.records import Page, described, lines, true_voltage
from tests.support.simulated import simulate
from tests.support.worlds import TINY

TIE = f"feeder = '{TINY / 'tie.dss'}'\nareas = 0\n"
SMART = "".join(
    f'[[meters]]\nkind = "{kind}"\nelements = ["*"]\nsigma = 1e-4\n'
    "interval_seconds = 1800\ndelay_seconds = 7200\n"
    for kind in ("p_kw", "q_kvar")
)
HEAD = '[[meters]]\nkind = "flow_kw"\nhead = true\nrelative_sigma = 0.001\n'
SHORT, LONG = Variant("averaged", 30), Variant("averaged", 300, True)


def recorded(folder, ours, rivals):
    """Ten steps, with errors in per cent at each; NaN where a rival is not scored."""
    run = described()
    truth = true_voltage(run)
    with Recorder(folder / "results", run, list(rivals)) as recorder:
        for step in range(1, 11):
            estimate = Estimate(voltage=truth * (1 + ours[step - 1] / 100), converged=True)
            errors = {v: each[step - 1] for v, each in rivals.items() if each[step - 1] > 0}
            voltages = {variant: truth * (1 + error / 100) for variant, error in errors.items()}
            recorder.record(step, step, estimate, truth, 1.09 * truth, {}, voltages)
    return open_results(folder)


def test_the_best_over_the_run_counts_and_not_the_best_of_each_step(tmp_path):
    rivals = {SHORT: [1] * 3 + [4] * 7, LONG: [2] * 10, Variant("forecast"): [3] * 10}
    results = recorded(tmp_path, [1.5] * 10, rivals)
    summary = results.summary
    assert (summary["best_rival"], summary["best_rival_variant"]) == ("averaged", LONG.key)
    keys = ("best_rival", "averaged", "forecast", "pseudo_only")
    assert [summary[f"{key}_mean_error_pct"] for key in keys] == pytest.approx([2, 2, 3, 9])
    assert summary["rival_variants"]["averaged_30s"] == pytest.approx(3.1)
    assert results.scores["averaged_30s_max_error_pct"] == pytest.approx(rivals[SHORT])
    assert "25 % below the best rival's" in summary_text(summary)
    assert "(averages of 300 s, as shares of the forecast)" in Page(tmp_path).text
    drawn = lines(plots.error_over_time(results).axes[0])
    assert drawn["averaged power flow"] == pytest.approx(2) and "raw power flow" not in drawn
    leader = [1.01] * 3 + [1.04] + [1.02] * 6
    assert next(iter(results.watched.values()))["rival_pu"] == pytest.approx(leader)
    assert results.snapshot(10).rival_pu == pytest.approx(1.02)


def test_a_rival_is_compared_only_at_the_steps_at_which_it_was_scored(tmp_path):
    summary = recorded(tmp_path, [0.1, 3] * 5, {SHORT: [np.nan, 2] * 5}).summary
    assert summary["mean_error_pct"] < summary["best_rival_mean_error_pct"]
    assert (summary["compared_steps"], summary["compared_mean_error_pct"]) == (5, pytest.approx(3))
    finding = accuracy(summary)[0]
    assert finding.wrong and "at the 5 steps compared, 50 % above" in finding.detail


def test_a_small_difference_is_called_no_gain(tmp_path):
    summary = recorded(tmp_path, [1.95] * 10, {SHORT: [2] * 10}).summary
    assert accuracy(summary)[0].detail == "about the same as the best rival's"


@pytest.mark.parametrize("allocation", [None, 0.001])
def test_earlier_results_claim_no_gain(tmp_path, allocation):
    folder = shutil.copytree(DATA / "released/results", tmp_path / "results")
    summary = json.loads((folder / "summary.json").read_text())
    summary |= dict.fromkeys(
        ("allocation_mean_error_pct", "allocation_mean_max_error_pct"), allocation
    )
    error, rival = accuracy(summary)
    assert "too few rivals" in error.detail
    assert rival.detail.startswith("load allocation" if allocation else "raw power flow")


def test_a_run_with_no_meters_claims_no_gain_from_averaging(tmp_path):
    text = TIE + "steps = 200\nmeters = []\n[estimator]\niterations_per_step = 1\n"
    summary = in_process(tmp_path, text).summary
    assert summary["best_rival_mean_error_pct"] < summary["pseudo_only_mean_error_pct"] / 3
    assert summary["best_rival"] == "averaged" and "no meters" not in summary_text(summary)


def test_the_averaged_power_flow_is_as_good_as_opendss_on_a_moving_mean(tmp_path):
    run, errors = simulate(tmp_path, "tie", "steps = 400\n"), []
    model, plan = OpenDssModel(open_grid_circuit(run.scenario), run.network), run.plan
    true, value, _ = run.read(400)
    moving = np.isin(plan.kinds, ("tap", "closed"))
    for step in range(400):
        positions = dict(zip(plan.locations[moving].tolist(), value[step, moving], strict=True))
        powers = value[max(step - 29, 0) : step + 1, plan.powers].mean(0), true[step, plan.powers]
        voltages = [model.solve(power.reshape(-1, 2), positions) for power in powers]
        errors.append(score(*voltages, run.network.primary).mean_error_pct)
    text = TIE + "steps = 400\nresults = {rivals_every = 1}\n"
    variants = in_process(tmp_path / "run", text).summary["rival_variants"]
    assert 0.8 * np.mean(errors) < variants["averaged_30s"] < 1.02 * np.mean(errors)


@pytest.mark.parametrize(
    ("step_seconds", "more", "expected"),
    [
        (1, "", "10s 30s ratio_90s ratio_300s ratio_900s"),
        (60, "", "30s ratio_30s ratio_300s ratio_900s ratio_3600s"),
        (1, 'basis = "forecast"\n' + SMART, "30s ratio_30s ratio_3600s ratio_10800s ratio_43200s"),
        (1, 'basis = "forecast"', ""),
    ],
)
def test_the_averaging_times_suit_the_time_between_readings(tmp_path, step_seconds, more, expected):
    variants = rival_variants(simulate(tmp_path, "tie", f"[pseudo]\n{more}").plan, step_seconds)
    keys = [v.key.removeprefix("averaged_") for v in variants if v.rival == "averaged"]
    assert keys == expected.split()
    assert [Variant.from_key(variant.key) for variant in variants] == variants


def test_a_late_mean_is_set_against_the_forecast_of_its_own_interval(tmp_path):
    text = 'step_seconds = 600\nstart = "05:00"\n[pseudo]\nbasis = "forecast"\n' + SMART
    run = simulate(tmp_path, "tie", text)
    variant, plan = Variant("averaged", 30, True), run.plan
    averages = PowerAverages(run.network, plan, 600, [variant])
    loads = run.network.injections.of_class("Load")
    forecasts, meters = [], ~plan.pseudo
    for step, value in enumerate(run.run(20), 1):
        forecasts.append(value[plan.forecasts].reshape(-1, 2))
        value[meters] = np.nan
        if step == 15:  # steps 1 to 3, twelve steps late
            value[meters] = 1.5 * np.mean(forecasts[:3], axis=0).T.ravel()
        averages.add(step, value, plan.sigma)
        if step < 15:
            assert np.isnan(averages.powers(variant)).all()
    assert averages.powers(variant)[loads, 0] == pytest.approx(1.5 * forecasts[-1][loads, 0])


def test_smart_meters_strengthen_the_rivals(tmp_path):
    text = TIE + 'steps = 60\nstep_seconds = 600\nstart = "05:00"\n[pseudo]\nbasis = "forecast"\n'
    text += "[results]\nrivals_every = 1\n"
    text += "[loads]\nspread = 0.9\nvariation = 0.05\n[pv]\nclouds = 0\n" + HEAD
    without, smart = (
        in_process(tmp_path / str(len(more)), text + more).scores for more in ("", SMART)
    )

    def error(scores, key):
        return scores[f"{key}_mean_error_pct"][15:].mean()

    assert error(smart, "allocation_ratio_10800s") < error(without, "allocation") / 2
    assert error(smart, "averaged_ratio_10800s") < error(without, "forecast") / 2


@pytest.mark.parametrize("rival", ["forecast", "averaged"])
def test_unreported_taps_are_left_to_their_controls(tmp_path, rival):
    text = f"feeder = '{TINY / 'regulator_wye.dss'}'\nareas = 0\nsteps = 3\nstep_seconds = 600\n"
    text += 'loads = {shape = "flat", spread = 0, variation = 0, scale = 0.2}\n'
    text += 'pseudo = {sigma = 1e-4}\ngrid = {unreported = ["taps"]}\n'
    summary = in_process(tmp_path, text).summary
    assert summary[f"{rival}_mean_error_pct"] < 0.01 < 0.3 < summary["pseudo_only_mean_error_pct"]
