"""The one way in for users' readings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from helics_mase.errors import InputError
from helics_mase.estimation.kinds import KINDS
from helics_mase.files.readings import ReadingsFile, Snapshot, read_readings
from helics_mase.network.model import Network


class Export:
    """Snapshots in time order, in each kind's own unit, as often as it is iterated."""

    def __init__(self, file: ReadingsFile) -> None:
        self._file = file

    def __len__(self) -> int:
        return len(self._file)

    def __iter__(self) -> Iterator[Snapshot]:
        return iter(self._file)

    def error(self, snapshot: Snapshot, row: int, cause: str) -> InputError:
        """About one entry of a snapshot, with the place that it came from."""
        return InputError(cause, self._file.path, int(snapshot.line[row]))


def open_readings(
    sources: Sequence[Path | Any],
    network: Network,
    meters: Path | Any | None = None,
    every: str | float | None = None,
) -> Export:
    """Each source, and the meter map, is a file or a pandas DataFrame."""
    if len(sources) != 1 or meters is not None or every is not None:
        raise InputError("only one file of time,kind,location,value,sigma can be read")
    return Export(read_readings(sources[0], KINDS))
