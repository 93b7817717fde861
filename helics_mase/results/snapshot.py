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
