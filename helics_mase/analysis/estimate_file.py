"""Estimate each time of some readings: the `estimate` command, and `estimate_readings`.

Both run a `SeriesEstimator`. The command writes its results as they come, and the function keeps
them as DataFrames.
"""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import astuple, dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from tqdm import tqdm

from helics_mase.errors import InputError, MaseError, MaseWarning, RunError, some
from helics_mase.estimation.estimate import Estimate, Finding, Rejection
from helics_mase.estimation.estimator import Estimator, count_used
from helics_mase.estimation.kinds import KINDS
from helics_mase.estimation.routing import ReadingError
from helics_mase.estimation.settings import Settings
from helics_mase.exports.opening import open_readings
from helics_mase.feeders.catalog import resolve
from helics_mase.files.output import cell, check_outputs, replacing
from helics_mase.files.readings import ReadingsAtTime
from helics_mase.files.series import Series, open_series, time_column
from helics_mase.network.circuit import open_circuit
from helics_mase.network.model import Network
from helics_mase.network.ratings import rated_amperes
from helics_mase.network.reader import read_network
from helics_mase.results.elements import ElementTable
from helics_mase.results.verdict import count
from helics_mase.results.violations import LIMITS_PU

if TYPE_CHECKING:
    from pandas import DataFrame

    Source: TypeAlias = DataFrame | str | os.PathLike[str]

# Opens a table from the name of its key column, the keys, and each other column's format.
Opener = Callable[[str, Sequence[str], Mapping[str, str]], Series]
_WRITTEN = {
    "elements": "Wrote each element's power and loading to",
    "report": "Wrote the report to",
    "state": "Saved what was learnt to",
}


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
    estimator = SeriesEstimator(os.fspath(feeder), *given, every, areas, settings, paths)
    series: dict[str, Series] = {}

    def keep(key: str, names: Sequence[str], formats: Mapping[str, str]) -> Series:
        return series.setdefault(key, Series(key, names, formats))

    first, status, found, rejected = "", [], [], []
    with ExitStack() as stack:
        for snapshot, estimate, written in estimator.run(stack, keep, keep):
            first, now = first or snapshot.time, snapshot.seconds
            status.append((now, estimate.converged, estimate.message))
            found += [(now, *astuple(each)) for each in estimate.model if written]
            rejected += [(now, *astuple(each)) for each in estimate.rejected]
    outcome = estimator.outcome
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


def estimate_file(
    feeder: str,
    sources: Sequence[Path],
    out: Path,
    areas: int,
    settings: Settings,
    write_iterates: bool,
    meters: Path | None = None,
    every: str | None = None,
    **more: Path | None,
) -> Outcome:
    """`more` may name the files for elements, report and state."""
    paths = {"voltages": out} | {name: path for name, path in more.items() if path}
    if not out.is_relative_to("/dev"):
        stem = Path(out.name.removesuffix(".gz")).stem
        paths |= {part: out.with_name(f"{stem}.{part}.csv") for part in ("rejected", "model")}
    estimator = SeriesEstimator(feeder, sources, meters, every, areas, settings, paths)
    with ExitStack() as last, ExitStack() as stack:

        def opener(name: str) -> Opener:
            return lambda *layout: stack.enter_context(open_series(paths[name], *layout))

        rejections, findings = (
            stack.enter_context(replacing(paths.get(part, os.devnull)))
            for part in ("rejected", "model")
        )
        rejections.write("time,kind,location,value,sigma,reason\n")
        findings.write("time,kind,location,value,sigma\n")
        elements = opener("elements") if "elements" in paths else None
        for snapshot, estimate, written in estimator.run(
            last, opener("voltages"), elements, write_iterates
        ):
            time = cell(snapshot.time)
            for bad in estimate.rejected:
                sigma = "" if math.isnan(bad.sigma) else repr(bad.sigma)
                cells = time, bad.kind, cell(bad.location), repr(bad.value), sigma, cell(bad.reason)
                rejections.write(",".join(cells) + "\n")
            for found in estimate.model if written else ():
                sigma = "" if math.isnan(found.sigma) else f"{found.sigma:.4g}"
                findings.write(
                    f"{time},{found.kind},{cell(found.location)},{found.value:.7g},{sigma}\n"
                )
    estimator.outcome.warn()
    return estimator.outcome


