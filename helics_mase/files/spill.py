"""Put any number of rows in time order, in bounded memory."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from helics_mase import limits
from helics_mase.errors import RunError

Rows = NDArray[Any]  # a structured array with a field `seconds`

_RUN_ROWS = 400_000
_STRIDE = 512  # rows between two entries of a run's index
_ENTRIES_A_BATCH = 256


class Scratch:
    """Bytes kept in memory while they are few, and beyond that in a file that has no name."""

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(8 * limits.MIB)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def append(self, data: bytes | memoryview) -> int:
        """Store `data`, and return where it starts."""
        try:
            start = self._file.seek(0, 2)
            self._file.write(data)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from None
        return start

    def read(self, start: int, size: int) -> bytes:
        self._file.seek(start)
        return self._file.read(size)


class SortedRows:
    """Rows are stored as sorted runs, and merged one span of time after another when read."""

    def __init__(self, dtype: np.dtype[Any]) -> None:
        self._dtype, self._scratch = dtype, Scratch()
        self._pending: list[Rows] = []
        self._waiting = 0
        self._runs: list[tuple[int, int, NDArray[np.float64]]] = []  # start, rows, index

    def add(self, rows: Rows) -> None:
        self._pending += [rows] if len(rows) else []
        self._waiting += len(rows)
        if self._waiting >= _RUN_ROWS:
            self._flush()

    def most_at_one_time(self) -> int:
        """A lower bound on the rows that share a time, found without reading them."""
        self._flush()
        repeats = [index[1:][index[1:] == index[:-1]] for _, _, index in self._runs]
        counts = np.unique(np.concatenate([[], *repeats]), return_counts=True)[1]
        return int(counts.max(initial=0)) * _STRIDE

    @property
    def slack(self) -> int:
        """By how much that bound can fall short."""
        return 2 * _STRIDE * len(self._runs)

    def batches(self) -> Iterator[Rows]:
        """All rows by time, and within a time as added. No time is split between batches."""
        self._flush()
        entries = np.sort(np.concatenate([[], *(index for _, _, index in self._runs)]))
        edges = np.unique(entries[::_ENTRIES_A_BATCH])
        for low, high in zip(edges, [*edges[1:], np.inf], strict=False):
            parts = []
            for start, count, index in self._runs:
                before, after = np.searchsorted(index, [low, high]).tolist()
                first, last = max(before - 1, 0) * _STRIDE, min(after * _STRIDE, count)
                size = self._dtype.itemsize
                data = self._scratch.read(start + first * size, (last - first) * size)
                rows = np.frombuffer(data, self._dtype)
                parts.append(rows[slice(*np.searchsorted(rows["seconds"], [low, high]))])
            yield _merged(parts)

    def _flush(self) -> None:
        if self._pending:
            rows, self._waiting = _merged(self._pending), 0
            start = self._scratch.append(rows.data)
            self._runs.append((start, len(rows), rows["seconds"][::_STRIDE].copy()))


def _merged(parts: list[Rows]) -> Rows:
    """Empties `parts`, so that the rows are held twice at most."""
    rows = np.frombuffer(b"".join(part.data for part in parts), parts[0].dtype)
    parts.clear()
    if (np.diff(rows["seconds"]) >= 0).all():
        return rows
    return rows.take(np.argsort(rows["seconds"], kind="stable"))
