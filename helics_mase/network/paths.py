"""Find the files that a script written on Windows means."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

from helics_mase.errors import unknown


def candidates(name: str, folders: Sequence[Path]) -> Iterator[tuple[Path, bool]]:
    """Each existing path that `name` may mean, best first, and whether it has been moved.

    An absolute path from another computer is looked for by its tail, in and above `folders`.
    """
    name = name.strip().replace("\\", "/")
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if not re.match(r"/|[A-Za-z]:", name):
        for folder in folders:
            if found := _walk(folder, parts):
                yield found, False
        return
    path = Path(name)
    if path.is_absolute() and (found := _walk(Path(path.anchor), path.parts[1:])):
        yield found, False
    for start in range(len(parts)):
        tail = parts[start:]
        for folder in folders:
            # Above the feeder a bare file name proves too little: a folder must match as well.
            for root in [folder, *folder.parents] if len(tail) > 1 else [folder]:
                if found := _walk(root, tail):
                    yield found, True


def not_found(name: str, folder: Path) -> str:
    """Say which file is missing, and which one beside it has the nearest name."""
    *parents, leaf = name.replace("\\", "/").split("/")
    if found := _walk(folder, parents):
        return f"in {found}, {unknown('file', leaf, _entries(found))}"
    return f"cannot find {name} from {folder}: its folder does not exist"


def _walk(path: Path, parts: Sequence[str]) -> Path | None:
    for part in parts:
        if part == "..":
            path = path.parent
            continue
        if not os.path.exists(path / part):  # noqa: PTH110 (pathlib raises for a name too long)
            matches = [entry for entry in _entries(path) if _folded(entry) == _folded(part)]
            if not matches:
                return None
            part = matches[0]
        path /= part
    return path


def _entries(folder: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in folder.iterdir())
    except OSError:
        return []


def _folded(name: str) -> str:
    """A name as Windows compares it, whichever way an archive has spelled its accents."""
    name = re.sub("[\udc80-\udcff]", lambda b: chr(ord(b[0]) - 0xDC00), name)
    return unicodedata.normalize("NFC", name).casefold().rstrip(". ")