class SeriesEstimator:
    """`paths` has the files to write: any of voltages, elements, model, rejected, report, state."""

    def __init__(
        self,
        feeder: str,
        sources: Sequence[Any],
        meters: Any,
        every: str | float | None,
        areas: int | Sequence[str],
        settings: Settings,
        paths: dict[str, Path],
    ) -> None:
        master, self._settings, self._paths = resolve(feeder), settings, paths
        given = [each for each in (*sources, meters) if isinstance(each, Path)]
        _check_targets(paths, [master, *given])
        self._circuit = open_circuit(master, shapes=False)
        _check_targets(paths, self._circuit.files)
        self.network = network = read_network(self._circuit)
        self._readings = open_readings(
            sources, network, meters, every, learn=settings.learn, feeder=master
        )
        # The report always has error bars.
        wanted = replace(settings, uncertainty=settings.uncertainty or "report" in paths)
        self._estimator = Estimator(network, areas, wanted)
        if "state" in paths and paths["state"].exists():
            self._estimator.load_state(paths["state"])
        self.outcome = Outcome(network, paths)

    def run(
        self, stack: ExitStack, voltages: Opener, elements: Opener | None, iterates: bool = False
    ) -> Iterator[tuple[ReadingsAtTime, Estimate, bool]]:
        """Each time, and whether it has values. The files are whole once `stack` is closed."""
        network, estimator, paths = self.network, self._estimator, self._paths
        # Replaced last, so that a run whose results were lost can be made again.
        state = stack.enter_context(replacing(paths["state"], True)) if "state" in paths else None
        report = stack.enter_context(replacing(paths["report"])) if "report" in paths else None
        columns = ["v_pu", "angle_deg", "sigma_pu"][: 2 + self._settings.uncertainty]
        nodes = voltages("node", network.nodes.tolist(), dict.fromkeys(columns, "%.10f"))
        table = rows = overview = None
        if elements or report:
            table = ElementTable(network, rated_amperes(self._circuit, network))
            formats = dict.fromkeys(table.COLUMNS[: 8 if self._settings.uncertainty else 4], "%.7g")
            rows = elements("element", table.names.tolist(), formats) if elements else None
            if report:
                # Imported only here, because it loads Matplotlib.
                from helics_mase.results.readings_report import Overview, report_page

                overview = Overview(network, table, self._settings.learn)

        for snapshot in tqdm(self._readings, unit="time", disable=None, leave=False, delay=1):
            estimate, when = self._estimate(snapshot), (snapshot.time, snapshot.seconds)
            spent = estimate.iterations == self._settings.max_iterations
            written = estimate.converged or (iterates and spent)
            values = [estimate.v_pu, estimate.angle_deg, estimate.sigma_pu][: len(columns)]
            blank = np.full((len(network.nodes), 3), np.nan)
            nodes.write(*when, np.column_stack(values) if written else blank)  # type: ignore[arg-type]
            if table:
                details = estimator.details() if written else None
                numbers = table.values(estimate, details)
                self.outcome.overloaded.update(table.overloaded(numbers))
                if rows:
                    rows.write(*when, numbers)
                if overview:
                    overview.add(snapshot, estimate, details, numbers)
            used = count_used(snapshot.channels, snapshot.value, estimate, ["meter"])
            self.outcome.add(snapshot.time, estimate, written, used)
            yield snapshot, estimate, written
        if report and overview:
            report.write(report_page(overview, self.outcome.failure()))
        if state:
            estimator.write_state(state)

    def _estimate(self, snapshot: ReadingsAtTime) -> Estimate:
        try:
            return self._estimator.estimate(
                snapshot.channels,
                snapshot.value,
                snapshot.sigma,
                time=snapshot.seconds,
                interval=snapshot.interval,
            )
        except ReadingError as error:
            raise self._readings.error(snapshot, error.row, error.cause) from None


def _check_targets(paths: dict[str, Path], inputs: Sequence[Path]) -> None:
    # The state goes last, so that a clash with it names --state.
    names = sorted(paths, key=lambda name: name == "state")
    check_outputs([(name if name in _WRITTEN else "out", paths[name]) for name in names], inputs)


