"""Where caches go when the user has no writable home."""

from __future__ import annotations

import os
import stat
import tempfile
from pathlib import Path


def private_folder() -> Path | None:
    """A temporary folder that lasts between runs; None unless only this user can change it.

    Compiled code is loaded from it, so one that someone else has put there must not be used.
    """
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows each has their own TEMP
    try:
        folder = Path(
            tempfile.gettempdir(), f"helics-mase-cache-{'user' if user is None else user}"
        )
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    private = user is None or (found.st_uid == user and not found.st_mode & 0o077)
    return folder if private and stat.S_ISDIR(found.st_mode) else None


def is_writable(folder: Path) -> bool:
    """Whether files can be made there, once it exists. It makes nothing."""
    existing = next((each for each in (folder, *folder.parents) if os.path.lexists(each)), folder)
    return os.path.isdir(existing) and os.access(existing, os.W_OK)  # noqa: PTH112
