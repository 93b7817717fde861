"""Numbers with a decimal point or comma. What could mean two things is refused, not guessed."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from helics_mase.errors import InputError, Where, warn
from helics_mase.files.tables import clean

_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity|∞)|n/?a|null|none|<na>|-+|–|—|#(n/a|nv|[a-z/0]+[!?])", re.IGNORECASE
)
_PLAIN = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([.,'’ ])(?:\d{2,3}\2)*\d{3})(?:(?!\2)[.,](\d*))?")
_SIGNS = str.maketrans("−–", "--")
_OTHER = {".": ",", ",": "."}
# Both search a column's cells, each between line feeds. 1,234 is in doubt; 0,234 or 1,23 is not.
_DOUBTFUL = {m: re.compile(rf"\n *[-+−]?[1-9]\d{{0,2}}[{m}]\d{{3}} *(?=\n)") for m in _OTHER}
_DECIMAL = {
    m: re.compile(rf"\n(?! *[-+−]?[1-9]\d{{0,2}}[{m}]\d{{3}} *\n)[^\n{m}]*[{m}]\d[^\n.,]*(?=\n)")
    for m in _OTHER
}


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or says in a usual way that there is no number."""
    return bool(_MISSING.fullmatch(clean(text)))


def is_number(text: str) -> bool:
    return _parse(text, "") is not None and not is_missing(text)


def _parse(text: str, thousands: str) -> float | None:
    """The cell's number. `thousands` is the mark that, as in 1,234, is known to be no decimal."""
    text = unicodedata.normalize("NFKC", clean(text)).translate(_SIGNS)
    if _MISSING.fullmatch(text):
        return math.nan
    grouped = _GROUPED.fullmatch(text)
    if _PLAIN.fullmatch(text) and not (grouped and grouped[2] == thousands):
        return float(text.replace(",", "."))
    return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}") if grouped else None


class Numbers:
    """Reads one file's numeric columns block by block, learning its decimal mark on the way."""

    def __init__(self, path: Where, delimiter: str) -> None:
        self._path = path
        self._usual = ".," if delimiter == ";" else "."  # decimal marks, when nothing says more
        self._proven: dict[str, set[str]] = defaultdict(set)  # decimal marks, by column
        self._assumed: dict[tuple[str, str], tuple[bool, str, int]] = {}

    def read(
        self, columns: Mapping[str, Sequence[str]], lines: NDArray[np.int64]
    ) -> dict[str, NDArray[np.float64]]:
        """Each named column as floats, with NaN for what is missing or not finite."""
        texts = {name: "\n".join(["", *cells, ""]) for name, cells in columns.items()}
        for name, text in texts.items():
            self._proven[name] |= {
                mark for mark in _OTHER if mark in text and _DECIMAL[mark].search(text)
            }
        return {name: self._column(name, columns[name], texts[name], lines) for name in columns}

    def _column(
        self, name: str, cells: Sequence[str], text: str, lines: NDArray[np.int64]
    ) -> NDArray[np.float64]:
        thousands = ""
        for mark in _OTHER:
            if (name, mark) not in self._assumed:
                if not (found := mark in text and _DOUBTFUL[mark].search(text)):
                    continue
                row = min(text.count("\n", 0, found.start()), len(lines) - 1)
                example, line = found[0].strip(), int(lines[row])
                groups = self._proven[name] == self._anywhere() == {_OTHER[mark]}
                self._assumed[name, mark] = groups, example, line
                if groups:
                    cause = f"the {mark!r} in {name} {example!r} is taken to mark thousands"
                    warn(cause, self._path, line)
            if self._groups_thousands(name, mark):
                thousands = mark
        values = None if thousands or "_" in text else _plain(cells, text)
        if values is None:
            known = {cell: _parse(cell, thousands) for cell in dict.fromkeys(cells)}
            for cell, value in known.items():
                if value is None:
                    cause = f"{name} {clean(cell)[:60]!r} is not a number"
                    raise InputError(cause, self._path, int(lines[cells.index(cell)]))
            values = np.array([known[cell] for cell in cells], float)
        values[np.isinf(values)] = np.nan
        return values

    def _anywhere(self) -> set[str]:
        """The decimal marks that any column has shown."""
        return set().union(*self._proven.values())

    def _groups_thousands(self, name: str, mark: str) -> bool:
        """What `mark` means in a doubtful number. All evidence so far must bear that out."""
        groups, example, line = self._assumed[name, mark]
        evidence = self._proven[name] or self._anywhere()
        if groups:
            settled = self._anywhere() == {_OTHER[mark]}
        else:
            settled = evidence == {mark} if evidence else mark in self._usual
        if not settled:
            raise InputError(
                f"{name} {example!r} is ambiguous: {mark!r} may mark decimals or thousands; "
                "write decimal points throughout, and no thousands separators",
                self._path,
                line,
            )
        return groups


def _plain(cells: Sequence[str], text: str) -> NDArray[np.float64] | None:
    """The quick way, for a column of nothing but plain numbers and empty cells."""
    count = len(cells)
    if "," in text or "\n\n" in text:
        text = text.replace(",", ".").replace("\n\n", "\nnan\n").replace("\n\n", "\nnan\n")
        cells = text[1:-1].split("\n")
    try:
        return np.fromiter(map(float, cells), float, count) if len(cells) == count else None
    except ValueError:
        return None
