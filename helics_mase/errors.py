"""Every error the package raises on purpose, and its one warning."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterable


class MaseError(Exception):
    """Base of all errors here. `exit_status` is what the command line exits with."""

    exit_status = 1


class InputError(MaseError):
    """A file, name or setting is wrong, and nothing was run."""

    exit_status = 2

    def __init__(
        self, cause: str, file: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        self.cause, self.file, self.line = cause, file, line
        place = [] if file is None else [os.fspath(file)]
        place += [] if line is None else [f"line {line}"]
        super().__init__(f"{', '.join(place)}: {cause}" if place else cause)


class RunError(MaseError):
    """A run or an estimate started and failed."""


class ConvergenceError(RunError):
    """A power flow or an estimate did not converge."""


class MaseWarning(UserWarning):
    """Something in the input was skipped, limited or assumed."""


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is no known `what`, and offer the nearest valid name."""
    spelled = {item.lower(): item for item in known}
    for cutoff in (0.7, 0.0):  # a high cut-off first, because it is far quicker on long lists
        for nearest in difflib.get_close_matches(name.lower()[:200], spelled, 1, cutoff):
            return f"unknown {what} {name!r}; the nearest is {spelled[nearest]!r}"
    return f"unknown {what} {name!r}; there is none to choose from"
