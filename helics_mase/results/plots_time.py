"""Figures over time: tracking, error, voltage range, convergence and speed."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from helics_mase.arrays import Floats
from helics_mase.results import style
from helics_mase.results.reader import Results
from helics_mase.results.rivals import RIVALS, best_rival, recorded_rival
from helics_mase.results.verdict import count, duration, percent
from helics_mase.results.violations import SIGMAS_95

_BINS = 700  # about one for each two pixels of a wide panel
_MOST_WATCHED = 24  # panels, unless there are more areas
_MOST_PARTS = 12
_HUGE = 1e9  # a diverged step's error, beyond which an axis overflows
_TICK_SECONDS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_DAY = 86400


def tracking(results: Results) -> Figure:
    """Draw how the estimate follows the truth at the watched nodes.

    Args:
        results: A run, from `open_results`.

    Returns:
        The estimate, the truth and the best rival over time, in pu. There is a panel for each of
        the first 24 watched nodes, or for as many as there are areas.
    """
    run = results.description
    watch = run.watch[: max(_MOST_WATCHED, len(run.areas))]
    columns = 1 if len(watch) <= 5 else 2 if len(watch) <= 12 else 3
    rows = -(-len(watch) // columns)
    figure, panels = style.panels(style.WIDE, 0.9 + max(1.45 * rows, 2.2), rows, columns)
    handles: list[Any] = []
    for panel, node in zip(panels, watch, strict=False):
        series = results.watched[run.nodes[node]]
        v_pu, half = series["v_pu"], SIGMAS_95 * series["sigma_pu"]
        handles += _line(panel, results, v_pu, "estimate", c=style.ESTIMATE, lw=1.1, zorder=3)
        handles += _line(panel, results, series["true_pu"], "truth", c=style.INK, lw=0.9, zorder=4)
        if np.isfinite(half).any():
            time, low, _ = _bins(results, v_pu - half)
            high = _bins(results, v_pu + half)[2]
            band = panel.fill_between(time, low, high, color=style.ESTIMATE, alpha=0.2, lw=0)
            band.set(label="±1.96 sigma", zorder=2)
            handles.append(band)
        handles += _rival_dots(panel, results, series.get("rival_pu", series["pseudo_only_pu"]))
        handles += _time_axis(panel, results, ticks=9 // columns + 1)
        style.title(panel, f"{run.nodes[node]} in {run.areas[run.node_area[node]]}")
        panel.set_ylabel("pu")
    for number, panel in enumerate(panels):
        panel.set_visible(number < len(watch))
        if number < len(watch) - columns:
            panel.set_xlabel("")
    _legend(figure, handles)
    return figure


def error_over_time(results: Results) -> Figure:
    """Draw each step's voltage error, beside the best rival's.

    Args:
        results: A run, from `open_results`.

    Returns:
        Two panels in per cent, with running averages: the mean over the primary nodes, and the
        worst node.
    """
    scores, best = results.scores, best_rival(results.summary)
    figure, panels = style.panels(style.WIDE, 3.6, columns=2)
    handles: list[Any] = []
    for panel, kind, text in zip(panels, ("mean", "max"), ("Mean", "Largest"), strict=True):
        error = scores[f"{kind}_error_pct"]
        if np.isnan(error).all():
            style.note(panel, "No step was scored against a truth.")
            continue
        text += f" error: {percent(float(np.nanmean(error)))} on average"
        lines = [(error, "estimate", style.ESTIMATE, "#8fbde0", 2)]
        rival = np.full_like(error, np.nan)
        if best is not None:
            rival = scores[best.variant.columns[kind == "max"]]
            lines.append((rival, RIVALS[best.variant.rival].name, style.RIVAL, "#f5d9b5", 1))
            text += f", best rival {percent(best.rival[kind == 'max'])}"
        for values, name, colour, pale, layer in lines:
            values = np.minimum(values, _HUGE)
            handles += _line(panel, results, values, name, c=pale, lw=0.8, zorder=layer)
            average = _running_average(values)
            name += ", running average"
            handles += _line(panel, results, average, name, c=colour, lw=2, zorder=5 - layer / 2)
        style.title(panel, text)
        top = np.fmax.reduce([*error[scores["converged"] > 0], *rival])
        panel.set_ylim(0, 1.05 * min(top, _HUGE) if top > 0 else None)
        panel.set_ylabel("error (%)")
        handles += _time_axis(panel, results, ticks=6)
    _legend(figure, handles)
    return figure


def voltage_range(results: Results) -> Figure:
    """Draw the lowest and the highest primary voltage of each step.

    Args:
        results: A run, from `open_results`.

    Returns:
        The estimated and the true extremes over time, in pu, with the limits.
    """
    run, scores = results.description, results.scores
    figure, (panel,) = style.panels(style.WIDE, 3.1)
    handles: list[Any] = []
    for column, limit in (("v_min_pu", run.v_min_pu), ("v_max_pu", run.v_max_pu)):
        handles += _line(panel, results, scores[column], "estimate", c=style.ESTIMATE, lw=1.1)
        handles += _line(panel, results, scores["true_" + column], "truth", c=style.INK, lw=0.9)
        handles.append(panel.axhline(limit, color=style.ALARM, lw=0.9, ls="--", label="limits"))
    style.title(panel, "Highest and lowest primary voltage")
    panel.set_ylabel("voltage (pu)")
    panel.margins(y=0.08)
    _legend(figure, handles + _time_axis(panel, results, ticks=10))
    return figure


def convergence(results: Results) -> Figure:
    """Draw how the iterations settled.

    Args:
        results: A run, from `open_results`.

    Returns:
        Two panels: the largest voltage change in each iteration of the first step, in pu, and the
        iterations at each step. If their number is set, the second shows each step's last voltage
        change instead.
    """
    figure, (first, every) = style.panels(style.WIDE, 3.1, columns=2)
    changes = np.array(results.summary["first_step_changes_pu"], float)
    style.title(first, "First step: largest voltage change of each iteration")
    if (changes > 0).any():
        changes = np.where(changes > 0, np.minimum(changes, _HUGE), np.nan)
        first.semilogy(np.arange(len(changes)) + 1, changes, "o-", c=style.ESTIMATE, ms=3.5, lw=1.2)
        first.set(xlabel="iteration", ylabel="change (pu)", xlim=(0, len(changes) + 1))
        first.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        style.note(first, "No change was recorded.")
    iterations, last = results.scores["iterations"], results.scores["change_pu"]
    usual = int(np.median(iterations)) if len(iterations) else 0
    if (last[1:] > 0).any() and (iterations[1:] == usual).mean() > 0.99:
        # A set number of iterations says nothing; how far they still move the estimate does.
        last = np.where((last > 0) & (iterations == usual), np.minimum(last, _HUGE), np.nan)
        _line(every, results, last, "change", c=style.ESTIMATE, lw=0.8)
        every.set(ylabel="change (pu)", yscale="log")
        style.title(every, f"Steps of {count(usual, 'iteration')}: the last voltage change")
    else:
        _line(every, results, iterations, "iterations", c=style.ESTIMATE, lw=1.1)
        every.set(ylabel="iterations", ylim=(0, 1.08 * iterations.max(initial=1)))
        every.yaxis.set_major_locator(MaxNLocator(integer=True))
        style.title(every, "Iterations at each step")
    _legend(figure, _time_axis(every, results, ticks=6))
    return figure


def time_spent(results: Results) -> Figure:
    """Draw where the run's time went.

    Args:
        results: A run, from `open_results`.

    Returns:
        Two panels in milliseconds: each federate's mean compute time a step, and the wall time of
        each step.
    """
    summary = results.summary
    parts = sorted(summary["compute_seconds_per_step"].items(), key=lambda part: -part[1])
    if len(parts) > _MOST_PARTS:
        rest = parts[_MOST_PARTS - 1 :]
        parts[_MOST_PARTS - 1 :] = [(f"{len(rest)} others", sum(part[1] for part in rest))]
    names, seconds = zip(
        ("whole step, wall", summary["seconds_per_step"] or 0), *parts, strict=True
    )
    figure, (shares, every) = style.panels(style.WIDE, 3.1, columns=2)
    colours = [style.INK] + [style.ESTIMATE] * len(parts)
    bars = shares.barh(range(len(names)), 1000 * np.array(seconds), 0.65, color=colours)
    shares.bar_label(bars, [duration(s) for s in seconds], padding=4, fontsize=9, color=style.INK)
    shares.set_yticks(range(len(names)), names, parse_math=False)
    shares.set(xlabel="ms a step", ylim=(max(len(names), 4) - 0.5, -0.6))
    shares.margins(x=0.18)
    shares.grid(False, axis="y")
    style.title(shares, "Compute time by part")
    wall = 1000 * results.scores["wall_seconds"]
    style.title(every, "Wall time of each step")
    if _line(every, results, wall, "wall", c="#8fbde0", lw=0.8):
        _line(every, results, _running_average(wall), "average", c=style.ESTIMATE, lw=2)
        every.set(ylabel="ms", ylim=(0, 1.5 * np.nanpercentile(wall, 99)))
        _time_axis(every, results, ticks=6)
    else:
        style.note(every, "One step has no interval to time.")
    return figure


def _running_average(values: Floats) -> Floats:
    counted = np.cumsum(~np.isnan(values))
    return np.nancumsum(values) / np.where(counted > 0, counted, np.nan)


def _clock(results: Results) -> Floats:
    run = results.description
    return run.start_seconds + results.scores["step"] * run.step_seconds


def _bins(results: Results, values: Floats) -> tuple[Floats, Floats, Floats]:
    """Time, lowest and highest value of runs of steps: thinning that keeps every spike."""
    first = np.arange(0, len(values), max(1, len(values) // _BINS))
    return _clock(results)[first], np.fmin.reduceat(values, first), np.fmax.reduceat(values, first)


def _line(panel: Axes, results: Results, values: Floats, label: str, **look: Any) -> list[Any]:
    if np.isnan(values).all():
        return []
    time = _clock(results)
    if len(values) > 4 * _BINS:
        time, low, high = _bins(results, values)
        time, values = np.repeat(time, 2), np.column_stack([low, high]).ravel()
    return panel.plot(time, values, label=label, marker="." if len(time) <= 30 else "", **look)


def _rival_dots(panel: Axes, results: Results, v_pu: Floats) -> list[Any]:
    """A sample of the voltages. The axis widens only for their middle half, as they may scatter."""
    steps = np.flatnonzero(np.isfinite(v_pu))
    if not len(steps):
        return []
    steps = steps[:: max(1, len(steps) // _BINS)]
    time = _clock(results)[steps]
    panel.update_datalim([(time[0], value) for value in np.percentile(v_pu[steps], [25, 75])])
    panel.margins(y=0.12)
    panel.set_ylim(panel.get_ylim())
    size = 2 if len(steps) > 100 else 4
    label = recorded_rival(results.summary)
    return panel.plot(time, v_pu[steps], "o", c="#eab676", ms=size, mew=0, label=label)


def _time_axis(panel: Axes, results: Results, ticks: int) -> list[Any]:
    """Label the axis with the time of day, and shade the steps that did not converge."""
    time, step = _clock(results), results.description.step_seconds
    start, end = (time[0] - step, time[-1] + step / 2) if len(time) else (0, step)
    least = (end - start) / ticks
    spacing = next((s for s in _TICK_SECONDS if s >= least), _DAY * np.ceil(least / _DAY))

    def label(seconds: float, _: int) -> str:
        day, within = divmod(round(seconds), _DAY)
        text = f"{within // 3600:02}:{within // 60 % 60:02}"
        text += f":{within % 60:02}" if spacing < 60 else ""
        return f"day {day + 1}\n{text}" if end - start > 1.01 * _DAY else text

    panel.set(xlim=(start, end), xlabel="time of day")
    panel.xaxis.set_major_locator(MultipleLocator(spacing))
    panel.xaxis.set_major_formatter(FuncFormatter(label))
    failed = results.scores["converged"] == 0
    if not failed.any():
        return []
    edges = np.flatnonzero(np.diff(failed, prepend=False, append=False)).reshape(-1, 2)
    spans = [(time[first] - step / 2, (last - first) * step) for first, last in edges]
    limits = panel.get_ylim()
    shade = panel.broken_barh(spans, (0, 1), transform=panel.get_xaxis_transform())
    shade.set(color="#f7d4d7", zorder=0, label="not converged")
    panel.set_ylim(limits)
    return [shade]


def _legend(figure: Figure, handles: list[Any]) -> None:
    if handles:
        style.legend(figure, list({handle.get_label(): handle for handle in handles}.values()))
