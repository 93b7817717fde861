"""Build a run's folder when it needs it."""

from __future__ import annotations

import os
from pathlib import Path

from filelock import FileLock

from helics_mase.errors import InputError
from helics_mase.federates.manifest import MODEL, RUNNER, Manifest, load_manifest
from helics_mase.federation.inputs import check_current


def ensure_built(folder: Path) -> Manifest:
    """Build unless the build is current. Several federates may ask at once."""
    if not (folder / "scenario.toml").is_file() or _current(folder):
        return _current(folder) or _build(folder)
    with FileLock(folder / MODEL / "build.lock"):
        return _current(folder) or _build(folder)


def _current(folder: Path) -> Manifest | None:
    try:
        manifest = load_manifest(folder)
        check_current(manifest)
    except InputError:
        return None
    return manifest if os.path.isfile(folder / RUNNER) else None  # noqa: PTH113


def _build(folder: Path) -> Manifest:
    from helics_mase.federation.build import build  # slow to import, and seldom needed

    return build(folder)[0]
