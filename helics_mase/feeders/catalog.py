"""Turn a feeder's name into a file."""

from __future__ import annotations

from pathlib import Path

from helics_mase.errors import InputError, unknown

BUNDLED = {"ieee37": "three_phase.dss", "ieee37-1ph": "single_phase.dss"}


def resolve(name_or_path: str | Path) -> Path:
    """The absolute path of a feeder's master file."""
    path, name = Path(name_or_path), str(name_or_path).lower()
    if path.is_file():
        return path.resolve()
    if name not in BUNDLED:
        raise InputError(unknown("feeder", str(name_or_path), BUNDLED))
    here = Path(__file__).resolve().parent
    folder = here / "ieee37" if (here / "ieee37").is_dir() else here.parents[1] / "feeders/ieee37"
    return folder / BUNDLED[name]
