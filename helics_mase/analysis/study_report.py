"""A study's table, files and figures, after the paper's. It loads Matplotlib."""

from __future__ import annotations

import math
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from helics_mase.analysis.study import METHODS, NO_METERS, Study
from helics_mase.errors import InputError, warn
from helics_mase.files.output import replacing
from helics_mase.network.tree import bus_tree
from helics_mase.results import style
from helics_mase.results.scores import error_pct
from helics_mase.results.verdict import count

_ROWS = {
    "mean_error_pct": ("mean error, %", ".3f"),
    "max_error_pct": ("mean max error, %", ".3f"),
    "mean_angle_error_deg": ("mean angle error, deg", ".3f"),
    "max_angle_error_deg": ("mean max angle error, deg", ".3f"),
    "iterations": ("iterations", ".1f"),
    "converged": ("converged", ".1%"),
    "cpu_seconds": ("CPU time, s", ".4f"),
}
FILES = ("table.txt", "table.csv", "trials.csv", "histograms.png", "convergence.png", "nodes.png")
# Gauss-Newton is dashed because it lies on top of the gradient method.
_LOOKS: dict[str, dict[str, Any]] = {
    NO_METERS: {"color": style.RIVAL},
    "plain_gradient": {"color": "#0a9b74"},
    "gradient": {"color": style.ESTIMATE},
    "newton": {"color": style.ALARM, "linestyle": "--"},
}
_DOTS: dict[str, Any] = {"linestyle": "", "marker": "."}


def table_text(study: Study) -> str:
    design = study.design
    drawn = "listed" if isinstance(design.meters, tuple) else "random"
    lines = [
        f"{design.feeder} at {100 * design.loading:g} % of its rated load, "
        f"{count(design.areas, 'area')}; {count(design.trials, 'trial')} from seed {design.seed}",
        f"{count(study.meter_count, drawn + ' meter')} at {100 * design.meter_sigma:g} %, "
        f"pseudo-measurements at {100 * design.pseudo_sigma:g} %, "
        f"at most {count(design.iterations, 'iteration')}",
        "",
    ]
    rows = {"": list(METHODS.values())}
    for figure, (label, spec) in _ROWS.items():
        rows[label] = [_text(mean, spec) or "-" for mean in study.mean(figure).values()]
    if any(study.failures.values()):
        rows["failed, and left out"] = [f"{failed:,}" for failed in study.failures.values()]
    lines += [f"{label:<26}" + "".join(f"{c:>16}" for c in cells) for label, cells in rows.items()]
    rival = "{:.3f} % mean, {:.3f} % max".format(*study.forecast_pct)
    lines.append(f"\nA power flow on the forecast alone, with no reading, scores {rival}.")
    if study.redrawn:
        lines.append(f"\n{count(study.redrawn, 'draw')} of the loads had no power flow: redrawn.")
    return "\n".join(lines)


def check_folder(folder: str | os.PathLike[str]) -> None:
    """Refuse a folder that cannot be written, without making it, before the trials take time."""
    path = Path(folder).absolute()
    try:
        tempfile.TemporaryFile(dir=next(p for p in (path, *path.parents) if p.exists())).close()
    except OSError as error:
        raise InputError(f"cannot write in this folder: {error.strerror}", folder) from None
    if (path / FILES[0]).exists():
        warn("holds an earlier study, which this one will replace when its trials end", folder)


def write_study(study: Study, folder: str | os.PathLike[str]) -> None:
    """Write `FILES`, in place of any from an earlier study."""
    text, table, trials, *pictures = (Path(folder, name) for name in FILES)
    with replacing(text) as stream:
        print(table_text(study), file=stream)
    with replacing(table) as stream:
        print("method", *study.figures, "failed", sep=",", file=stream)
        means = [study.mean(figure) for figure in study.figures]
        for method, failed in study.failures.items():
            print(method, *(_text(mean[method]) for mean in means), failed, sep=",", file=stream)
    with replacing(trials) as stream:
        print("trial,method", *study.figures, sep=",", file=stream)
        for row in range(study.design.trials):
            for column, method in enumerate(METHODS):
                cells = (_text(values[row, column]) for values in study.figures.values())
                print(row + 1, method, *cells, sep=",", file=stream)
    for path, plot in zip(pictures, (histograms, convergence, nodes), strict=True):
        with replacing(path, binary=True) as stream:
            plot(study).savefig(stream, format="png", dpi=110)


def _text(value: float, spec: str = ".8g") -> str:
    return format(value, spec) if math.isfinite(value) else ""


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
    true = Line2D([], [], color=style.INK, label="truth", **_DOTS)
    style.legend(figure, [true, *_handles(**_DOTS)])
    return figure


def _handles(**look: Any) -> list[Line2D]:
    return [Line2D([], [], label=name, **_LOOKS[method] | look) for method, name in METHODS.items()]
