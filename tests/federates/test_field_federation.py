"""A utility's world as a federation: `init --field`, its scores, and what the model found."""

import json
import re
from dataclasses import astuple, replace

import numpy as np
import pandas as pd
import pytest

from helics_mase import Settings, open_results
from helics_mase.errors import MaseWarning
from helics_mase.estimation.estimate import Finding
from helics_mase.federates.helics_link import HelicsLink
from helics_mase.federates.messaging import Mailbox
from helics_mase.results.verdict import summary_text
from helics_mase.scenario import load_scenario, render
from helics_mase.supervision.ports import free_port
from tests.support.coupling import finished, in_process, logs, recorded
from tests.support.federations import clone, port_of, run
from tests.support.records import Page, described, record
from tests.support.running import helics_run, mase, new_run
from tests.support.worlds import TINY

FOUND = (
    Finding("load_level", "", 0.75, 0.05),
    Finding("tap", '=Transformer.a,"b"', 1.0125, np.nan),
)
STEADY = f"""
feeder = '{TINY / "load_wye.dss"}'
areas = 0
steps = 3
loads = {{shape = "flat", spread = 0, variation = 0, level = 0.5}}
pseudo = {{basis = "rating"}}
[grid]
tolerance_pu = 1e-9
source_offset_pu = -0.02
"""
HEAD = '[[meters]]\nkind = "{}"\nhead = true\nsigma = {}\n'


def test_the_ready_field_federation_runs_over_helics(tmp_path):
    folder, port = clone("field", tmp_path), str(free_port())
    for path in (folder / "scenario.toml", folder / "federation.json", *folder.glob("config/*")):
        path.write_text(path.read_text().replace(str(port_of("field")), port))
    assert helics_run(folder, timeout=250).returncode == 0, logs(folder)
    results = finished(folder)
    summary = results.summary
    assert (summary["steps"], summary["areas"], summary["stale_areas"]) == (96, 3, {})
    assert summary["allocation_mean_error_pct"] < summary["pseudo_only_mean_error_pct"] / 3
    assert summary["mean_error_pct"] < 0.8 * summary["allocation_mean_error_pct"]
    assert summary["field_model_steps"] == 96 and summary["unconverged_steps"] == 0
    assert 88 <= summary["coverage_pct"] <= 99
    found = pd.read_csv(folder / "results" / "model.csv")
    source = found[found.kind == "source_pu"]
    assert len(source) == 96 and (source.sigma > 0.003).all()  # no meter is above the regulator
    compared = results.scores["step"][np.isfinite(results.scores["allocation_mean_error_pct"])]
    assert compared.tolist() == [1, *range(4, 97, 4)]

    primary = results.description.primary
    off = np.abs(np.abs(recorded(results)) - np.abs(recorded(results, "truth")))
    covered = (off <= 1.96 * recorded(results, "sigma_pu"))[:, primary]
    assert summary["coverage_pct"] == pytest.approx(100 * covered.mean())
    topics = json.loads((folder / "config/dso.json").read_text())["publications"]
    assert {"key": "dso/model", "type": "string", "global": True} in topics

    page = Page(folder)
    for text in (page.text, summary_text(summary)):
        assert f"{summary['allocation_mean_error_pct']:.3f} % mean" in text
        assert f"cover {summary['coverage_pct']:.1f} %" in text


def test_init_field_writes_a_utilitys_world(tmp_path):
    assert mase("init", TINY / "tie.dss", "--field", "--out", tmp_path).returncode == 0
    scenario = load_scenario(tmp_path)
    assert scenario.estimator == Settings(method="newton", uncertainty=True)
    assert (scenario.step_seconds, scenario.pseudo.basis) == (60, "forecast")
    assert set(scenario.grid.unreported) == {"taps", "capacitors", "switches"}
    assert [(m.kind, m.head, m.sigma, m.relative_sigma) for m in scenario.meters] == [
        ("v_pu", False, 0.003, None),
        ("v_pu", True, 0.003, None),
        ("flow_kw", True, None, 0.01),
        ("flow_kvar", True, None, 0.01),
    ]


def test_init_field_keeps_given_options_and_its_commented_keys_are_valid(tmp_path):
    new_run(tmp_path, "ieee37", field=True, method="gradient", step_seconds=5)
    scenario = load_scenario(tmp_path)
    assert (scenario.estimator, scenario.step_seconds) == (Settings(uncertainty=True), 5)
    text = re.sub(r"(?m)^# (?=\[\[|\w+ = )", "", render("ieee37", field=True))
    (tmp_path / "scenario.toml").write_text(text)
    assert load_scenario(tmp_path).meters[0].period_seconds == 60


