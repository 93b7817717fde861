"""What the report on real readings keeps of each time: a few numbers, and the extremes so far."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.channels import Channels
from helics_mase.estimation.details import Details
from helics_mase.estimation.estimate import Estimate
from helics_mase.files import readings
from helics_mase.network.model import Network
from helics_mase.results.elements import ElementTable
from helics_mase.results.scores import live
from helics_mase.results.snapshot import Snapshot
from helics_mase.results.violations import Violations

LIMITS_PU = (0.95, 1.05)
CURVES = ("lowest", "highest", "loading", "source_pu", "load_level")  # each a value and its sigma
_HIGHEST_KV = 40.0  # above it a node is the transmission system's


@dataclass
class Range:
    """Of one thing that was found about the model."""

    times: int = 0
    total: float = 0.0
    lowest: float = np.inf
    highest: float = -np.inf
    last: float = np.nan
    sigma: float = np.nan  # of the last


class Residuals:
    """By meter: its readings less the estimate's values."""

    def __init__(self) -> None:
        self.rows: dict[tuple[str, str], int] = {}
        self.reasons: dict[tuple[str, str], list[Any]] = {}  # how many were rejected, and why first
        self._sums = np.zeros((0, 4))  # readings, residuals, residuals in sigmas, and their squares
        self._channels: Channels | None = None

    def add(self, channels: Channels, estimate: Estimate, details: Details | None) -> None:
        if channels is not self._channels:
            pairs = zip(channels.kinds, channels.locations, strict=True)
            self._at = np.array([self.rows.setdefault(p, len(self.rows)) for p in pairs], np.int64)
            self._sums = np.pad(self._sums, ((0, len(self.rows) - len(self._sums)), (0, 0)))
            self._channels = channels
        for bad in estimate.rejected:
            self.reasons.setdefault((bad.kind, bad.location), [0, bad.reason])[0] += 1
        if details is not None:
            known = np.isfinite(details.residual).all(axis=1)
            off, sigma = details.residual[known].T
            terms = np.column_stack([np.ones(len(off)), off, off / sigma, (off / sigma) ** 2])
            np.add.at(self._sums, self._at[known], terms)

    def worst_first(self) -> list[dict[str, Any]]:
        found = []
        for pair in self.rows | self.reasons:
            count, *sums = self._sums[self.rows[pair]] if pair in self.rows else np.zeros(4)
            rejected, reason = self.reasons.get(pair, (0, ""))
            if count or rejected:
                mean, bias, square = np.array(sums) / (count or np.nan)
                found.append(
                    {"kind": pair[0], "location": pair[1], "readings": int(max(count, rejected))}
                    | {"mean": mean, "bias": bias, "rms": square**0.5}
                    | {"rejected": rejected, "reason": reason}
                )
        return sorted(found, key=lambda row: (-row["rejected"], -np.nan_to_num(row["rms"])))


class Overview:
    """A violation's `time` is its place in `times`."""

    def __init__(self, network: Network, table: ElementTable, learns: bool) -> None:
        self.network, self.table, self.learns = network, table, learns
        self._nodes = np.flatnonzero((network.base_kv <= _HIGHEST_KV) | network.primary)
        self.voltages = Violations(network.nodes[self._nodes], *LIMITS_PU)
        self.loading = Violations(table.names[table.injections :], -np.inf, 100.0)
        self.highest_pct = np.full(len(table.branches), np.nan)
        self.residuals, self.model = Residuals(), defaultdict[tuple[str, str], Range](Range)
        self.times: list[str] = []
        self.seconds: list[float] = []
        self.curves: list[Floats] = []  # each (CURVES, 2)
        self.field_times = 0
        self.peak: Snapshot | None = None  # at the highest load
        self._peak_kw = -np.inf

    def add(
        self, given: readings.Snapshot, estimate: Estimate, details: Details | None, values: Floats
    ) -> None:
        """`values` are the `ElementTable`'s. Only a time that has an estimate has details."""
        number, curves = len(self.times), np.full((len(CURVES), 2), np.nan)
        self.times.append(given.time + " s" * given.time.lstrip("-").replace(".", "", 1).isdigit())
        self.seconds.append(given.seconds)
        self.curves.append(curves)
        self.residuals.add(given.channels, estimate, details)
        if details is None:
            return
        assert estimate.sigma_pu is not None
        self.field_times += estimate.field_model
        v_pu, sigma_pu = live(estimate.v_pu[self._nodes]), estimate.sigma_pu[self._nodes]
        pct, sigma_pct = values[self.table.injections :, [3, 7]].T
        self.voltages.add(number, v_pu, sigma_pu, None)
        curves[0], curves[1] = _at_highest(-v_pu, sigma_pu) * (-1, 1), _at_highest(v_pu, sigma_pu)
        if len(pct):
            self.loading.add(number, pct, sigma_pct, None)
            self.highest_pct, curves[2] = (
                np.fmax(self.highest_pct, pct),
                _at_highest(pct, sigma_pct),
            )
        for found in reversed(estimate.model):  # so that the first source is the one drawn
            span = self.model[found.kind, found.location]
            span.times, span.total = span.times + 1, span.total + found.value
            span.lowest, span.highest = (
                min(span.lowest, found.value),
                max(span.highest, found.value),
            )
            span.last, span.sigma = found.value, found.sigma
            if found.kind in CURVES:
                curves[CURVES.index(found.kind)] = found.value, found.sigma
        kw = float(values[: self.table.injections, 0] @ (self.network.injections.sign < 0))
        if kw > self._peak_kw:
            self._peak_kw = kw
            self.peak = Snapshot(
                number, given.seconds, True, estimate.voltage, sigma_pu=estimate.sigma_pu
            )


def _at_highest(values: Floats, sigmas: Floats) -> Floats:
    at = np.nan_to_num(values, nan=-np.inf).argmax()
    return np.array([values[at], sigmas[at]])
