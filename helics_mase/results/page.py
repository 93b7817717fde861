"""An HTML page with figures in it, which needs no other file and no network."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure
from tqdm import tqdm

from helics_mase import __version__
from helics_mase.results import verdict
from helics_mase.results.bus_positions import place_buses
from helics_mase.results.description import RunDescription

_DPI = 150


def render(
    template: str,
    run: RunDescription,
    plots: Mapping[str, Callable[[], Figure]],
    progress: bool,
    /,
    **values: Any,
) -> str:
    """`progress` shows a bar on a terminal."""
    with tqdm(plots, unit="figure", leave=False, disable=None if progress else True) as bar:
        images = {name: _image(plots[name]) for name in bar}

    def figure(name: str, alt: str) -> str:
        tag = Markup('<img id="{}" alt="{}" src="{}">')
        return tag.format(name, alt, images[name]) if name in images else ""

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["counted"] = verdict.count
    environment.filters["percent"] = verdict.percent
    environment.filters["number"] = lambda value, form: (
        "–" if value is None or value != value else format(value, form)
    )
    drawing = place_buses(run)
    return environment.get_template(template).render(
        values,
        feeder=run.feeder,
        images=images,
        figure=figure,
        tree_share=drawing.as_tree[drawing.buses].mean(),
        version=__version__,
    )


def _image(plot: Callable[[], Figure]) -> str:
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        plot().savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
