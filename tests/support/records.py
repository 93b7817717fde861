"""Made-up results whose errors are known, and the report that is written from them."""

from functools import cache
from html.parser import HTMLParser

import numpy as np
from click.testing import CliRunner

from helics_mase.cli.results import report
from helics_mase.estimation.estimate import Estimate
from helics_mase.network.areas import partition
from helics_mase.network.reader import load_network
from helics_mase.results.description import describe
from helics_mase.results.reader import open_results
from helics_mase.results.recorder import Recorder
from tests.support.paths import ROOT

IEEE37 = ROOT / "feeders/ieee37/three_phase.dss"
TIMINGS = {"grid": 0.004, "dso": 0.001}


@cache
def areas():
    return partition(load_network(IEEE37), 2)


def described(steps=10, **options):
    fixed = {"meter_nodes": np.array([10, 50]), "step_seconds": 2, "start_seconds": 0}
    return describe(areas(), steps=steps, method="gradient", **fixed | options)


def true_voltage(run, step=0):
    return (1 + 1e-3 * step) * np.exp(2j * np.pi / 3 * np.arange(len(run.nodes)))


def record(folder, run, change=lambda step, estimate: estimate, truth=True):
    """Step k is off by k/10 % and 0.5°, and by 2 % by the raw power flow."""
    with Recorder(folder / "results", run) as recorder:
        for step in range(1, run.steps + 1):
            true = true_voltage(run, step)
            voltage = true * (1 + step / 1000) * np.exp(1j * np.radians(0.5))
            estimate = Estimate(voltage=voltage, converged=True, changes_pu=(0.1 / step, 1e-7))
            known = true if truth else None
            recorder.record(step, 2.0 * step, change(step, estimate), known, 0.98 * true, TIMINGS)
    return open_results(folder)


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        outcome = CliRunner().invoke(report, [str(folder)], catch_exceptions=False)
        path = folder / "results/report.html"
        assert outcome.output == f"Wrote the report to {path}\n"
        self.tags, self.text, self.html = [], "", path.read_text(encoding="utf-8")
        self.feed(self.html)
        self.images = {a["id"]: a["src"] for tag, a in self.tags if tag == "img"}

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def lines(panel):
    return {line.get_label(): line.get_ydata() for line in panel.lines}
