"""Read a file of `time,kind,location,value,sigma` rows as snapshots in time order."""

from __future__ import annotations

import difflib
import os
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from helics_mase import limits
from helics_mase.channels import Channels
from helics_mase.errors import InputError, MaseWarning, unknown
from helics_mase.files.meter_lists import node_name
from helics_mase.files.numbers import Numbers
from helics_mase.files.spill import Rows, Scratch, SortedRows
from helics_mase.files.tables import (
    Block,
    Layout,
    Table,
    clean,
    find_header,
    missing_header,
    open_table,
)
from helics_mase.files.times import Clock, is_stamp, time_cells, time_columns

_REQUIRED = ("kind", "location", "value")
_INTERVAL = "interval_seconds"
_ROW = np.dtype(
    [
        ("seconds", "f8"),
        ("value", "f8"),
        ("sigma", "f8"),
        ("interval", "f4"),
        ("line", "u4"),
        ("label", "i8"),  # where the time's text is stored
        ("label_size", "i4"),
        ("channel", "i4"),
    ]
)
_REMEMBERED_TIMES = 200_000
_NAMED_GAPS = 5


@dataclass(frozen=True)
class Snapshot:
    """The readings of one time, in file order. Arrays have one entry for each channel."""

    time: str  # as the file spells it
    seconds: float  # for a date, since 1970 in UTC
    channels: Channels
    value: NDArray[np.float64]  # NaN where missing
    sigma: NDArray[np.float64]  # NaN where not given
    line: NDArray[np.int64]
    interval: NDArray[np.float64] | None = None  # seconds that each is a mean over, if any is


class ReadingsFile:
    """A checked readings file, which yields its snapshots as often as it is iterated."""

    def __init__(self, path: Path, rows: SortedRows, labels: Scratch, channels: Channels) -> None:
        self.path, self._rows, self._labels, self._channels = path, rows, labels, channels
        _check_size(rows.most_at_one_time(), path)  # before such a snapshot is held in memory
        self._count = 0
        for batch in rows.batches():
            sizes = np.diff(_edges(batch))
            _check_size(int(sizes.max()), path)
            self._count += len(sizes)

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Snapshot]:
        layout, channels = b"", Channels((), ())
        for batch in self._rows.batches():
            seconds, value, sigma, interval, line, label, size, channel = (
                batch[n] for n in _ROW.names or ()
            )
            edges = _edges(batch).tolist()
            for start, stop in zip(edges, edges[1:], strict=False):
                rows = slice(start, stop)
                if (present := channel[rows].tobytes()) != layout:
                    layout, channels = present, self._channels.take(channel[rows].tolist())
                time = self._labels.read(int(label[start]), int(size[start])).decode()
                arrays = value[rows].copy(), sigma[rows].copy(), line[rows].astype(np.int64)
                means = interval[rows].astype(float) if interval[rows].any() else None
                yield Snapshot(time, float(seconds[start]), channels, *arrays, means)


def read_readings(path: str | os.PathLike[str], kinds: Collection[str]) -> ReadingsFile:
    """Check a whole file, whose kinds must be among `kinds`. Locations are left to the caller."""
    path, rows = Path(path), SortedRows(_ROW)
    with _open(path) as table:
        parser = _Parser(table, kinds)
        size = path.stat().st_size or None
        with tqdm(
            desc="reading",
            total=size,
            unit="B",
            unit_scale=True,
            disable=None,
            delay=1,
            leave=False,
        ) as bar:
            for block in table.blocks():
                rows.add(parser.parse(block))
                bar.update(table.characters - bar.n)
    if not parser.channels:
        raise InputError("there are no readings below the header", path)
    if parser.gaps > _NAMED_GAPS:
        message = f"{path}: {parser.gaps:,} readings in all have no value and are left out"
        warnings.warn(message, MaseWarning, stacklevel=2)
    channels = Channels(*zip(*parser.channels, strict=True))
    return ReadingsFile(path, rows, parser.labels, channels)


def _open(path: Path) -> AbstractContextManager[Table]:
    def detect(head: list[str]) -> Layout:
        if layout := find_header(head, _REQUIRED):
            return layout
        raise missing_header(head, _REQUIRED, path)

    return open_table(path, limits.MAX_READINGS_BYTES, detect)


def _edges(batch: Rows) -> NDArray[np.intp]:
    """Where each time starts, and where the last one ends."""
    return np.flatnonzero(np.diff(batch["seconds"], prepend=-np.inf, append=np.inf))


def _check_size(readings: int, path: Path) -> None:
    if readings > limits.MAX_SNAPSHOT_READINGS:
        limit = f"{limits.MAX_SNAPSHOT_READINGS:,}"
        raise InputError(f"one time has more than the limit of {limit} readings", path)


