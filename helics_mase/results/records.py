"""What a run records, as it is written and read: snapshots, and tables with a row a step.

A table grows as the run goes, and opens even if the run was cut off in mid-line.
"""

from __future__ import annotations

import csv
import io
import math
import os
import shutil
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import InputError, warn
from helics_mase.files.output import cell, in_use_note, replacing, spare_name
from helics_mase.results.folder import FORMAT, SNAPSHOTS, write_failure


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Every node's voltage at one step. Arrays are in the order of `RunDescription.nodes`.

    Attributes:
        step: The step's number, from 1.
        time: Its time, in seconds since the start of the run.
        converged: Whether the estimate converged. If not, `voltage` is only where it stopped.
        voltage: The estimated phasors, in pu. Shape (N,). An area that has never answered has NaN.
        truth: The true phasors, in pu. Shape (N,). It is `None` if the grid is not simulated.
        pseudo_only: The phasors by a power flow on this step's pseudo-measurements, in pu.
            Shape (N,), or `None` if that was not solved.
        sigma_pu: The standard deviation of each estimated magnitude, in pu. Shape (N,), or `None`
            in a run without `uncertainty`.
        rival_pu: The magnitudes by the simple method, such as load allocation, that has done best
            up to this step, in pu. Shape (N,), or `None` if none was solved.
    """

    step: int
    time: float
    converged: bool
    voltage: Complexes
    truth: Complexes | None = None
    pseudo_only: Complexes | None = None
    sigma_pu: Floats | None = None
    rival_pu: Floats | None = None


def save_snapshot(folder: Path, snapshot: Snapshot) -> None:
    arrays = {name: value for name, value in vars(snapshot).items() if value is not None}
    with replacing(_snapshot_path(folder, snapshot.step), binary=True) as stream:
        np.savez(stream, format=FORMAT, **arrays)


def load_snapshot(folder: Path, step: int) -> Snapshot:
    path = _snapshot_path(folder, step)
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            arrays = {name: file[name] for name in Snapshot.__annotations__ if name in file}
        return Snapshot(**{name: a if a.ndim else a.item() for name, a in arrays.items()})
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot be read ({error})", path) from None


def saved_steps(folder: Path) -> list[int]:
    stems = (path.stem for path in (folder / SNAPSHOTS).glob("*.npz"))
    return sorted(int(stem) for stem in stems if stem.isdecimal())


def _snapshot_path(folder: Path, step: int) -> Path:
    return folder / SNAPSHOTS / f"{step:08d}.npz"


class StepScores(NamedTuple):
    """A row of `scores.csv`, which the other rivals' errors follow."""

    step: int
    time: float
    converged: int
    iterations: int
    change_pu: float
    mean_error_pct: float
    max_error_pct: float
    mean_angle_error_deg: float
    max_angle_error_deg: float
    pseudo_only_mean_error_pct: float
    pseudo_only_max_error_pct: float
    v_min_pu: float
    v_max_pu: float
    nodes_outside: float
    true_v_min_pu: float
    true_v_max_pu: float
    true_nodes_outside: float
    nodes_missing: int
    rejected: int
    stale_areas: int
    wall_seconds: float
    # Results of earlier releases lack the rest.
    coverage_pct: float = math.nan
    field_model: int = 0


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
