"""Stream a table of text cells, however it is delimited and whatever stands above it."""

from __future__ import annotations

import csv
import difflib
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from helics_mase import limits
from helics_mase.errors import InputError, Where
from helics_mase.files.output import uncell
from helics_mase.files.packed import Frame, open_as_text
from helics_mase.files.text import too_large

DELIMITERS = ("\t", ";", ",", "|", " ")
ONE_COLUMN = "\x1f"  # as a delimiter: one that no file holds

_HEAD_CHARACTERS = 2**20
_BLOCK_CHARACTERS = 2**16  # small enough that a block's cells stay in the processor's cache
_HEAD_LINES = 200
_BLANKS = " \t\r\n\xa0\u202f\u200b\ufeff\x1a\0"
_UNITS = {"", "-", "s", "pu", "p.u.", "kw", "kvar", "deg"}
_COMMENT = re.compile(r"\s*#(?!N/A|NV|[A-Z/0]+[!?]|#+$)")  # but not a spreadsheet's error value


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    names: tuple[str, ...]  # one for each column
    start: int  # how many lines come before the data
    units: tuple[str, ...] = ()  # of the columns, if the next row gives them


@dataclass(frozen=True)
class Block:
    """Consecutive rows, held by column. Cells are as in the file, without their quotes."""

    lines: NDArray[np.int64]
    columns: Sequence[Sequence[str]]


def clean(text: str) -> str:
    """A cell without stray blanks, or the marks that keep it text in a spreadsheet."""
    text = text.strip(_BLANKS)
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    return uncell(text).strip(_BLANKS)


def split(line: str, delimiter: str) -> list[str]:
    """The cleaned cells of one line."""
    try:
        return [clean(text) for row in _reader([line], delimiter) for text in row]
    except csv.Error:
        return [line]


def is_filler(cells: Sequence[str]) -> bool:
    """Whether a row is empty or a comment."""
    return not "".join(cells).strip(_BLANKS) or bool(_COMMENT.match(cells[0]))


def is_units(cells: Sequence[str]) -> bool:
    """Whether a row only states units, all of them the ones that are assumed anyway."""
    return len(cells) > 1 and all(cell.lower().strip("[]()") in _UNITS for cell in cells)


def find_header(head: Sequence[str], wanted: Collection[str]) -> TableLayout | None:
    """The first line that names all the wanted columns. Names come back in lower case."""
    for index, line in enumerate(head):
        if not all(name in line.lower() for name in wanted):
            continue
        for delimiter in DELIMITERS:
            names = tuple(name.lower().lstrip("# ") for name in split(line, delimiter))
            if delimiter == " " and len(names) > len(wanted) + 2:
                continue  # a sentence
            if set(wanted) <= set(names):
                return TableLayout(delimiter if len(names) > 1 else ONE_COLUMN, names, index + 1)
    return None


def missing_header(head: Sequence[str], wanted: Collection[str], path: Where) -> InputError:
    """Say which column the likeliest header lacks."""
    rows = [
        (number, [name.lower() for name in split(line, delimiter)])
        for number, line in enumerate(head, 1)
        for delimiter in DELIMITERS[:-1]
    ]
    number, names = max(rows, key=lambda row: len(set(wanted) & set(row[1])))
    if not set(wanted) & set(names):
        return InputError(f"there is no header with the columns {', '.join(wanted)}", path)
    lacking = next(name for name in wanted if name not in names)
    others = [name[:100] for name in names[:1000] if name not in wanted]
    hints = [f"; rename {name!r}?" for name in difflib.get_close_matches(lacking, others, 1)]
    return InputError(f"the header has no column {lacking!r}{''.join(hints)}", path, number)