@dataclass
class Outcome:
    """What to tell the user about the estimates. Its memory does not grow with the file."""

    network: Network
    paths: dict[str, Path] = field(default_factory=dict)  # by what they hold
    times: int = 0
    field_times: int = 0
    rejected: int = 0
    unmetered: int = 0  # times at which every voltage and flow meter was rejected,
    metered: int = 0  # and at which one was used
    first_reason: str = ""
    failed: int = 0
    unfinished: int = 0  # written although not converged, because so few iterations were asked for
    first_problem: str = ""
    remarks: dict[str, list[Any]] = field(default_factory=dict)  # first time, text, and count
    widened: set[str] = field(default_factory=set)
    outside: set[int] = field(default_factory=set)
    switched: set[str] = field(default_factory=set)
    overloaded: set[str] = field(default_factory=set)

    def add(self, time: str, estimate: Estimate, written: bool, meters_used: int) -> None:
        self.times += 1
        self.metered += meters_used > 0
        reasons = [bad.reason for bad in estimate.rejected if KINDS[bad.kind].role == "meter"]
        if reasons and not meters_used:
            self.unmetered += 1
            self.first_reason = self.first_reason or f"at time {time}, {reasons[0]}"
        self.field_times += estimate.field_model
        self.rejected += len(estimate.rejected)
        self.widened.update(estimate.widened)
        if estimate.converged:
            if estimate.message:
                self.remarks.setdefault(estimate.message[:20], [time, estimate.message, 0])[2] += 1
            self.switched.update(
                f"{found.location} {'closed' if found.value else 'open'}"
                for found in estimate.model
                if found.kind == "closed" and found.location.startswith("Line.")
            )
            size = estimate.v_pu
            beyond = (size < LIMITS_PU[0]) | (size > LIMITS_PU[1])
            self.outside.update(np.flatnonzero(beyond & self.network.primary & (size > 0)).tolist())
            return
        if not self.first_problem or (not written and not self.failed):
            self.first_problem = f"at time {time}, {estimate.message}"
        self.unfinished += written
        self.failed += not written

    def lines(self) -> list[str]:
        nodes, paths = self.network.nodes, self.paths
        size = f"{count(self.times, 'time')} of {count(len(nodes), 'node')}"
        lines = [f"Wrote {size} to {paths['voltages']}"]
        lines += [f"{text} {paths[name]}" for name, text in _WRITTEN.items() if name in paths]
        lines.append(self._model_used())
        if self.switched:
            lines.append(f"The meters show other switch states: {some(sorted(self.switched))}")
        if self.outside:
            names = some(nodes[sorted(self.outside)].tolist())
            limits = "{:g} to {:g} pu".format(*LIMITS_PU)
            lines.append(
                f"{count(len(self.outside), 'primary node')} likely outside {limits}: {names}"
            )
        if self.overloaded:
            names = some(sorted(self.overloaded))
            lines.append(f"{count(len(self.overloaded), 'element')} likely overloaded: {names}")
        if self.rejected:
            where = f"; see {paths['rejected']}" if "rejected" in paths else ""
            lines.append(f"Rejected {count(self.rejected, 'reading')} as bad data{where}")
        return lines

    def _model_used(self) -> str:
        exact = self.times - self.field_times
        if not self.field_times:
            return "Used the exact model, which takes the feeder file as true"
        both = f" at {count(self.field_times, 'time')} and the exact model at {exact:,}"
        where = f"; see {self.paths['model']} for what it found" if "model" in self.paths else ""
        return f"Used the field model{both if exact else ''}{where}"

    def failure(self) -> str:
        """Empty if the run is a success."""
        if self.failed:
            return (
                f"{self.failed:,} of {count(self.times, 'time')} did not converge, and their "
                f"values are left empty: {self.first_problem}"
            )
        return self._unmetered() if self.unmetered and not self.metered else ""

    def _unmetered(self) -> str:
        return (
            f"every voltage and flow reading was rejected at {count(self.unmetered, 'time')}, so "
            f"those estimates rest on the power readings alone: {self.first_reason}"
        )

    def warn(self) -> None:
        if self.unmetered and self.metered and not self.failed:
            warnings.warn(self._unmetered(), MaseWarning, stacklevel=2)
        for time, remark, times in self.remarks.values():
            more = f" and {times - 1:,} more" if times > 1 else ""
            warnings.warn(f"at time {time}{more}, {remark}", MaseWarning, stacklevel=2)
        if self.widened:
            names = some(sorted(self.widened))
            message = f"readings far outside the rated bounds widened them for {names}"
            warnings.warn(message, MaseWarning, stacklevel=2)
        if self.unfinished and not self.failed:
            message = (
                f"{self.unfinished:,} of {count(self.times, 'time')} are iterates that have not "
                f"converged: {self.first_problem}"
            )
            warnings.warn(message, MaseWarning, stacklevel=2)
