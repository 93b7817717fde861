"""The report of the `estimate` command, on real readings that have no truth to be scored against.

An `Overview` keeps a few numbers of each time and the extremes so far, for `report_page` to draw.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from helics_mase.arrays import Floats
from helics_mase.channels import Channels
from helics_mase.errors import some
from helics_mase.estimation.details import Details
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.kinds import KINDS
from helics_mase.files.readings import ReadingsAtTime
from helics_mase.files.series import typed_times
from helics_mase.network.areas import partition
from helics_mase.network.model import Network
from helics_mase.network.tree import branch_buses
from helics_mase.results import plots_feeder, style
from helics_mase.results.description import RunDescription, describe
from helics_mase.results.elements import ElementTable
from helics_mase.results.page import render
from helics_mase.results.records import Snapshot
from helics_mase.results.scores import live
from helics_mase.results.verdict import SummaryLine, count
from helics_mase.results.violations import LIMITS_PU, SIGMAS_95, Violations

CURVES = ("lowest", "highest", "loading", "source_pu", "load_level")  # each a value and its sigma
_HIGHEST_KV = 40.0  # above it a node is the transmission system's
_ROWS, _DRAWN_METERS = 30, 25
_DEFAULT_AMPERES = 400.0  # what OpenDSS gives a line whose file says nothing
_BIASED, _ENOUGH = 2.0, 5  # a meter's mean residual in its sigmas, over so many readings
# Each curve's title, unit and limit.
_PANELS = {
    "highest": ("Highest voltage", "pu", LIMITS_PU[1]),
    "lowest": ("Lowest voltage", "pu", LIMITS_PU[0]),
    "loading": ("Loading of the most loaded line or transformer", "%", 100.0),
    "source_pu": ("Source voltage", "pu", None),
    "load_level": ("Load level", "share of the ratings", None),
}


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
        self.mapped: Snapshot | None = None  # at the worst violation, or else the highest load
        self._mapped_rank = (-np.inf, -np.inf)

    def add(
        self, given: ReadingsAtTime, estimate: Estimate, details: Details | None, values: Floats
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
        excess = max(0.0, LIMITS_PU[0] - curves[0, 0], curves[1, 0] - LIMITS_PU[1])
        if (excess, kw) > self._mapped_rank:
            self._mapped_rank = excess, kw
            self.mapped = Snapshot(
                number, given.seconds, True, estimate.voltage, sigma_pu=estimate.sigma_pu
            )


def _at_highest(values: Floats, sigmas: Floats) -> Floats:
    at = np.nan_to_num(values, nan=-np.inf).argmax()
    return np.array([values[at], sigmas[at]])


def report_page(overview: Overview, failure: str) -> str:
    """The report's HTML. `failure` says which times have no estimate, or is empty."""
    network, table, meters = overview.network, overview.table, overview.residuals.worst_first()
    voltmeters = [place for kind, place in overview.residuals.rows if kind == "v_pu"]
    run = describe(
        partition(network),
        meter_nodes=np.array([KINDS["v_pu"].locate(network, p).row for p in voltmeters], np.int64),
        steps=len(overview.times),
        step_seconds=1,
        start_seconds=0,
        method="",
    )
    plots: dict[str, Callable[[], Figure]] = {}
    if mapped := overview.mapped:
        when = overview.times[mapped.step]
        plots = {
            "voltage_map": partial(plots_feeder.draw_voltages, run, mapped, when),
            "loading_map": partial(_loading_map, overview, run),
            "voltage_profile": partial(plots_feeder.draw_profile, run, mapped, when),
        }
        for name, curves in (
            ("voltage_range", ["highest", "lowest"]),
            ("loading_range", ["loading"]),
            ("model_range", ["source_pu", "load_level"]),
        ):
            known = np.isfinite(overview.curves).sum(axis=0)[:, 0]
            if curves := [curve for curve in curves if known[CURVES.index(curve)]]:
                plots[name] = partial(_over_time, overview, curves)
    if drawn := [meter for meter in meters if np.isfinite(meter["rms"])][:_DRAWN_METERS]:
        plots["residuals"] = partial(_residuals, drawn)
    ratings = zip(table.names[table.injections :].tolist(), table.rated_amperes, strict=True)
    return render(
        "readings_report.html.j2",
        run,
        plots,
        True,
        overview=overview,
        nodes=len(network.nodes),
        failures=[SummaryLine("Failed", "not every time has an estimate", failure)] * bool(failure),
        findings=_findings(overview, meters),
        meters=meters,
        model=sorted(overview.model.items()),
        ratings=dict(ratings),
        default_amperes=_DEFAULT_AMPERES,
        most=_ROWS,
    )


