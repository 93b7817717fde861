"""Read tables of readings, of any shape, as snapshots in time order."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from helics_mase import limits
from helics_mase.channels import Channels
from helics_mase.errors import InputError, Where, at, some, warn
from helics_mase.files.headers import INTERVAL, find_columns, find_layout
from helics_mase.files.meter_map import Heading, Meter, MeterMap, located, read_numbers
from helics_mase.files.monitors import MonitorTable, is_monitor
from helics_mase.files.numbers import Numbers, is_missing, is_number
from helics_mase.files.spill import Rows, Scratch, SortedRows
from helics_mase.files.tables import Block, OpenTable, TableLayout, can_reopen, clean, open_table
from helics_mase.files.times import Clock, is_stamp, time_cells
from helics_mase.files.units import read_unit, unit_named, unit_within

ROW = np.dtype(
    [
        ("seconds", "f8"),
        ("value", "f8"),
        ("sigma", "f8"),  # if negative, a share of the value
        ("interval", "f4"),
        ("line", "u4"),
        ("label", "i8"),  # where the time's text is stored
        ("label_size", "i4"),
        ("meter", "i4"),
    ]
)
_REMEMBERED_TIMES = 200_000
_NAMED_GAPS = 5
_SKIPPED = -1


class NoMeterError(InputError):
    """The tables are sound, but all their meters were skipped."""


@dataclass(frozen=True)
class ReadingsAtTime:
    """The readings of one time, in file order. Arrays have one entry for each channel."""

    time: str  # as the file spells it
    seconds: float  # for a date, since 1970 in UTC
    channels: Channels
    value: NDArray[np.float64]  # NaN where missing
    sigma: NDArray[np.float64]  # NaN where not given
    line: NDArray[np.int64]
    meter: NDArray[np.int32]  # among those of the files
    interval: NDArray[np.float64] | None = None  # seconds that each is a mean over, if any is


@dataclass
class ReadingsSource:
    """What one table turned out to be."""

    path: Where
    shape: str
    clock: Clock
    skipped: list[str] = field(default_factory=list)  # meters that the map does not name


class ReadingsFile:
    """Checked tables, merged by time. It yields their snapshots, with the values as written."""

    def __init__(self) -> None:
        self.rows, self.labels = SortedRows(ROW), Scratch()
        self.meters: list[Meter] = []
        self.sources: list[ReadingsSource] = []

    def __len__(self) -> int:
        return sum(len(edges(batch)) - 1 for batch in self.rows.batches())

    def __iter__(self) -> Iterator[ReadingsAtTime]:
        return self.snapshots(self.rows.batches(), self.label)

    def label(self, row: Any) -> str:
        return self.labels.read(int(row["label"]), int(row["label_size"])).decode()

    def snapshots(
        self, batches: Iterable[Rows], label: Callable[[Any], str]
    ) -> Iterator[ReadingsAtTime]:
        every = Channels([m.kind for m in self.meters], [m.location for m in self.meters])
        layout, channels = b"", Channels((), ())
        for batch in batches:
            seconds, value, sigma, interval, line, meter = (
                batch[name] for name in ("seconds", "value", "sigma", "interval", "line", "meter")
            )
            for start, stop in itertools.pairwise(edges(batch).tolist()):
                rows = slice(start, stop)
                if (present := meter[rows].tobytes()) != layout:
                    layout, channels = present, every.take(meter[rows].tolist())
                    ids = meter[rows].copy()
                arrays = value[rows].copy(), sigma[rows].copy(), line[rows].astype(np.int64), ids
                means = interval[rows].astype(float) if interval[rows].any() else None
                yield ReadingsAtTime(
                    label(batch[start]), float(seconds[start]), channels, *arrays, means
                )

    def error(self, meter: int, line: int, cause: str) -> InputError:
        """About one reading."""
        about = self.meters[meter]
        cause = f"meter {about.name!r}: {cause}" if about.name else cause
        return InputError(cause, self.sources[about.source].path, int(line))


def read_readings(
    sources: Any, kinds: Collection[str], meters: MeterMap | None = None
) -> ReadingsFile:
    """Check a table or a list of them. Units and locations are left to the caller."""
    file, meters = ReadingsFile(), meters or MeterMap()
    for source in sources if isinstance(sources, list) else [sources]:
        with _open(source, meters) as table:
            _Parser(source, table, file, kinds, meters).read()
    first = next((source for source in file.sources if source.clock.form), file.sources[0])
    for other in file.sources:
        if other.clock.form not in (first.clock.form, ""):
            cause = (
                f"its time is {other.clock.form}, but that of {first.path} is {first.clock.form}"
            )
            raise InputError(f"{cause}; write them alike", other.path)
    skipped = list(dict.fromkeys(name for source in file.sources for name in source.skipped))
    if not file.meters:
        cause = "is in the map" if meters.path else "has a known place on the feeder"
        raise NoMeterError(f"none of its meters {cause}: {some(skipped)}", first.path)
    if skipped and meters.path:
        cause = f"the map does not name {len(skipped):,} of the meters, or gives them no kind and "
        cause += "location, and they are skipped"
        warn(f"{cause}: {some(skipped)}", meters.path)
    # First a bound that reads nothing, so that such a snapshot is never held in memory.
    bound, sizes = file.rows.most_at_one_time(), (np.diff(edges(b)) for b in file.rows.batches())
    unsure = bound + file.rows.slack > limits.MAX_SNAPSHOT_READINGS
    for size in itertools.chain([bound], map(np.max, sizes if unsure else ())):
        if size > limits.MAX_SNAPSHOT_READINGS:
            limit = f"{limits.MAX_SNAPSHOT_READINGS:,}"
            raise InputError(f"one time has more than the limit of {limit} readings", first.path)
    return file


def edges(batch: Rows) -> NDArray[np.intp]:
    """Where each time starts, and where the last one ends."""
    return np.flatnonzero(np.diff(batch["seconds"], prepend=-np.inf, append=np.inf))


@contextmanager
def _open(source: Any, meters: MeterMap) -> Iterator[OpenTable]:
    def detect(head: list[str], path: Where) -> TableLayout:
        return find_layout(head, path, meters.__contains__)

    with open_table(source, limits.MAX_READINGS_BYTES, detect, named=True) as table:
        yield MonitorTable(table) if is_monitor(table) else table


class _Parser:
    """Turns blocks of cells into rows of numbers, looking at each distinct text only once."""

    def __init__(
        self,
        source: Any,
        table: OpenTable,
        file: ReadingsFile,
        kinds: Collection[str],
        meters: MeterMap,
    ) -> None:
        self._given, self._table, self._file, self._path = source, table, file, table.path
        self._kinds, self._map, self._columns = kinds, meters, find_columns(table)
        self._rows = self._gaps = 0
        self._ids: dict[Any, int] = {}
        self._spellings: dict[int, dict[tuple[str, ...], int]] = {}  # by column of values
        self._times: dict[str, int] = {}  # rows of `_known`
        self._known = np.zeros(_REMEMBERED_TIMES, ROW)
        self._numbers = Numbers(table.path, table.layout.delimiter)
        self._clock = Clock(table.path, self._numbers, self._columns.time_unit, self._every_time)
        shape = "monitor" if isinstance(table, MonitorTable) else self._columns.shape
        self._source = ReadingsSource(table.path, shape, self._clock)
        file.sources.append(self._source)
        if self._columns.shape == "wide":
            ids = {i: self._meter((), i, table.layout.start) for i in self._columns.values}
            self._wide = {index: meter for index, meter in ids.items() if meter != _SKIPPED}

    def read(self) -> None:
        parse = self._parse_wide if self._columns.shape == "wide" else self._parse_long
        with tqdm(
            desc="reading", unit=" rows", unit_scale=True, disable=None, delay=1, leave=False
        ) as bar:
            for block in self._table.blocks():
                self._rows += len(block.lines)
                parse(block)
                bar.update(len(block.lines))
        if not self._rows:
            raise InputError("there are no readings below the header", self._path)
        if self._gaps > (_NAMED_GAPS if self._columns.shape != "wide" else 0):
            warn(f"{self._gaps:,} readings in all have no value and are left out", self._path)

    def _parse_wide(self, block: Block) -> None:
        if not self._columns.time and self._rows > 1:
            cause = "a table with a column for each meter needs a column 'time'"
            raise InputError(cause, self._path, self._table.layout.start)
        if not self._wide:
            return
        rows = np.repeat(self._timed(block), len(self._wide))
        lines = np.repeat(block.lines, len(self._wide))
        by_row = zip(*(block.columns[index] for index in self._wide), strict=True)
        cells = list(itertools.chain.from_iterable(by_row))
        try:
            rows["value"] = self._numbers.read({"value": cells}, lines)["value"]
        except InputError as error:
            for index, row in itertools.product(
                self._wide, np.flatnonzero(block.lines == error.line).tolist()
            ):
                if not (is_number(cell := block.columns[index][row]) or is_missing(cell)):
                    raise self._file.error(
                        self._wide[index], block.lines[row], error.cause
                    ) from None
            raise
        rows["meter"] = np.tile(list(self._wide.values()), len(block.lines))
        rows["line"], rows["sigma"] = lines, np.nan
        self._gaps += int(np.isnan(rows["value"]).sum())
        self._file.rows.add(rows)

    def _parse_long(self, whole: Block) -> None:
        for column in self._columns.values:
            block, meter = whole, self._meters(whole, column)
            if not (named := meter != _SKIPPED).all():
                kept = [list(itertools.compress(cells, named.tolist())) for cells in block.columns]
                block, meter = Block(block.lines[named], kept), meter[named]
            if not len(meter):
                continue
            places = {"value": column, **self._columns.extras}
            cells = {name: block.columns[index] for name, index in places.items()}
            numbers = read_numbers(self._numbers, cells, block.lines, self._path)
            rows = self._timed(block)
            rows["meter"], rows["line"] = meter, block.lines
            rows["value"], rows["sigma"] = numbers["value"], numbers.get("sigma", np.nan)
            if INTERVAL in numbers:
                rows["interval"] = np.clip(np.nan_to_num(numbers[INTERVAL]), 0, 1e9)
            gaps = block.lines[np.isnan(numbers["value"])]
            for line in gaps[: max(_NAMED_GAPS - self._gaps, 0)]:
                warn("the reading has no value and is left out", self._path, int(line))
            self._gaps += len(gaps)
            self._file.rows.add(rows)

    def _meters(self, block: Block, column: int) -> NDArray[np.int32]:
        known = self._spellings.setdefault(column, {})
        keys = [block.columns[index] for index in self._columns.keys]

        def look_up() -> NDArray[np.int32]:
            found = map(known.__getitem__, zip(*keys, strict=True))
            return np.fromiter(found, np.int32, len(block.lines))

        try:
            return look_up()
        except KeyError:
            for key, line in zip(zip(*keys, strict=True), block.lines.tolist(), strict=True):
                if key not in known:
                    if len(known) >= limits.MAX_CHANNELS:
                        limit = f"the limit of {limits.MAX_CHANNELS:,} different meters"
                        raise InputError(f"there are more than {limit}", self._path, line) from None
                    known[key] = self._meter(key, column, line)
            return look_up()

    def _meter(self, key: Sequence[str], column: int, line: int) -> int:
        """The number of the meter that a row's key, in a column of values, stands for."""
        shape, units, meters = self._columns.shape, self._table.layout.units, self._file.meters
        names = {"located": 2, "long": 1, "wide": 0}[shape]
        unit = clean("".join(key[names:] or units[column : column + 1]))
        meter: Meter | None
        if shape == "located":
            with at(self._path, line):
                known = read_unit(unit)
            meter = located(key[0], key[1], self._kinds, self._path, line)._replace(unit=known)
            if (identity := meter[:3]) in self._ids:
                return self._ids[identity]
        else:
            heading = self._heading(key, column, unit, line)
            identity = heading.name.lower(), unit.lower(), heading.unit
            if identity in self._ids:
                if key or self._ids[identity] == _SKIPPED:
                    return self._ids[identity]
                cause = f"two columns are headed {heading.name!r}; remove or rename one"
                raise InputError(cause, self._path, line)
            if not (meter := self._mapped(heading, unit)):
                self._source.skipped.append(heading.name + f" ({unit})" * bool(unit and key))
        self._ids[identity] = len(meters) if meter else _SKIPPED
        if meter:
            meters.append(meter._replace(source=len(self._file.sources) - 1))
        return self._ids[identity]

    def _heading(self, key: Sequence[str], column: int, unit: str, line: int) -> Heading:
        title = self._table.layout.names[column]
        name = clean(key[0])[: limits.MAX_NAME_CHARACTERS] if key else title
        if not name:
            raise InputError("the meter is missing", self._path, line)
        if key and len(self._columns.values) > 1:
            name = f"{name} {title}"
        stated, of_monitor = unit_named(unit), self._source.shape == "monitor"
        return Heading(
            name, stated or unit_within(title), self._path, line, bool(stated), of_monitor
        )

    def _mapped(self, heading: Heading, unit: str) -> Meter | None:
        """An export may also hold hertz or degrees Celsius, for meters that no map names."""
        try:
            with at(self._path, heading.line):
                read_unit(unit)
        except InputError:
            if heading.name in self._map or heading.qualified in self._map:
                raise
            return None
        return self._map.find(heading)

    def _time_cells(self, block: Block) -> Sequence[str]:
        columns = self._columns
        if columns.shape != "located" and len(columns.time) == 2 and columns.time_unit == 3600:
            dates, hours = (map(clean, block.columns[index]) for index in columns.time)
            return [
                f"{date} {hour}{'' if ':' in hour else ':00'}"
                for date, hour in zip(dates, hours, strict=True)
            ]
        return time_cells(block, columns.time)

    def _timed(self, block: Block) -> Rows:
        """A row for each of the block's, with its time filled in."""
        count, timed = len(block.lines), bool(self._columns.time)
        if not timed and any(is_stamp(cells[0]) for cells in block.columns):
            cause = "the row holds a date or time, but no column is named 'time'"
            raise InputError(cause, self._path, int(block.lines[0]))
        cells = self._time_cells(block) if timed else ["0"] * count
        if len(self._times) + count > len(self._known):
            self._times.clear()
            self._known = np.zeros(max(_REMEMBERED_TIMES, count), ROW)
        if new := [cell for cell in dict.fromkeys(cells) if cell not in self._times]:
            first_line = dict(zip(reversed(cells), block.lines[::-1].tolist(), strict=True))
            span = range(len(self._times), len(self._times) + len(new))
            known = self._known[span.start : span.stop]
            known["seconds"] = self._clock.seconds(new, np.array([first_line[c] for c in new]))
            labels = [clean(cell).encode() for cell in new]
            known["label_size"] = sizes = np.array([len(label) for label in labels])
            known["label"] = self._file.labels.append(b"".join(labels)) + sizes.cumsum() - sizes
            self._times.update(zip(new, span, strict=True))
        return self._known.take(np.fromiter(map(self._times.__getitem__, cells), np.intp, count))

    def _every_time(self) -> Iterator[str]:
        if can_reopen(self._given):
            with _open(self._given, self._map) as table:
                for block in table.blocks():
                    yield from dict.fromkeys(self._time_cells(block))
