"""Tables that are not plain text: gzip, workbooks, Parquet and DataFrames.

Each becomes a stream of delimited text, so that one set of rules reads them all.
"""

from __future__ import annotations

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import IO, Any

import numpy as np

from helics_mase import limits
from helics_mase.errors import InputError, RowsOf, warn
from helics_mase.files.text import as_text, open_bytes, too_large

_CELLS_A_BATCH = 100_000
_BREAKS = r'[\t\r\n"]'
_TEXT_MARK = "\u200b"  # keeps a cell that starts with # from being a comment; `clean` removes it
_CELL_NAME = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)""")
_TIME_NAME = re.compile(r"(time|date|t|hour|minute|second)(s|_?stamp|_?time)?\b", re.IGNORECASE)


@contextmanager
def open_as_text(source: Any, max_bytes: int) -> Iterator[tuple[Any, io.TextIOWrapper]]:
    """What messages call a file or a `Frame`, and its text. A file's content tells its format."""
    if isinstance(source, Frame):
        yield source.name, _stream(_frame_text(source.table))
        return
    with open_bytes(source, max_bytes) as raw:
        head = raw.peek(5)[:5]
        if head.startswith(b"\x1f\x8b"):
            with _damage(source, "gzip file", EOFError, zlib.error, gzip.BadGzipFile):
                yield source, as_text(_gunzipped(raw, source, max_bytes), source)
        elif head.startswith(b"PK\x03\x04"):
            yield RowsOf(source), _stream(_workbook_text(_whole(raw, source), source))
        elif head == b"PAR1\x15":
            yield RowsOf(source, 1), _stream(_parquet_text(_whole(raw, source), source, max_bytes))
        else:
            yield source, as_text(raw, source)


class Frame:
    """A pandas DataFrame, and what messages call it."""

    def __init__(self, table: Any, name: str) -> None:
        if not hasattr(table, "columns") or not hasattr(table, "iloc"):
            raise InputError(f"give a path or a pandas DataFrame, not a {type(table).__name__}")
        self.table, self.name = table, RowsOf(name, 1)


@contextmanager
def _damage(path: Path, what: str, *errors: type[Exception]) -> Iterator[None]:
    try:
        yield
    except errors as error:
        raise InputError(f"the {what} is damaged or cut short: {error}", path) from None


def _whole(raw: io.BufferedReader, path: Path) -> IO[bytes]:
    if not raw.seekable():
        raise InputError("a workbook or Parquet file cannot come through a pipe", path)
    return raw


def _check_packing(unpacked: int, packed: int, max_bytes: int, path: Path) -> None:
    if unpacked > max_bytes:
        raise too_large(path, max_bytes, "unpacked, the file")
    if unpacked > max(limits.MAX_PACKING * packed, limits.FREELY_UNPACKED_BYTES):
        cause = f"the file unpacks to more than the limit of {limits.MAX_PACKING} times its size"
        raise InputError(f"{cause}; if it is sound, give it as plain CSV", path)


def _gunzipped(raw: io.BufferedReader, path: Path, max_bytes: int) -> io.BufferedReader:
    if raw.seekable():  # unpacking is far quicker than parsing, so measure it first
        unpacked, trial = 0, gzip.GzipFile(fileobj=raw)
        while block := trial.read(limits.MIB):
            unpacked += len(block)
            _check_packing(unpacked, raw.tell(), max_bytes, path)
        raw.seek(0)
    return io.BufferedReader(gzip.GzipFile(fileobj=raw))


class _Chunks(io.RawIOBase):
    def __init__(self, chunks: Iterable[str]) -> None:
        self._chunks, self._rest = iter(chunks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._chunks, "").encode(errors="replace"))
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def _stream(chunks: Iterable[str]) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BufferedReader(_Chunks(chunks)), "utf-8")


def _line(cells: Iterable[Any]) -> str:
    return "\t".join(map(_cell, cells)) + "\n"


def _cell(value: Any) -> str:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, float | bool):
        return repr(float(value)).removesuffix(".0")
    return re.sub(_BREAKS, " ", str(value))


def _workbook_text(raw: IO[bytes], path: Path) -> Iterator[str]:
    """The sheet with the most cells, since a cover or notes often come first."""
    from python_calamine import CalamineError, CalamineWorkbook

    errors = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, CalamineError
    with _damage(path, "workbook", *errors):
        _check_workbook(raw, path)
        raw.seek(0)
        book = CalamineWorkbook.from_filelike(raw)
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    if not (filled := [sheet for sheet in sheets if sheet.height]):
        return
    sheet = max(filled, key=lambda sheet: sheet.height * sheet.width)
    if others := [repr(other.name) for other in filled if other is not sheet]:
        warn(f"only the largest sheet, {sheet.name!r}, is read, and not {', '.join(others)}", path)
    yield from map(_line, sheet.iter_rows())


