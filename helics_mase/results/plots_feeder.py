"""Figures over the feeder: maps, and the voltage profile."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from helics_mase.arrays import Floats
from helics_mase.results import style
from helics_mase.results.bus_positions import Drawing, place_buses
from helics_mase.results.description import RunDescription, distance
from helics_mase.results.reader import Results
from helics_mase.results.records import Snapshot
from helics_mase.results.rivals import recorded_rival
from helics_mase.results.scores import error_pct, live
from helics_mase.results.violations import SIGMAS_95

_NO_ESTIMATE = "No recorded snapshot converged."
_NO_VALUE = "#d5d9de"
# Neither scale ends in yellow, which thin lines on white lose.
_VOLTAGE_COLOURS = ListedColormap(colormaps["viridis"](np.linspace(0.05, 0.85, 64))).with_extremes(
    under=style.ALARM, over="#f08a00", bad=_NO_VALUE
)
_ERROR_COLOURS = LinearSegmentedColormap.from_list(
    "error", ["#86bde3", "#4f8fcb", "#9457b0", "#d12f4a", "#5c0a1a"]
).with_extremes(bad=_NO_VALUE)
_LOADING_COLOURS = LinearSegmentedColormap.from_list(
    "loading", ["#a9cfec", "#0b6bb5", "#6a4fc4", "#e08a00"]
).with_extremes(over=style.ALARM, bad=_NO_VALUE)
_FEW = 300  # buses or nodes, up to which each gets a dot
_MOST_BARS = 1500  # in a panel; more only paint over each other
_NEAR_PU = 0.02  # a limit farther from every voltage would only squeeze the profile
_LEGEND_AREAS = 9


def area_map(results: Results) -> Figure:
    """Draw the feeder with a colour for each area.

    Args:
        results: A run, from `open_results`.

    Returns:
        A map that also marks the source and the voltage meters.
    """
    return draw_areas(results.description)


def draw_areas(run: RunDescription) -> Figure:
    drawing = place_buses(run)
    figure, (panel,) = style.panels(style.HALF, _map_height(drawing))
    bus_area = np.zeros(len(drawing.xy), np.int64)
    bus_area[run.node_bus] = run.node_area
    _branches(panel, drawing, style.area_colours(bus_area[drawing.buses]))
    metered = drawing.xy[np.unique(run.node_bus[run.meter_nodes])]
    size = float(np.clip(36 / max(len(metered), 1) ** 0.5, 1.5, 8))
    meters = panel.plot(*metered.T, "o", mfc="white", ms=size, mec=style.INK, mew=size / 5)
    source = panel.plot(*drawing.xy[drawing.buses[0]], "s", c=style.INK, ms=10, label="source")
    meters[0].set(label="voltage meter", zorder=3)
    style.title(panel, "Areas and meters")
    handles = _area_handles(run) + meters + source
    style.legend(figure, handles, columns=5 if len(handles) <= 5 else 4)
    return figure


def voltage_map(results: Results, step: int | None = None) -> Figure:
    """Draw the estimated voltages at one snapshot.

    Args:
        results: A run, from `open_results`.
        step: One of `Results.snapshot_steps`. `None` takes the last that converged.

    Returns:
        A map in which each bus has the colour of its lowest phase, in pu, or of a phase that is
        above the limit.

    Raises:
        InputError: That step has no snapshot.
    """
    snapshot = _converged(results, step)
    return draw_voltages(
        results.description, snapshot, f"step {snapshot.step:,}" if snapshot else ""
    )


def draw_voltages(run: RunDescription, snapshot: Snapshot | None, when: str) -> Figure:
    drawing = place_buses(run)
    figure, (panel,) = style.panels(style.HALF, _map_height(drawing))
    if snapshot is None:
        style.note(panel, _NO_ESTIMATE)
        return figure
    v_pu = live(np.abs(snapshot.voltage))
    lowest, highest = _by_bus(run, v_pu, np.fmin), _by_bus(run, v_pu, np.fmax)
    shown = np.where((highest > run.v_max_pu) & (lowest >= run.v_min_pu), highest, lowest)
    shading = _shaded(
        panel, drawing, shown, _VOLTAGE_COLOURS, Normalize(run.v_min_pu, run.v_max_pu)
    )
    _colour_bar(figure, shading, [panel], "pu: the lowest phase, or one above the limit", "both")
    style.title(panel, f"Estimated voltage at {when}")
    return figure


def draw_loading(run: RunDescription, line_pct: Floats, transformer_pct: Floats) -> Figure:
    """By bus: the loading of the line that feeds it, and of the transformers that it feeds."""
    drawing = place_buses(run)
    figure, (panel,) = style.panels(style.HALF, _map_height(drawing))
    shading = _shaded(panel, drawing, line_pct, _LOADING_COLOURS, Normalize(0, 100))
    panel.plot(*drawing.xy[transformer_pct > 100].T, "^", c=style.ALARM, mec="white", ms=9)
    _colour_bar(figure, shading, [panel], "% of the rating; ▲ an overloaded transformer", "max")
    style.title(panel, "Highest loading of each line")
    return figure


def error_map(results: Results) -> Figure:
    """Draw where on the feeder the errors are.

    Args:
        results: A run, from `open_results`.

    Returns:
        Two maps of the error of each bus's worst phase, in per cent and averaged over the
        snapshots: the estimate's, and the best rival's.
    """
    run = results.description
    drawing = place_buses(run)
    figure, panels = style.panels(style.WIDE, _map_height(drawing), columns=2)
    errors = [_by_bus(run, e, np.fmax) for e in _node_errors(results, power=1)]
    values = np.concatenate(errors)
    values = values[np.isfinite(values)]
    scale = Normalize(0, max(np.percentile(values, 99.5), 1e-6) if len(values) else 1)
    titles = ("Error of the estimate", f"Error of the {recorded_rival(results.summary)}")
    shading = None
    for panel, error, text in zip(panels, errors, titles, strict=True):
        style.title(panel, text)
        if np.isnan(error).all():
            style.note(panel, "No converged snapshot has this and a truth to compare it with.")
        else:
            shading = _shaded(panel, drawing, error, _ERROR_COLOURS, scale)
    if shading is not None:
        _colour_bar(figure, shading, panels, "%: mean over the snapshots, worst phase", "max")
    return figure


def voltage_profile(results: Results, step: int | None = None) -> Figure:
    """Draw voltage against distance from the source, at one snapshot.

    Args:
        results: A run, from `open_results`.
        step: One of `Results.snapshot_steps`. `None` takes the last that converged.

    Returns:
        A panel for each phase, in pu. The bars are ±1.96 `sigma_pu`, or in a run without
        `uncertainty` ±1.96 times the node's root-mean-square error over the snapshots.

    Raises:
        InputError: That step has no snapshot.
    """
    run, snapshot = results.description, _converged(results, step)
    if snapshot is None:
        figure, (panel,) = style.panels(style.WIDE, 1)
        style.note(panel, _NO_ESTIMATE)
        return figure
    if snapshot.sigma_pu is not None:
        return draw_profile(run, snapshot, f"step {snapshot.step:,}")
    rms = _node_errors(results, power=2)[0] / 100 * live(np.abs(snapshot.voltage))
    return draw_profile(
        run, replace(snapshot, sigma_pu=rms), f"step {snapshot.step:,}", "RMS error"
    )


def draw_profile(run: RunDescription, snapshot: Snapshot, when: str, bar: str = "sigma") -> Figure:
    assert snapshot.sigma_pu is not None
    nodes = np.flatnonzero(run.primary)
    phase = np.array([int(name.rpartition(".")[2]) - 1 for name in run.nodes[nodes].tolist()]) % 3
    along, unit = distance(run.tree, run.node_bus[nodes])
    v_pu = live(np.abs(snapshot.voltage))
    points = np.column_stack([along[run.node_bus], v_pu])
    sigma_pu, bars = snapshot.sigma_pu, f"±1.96 {bar}"
    figure, panels = style.panels(style.WIDE, 4.1, 1, len(set(phase)), sharex=True, sharey=True)
    low, high = np.fmin.reduce(v_pu[nodes]) - _NEAR_PU, np.fmax.reduce(v_pu[nodes]) + _NEAR_PU
    limits = [limit for limit in (run.v_min_pu, run.v_max_pu) if low < limit < high]
    size = 4 if len(nodes) <= _FEW else 1.2
    for panel, number in zip(panels, np.unique(phase), strict=True):
        own = nodes[phase == number]
        at_bus = np.full(len(along) + 1, -1)
        at_bus[run.node_bus[own]] = own
        above = at_bus[run.tree.parent[run.node_bus[own]]]
        edges = np.stack([points[np.where(above < 0, own, above)], points[own]], axis=1)
        colours = style.area_colours(run.node_area[own] + (len(run.areas) == 1))
        some = slice(None, None, -(-len(own) // _MOST_BARS))
        (x, y), half = points[own[some]].T, SIGMAS_95 * sigma_pu[own[some]]
        pale = 1 - 0.3 * (1 - colours[some])
        panel.vlines(x, y - half, y + half, colors=pale.tolist(), linewidth=2, zorder=1)
        panel.add_collection(LineCollection(list(edges), colors=colours, linewidths=1.2, zorder=3))
        if len(nodes) <= _FEW:
            panel.scatter(points[own, 0], points[own, 1], s=12, color=colours, zorder=3)
        if snapshot.truth is not None:
            true_pu = live(np.abs(snapshot.truth[own]))
            panel.plot(points[own, 0], true_pu, "x", c=style.INK, ms=size, mew=size / 5, zorder=2)
        for limit in limits:
            panel.axhline(limit, color=style.ALARM, linewidth=0.9, linestyle="--")
        style.title(panel, f"Phase {number + 1} at {when}")
        panel.set_xlabel(f"distance from the source ({unit})")
        panel.locator_params(axis="x", nbins=6)
    panels[0].set_ylabel("voltage (pu)")
    handles = _area_handles(run)
    if np.isfinite(sigma_pu).any():
        handles.append(Line2D([], [], ls="none", marker="|", c="#b6d3e9", ms=11, mew=3, label=bars))
    if snapshot.truth is not None:
        handles.append(Line2D([], [], ls="none", marker="x", c=style.INK, ms=4, label="truth"))
    if limits:
        handles.append(Line2D([], [], c=style.ALARM, lw=0.9, ls="--", label="limits"))
    style.legend(figure, handles, columns=9)
    return figure


def _converged(results: Results, step: int | None) -> Snapshot | None:
    steps = results.snapshot_steps[::-1] if step is None else [step]
    return next((s for s in map(results.snapshot, steps) if s.converged), None)


def _node_errors(results: Results, power: int) -> Floats:
    """(2, N) errors of the estimate and of its rival: the mean, or the RMS, over snapshots."""
    totals, counts = np.zeros((2, 2, len(results.description.nodes)))
    has_best = "best_rival" in results.summary  # an earlier release has only the raw power flow
    for snapshot in results.snapshots():
        rival = snapshot.rival_pu if has_best else snapshot.pseudo_only
        for row, voltage in enumerate((snapshot.voltage, rival)):
            if snapshot.converged and snapshot.truth is not None and voltage is not None:
                errors = error_pct(np.abs(voltage), np.abs(snapshot.truth))
                known = np.isfinite(errors)
                totals[row] += np.where(known, errors, 0) ** power
                counts[row] += known
    return (totals / np.where(counts > 0, counts, np.nan)) ** (1 / power)


def _by_bus(run: RunDescription, values: Floats, pick: np.ufunc) -> Floats:
    result = np.full(len(run.bus_xy), np.nan)
    with np.errstate(invalid="ignore"):
        pick.at(result, run.node_bus[run.primary], values[run.primary])
    return result


def _area_handles(run: RunDescription) -> list[Any]:
    if not 1 < len(run.areas) <= _LEGEND_AREAS:
        return []  # there is only one colour, or they repeat
    colours = style.area_colours(np.arange(len(run.areas)))
    return [Line2D([], [], c=c, lw=3, label=a) for c, a in zip(colours, run.areas, strict=True)]


def _map_height(drawing: Drawing) -> float:
    width, height = np.nanmax(drawing.xy, axis=0) - np.nanmin(drawing.xy, axis=0)
    return 1 + float(np.clip(style.HALF * height / max(width, 1e-12), 1.8, 4.6))


def _branches(panel: Axes, drawing: Drawing, colours: Floats) -> None:
    width = float(np.clip(28 / len(drawing.buses) ** 0.4, 0.5, 2.4))
    real = ~drawing.links
    panel.add_collection(
        LineCollection(list(drawing.paths[real]), colors=colours[real], lw=width, capstyle="round")
    )
    panel.add_collection(
        LineCollection(list(drawing.paths[~real]), colors=style.MUTED, lw=0.8, linestyles="dotted")
    )
    if len(drawing.buses) <= _FEW:
        x, y = drawing.xy[drawing.buses].T
        panel.scatter(x, y, s=(2 * width) ** 2, color=colours, lw=0)
    panel.margins(0.03)
    panel.autoscale_view()
    panel.set_aspect("equal", adjustable="datalim")
    panel.set_axis_off()


def _shaded(panel: Axes, drawing: Drawing, values: Floats, colours: Any, scale: Normalize) -> Any:
    shading = ScalarMappable(scale, colours)
    _branches(panel, drawing, shading.to_rgba(values[drawing.buses]))
    return shading


def _colour_bar(figure: Figure, shading: Any, panels: list[Axes], text: str, extend: str) -> None:
    shrink = 0.8 / len(panels)
    bar = figure.colorbar(
        shading, ax=panels, location="bottom", shrink=shrink, aspect=36, pad=0.01, extend=extend
    )
    bar.set_label(text, color=style.MUTED, fontsize=9)
    bar.ax.tick_params(labelsize=9, labelcolor=style.MUTED, color=style.MUTED)
    bar.ax.spines[:].set_visible(False)