def _findings(overview: Overview, meters: list[dict[str, Any]]) -> list[SummaryLine]:
    voltages, loading = overview.voltages.totals(), overview.loading.totals()
    found = []
    if voltages:
        span = "{:.3f} to {:.3f} pu".format(
            *(voltages[end]["v_pu"] for end in ("lowest", "highest"))
        )
        limits = "{:g} to {:g} pu".format(*LIMITS_PU)
        found.append(_limits(overview.voltages, "Voltage", "node", f"outside {limits}", span))
    if loading:
        most = "at most {v_pu:.0f} %, in {node}".format(**loading["highest"])
        found.append(_limits(overview.loading, "Loading", "element", "overloaded", most))
    rejected = [meter for meter in meters if meter["rejected"]]
    biased = [m for m in meters if abs(m["bias"]) > _BIASED and m["readings"] >= _ENOUGH]
    total = sum(meter["rejected"] for meter in rejected)
    for topic, which, headline, otherwise in (
        ("Rejected", rejected, count(total, "reading"), "no reading was left out as bad data"),
        ("Biased", biased, count(len(biased), "meter"), "no meter stays two sigmas to one side"),
    ):
        names = some([f"{meter['kind']} {meter['location']}" for meter in which])
        found.append(
            SummaryLine(topic, headline if which else "none", names or otherwise, bool(which))
        )
    switched = [name for kind, name in overview.model if kind == "closed" and name[:5] == "Line."]
    times = f"at {overview.field_times:,} of {count(len(overview.times), 'time')}"
    detail = f"{times}{', with learning' * overview.learns}"
    detail += f"; other switch states found: {some(switched)}" * bool(switched)
    if overview.field_times:
        return [*found, SummaryLine("Model", "field model", detail, bool(switched))]
    return [*found, SummaryLine("Model", "exact model", "the feeder file was taken as true")]


def _limits(found: Violations, topic: str, thing: str, state: str, detail: str) -> SummaryLine:
    outside, near = found.likely_outside(), found.count_possibly_outside()
    detail += f"; {near:,} within 1.96 sigma of a limit" * bool(near)
    headline = f"{count(len(outside), thing)} likely" if outside else f"no {thing} likely"
    return SummaryLine(topic, f"{headline} {state}", detail, bool(outside))


def _loading_map(overview: Overview, run: RunDescription) -> Figure:
    ends, parent = branch_buses(overview.network), run.tree.parent
    lines, transformers = np.full((2, len(parent)), np.nan)
    for branch, pct in zip(overview.table.branches.tolist(), overview.highest_pct, strict=True):
        buses = ends[branch]
        for bus in (bus for bus in buses if parent[bus] in buses):
            lines[bus] = np.fmax(lines[bus], pct)
            if not overview.network.branches.names[branch].startswith("Line."):
                transformers[parent[bus]] = np.fmax(transformers[parent[bus]], pct)
    return plots_feeder.draw_loading(run, lines, transformers)


def _over_time(overview: Overview, curves: list[str]) -> Figure:
    figure, panels = style.panels(style.WIDE, 0.8 + 1.9 * len(curves), len(curves), sharex=True)
    time, zone = typed_times(overview.times[0], np.array(overview.seconds))
    label = f"time ({zone})" if zone else ""
    if time.dtype.kind == "M":
        panels[-1].xaxis.set_major_locator(locator := AutoDateLocator())
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        scale, unit = (3600, "h") if np.ptp(time) > 7200 else (1, "s")
        time, label = time / scale, f"time ({unit})"
    handles: dict[str, Any] = {}
    for panel, curve in zip(panels, curves, strict=True):
        value, sigma = np.array(overview.curves)[:, CURVES.index(curve)].T
        low, high = value - SIGMAS_95 * sigma, value + SIGMAS_95 * sigma
        title, unit, limit = _PANELS[curve]
        few = len(time) <= 30
        width = 1.1 if len(time) < 1000 else 0.5
        (handles["estimate"],) = panel.plot(
            time, value, "-" + "." * few, c=style.ESTIMATE, lw=width
        )
        handles["±1.96 sigma"] = panel.fill_between(time, low, high, fc="#b6d3e9", lw=0)
        if few:  # a band between so few points is hard to see
            panel.vlines(time, low, high, colors="#b6d3e9", linewidth=3, zorder=1)
        if limit is not None:
            handles["limit"] = panel.axhline(limit, color=style.ALARM, lw=0.9, ls="--")
        style.title(panel, title)
        panel.set_ylabel(unit)
        panel.margins(y=0.1)
    panels[-1].set_xlabel(label)
    for name, handle in handles.items():
        handle.set_label(name)
    style.legend(figure, list(handles.values()))
    return figure


def _residuals(meters: list[dict[str, Any]]) -> Figure:
    figure, (panel,) = style.panels(style.WIDE, 1.1 + 0.21 * len(meters))
    bias, rms = (np.array([meter[key] for meter in meters]) for key in ("bias", "rms"))
    scatter: Floats = np.sqrt(np.maximum(rms**2 - bias**2, 0))
    rows = np.arange(len(meters))
    colours = [style.ALARM if meter["rejected"] else style.ESTIMATE for meter in meters]
    panel.axvspan(-SIGMAS_95, SIGMAS_95, color="#eef3f8", zorder=0)
    panel.hlines(rows, bias - scatter, bias + scatter, colors=colours, linewidth=1.5)
    panel.scatter(bias, rows, color=colours, s=18, zorder=3)
    names = [f"{meter['kind']} {meter['location']}"[:48] for meter in meters]
    panel.set_yticks(rows, names, parse_math=False)
    panel.set(ylim=(len(meters) - 0.5, -0.5), xlabel="reading less estimate, in the meter's sigmas")
    if np.max(np.abs(bias) + scatter) > 12:
        panel.set_xscale("symlog", linthresh=4)
    style.title(panel, "Mean residual ± its standard deviation; red if a reading was rejected")
    return figure
