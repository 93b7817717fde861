"""A study's figures, after the paper's. Each takes a `Study` and returns a Matplotlib `Figure`."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from helics_mase.analysis.design import METHODS, NO_METERS
from helics_mase.analysis.study import Study
from helics_mase.network.tree import bus_tree
from helics_mase.results import style
from helics_mase.results.scores import error_pct
from helics_mase.results.verdict import count

# Gauss-Newton is dashed because it lies on top of the gradient method.
_LOOKS: dict[str, dict[str, Any]] = {
    NO_METERS: {"color": style.RIVAL},
    "plain_gradient": {"color": "#0a9b74"},
    "gradient": {"color": style.ESTIMATE},
    "newton": {"color": style.ALARM, "linestyle": "--"},
}
_DOTS: dict[str, Any] = {"linestyle": "", "marker": "."}


def histograms(study: Study) -> Figure:
    figure, axes = style.panels(style.WIDE, 3.6, columns=2)
    labels = {"mean_error_pct": "Mean error", "max_error_pct": "Error at the worst node"}
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        errors = study.figures[name]
        bins = int(np.clip(2 * np.sqrt(len(errors)), 10, 80))
        edges = np.histogram_bin_edges(errors[np.isfinite(errors)], bins)
        for method, column in zip(METHODS, errors.T, strict=True):
            panel.stairs(np.histogram(column, edges)[0], edges, linewidth=1.4, **_LOOKS[method])
        panel.set(xlabel="voltage magnitude error, %", ylabel="trials")
        style.title(panel, f"{label}, {count(len(errors), 'trial')}")
    style.legend(figure, _handles())
    return figure


def convergence(study: Study) -> Figure:
    figure, (panel,) = style.panels(style.HALF + 1, 3.6)
    for method, errors in zip(METHODS, study.error_by_count, strict=True):
        panel.plot(
            study.counts, errors, marker="" if method == NO_METERS else ".", **_LOOKS[method]
        )
    panel.set(xscale="log", xlabel="iterations", ylabel="mean error, %", ylim=(0, None))
    panel.set_xticks(study.counts, [str(number) for number in study.counts])
    panel.xaxis.set_minor_locator(NullLocator())
    style.title(panel, f"Error by iteration, mean of {count(study.traced, 'trial')}")
    style.legend(figure, _handles())
    return figure


def nodes(study: Study) -> Figure:
    network = study.network
    rows = np.flatnonzero(network.primary)
    rows = rows[np.argsort(np.argsort(bus_tree(network).order)[network.node_bus[rows]])]
    truth = np.abs(study.truth[rows])
    size = float(np.clip(80 / np.sqrt(len(rows)), 1.5, 7))
    figure, (top, bottom) = style.panels(style.WIDE, 5.6, rows=2, sharex=True)
    top.plot(truth, color=style.INK, markersize=1.5 * size, **_DOTS)
    for method, voltage in zip(METHODS, np.abs(study.voltage[:, rows]), strict=True):
        look: dict[str, Any] = (
            _LOOKS[method] | _DOTS | {"markersize": size / (2 if method == "newton" else 1)}
        )
        bottom.plot(error_pct(voltage, truth), **look)
        if method in (NO_METERS, "gradient"):
            top.plot(voltage, **look)
    top.set(ylabel="voltage, pu")
    bottom.set(xlabel="primary node, depth first from the source", ylabel="error, %")
    style.title(top, "Estimate against truth, first trial")
    style.legend(figure, [Line2D([], [], color=style.INK, label="truth"), *_handles()])
    return figure


def _handles() -> list[Line2D]:
    return [Line2D([], [], label=label, **_LOOKS[method]) for method, label in METHODS.items()]