def _check_workbook(raw: IO[bytes], path: Path) -> None:
    """Calamine holds a sheet's whole rectangle, so one far cell could take all the memory."""
    archive = zipfile.ZipFile(raw)
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError("this zip archive is no .xlsx workbook; unpack it, or save it so", path)
    members = archive.infolist()
    cells = shared = longest = 0  # each cell gets its own copy of a shared text
    unpacked = sum(member.file_size for member in members)
    _check_packing(unpacked, raw.seek(0, 2), limits.MAX_WORKBOOK_BYTES, path)
    for member in members:
        width, height, text, tail = 0, 0, 0, b""
        with archive.open(member) as part:  # which fails if it is larger than it claims
            while block := part.read(limits.MIB):
                if names := _CELL_NAME.findall(tail + block):
                    letters, rows = map(set, zip(*names, strict=True))
                    width = max(width, *map(_column_number, letters))
                    height = max(height, *(int(row[:12]) for row in rows))
                tail, shared = block[-40:], shared + block.count(b't="s"')
                if "sharedstrings" in member.filename.lower():
                    first, *others = map(len, block.split(b"<si"))
                    longest, text = max(longest, text + first, *others), [text + first, *others][-1]
                if cells + width * height > limits.MAX_WORKBOOK_CELLS:
                    limit = f"the limit of {limits.MAX_WORKBOOK_CELLS:,} cells"
                    raise InputError(f"the sheets span more than {limit}; save one as CSV", path)
        cells += width * height
    if shared * longest > limits.MAX_WORKBOOK_TEXT_BYTES:
        limit = f"the limit of {limits.MAX_WORKBOOK_TEXT_BYTES // limits.GIB} GiB"
        raise InputError(f"its cells may hold more than {limit} of text; save a sheet as CSV", path)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[:-9:-1]))


def _parquet_text(raw: IO[bytes], path: Path, max_bytes: int) -> Iterator[str]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with _damage(path, "Parquet file", pa.ArrowException, OSError):
        about = pq.read_metadata(raw)
        groups = map(about.row_group, range(about.num_row_groups))
        as_csv = 2 * about.num_rows * about.num_columns  # at the least
        unpacked = max(as_csv, sum(group.total_byte_size for group in groups))
        _check_packing(unpacked, raw.seek(0, 2), max_bytes, path)
        schema = about.schema.to_arrow_schema()
        file = pq.ParquetFile(
            raw,
            page_checksum_verification=True,
            read_dictionary=about.schema.names,
            buffer_size=2**16,
            pre_buffer=False,
        )
        names = {}
        for index, field in enumerate(schema):
            if not field.name.startswith("__index_level_"):  # pandas's name for an unnamed index
                names[index] = field.name
            elif pa.types.is_temporal(field.type) and "time" not in map(str.lower, names.values()):
                names[index] = "time"
        yield _line(names.values())
        for batch in file.iter_batches(_CELLS_A_BATCH // len(schema) + 64, use_threads=False):
            yield _arrow_text([batch.column(index) for index in names])


def _frame_text(frame: Any) -> Iterator[str]:
    import pyarrow as pa

    def array(values: Any) -> Any:
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):  # such as numbers mixed with text
            return pa.array([str(value) for value in values])

    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    columns = [frame.iloc[:, index] for index in range(len(names))]
    taken = [str(name).lower() for name in (*names, *frame.index.names)]
    only_meters = all(dtype.kind in "fiub" for dtype in frame.dtypes) and not any(
        name == "value" or _TIME_NAME.match(name) for name in taken
    )
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if hasattr(index, "to_timestamp"):  # a period stands for its end
            index = (index + 1).to_timestamp()
        counts_rows = index.dtype.kind == "i" and (index == np.arange(len(index))).all()
        in_seconds = only_meters and name is None and not counts_rows
        if "time" not in taken and (index.dtype.kind in "mM" or in_seconds):
            taken.append(name := "time")
        if name is not None and str(name) not in names:
            names.insert(0, str(name))
            columns.insert(0, index)
    yield _line(names)
    arrays, rows = list(map(array, columns)), _CELLS_A_BATCH // (len(names) + 1) + 64
    for start in range(0, len(frame) if arrays else 0, rows):
        yield _arrow_text([values[start : start + rows] for values in arrays])


def _arrow_text(columns: list[Any]) -> str:
    import pyarrow as pa
    import pyarrow.compute as pc

    def text(column: Any) -> Any:
        kind = column.type
        if isinstance(column, pa.ChunkedArray):
            return text(column.combine_chunks())
        if pa.types.is_dictionary(kind):  # so that one long text is cut before it is repeated
            return text(column.dictionary).take(column.indices)
        if pa.types.is_nested(kind):
            return pa.repeat("(nested)", len(column))
        if pa.types.is_duration(kind):
            per_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
            column = pc.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), per_second)
        if pa.types.is_boolean(kind):
            column = column.cast(pa.int8())
        cells = column.cast(pa.string())
        if pa.types.is_temporal(kind):
            return pc.replace_substring_regex(cells, r"\.0+($|[-+Z])", r"\1")
        if pa.types.is_floating(kind) or pa.types.is_integer(kind):
            return cells
        cells = pc.utf8_slice_codeunits(cells, 0, limits.MAX_NAME_CHARACTERS + 1)
        cells = pc.replace_substring_regex(cells, _BREAKS, " ")
        return pc.replace_substring_regex(cells, "^#", _TEXT_MARK + "#")

    lines = pc.binary_join_element_wise(*map(text, columns), "\t", null_handling="replace")
    return "\n".join(lines.to_pylist()) + "\n"
