"""Every node's voltage at one step, and its `.npz` file."""

from __future__ import annotations

import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import InputError
from helics_mase.files.output import replacing
from helics_mase.results.folder import FORMAT, SNAPSHOTS


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Unless `converged`, `voltage` is only where the iterations stopped."""

    step: int
    time: float
    converged: bool
    voltage: Complexes  # (N,) phasors in per unit; NaN in an area never heard from
    truth: Complexes | None = None
    pseudo_only: Complexes | None = None  # a power flow on this step's pseudo-measurements
    sigma_pu: Floats | None = None
    rival_pu: Floats | None = None  # (N,) magnitudes, by the best rival up to this step


def save_snapshot(folder: Path, snapshot: Snapshot) -> None:
    arrays = {name: value for name, value in vars(snapshot).items() if value is not None}
    with replacing(_path(folder, snapshot.step), binary=True) as stream:
        np.savez(stream, format=FORMAT, **arrays)


def load_snapshot(folder: Path, step: int) -> Snapshot:
    path = _path(folder, step)
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as file:
            arrays = {name: file[name] for name in Snapshot.__annotations__ if name in file}
        return Snapshot(**{name: a if a.ndim else a.item() for name, a in arrays.items()})
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot be read ({error})", path) from None


def saved_steps(folder: Path) -> list[int]:
    stems = (path.stem for path in (folder / SNAPSHOTS).glob("*.npz"))
    return sorted(int(stem) for stem in stems if stem.isdecimal())


def _path(folder: Path, step: int) -> Path:
    return folder / SNAPSHOTS / f"{step:08d}.npz"
