"""Tables that have the same rows at every time: as CSV, as Parquet, or kept for pandas."""

from __future__ import annotations

import gzip
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from helics_mase.arrays import Floats, Ints
from helics_mase.errors import InputError
from helics_mase.files.output import cell, replacing

_GROUP_ROWS = 250_000  # of a Parquet file; as many are held in memory
_ZONE = re.compile(r":\d\d(\.\d+)?\s*(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$", re.IGNORECASE)


def is_date(time: str) -> bool:
    """Whether a time, as its file spells it, has a day."""
    return bool(re.search(r"\d[-/. ]\w+[-/. ,]+\d|^\d{8}T|^[a-z]{3}", time.strip(), re.IGNORECASE))


def typed_times(first: str, seconds: Floats) -> tuple[np.ndarray, str | None]:
    """Dates if the `first` time is one, and else seconds; and "UTC" if it has a zone."""
    if not is_date(first):
        return seconds, None
    dates = np.round(seconds * 1e6).astype(np.int64).astype("datetime64[us]")
    return dates, "UTC" if _ZONE.search(first.strip()) else None


def time_column(first: str, seconds: Floats) -> Any:
    """Likewise, for pandas."""
    import pandas as pd

    times, zone = typed_times(first, seconds)
    return pd.DatetimeIndex(times, tz=zone) if zone else times


class Series:
    """`formats` has each column of numbers, with its form in CSV. This one keeps all in memory."""

    def __init__(self, key: str, names: Sequence[str], formats: Mapping[str, str]) -> None:
        self._key, self._names, self._formats = key, names, formats
        self._first, self._seconds, self._values = "", list[float](), list[Floats]()

    def write(self, time: str, seconds: float, values: Floats) -> None:
        """`values` has a row for each name, and at least our columns."""
        self._first = self._first or time
        self._seconds.append(seconds)
        self._values.append(values[:, : len(self._formats)])

    def _columns(self) -> tuple[Floats, Ints, dict[str, Floats]]:
        count, seconds = len(self._names), np.array(self._seconds)
        numbers = np.vstack([np.zeros((0, len(self._formats))), *self._values]).T
        rows = np.tile(np.arange(count), len(seconds))
        return seconds.repeat(count), rows, dict(zip(self._formats, numbers, strict=True))

    def frame(self) -> Any:
        import pandas as pd

        seconds, rows, numbers = self._columns()
        names = np.array(self._names, object)[rows]
        return pd.DataFrame({"time": time_column(self._first, seconds), self._key: names} | numbers)

    def start(self, stream: IO[Any]) -> None:
        self._stream = stream

    def close(self) -> None:
        """Write what is left."""


class _Csv(Series):
    def start(self, stream: IO[str]) -> None:
        self._stream = stream
        stream.write(",".join(["time", self._key, *self._formats]) + "\n")
        # One format for a whole time is twice as quick. No name has these control characters.
        numbers = "".join("\0" + form for form in self._formats.values())
        rows = (f"\1,{cell(name).replace('%', '%%')}{numbers}\n" for name in self._names)
        self._template = "".join(rows)

    def write(self, time: str, seconds: float, values: Floats) -> None:
        text = self._template % tuple(values[:, : len(self._formats)].ravel().tolist())
        self._stream.write(text.replace("\0nan", ",").replace("\0", ",").replace("\1", cell(time)))


class _Parquet(Series):
    _writer: Any = None

    def write(self, time: str, seconds: float, values: Floats) -> None:
        if len(self._seconds) * len(self._names) >= _GROUP_ROWS:
            self._flush()
        super().write(time, seconds, values)

    def _flush(self) -> None:
        import pyarrow as pa
        from pyarrow import parquet

        seconds, rows, numbers = self._columns()
        times, zone = typed_times(self._first, seconds)
        time = pa.array(times, pa.timestamp("us", zone) if zone else None)
        columns = {name: pa.array(each, from_pandas=True) for name, each in numbers.items()}
        names = pa.array(self._names, pa.string()).take(rows)
        table = pa.table({"time": time, self._key: names} | columns)
        self._writer = self._writer or parquet.ParquetWriter(self._stream, table.schema)
        self._writer.write_table(table)
        self._seconds, self._values = [], []

    def close(self) -> None:
        try:
            self._flush()
        finally:
            if self._writer:
                self._writer.close()


@contextmanager
def open_series(
    path: Path, key: str, names: Sequence[str], formats: Mapping[str, str]
) -> Iterator[Series]:
    """Parquet or gzipped CSV if the name ends so, and otherwise CSV. NaN is an empty cell."""
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".zip"):
        raise InputError(f"{suffix} cannot be written; use .csv, .csv.gz or .parquet", path)
    is_parquet = suffix in (".parquet", ".pq")
    series = (_Parquet if is_parquet else _Csv)(key, names, formats)
    with ExitStack() as stack:
        stream = stack.enter_context(replacing(path, is_parquet or suffix == ".gz"))
        if suffix == ".gz":
            packed = gzip.GzipFile(path.stem, "wb", compresslevel=1, fileobj=stream)
            stream = stack.enter_context(io.TextIOWrapper(packed, "utf-8", "replace", ""))
        series.start(stream)
        try:
            yield series
        finally:
            series.close()
