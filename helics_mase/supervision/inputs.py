"""Whether a built federation still matches the files that it was built from."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from helics_mase.errors import InputError
from helics_mase.federates.manifest import Manifest


def digests(home: Path, files: Iterable[Path]) -> dict[str, str]:
    """Files within `home` go by their relative path, so that the folder can be moved."""
    home, found = home.resolve(), {}
    for file in files:
        path = Path(os.path.abspath(file))  # noqa: PTH100 - resolving would hide a changed link
        name = path.relative_to(home) if path.is_relative_to(home) else path
        found[name.as_posix()] = _digest(path)
    return found


def check_current(manifest: Manifest) -> None:
    home = manifest.home_folder
    for name, digest in manifest.inputs.items():
        if _digest(home / name) != digest:
            raise InputError(
                f"has changed since the federation was built; run `helics-mase build {home}`",
                home / name,
            )


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return "unreadable"