def test_allocation_has_the_noisy_readings_and_the_feeder_as_filed(tmp_path):
    def error(name, grid="", sigma=1e-7):
        meters = HEAD.format("flow_kw", 1e-3) + HEAD.format("v_pu", sigma)
        summary = in_process(tmp_path / name, STEADY + grid + meters).summary
        return summary["allocation_mean_error_pct"]

    assert error("exact") < 0.002  # a common level and the source are all that it can find
    assert error("noisy", sigma=0.01) > 0.05
    assert error("longer", "impedance_factor = 2\n") > 0.05


def test_without_a_head_kw_meter_or_sigmas_neither_is_scored(tmp_path):
    summary = in_process(tmp_path, STEADY + HEAD.format("flow_kvar", 1)).summary
    assert summary["allocation_mean_error_pct"] is summary["coverage_pct"] is None
    assert "allocation" not in summary_text(summary) and "Error bars" not in summary_text(summary)


def test_a_failed_allocation_is_said_and_the_run_goes_on(tmp_path):
    text = STEADY.replace(str(TINY / "load_wye.dss"), "../stiff.dss")
    stiff = f'redirect "{TINY / "load_wye.dss"}"\nBatchEdit Load..* vminpu=0 vlowpu=0\n'
    (tmp_path / "stiff.dss").write_text(stiff)
    text += HEAD.format("flow_kw", 1)
    text += '[[bad_meter]]\nkind = "flow_kw"\ncount = 3\nfactor = 1000\nstart = 2\nend = 3'
    with pytest.warns(MaseWarning, match="load allocation has no score at step 2"):
        results = in_process(tmp_path / "run", text)
    assert results.summary["complete"]
    assert np.isnan(results.scores["allocation_mean_error_pct"]).tolist() == [False, True, False]


def test_with_no_meters_the_power_flow_is_on_the_forecasts(tmp_path):
    text = STEADY.replace("level = 0.5", "scale = 0.5").replace("source_offset_pu = -0.02", "")
    on_forecasts = in_process(tmp_path / "a", text.replace('"rating"', '"forecast"')).summary
    on_ratings = in_process(tmp_path / "b", text).summary
    assert on_forecasts["pseudo_only_mean_error_pct"] < 0.01
    assert on_ratings["pseudo_only_mean_error_pct"] > 0.2


def test_coverage_is_the_share_within_196_sigma(tmp_path):
    def with_sigma(step, estimate):  # step k is off by k/1000 of 1 + k/1000
        return replace(estimate, sigma_pu=np.full(len(estimate.voltage), 0.0045 / 1.96))

    results = record(tmp_path, described(), with_sigma)
    assert results.scores["coverage_pct"].tolist() == [100] * 4 + [0] * 6
    assert results.summary["coverage_pct"] == 40


def test_findings_go_from_the_dsos_message_to_the_results(tmp_path, monkeypatch):
    send = Mailbox.send

    def with_findings(self, to, kind, content, **options):
        if kind == "estimate":
            found = FOUND if self.step > 1 else ()
            content["estimate"] |= {"field_model": bool(found), "model": [*map(astuple, found)]}
        send(self, to, kind, content, **options)

    monkeypatch.setattr(Mailbox, "send", with_findings)
    results = run(new_run(tmp_path, "ieee37", steps=3))
    rows = ["load_level,,0.75,0.05", 'tap,"\'=Transformer.a,""b""",1.0125,']
    assert (results.folder / "model.csv").read_text().splitlines() == [
        "time,kind,location,value,sigma",
        *(f"{time},{row}" for time in (2, 3) for row in rows),
    ]
    assert results.summary["field_model_steps"] == 2
    assert results.scores["field_model"].tolist() == [0, 1, 1]
    assert "field model at 2 of 3 steps" in summary_text(results.summary)


def test_results_from_before_these_scores_open_whole(tmp_path):
    folder = record(tmp_path, described()).folder
    new = re.compile("allocation|averaged|forecast|best_rival|compared|rival|coverage|field_model")
    summary = json.loads((folder / "summary.json").read_text())
    summary = {key: value for key, value in summary.items() if not new.match(key)}
    (folder / "summary.json").write_text(json.dumps(summary))
    scores = pd.read_csv(folder / "scores.csv")
    scores.loc[:, :"wall_seconds"].to_csv(folder / "scores.csv", index=False)
    (folder / "model.csv").unlink()
    results = open_results(tmp_path)
    assert not any(map(new.match, results.scores))
    assert results.scores["mean_error_pct"] == pytest.approx(np.arange(1, 11) / 10)
    assert "0.550 % mean" in summary_text(results.summary)
    assert "error_over_time" in Page(tmp_path).images


def test_a_topic_that_the_config_lacks_is_not_published(monkeypatch):
    sent = []
    monkeypatch.setattr("helics_mase.federates.helics.publish_string", lambda *a: sent.append(a))
    link = HelicsLink("dso", None)
    link._federate, link._publications = object(), {"dso": {"status": "handle"}}  # as joined
    link.publish("model", "{}"), link.publish("status", "{}")
    assert sent == [("handle", b"{}")]
