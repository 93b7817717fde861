"""Estimate each time of a readings file, and write the voltages as they come."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from helics_mase.errors import InputError, MaseWarning
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.routing import ReadingError
from helics_mase.estimation.settings import Settings
from helics_mase.exports.opening import open_readings
from helics_mase.feeders.catalog import resolve
from helics_mase.files.output import cell, replacing
from helics_mase.network.model import Network
from helics_mase.network.reader import load_network
from helics_mase.results.verdict import count

_LIMITS_PU = (0.95, 1.05)
_NAMED = 5


@dataclass
class Outcome:
    """What to tell the user, in memory that does not grow with the file."""

    network: Network
    out: Path
    rejected_path: Path | None
    model_path: Path | None
    state: Path | None
    times: int = 0
    field_times: int = 0
    rejected: int = 0
    failed: int = 0
    unfinished: int = 0  # written although not converged, because so few iterations were asked for
    first_problem: str = ""
    remarks: dict[str, list[Any]] = field(default_factory=dict)  # first time, text, and count
    widened: set[str] = field(default_factory=set)
    outside: set[int] = field(default_factory=set)
    switched: set[str] = field(default_factory=set)

    def add(self, time: str, estimate: Estimate, written: bool) -> None:
        self.times += 1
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
            beyond = (size < _LIMITS_PU[0]) | (size > _LIMITS_PU[1])
            self.outside.update(np.flatnonzero(beyond & self.network.primary & (size > 0)).tolist())
            return
        if not self.first_problem or (not written and not self.failed):
            self.first_problem = f"at time {time}, {estimate.message}"
        self.unfinished += written
        self.failed += not written

    def lines(self) -> list[str]:
        nodes = self.network.nodes
        lines = [f"Wrote {count(self.times, 'time')} of {count(len(nodes), 'node')} to {self.out}"]
        lines.append(self._model_used())
        if self.state:
            lines.append(f"Saved what was learnt to {self.state}")
        if self.switched:
            lines.append(f"The meters show other switch states: {_some(sorted(self.switched))}")
        if self.outside:
            names = _some(nodes[sorted(self.outside)].tolist())
            limits = "{:g} to {:g} pu".format(*_LIMITS_PU)
            lines.append(
                f"{count(len(self.outside), 'primary node')} likely outside {limits}: {names}"
            )
        if self.rejected:
            where = f"; see {self.rejected_path}" if self.rejected_path else ""
            lines.append(f"Rejected {count(self.rejected, 'reading')} as bad data{where}")
        return lines

    def _model_used(self) -> str:
        exact = self.times - self.field_times
        if not self.field_times:
            return "Used the exact model, which takes the feeder file as true"
        both = f" at {count(self.field_times, 'time')} and the exact model at {exact:,}"
        where = f"; see {self.model_path} for what it found" if self.model_path else ""
        return f"Used the field model{both if exact else ''}{where}"

    def failure(self) -> str:
        return (
            f"{self.failed:,} of {count(self.times, 'time')} did not converge, and their values "
            f"are left empty: {self.first_problem}"
        )

    def warn(self) -> None:
        for time, remark, times in self.remarks.values():
            more = f" and {times - 1:,} more" if times > 1 else ""
            warnings.warn(f"at time {time}{more}, {remark}", MaseWarning, stacklevel=2)
        if self.widened:
            names = _some(sorted(self.widened))
            message = f"readings far outside the rated bounds widened them for {names}"
            warnings.warn(message, MaseWarning, stacklevel=2)
        if self.unfinished and not self.failed:
            message = (
                f"{self.unfinished:,} of {count(self.times, 'time')} are iterates that have not "
                f"converged: {self.first_problem}"
            )
            warnings.warn(message, MaseWarning, stacklevel=2)


def estimate_file(
    feeder: str,
    paths: Sequence[Path],
    out: Path,
    areas: int,
    settings: Settings,
    write_iterates: bool,
    state: Path | None = None,
    meters: Path | None = None,
    every: str | None = None,
) -> Outcome:
    master = resolve(feeder)
    rejected_path, model_path = (
        None if out.is_relative_to("/dev") else out.with_name(f"{out.stem}.{part}.csv")
        for part in ("rejected", "model")
    )
    inputs = [path.resolve() for path in (*paths, master, meters) if path]
    for target in (out, rejected_path, model_path):
        if target and target.exists() and target.resolve() in inputs:
            raise InputError("is an input, and would be overwritten; choose another --out", target)
    others = (*inputs, out, rejected_path, model_path)
    if state and state.resolve() in [other.resolve() for other in others if other]:
        raise InputError("is another of this run's files; choose another --state", state)
    network = load_network(master)
    readings = open_readings(paths, network, meters, every)
    estimator = Estimator(network, areas, settings)
    if state and state.exists():
        estimator.load_state(state)
    outcome = Outcome(network, out, rejected_path, model_path, state)
    names = [cell(name) for name in network.nodes.tolist()]
    with ExitStack() as stack:
        # Replaced last, so that a run whose results were lost can be made again.
        saved = stack.enter_context(replacing(state, binary=True)) if state else None
        voltages, rejections, findings = (
            stack.enter_context(replacing(target or Path(os.devnull)))
            for target in (out, rejected_path, model_path)
        )
        voltages.write("time,node,v_pu,angle_deg" + ",sigma_pu" * settings.uncertainty + "\n")
        rejections.write("time,kind,location,value,sigma,reason\n")
        findings.write("time,kind,location,value,sigma\n")
        for snapshot in tqdm(readings, unit="time", disable=None, leave=False, delay=1):
            try:
                estimate = estimator.estimate(
                    snapshot.channels,
                    snapshot.value,
                    snapshot.sigma,
                    time=snapshot.seconds,
                    interval=snapshot.interval,
                )
            except ReadingError as error:
                raise readings.error(snapshot, error.row, error.cause) from None
            written = estimate.converged or (
                write_iterates and estimate.iterations == settings.max_iterations
            )
            time = cell(snapshot.time)
            voltages.write(_rows(time, names, estimate, written))
            for bad in estimate.rejected:
                sigma = "" if math.isnan(bad.sigma) else repr(bad.sigma)
                cells = time, bad.kind, cell(bad.location), repr(bad.value), sigma, cell(bad.reason)
                rejections.write(",".join(cells) + "\n")
            for found in estimate.model if written else ():
                sigma = "" if math.isnan(found.sigma) else f"{found.sigma:.4g}"
                findings.write(
                    f"{time},{found.kind},{cell(found.location)},{found.value:.7g},{sigma}\n"
                )
            outcome.add(snapshot.time, estimate, written)
        if saved:
            estimator.write_state(saved)
    outcome.warn()
    return outcome


def _rows(time: str, names: list[str], estimate: Estimate, written: bool) -> str:
    columns = [estimate.v_pu, estimate.angle_deg]
    columns += [] if estimate.sigma_pu is None else [estimate.sigma_pu]
    if not written:
        return "".join(f"{time},{name}{',' * len(columns)}\n" for name in names)
    row = time.replace("%", "%%") + ",%s" + ",%.10f" * len(columns) + "\n"
    return "".join(map(row.__mod__, zip(names, *(c.tolist() for c in columns), strict=True)))


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more
