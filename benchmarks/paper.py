"""The paper's Tables I and II. With --keep, their pictures stay too."""

import numpy as np
from commands import mase, rows_of


def mean_errors(study):
    """Each method's mean error in every trial."""
    errors = {}
    for row in rows_of(study / "trials.csv"):
        errors.setdefault(row["method"], []).append(float(row["mean_error_pct"] or "nan"))
    return {method: np.array(column) for method, column in errors.items()}


def standard_error(values):
    return np.nanstd(values, ddof=1) / np.isfinite(values).sum() ** 0.5


def _table(preset, folder):
    out = folder / preset
    mase("study", "--preset", preset, "--workers", 1, "--out", out)
    yield preset, (out / "table.txt").read_text()
    for method, errors in mean_errors(out).items():
        yield f"standard error of the mean error, {method}", f"{standard_error(errors):.4f} %"


def table1(folder):
    yield from _table("table1", folder)


def table2(folder):
    yield from _table("table2", folder)


def measure(folder):
    yield from table1(folder)
    yield from table2(folder)
