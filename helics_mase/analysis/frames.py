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
    """The results of `estimate_readings`, as pandas DataFrames. Each starts with a `time` column.

    Attributes:
        voltages: A row for each time and `node`, with `v_pu` and `angle_deg`. With
            `Settings(uncertainty=True)` it also has `sigma_pu`.
        elements: A row for each time and `element`, with `p_kw` and `q_kvar`. Lines and
            transformers also have `current_a` and `loading_pct`. With `uncertainty`, four more
            columns such as `sigma_p_kw` have the standard deviations.
        model: A row for each thing that the field model found, with the fields of a `Finding`.
        rejected: A row for each reading that was left out, with the fields of a `Rejection`.
        status: A row for each time, with the `converged` and `message` of its `Estimate`.
    """

    voltages: DataFrame
    elements: DataFrame
    model: DataFrame
    rejected: DataFrame
    status: DataFrame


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
    """Estimate each time in tables of readings, as `helics-mase estimate` does.

    A time that fails has NaN for its values, and gives a `MaseWarning`. All the results are held in
    memory, so use the command for years of a large feeder.

    Args:
        feeder: The path of an OpenDSS master file, or a name from `helics-mase feeders list`.
        readings: A pandas DataFrame or the path of a file, or a list of them. A table is long, with
            a row for each reading, or wide, with a column for each meter.
        meters: The meter map, as a DataFrame or a path. It gives each meter's kind, location and
            unit. `None` will do if the readings name their own kinds and locations.
        every: The time between estimates, as seconds or as text such as `"15min"`. The readings are
            gathered onto its multiples. With `None`, each time stamp is estimated by itself.
        areas: The number of areas, or the name of each area's root bus. 0 is the central estimator.
        settings: How to estimate. `None` means `Settings(fallback=True, uncertainty=True)`.
        state: A file that keeps what is learnt from one call to the next. It is read if it exists,
            and written at the end. It needs `Settings(learn=True)`.
        report: Where to write an HTML report, if one is wanted.

    Returns:
        The voltages, powers and loading, what was found about the feeder, the rejected readings,
        and each time's status.

    Raises:
        InputError: A file, name or setting is wrong.
        RunError: Every time failed, or every voltage and flow reading was rejected.
        MaseError: pandas is not installed.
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
