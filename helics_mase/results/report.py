"""One HTML page about a run, which needs no other file and no network."""

from __future__ import annotations

import base64
import io
import os
import warnings
from collections.abc import Callable
from importlib import resources
from pathlib import Path

import jinja2
from matplotlib.figure import Figure
from tqdm import tqdm

from helics_mase import __version__
from helics_mase.files.output import replacing
from helics_mase.results import plots, verdict
from helics_mase.results.folder import REPORT
from helics_mase.results.layout import draw
from helics_mase.results.reader import Results, open_results
from helics_mase.results.rivals import RIVALS, scored_rivals

_DPI = 150
_NEED_TRUTH = ("error_map", "error_over_time")


def write_report(run_folder: str | os.PathLike[str], progress: bool = False) -> Path:
    """Write `report.html` among a run's results. `progress` shows a bar on a terminal."""
    results = open_results(run_folder)
    results.require_steps()
    summary, drawing = results.summary, draw(results.description)
    scored = summary["mean_error_pct"] is not None
    names = [name for name in plots.__all__ if scored or name not in _NEED_TRUTH]
    with tqdm(names, unit="figure", leave=False, disable=None if progress else True) as bar:
        images = {name: _image(getattr(plots, name), results) for name in bar}
    topics = (verdict.voltages, verdict.meters, verdict.areas, verdict.speed)
    findings = verdict.accuracy(summary) + [topic(summary) for topic in topics]
    page = _template().render(
        run=summary,
        failures=verdict.failures(summary),
        findings=findings + verdict.field_findings(summary),
        rivals=[(RIVALS[rival], *errors) for rival, errors in scored_rivals(summary).items()],
        images=images,
        tree_share=drawing.as_tree[drawing.buses].mean(),
        version=__version__,
    )
    path = results.folder / REPORT
    with replacing(path) as stream:
        stream.write(page)
    return path


def _image(plot: Callable[[Results], Figure], results: Results) -> str:
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        plot(results).savefig(png, format="png", dpi=_DPI, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["counted"] = verdict.count
    environment.filters["percent"] = verdict.percent
    environment.filters["number"] = lambda value, form: (
        "–" if value is None else format(value, form)
    )
    template = resources.files(__package__).joinpath("report.html.j2")
    return environment.from_string(template.read_text(encoding="utf-8"))
