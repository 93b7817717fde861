"""What to tell the user about a file's estimates."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from helics_mase.errors import MaseWarning, some
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.kinds import KINDS
from helics_mase.network.model import Network
from helics_mase.results.overview import LIMITS_PU
from helics_mase.results.verdict import count

_WRITTEN = {
    "elements": "Wrote each element's power and loading to",
    "report": "Wrote the report to",
    "state": "Saved what was learnt to",
}


@dataclass
class Outcome:
    """Its memory does not grow with the file."""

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
