"""A study as a table, and as files."""

from __future__ import annotations

import math
import os
import tempfile
from pathlib import Path

from helics_mase.analysis import study_plots
from helics_mase.analysis.design import METHODS
from helics_mase.analysis.study import Study
from helics_mase.errors import InputError
from helics_mase.files.output import replacing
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
_PLOTS = (study_plots.histograms, study_plots.convergence, study_plots.nodes)
FILES = ("table.txt", "table.csv", "trials.csv", *(f"{plot.__name__}.png" for plot in _PLOTS))


def table_text(study: Study) -> str:
    design = study.design
    drawn = "listed" if isinstance(design.meters, tuple) else "random"
    lines = [
        f"{design.feeder} at {design.loading:g} of its rated load, {count(design.areas, 'area')}; "
        f"{count(design.trials, 'trial')} from seed {design.seed}",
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
    for path, plot in zip(pictures, _PLOTS, strict=True):
        with replacing(path, binary=True) as stream:
            plot(study).savefig(stream, format="png", dpi=110)


def _text(value: float, spec: str = ".8g") -> str:
    return format(value, spec) if math.isfinite(value) else ""
