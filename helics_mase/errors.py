"""Every error the package raises on purpose, and its one warning."""

from __future__ import annotations

import difflib
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

Where = str | os.PathLike[str]


class RowsOf(os.PathLike[str]):
    """The name of a table that has rows, not lines. Its text has `above` lines before row 1."""

    def __init__(self, name: Where, above: int = 0) -> None:
        self._name, self.above = os.fspath(name), above

    def __fspath__(self) -> str:
        return self._name

    __str__ = __fspath__


class MaseError(Exception):
    """The base of every error that the package raises on purpose.

    Attributes:
        exit_status: What the command line exits with: 2 for an `InputError`, and otherwise 1.
    """

    exit_status = 1


class InputError(MaseError):
    """A file, name or setting is wrong. The message gives the place, and then the cause.

    Args:
        cause: What is wrong, in words.
        file: The file that it is in, or `None`.
        line: The line of that file, counted from 1, or `None`.

    Attributes:
        cause: As given.
        file: As given.
        line: As given.
    """

    exit_status = 2

    def __init__(
        self, cause: str, file: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        self.cause, self.file, self.line = cause, file, line
        place = [] if file is None else [os.fspath(file)]
        if line is not None and not isinstance(file, RowsOf):
            place.append(f"line {line}")
        elif line is not None and isinstance(file, RowsOf) and line > file.above:
            place.append(f"row {line - file.above}")
        super().__init__(f"{', '.join(place)}: {cause}" if place else cause)


class RunError(MaseError):
    """A run started and failed."""


class ConvergenceError(RunError):
    """The power flow of the true grid, in a study or a simulation, has no solution.

    An `Estimator` does not raise it, but returns an `Estimate` whose `converged` is false.
    """


class FileInUse(RunError):
    """Another program holds an output file. The message says where its new content is."""


class HelicsError(RunError):
    """HELICS refused a call, most often because the federation has ended for another cause."""


class FederateError(RunError):
    """One of several federates in a process failed. The message names it."""


class MaseWarning(UserWarning):
    """Something in the input was skipped, limited or assumed."""


def warn(cause: str, file: Where | None = None, line: int | None = None) -> None:
    warnings.warn(str(InputError(cause, file, line)), MaseWarning, stacklevel=3)


@contextmanager
def at(file: Where, line: int) -> Iterator[None]:
    """Give a place to an error that has none."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, file, line) from None


def some(names: Sequence[str], shown: int = 5, *, total: int = 0, see: str = "") -> str:
    """The first names, and how many more there are.

    `total` is their number if `names` is already cut short, and `see` says where they all are.
    """
    rest = max(total, len(names)) - shown
    more = f" and {rest:,} more" + f" (see {see})" * bool(see) if rest > 0 else ""
    return ", ".join(names[:shown]) + more


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Say that `name` is no known `what`, and offer the nearest valid name."""
    spelled = {item.lower(): item for item in known}
    for cutoff in (0.7, 0.0):  # a high cut-off first, because it is far quicker on long lists
        for nearest in difflib.get_close_matches(name.lower()[:200], spelled, 1, cutoff):
            return f"unknown {what} {name!r}; the nearest is {spelled[nearest]!r}"
    return f"unknown {what} {name!r}; there is none to choose from"
