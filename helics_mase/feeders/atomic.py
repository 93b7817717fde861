"""Write a file so that no reader ever sees half of it."""

from __future__ import annotations

import uuid
from pathlib import Path

from helics_mase.errors import InputError


def write_atomically(path: Path, content: bytes) -> None:
    """Make `path` hold `content`, creating its folder. Several processes may do so at once."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(content)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from error
