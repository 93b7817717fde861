"""The report on a federation's run."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path

from helics_mase.files.output import replacing
from helics_mase.results import plots, verdict
from helics_mase.results.folder import REPORT
from helics_mase.results.page import render
from helics_mase.results.reader import open_results
from helics_mase.results.rivals import RIVALS, scored_rivals

_NEED_TRUTH = ("error_map", "error_over_time")


def write_report(run_folder: str | os.PathLike[str], progress: bool = False) -> Path:
    """Write `report.html` among a run's results. `progress` shows a bar on a terminal."""
    results = open_results(run_folder)
    results.require_steps()
    summary = results.summary
    scored = summary["mean_error_pct"] is not None
    names = [name for name in plots.__all__ if scored or name not in _NEED_TRUTH]
    topics = (verdict.voltages, verdict.meters, verdict.areas, verdict.speed)
    findings = verdict.accuracy(summary) + [topic(summary) for topic in topics]
    page = render(
        "report.html.j2",
        results.description,
        {name: partial(getattr(plots, name), results) for name in names},
        progress,
        run=summary,
        failures=verdict.failures(summary),
        findings=findings + verdict.field_findings(summary),
        rivals=[(RIVALS[rival], *errors) for rival, errors in scored_rivals(summary).items()],
    )
    path = results.folder / REPORT
    with replacing(path) as stream:
        stream.write(page)
    return path