class _Parser:
    """Turns blocks of cells into rows of numbers, looking at each distinct text only once."""

    def __init__(self, table: Table, kinds: Collection[str]) -> None:
        self.channels: dict[tuple[str, str], int] = {}
        self.labels = Scratch()
        self.gaps = 0
        self._path, self._kinds = table.path, kinds
        self._spellings: dict[tuple[str, str], int] = {}
        self._times: dict[str, int] = {}  # rows of `_known`
        self._known = np.zeros(_REMEMBERED_TIMES, _ROW)
        names = dict(enumerate(table.layout.names))
        places = {name: table.place(names, name) for name in (*_REQUIRED, "sigma", _INTERVAL)}
        self._columns = {name: index for name, index in places.items() if index is not None}
        if "sigma" not in self._columns:
            _note_lookalike(table)
        self._time_columns, unit = time_columns(table)
        self._numbers = Numbers(table.path, table.layout.delimiter)
        self._clock = Clock(table.path, self._numbers, unit, self._every_time)

    def parse(self, block: Block) -> Rows:
        cells = {name: block.columns[index] for name, index in self._columns.items()}
        channel = self._channel(cells.pop("kind"), cells.pop("location"), block.lines)
        numbers = self._numbers.read(cells, block.lines)
        rows = self._timed(block)
        rows["channel"], rows["line"] = channel, block.lines
        rows["value"], rows["sigma"] = numbers["value"], numbers.get("sigma", np.nan)
        for name in numbers.keys() - {"value"}:
            for row in np.flatnonzero(numbers[name] < 0)[:1]:
                cause = f"{name} {clean(cells[name][row])} is negative"
                raise InputError(cause, self._path, int(block.lines[row]))
        rows["interval"] = np.clip(np.nan_to_num(numbers.get(_INTERVAL, 0)), 0, 1e9)
        gaps = block.lines[np.isnan(numbers["value"])]
        for line in gaps[: max(_NAMED_GAPS - self.gaps, 0)]:
            message = f"{self._path}, line {line}: the reading has no value and is left out"
            warnings.warn(message, MaseWarning, stacklevel=3)
        self.gaps += len(gaps)
        return rows

    def _channel(
        self, kinds: Sequence[str], locations: Sequence[str], lines: NDArray[np.int64]
    ) -> NDArray[np.int32]:
        def look_up() -> NDArray[np.int32]:
            pairs = zip(kinds, locations, strict=True)
            return np.fromiter(map(self._spellings.__getitem__, pairs), np.int32, len(kinds))

        try:
            return look_up()
        except KeyError:
            for kind, location, line in zip(kinds, locations, lines.tolist(), strict=True):
                if (kind, location) not in self._spellings:
                    self._spellings[kind, location] = self._new_channel(kind, location, line)
            return look_up()

    def _new_channel(self, kind: str, location: str, line: int) -> int:
        kind, location = clean(kind).lower(), node_name(location, self._path, line)
        if kind not in self._kinds:
            cause = unknown("kind", kind[:80], self._kinds) if kind else "the kind is missing"
            raise InputError(cause, self._path, line)
        if not location:
            raise InputError("the location is missing", self._path, line)
        if len(self._spellings) >= limits.MAX_CHANNELS:
            cause = f"there are more than the limit of {limits.MAX_CHANNELS:,} different meters"
            raise InputError(cause, self._path, line)
        return self.channels.setdefault((kind, location), len(self.channels))

    def _timed(self, block: Block) -> Rows:
        """A row for each of the block's, with its time filled in."""
        count = len(block.lines)
        if not self._time_columns and any(is_stamp(cells[0]) for cells in block.columns):
            cause = "the row holds a date or time, but no column is named 'time'"
            raise InputError(cause, self._path, int(block.lines[0]))
        cells = time_cells(block, self._time_columns) if self._time_columns else ["0"] * count
        if len(self._times) + count > len(self._known):
            self._times.clear()
            self._known = np.zeros(max(_REMEMBERED_TIMES, count), _ROW)
        if new := [cell for cell in dict.fromkeys(cells) if cell not in self._times]:
            first_line = dict(zip(reversed(cells), block.lines[::-1].tolist(), strict=True))
            span = range(len(self._times), len(self._times) + len(new))
            known = self._known[span.start : span.stop]
            known["seconds"] = self._clock.seconds(new, np.array([first_line[c] for c in new]))
            labels = [clean(cell).encode() for cell in new]
            known["label_size"] = sizes = np.array([len(label) for label in labels])
            known["label"] = self.labels.append(b"".join(labels)) + sizes.cumsum() - sizes
            self._times.update(zip(new, span, strict=True))
        return self._known.take(np.fromiter(map(self._times.__getitem__, cells), np.intp, count))

    def _every_time(self) -> Iterator[str]:
        if self._path.is_file():  # a pipe cannot be read twice
            with _open(self._path) as table:
                for block in table.blocks():
                    yield from dict.fromkeys(time_cells(block, self._time_columns))


def _note_lookalike(table: Table) -> None:
    """Warn of an extra column that was probably meant to give the sigmas."""
    for name in table.layout.names:
        if re.match(r"sigma|std|σ", name) or difflib.get_close_matches("sigma", [name], 1, 0.75):
            place = f"{table.path}, line {table.layout.start}"
            message = f"{place}: column {name!r} is ignored; sigmas belong in a column 'sigma'"
            warnings.warn(message, MaseWarning, stacklevel=4)
