"""`helics-mase estimate` as one call, with pandas DataFrames in and out."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from helics_mase.analysis.batch import Batch
from helics_mase.errors import InputError, MaseError, MaseWarning, RunError
from helics_mase.estimation.estimate import Finding, Rejection
from helics_mase.estimation.settings import Settings
from helics_mase.files.series import Series, time_column

if TYPE_CHECKING:
    from pandas import DataFrame

    Source: TypeAlias = DataFrame | str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Tables:
    """Each has a `time` column, and the columns of the command's file of the same name."""

    voltages: DataFrame
    elements: DataFrame
    model: DataFrame
    rejected: DataFrame
    status: DataFrame  # a row for each time: converged, and a message


def estimate_readings(
    feeder: str | os.PathLike[str],
    readings: Source | Sequence[Source],
    *,
    meters: Source | None = None,
    every: str | float | None = None,
    areas: int | Sequence[str] = 0,
    settings: Settings | None = None,
    state: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
) -> Tables:
    """Estimate each time of one or more tables of readings, wide or long.

    The keywords are the options of `helics-mase estimate`. `settings` is by default
    `Settings(fallback=True, uncertainty=True)`. A time that fails has NaN for its values and gives
    a warning; if no time succeeds, `RunError` is raised.
    """
    try:
        import pandas as pd
    except ImportError:
        raise MaseError("estimate_readings needs pandas; run: pip install pandas") from None
    if not isinstance(feeder, str | os.PathLike):
        raise InputError("feeder must be the path or the name of a feeder, which has its ratings")
    settings = settings or Settings(fallback=True, uncertainty=True)
    if state is not None and not settings.learn:
        raise InputError("state needs Settings(learn=True)")
    sources = readings if isinstance(readings, list | tuple) else [readings]
    paths = {name: Path(path) for name, path in (("state", state), ("report", report)) if path}
    given = [_as_path(source) for source in sources], _as_path(meters)
    batch = Batch(os.fspath(feeder), *given, every, areas, settings, paths)
    series: dict[str, Series] = {}

    def keep(key: str, names: Sequence[str], formats: Mapping[str, str]) -> Series:
        return series.setdefault(key, Series(key, names, formats))

    first, status, found, rejected = "", [], [], []
    with ExitStack() as stack:
        for snapshot, estimate, written in batch.run(stack, keep, keep):
            first, now = first or snapshot.time, snapshot.seconds
            status.append((now, estimate.converged, estimate.message))
            found += [(now, *astuple(each)) for each in estimate.model if written]
            rejected += [(now, *astuple(each)) for each in estimate.rejected]
    outcome = batch.outcome
    outcome.warn()
    if failure := outcome.failure():
        if outcome.failed in (0, outcome.times):
            raise RunError(failure)
        warnings.warn(failure, MaseWarning, stacklevel=2)

    def frame(rows: Sequence[tuple], columns: list[str]) -> DataFrame:
        table = pd.DataFrame(rows, columns=["time", *columns])
        return table.assign(time=time_column(first, np.array(table["time"], float)))

    return Tables(
        series["node"].frame(),
        series["element"].frame(),
        frame(found, [each.name for each in fields(Finding)]),
        frame(rejected, [each.name for each in fields(Rejection)]),
        frame(status, ["converged", "message"]),
    )


def _as_path(source: Any) -> Any:
    return Path(source) if isinstance(source, str | os.PathLike) else source
