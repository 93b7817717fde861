"""The look that all figures share. It is set on each figure, and never on Matplotlib itself."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure

from helics_mase.arrays import Floats, Ints

INK, MUTED, GRID = "#1c2530", "#5b6673", "#e6e9ed"
ESTIMATE, RIVAL, ALARM = "#0b6bb5", "#d9831a", "#c62f3e"
WIDE, HALF = 11.0, 5.5  # inches
_DSO = "#7c8794"
_AREAS = ("#0b6bb5", "#e08a00", "#0a9b74", "#c2529b", "#6a4fc4", "#3fb1e3", "#8c5a2b", "#93a80c")


def area_colours(areas: Ints) -> Floats:
    """An RGBA row for each area number; 0, the DSO's part, is grey."""
    return to_rgba_array([_DSO, *_AREAS])[np.where(areas > 0, (areas - 1) % len(_AREAS) + 1, 0)]


def panels(
    width: float, height: float, rows: int = 1, columns: int = 1, **shared: Any
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained", facecolor="white")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color("#b8c0c9")
        panel.tick_params(which="both", color="#b8c0c9", labelcolor=MUTED, labelsize=9)
        panel.ticklabel_format(useOffset=False)
        panel.grid(color=GRID, linewidth=0.7)
        panel.set_axisbelow(True)
        for axis in (panel.xaxis, panel.yaxis):
            axis.label.set(color=MUTED, fontsize=9.5)
    return figure, axes


def title(panel: Axes, text: str) -> None:
    # A dollar sign in a node's name must not start a formula.
    panel.set_title(text, loc="left", color=INK, fontsize=10.5, parse_math=False)


def legend(figure: Figure, handles: list[Any], columns: int = 6) -> None:
    figure.legend(
        handles=handles,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        fontsize=9,
        labelcolor=INK,
        columnspacing=1.4,
        handletextpad=0.5,
    )


def note(panel: Axes, text: str) -> None:
    """Say why a panel is empty."""
    panel.set_axis_off()
    panel.text(0.5, 0.5, text, ha="center", va="center", color=MUTED, transform=panel.transAxes)