def _reader(lines: Iterator[str] | list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


class OpenTable:
    """An open table. `detect` finds the layout from the file's first lines."""

    def __init__(
        self,
        path: Where,
        stream: io.TextIOWrapper,
        max_bytes: int,
        detect: Callable[[list[str]], TableLayout],
    ) -> None:
        self.path, self._stream, self._max_bytes = path, stream, max_bytes
        self.characters = 0  # read so far
        self._line = 0  # the last one handed out
        lines = self._read(_HEAD_CHARACTERS).split("\n")
        head = lines[:_HEAD_LINES]
        if re.fullmatch(r'"?sep=.+', head[0], re.IGNORECASE):  # a hint for Excel
            head[0] = ""
        if not "".join(head).strip(_BLANKS):
            raise InputError("the file is empty", path)
        self.layout = detect(head)
        self._line = self.layout.start
        self._header = lines[self._line - 1] if self._line else ""
        below = lines[self._line : self._line + 1]
        if self.layout.units:
            while is_filler(split(lines[self._line], self.layout.delimiter)):
                self._line += 1
            self._line += 1
        elif self._header and below and is_units(split(below[0], self.layout.delimiter)):
            self._line += 1
        self._first = "\n".join(lines[self._line :])

    def place(self, names: Mapping[int, str], name: str) -> int | None:
        """The one column that `names` calls `name`, if any."""
        found = [index for index, meaning in names.items() if meaning == name]
        if len(found) > 1:
            both = " and ".join(repr(self.layout.names[index]) for index in found[:2])
            cause = f"columns {both} both give the {name}; remove or rename one"
            raise InputError(cause, self.path, self.layout.start)
        return found[0] if found else None

    def blocks(self) -> Iterator[Block]:
        """The data, without empty rows, comments or repeated headers. Short rows are padded."""
        text = self._first or self._read()
        while text:
            block = self._split_plain(text) or self._split_any(text)
            if len(block.lines):
                yield block
            text = self._read()

    def _read(self, size: int = _BLOCK_CHARACTERS) -> str:
        """The next whole lines."""
        text = self._stream.read(size)
        return text and text + self._rest_of_line(self._line + text.count("\n") + 1, len(text))

    def _rest_of_line(self, number: int, pending: int = 0) -> str:
        rest = self._stream.readline(limits.MAX_LINE_CHARACTERS)
        if len(rest) == limits.MAX_LINE_CHARACTERS:
            cause = f"the line is longer than the limit of {len(rest):,} characters"
            raise InputError(cause, self.path, number)
        self.characters += pending + len(rest)
        if self.characters > self._max_bytes:  # a pipe has no size to check beforehand
            raise too_large(self.path, self._max_bytes)
        return rest

    def _split_plain(self, text: str) -> Block | None:
        """Split full, unquoted rows in one call, several times quicker than the csv module."""
        delimiter, width = self.layout.delimiter, len(self.layout.names)
        text = text.removesuffix("\n") + "\n"
        if (
            delimiter == " "
            or '"' in text
            or (self._header and self._header.strip(_BLANKS) in text)
            or re.search(rf"\n[ \t\xa0\x1a\0{delimiter}]*[\n#]", "\n" + text)
        ):
            return None
        count = text.count("\n")
        cells = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)[:-1]
        if len(cells) != count * (width + 1) or cells[width :: width + 1].count("\n") != count:
            return None
        self._line += count
        lines = np.arange(self._line - count, self._line, dtype=np.int64) + 1
        return Block(lines, [cells[index :: width + 1] for index in range(width)])

    def _split_any(self, text: str) -> Block:
        delimiter, width = self.layout.delimiter, len(self.layout.names)
        own = text.removesuffix("\n").split("\n")
        last = self._line + len(own)
        header = split(self._header, delimiter)
        rows, lines, number = [], [], self._line + 1

        def source() -> Iterator[str]:  # a quoted cell may run on beyond this block
            more = iter(lambda: self._rest_of_line(self._line + 1), "")
            for line in itertools.chain((line + "\n" for line in own), more):
                self._line += 1
                yield line
            if self._line >= number:
                raise csv.Error

        try:
            for row in _reader(source(), delimiter):
                repeat = header and row and clean(row[0]) == header[0]
                if not (is_filler(row) or (repeat and list(map(clean, row)) == header)):
                    rows.append(row if len(row) == width else self._fit(row, number))
                    lines.append(number)
                number = self._line + 1
                if self._line >= last:
                    break
        except csv.Error:
            cause = "a quotation mark is never closed, or a cell is far too long"
            raise InputError(cause, self.path, number) from None
        return Block(np.array(lines, np.int64), list(zip(*rows, strict=True)))

    def _fit(self, row: list[str], line: int) -> list[str]:
        width = len(self.layout.names)
        if "".join(row[width:]).strip(_BLANKS):
            cause = f"the row has {len(row)} cells, but the table has {width} columns"
            if self.layout.delimiter == ",":
                cause += "; a number with a comma needs quotes, or semicolons between the columns"
            raise InputError(cause, self.path, line)
        return row[:width] + [""] * (width - len(row))


@contextmanager
def open_table(
    source: Any, max_bytes: int, detect: Callable[..., TableLayout], named: bool = False
) -> Iterator[OpenTable]:
    """A path or a `Frame`. If `named`, `detect` is also given what messages call it."""
    with open_as_text(source if isinstance(source, Frame) else Path(source), max_bytes) as opened:
        path, stream = opened
        yield OpenTable(
            path, stream, max_bytes, (lambda head: detect(head, path)) if named else detect
        )


def can_reopen(source: Any) -> bool:
    """A pipe cannot be read twice."""
    return isinstance(source, Frame) or Path(source).is_file()
