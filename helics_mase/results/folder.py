"""The files of a results folder, and what is done to the folder as a whole."""

from __future__ import annotations

import json
import math
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from helics_mase.errors import InputError, MaseError, RunError
from helics_mase.files.output import replacing, why_unwritable

FORMAT = 1
SUMMARY = "summary.json"
DESCRIPTION = "description.npz"
SCORES = "scores.csv"
WATCHED = "watched.csv"
REJECTED = "rejected.csv"
MODEL = "model.csv"
LIMITS = "limits.csv"
SNAPSHOTS = "snapshots"
REPORT = "report.html"
_FILES = (SUMMARY, DESCRIPTION, SCORES, WATCHED, REJECTED, MODEL, LIMITS, SNAPSHOTS, REPORT)

WATCHED_QUANTITIES = ("v_pu", "angle_deg", "true_pu", "true_deg", "pseudo_only_pu", "sigma_pu")
WATCHED_RIVAL = "rival_pu"  # follows them, except in results of an earlier release

Summary = dict[str, Any]


def blank_summary() -> Summary:
    """The keys that every summary has, as they are before the first step."""
    return {
        "format": FORMAT,
        "complete": False,
        "error": None,
        "steps": 0,
        "seconds_per_step": None,
        "mean_error_pct": None,
        "mean_max_error_pct": None,
        "mean_angle_error_deg": None,
        "pseudo_only_mean_error_pct": None,
    }


def write_summary(folder: Path, summary: Summary, expendable: bool = False) -> None:
    with replacing(folder / SUMMARY, expendable=expendable) as stream:
        stream.write(json.dumps(_without_nan(summary), indent=2, allow_nan=False) + "\n")


def read_summary(folder: Path) -> Summary:
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read ({error})", path) from None
    if not isinstance(summary, dict) or not isinstance(summary.get("format"), int):
        raise InputError("is not the summary of a helics-mase run", path)
    if summary["format"] > FORMAT:
        raise InputError(f"format {summary['format']} needs a newer helics-mase", path)
    if not summary.keys() >= blank_summary().keys():
        raise InputError("is not the summary of a helics-mase run: it lacks keys", path)
    return summary


def keep_earlier(results_folder: str | os.PathLike[str]) -> Path | None:
    """Rename a folder that holds results to `results.1`, `results.2` …, and return its new path."""
    folder = Path(results_folder)
    try:
        if not any((folder / name).exists() for name in _FILES):
            return None
        siblings = (path.name.rpartition(".") for path in folder.parent.iterdir())
        taken = [int(end) for stem, _, end in siblings if stem == folder.name and end.isdecimal()]
        earlier = folder.with_name(f"{folder.name}.{max(taken, default=0) + 1}")
        try:
            folder.rename(earlier)
        except PermissionError:  # Windows renames no folder in which a file is open
            shutil.copytree(folder, earlier, symlinks=True)
            shutil.rmtree(folder.resolve(), ignore_errors=True)
        return earlier
    except OSError as error:
        raise write_failure(folder, "move the earlier results aside", error) from None


def mark_failed(results_folder: str | os.PathLike[str], message: str) -> None:
    """Say in the summary why the run ended early. Call it once the recorder's process is gone.

    It never raises: the run's own error is the one to show, and may well be a full disk.
    """
    folder = Path(results_folder)
    with suppress(MaseError, OSError):
        summary = read_summary(folder) if (folder / SUMMARY).exists() else blank_summary()
        write_summary(folder, summary | {"complete": False, "error": message})


def write_failure(path: Path, action: str, error: OSError) -> RunError:
    return RunError(f"{path}: cannot {action}: {why_unwritable(error)}")


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
