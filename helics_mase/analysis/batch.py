"""Estimate each time of some readings, and write the results as they come."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from helics_mase.analysis.outcome import Outcome
from helics_mase.errors import InputError
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.estimator import Estimator, count_used
from helics_mase.estimation.routing import ReadingError
from helics_mase.estimation.settings import Settings
from helics_mase.exports.opening import open_readings
from helics_mase.feeders.catalog import resolve
from helics_mase.files.output import cell, replacing
from helics_mase.files.readings import Snapshot
from helics_mase.files.series import Series, open_series
from helics_mase.network.circuit import open_circuit
from helics_mase.network.ratings import rated_amperes
from helics_mase.network.reader import read_network
from helics_mase.results.elements import ElementTable
from helics_mase.results.overview import Overview

Opener = Callable[
    [str, Sequence[str], Mapping[str, str]], Series
]  # from its key, names and formats


class Batch:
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
    ) -> Iterator[tuple[Snapshot, Estimate, bool]]:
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
            overview = Overview(network, table, self._settings.learn) if report else None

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
                if rows:
                    rows.write(*when, numbers)
                if overview:
                    overview.add(snapshot, estimate, details, numbers)
            used = count_used(snapshot.channels, snapshot.value, estimate, ["meter"])
            self.outcome.add(snapshot.time, estimate, written, used)
            yield snapshot, estimate, written
        if report and overview:
            from helics_mase.results.overview_report import overview_page  # it loads Matplotlib

            report.write(overview_page(overview, self.outcome.failure()))
        if state:
            estimator.write_state(state)

    def _estimate(self, snapshot: Snapshot) -> Estimate:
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
    batch = Batch(feeder, sources, meters, every, areas, settings, paths)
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
        for snapshot, estimate, written in batch.run(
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
    batch.outcome.warn()
    return batch.outcome


def _check_targets(paths: dict[str, Path], inputs: Sequence[Path]) -> None:
    read, written = {path.resolve() for path in inputs}, set[Path]()
    for name, path in sorted(paths.items(), key=lambda item: item[0] == "state"):
        flag = name if name in ("elements", "report", "state") else "out"
        if path.resolve() in read and path.exists():
            raise InputError(
                f"is an input, and would be overwritten; choose another --{flag}", path
            )
        if path.resolve() in written and not path.is_relative_to("/dev"):
            raise InputError(f"would be written twice; choose another --{flag}", path)
        written.add(path.resolve())
