"""Build a run's folder when it needs it."""

from __future__ import annotations

from pathlib import Path

from helics_mase.errors import InputError
from helics_mase.federates.manifest import MODEL, RUNNER, Manifest, load_manifest
from helics_mase.supervision.inputs import check_current
from helics_mase.supervision.state import locked


def ensure_built(folder: Path) -> Manifest:
    """Build unless the build is current."""
    if not (folder / "scenario.toml").is_file():
        if not (folder / MODEL).is_dir():
            return _build(folder)  # which says what is missing
        manifest = load_manifest(folder)  # one host's share, which is built elsewhere
        check_current(manifest)
        return manifest
    if current := _current(folder):
        return current
    with locked(folder, "build", wait=True):
        return _current(folder) or _build(folder)


def build_once(folder: Path) -> None:
    """Make a ready example's models. A later edit is refused like any other, by the broker."""
    with locked(folder, "build", wait=True):
        if (folder / MODEL / "build.json").is_file():
            return
        launched = _runner(folder)
        _build(folder)
        if launched != _runner(folder):
            raise InputError(
                "did not match the scenario, and does now; start again", folder / RUNNER
            )


def _runner(folder: Path) -> str | None:
    return (folder / RUNNER).read_text(encoding="utf-8") if (folder / RUNNER).is_file() else None


def _current(folder: Path) -> Manifest | None:
    try:
        manifest = load_manifest(folder)
        check_current(manifest)
    except InputError:
        return None
    return manifest if (folder / RUNNER).is_file() else None


def _build(folder: Path) -> Manifest:
    from helics_mase.building.build import build  # slow to import, and seldom needed

    return build(folder)[0]
