"""CSV files that grow as a run goes, and that open even when it was cut off in mid-line."""

from __future__ import annotations

import csv
import io
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import InputError, warn
from helics_mase.files.output import cell, in_use_note, spare_name
from helics_mase.results.folder import write_failure


class GrowingTable:
    """Rows wait in memory, so that only whole rows reach the file, and none while Excel has it."""

    def __init__(self, path: Path, columns: Iterable[str]) -> None:
        self._path = path
        self._waiting = [",".join(map(cell, columns)) + "\n"]
        self._bytes = 0
        self.rows = -1  # in the file; the header is none

    def add_numbers(self, values: Iterable[float]) -> None:
        row = tuple(values)
        self._waiting.append(("%.12g," * len(row) % row).replace("nan", "")[:-1] + "\n")

    def add(self, values: Iterable[str | float]) -> None:
        cells = (cell(v) if isinstance(v, str) else f"{v:.12g}".replace("nan", "") for v in values)
        self._waiting.append(",".join(cells) + "\n")

    def flush(self, last: bool = False) -> None:
        """If the file is still in use at the `last`, the whole table gets a spare name."""
        if not self._waiting:
            return
        data = "".join(self._waiting).encode(errors="replace")
        try:
            try:
                self._append(data)
            except PermissionError:
                if not self._path.exists():
                    raise
                if not last:
                    return
                held, self._path = self._path, spare_name(self._path)
                if self._bytes:
                    shutil.copyfile(held, self._path)
                self._append(data)
                warn(in_use_note(held, self._path))
        except OSError as error:
            with suppress(OSError):
                os.truncate(self._path, self._bytes)
            raise write_failure(self._path, "write the file", error) from None
        self._bytes += len(data)
        self.rows += len(self._waiting)
        self._waiting = []

    @property
    def name(self) -> str:
        return self._path.name

    def _append(self, data: bytes) -> None:
        with self._path.open("ab") as stream:
            stream.truncate(self._bytes)  # drop what an interrupted flush left
            stream.write(data)


def read_numbers(path: Path, rows: int) -> dict[str, Floats]:
    """The first `rows` rows, by column. An empty cell is NaN."""
    try:
        header, _, body = path.read_bytes().partition(b"\n")
        columns = next(csv.reader([header.decode("utf-8-sig")]))
        body = body[: body.rfind(b"\n") + 1].replace(b"\r", b"")
        body = body.replace(b",,", b",nan,").replace(b",,", b",nan,").replace(b",\n", b",nan\n")
        values = np.empty((0, len(columns)))
        if rows and body:
            values = np.loadtxt(io.BytesIO(body), delimiter=",", max_rows=rows, ndmin=2)
        if len(values) < rows:
            raise ValueError(f"it has {len(values):,} of the run's {rows:,} steps")
        return dict(zip(columns, values.T, strict=True))
    except (OSError, ValueError, csv.Error) as error:
        raise InputError(f"cannot be read ({error})", path) from None
