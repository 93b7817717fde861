"""The one way in for users' readings."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from helics_mase.errors import InputError, some, warn
from helics_mase.estimation.kinds import KINDS
from helics_mase.exports import doubts
from helics_mase.exports.conversion import Conversion
from helics_mase.exports.drafting import Monitors
from helics_mase.exports.gathering import Gathering
from helics_mase.exports.survey import SLOWER, MeterSurvey
from helics_mase.files.meter_map import MeterMap, read_meter_map
from helics_mase.files.packed import Frame
from helics_mase.files.readings import ReadingsAtTime, ReadingsFile, read_readings
from helics_mase.files.spill import Rows
from helics_mase.files.times import duration, duration_text
from helics_mase.network.model import Network
from helics_mase.network.monitors import Monitor, read_monitors

_SHAPES = {
    "located": "rows of kind and location",
    "long": "a long table",
    "wide": "a wide table",
    "monitor": "an OpenDSS monitor",
}


class Export:
    """Snapshots in time order, in each kind's own unit, as often as it is iterated."""

    def __init__(
        self, file: ReadingsFile, network: Network, every: float | None, learn: bool
    ) -> None:
        self._file, self._every = file, every
        units = self._units = Conversion(file, network)
        plain = [source.shape for source in file.sources] == ["located"] and not units.energy.any()
        survey = self._survey = MeterSurvey(file, thorough=bool(every) or not plain)
        units.learn_periods(survey, every)
        doubts.doubt_values(file, network, survey, units)
        self._clock = next(source.clock for source in file.sources if source.clock.form)
        self._gathering, step = None, survey.step
        if every:
            self._gathering = Gathering(
                units.batches, file.meters, survey.period, every, self._clock.offset, not learn
            )
            step = self._gathering.step
            if not len(self):
                raise InputError("no reading has a value", file.sources[0].path)
        elif survey.ragged():
            doubts.doubt_stamps(file, survey)
            return
        doubts.doubt_rates(file, survey, units, step, unfilled=not (plain or every or learn))

    def __len__(self) -> int:
        return len(self._gathering.times) if self._gathering else self._survey.time_count

    def __iter__(self) -> Iterator[ReadingsAtTime]:
        if self._gathering:
            text = self._clock.text
            return self._file.snapshots(self._gathering.batches(), lambda row: text(row["seconds"]))
        return self._file.snapshots(self._as_stamped(), self._file.label)

    def error(self, snapshot: ReadingsAtTime, row: int, cause: str) -> InputError:
        """About one entry of a snapshot, with the place that it came from."""
        return self._file.error(snapshot.meter[row], snapshot.line[row], cause)

    def understood(self) -> list[str]:
        """In words: each table's shape and meters, and the times."""
        file, survey, units, lines = self._file, self._survey, self._units, []
        period = np.where(units.energy, units.period, survey.period)
        for number, source in enumerate(file.sources):
            groups: Counter[str] = Counter()
            silent = []
            for row, meter in enumerate(file.meters):
                if meter.source == number:
                    unit = meter.unit.name if meter.unit else KINDS[meter.kind].unit
                    rate = f" every {duration_text(period[row])}" if period[row] > 0 else ""
                    groups[f"{meter.kind} in {unit}{rate}"] += 1
                    if KINDS[meter.kind].role != "position" and not survey.size[row] > 0:
                        silent.append(meter.name or f"{meter.kind} {meter.location}")
            meters = some([f"{count:,} {what}" for what, count in groups.most_common()], 12)
            lines.append(f"{source.path} is {_SHAPES[source.shape]}: {meters or 'no meter'}")
            for what, names in (("skipped", source.skipped), ("always zero or empty", silent)):
                lines += [f"{len(names):,} {what}: {some(names)}"] if names else []
        times = f"{survey.time_count:,} times from {survey.first} to {survey.last}"
        lines.append(times if survey.time_count > 1 else f"one time, {survey.first}")
        if self._every:
            lines[-1] += f", gathered onto {len(self):,}, every {duration_text(self._every)}"
        return lines

    def _as_stamped(self) -> Iterator[Rows]:
        """Energy is the power of its time, unless it spans clearly more than a step."""
        energy = self._units.energy
        for batch in self._units.batches():
            if energy.any():
                current = batch["interval"] <= SLOWER * self._survey.step
                batch["interval"][energy[batch["meter"]] & current] = 0
            yield batch


def open_readings(
    sources: Sequence[Path | Any],
    network: Network,
    meters: Path | Any | None = None,
    every: str | float | None = None,
    *,
    learn: bool = False,
    feeder: Path | None = None,
) -> Export:
    """Each source, and the meter map, is a file or a pandas DataFrame.

    With `learn`, a slow meter's reading is given once, at its own time: the filter remembers it,
    and must not see it early. `feeder` is the master file, which says where its monitors are.
    """

    def monitors() -> dict[str, Monitor]:
        from helics_mase.network.circuit import open_circuit  # an AMS never loads OpenDSS

        return read_monitors(open_circuit(feeder, shapes=False)) if feeder else {}

    sources = sources if isinstance(sources, list | tuple) else [sources]
    if not sources:
        raise InputError("no readings are given")
    seconds = None if every is None else duration(every)
    if isinstance(every, str) and every.strip().isdecimal():
        warn(f"--every {every} is taken as seconds; for minutes, write {every}min")
    tables = [
        _table(source, f"DataFrame {number}" if len(sources) > 1 else "the DataFrame")
        for number, source in enumerate(sources, 1)
    ]
    for path, count in Counter(t.resolve() for t in tables if isinstance(t, Path)).items():
        if count > 1:
            raise InputError("is given twice", path)
    if meters is None:
        meters = Monitors(network, monitors)
    elif not isinstance(meters, MeterMap):
        meters = read_meter_map(_table(meters, "the meter map"), KINDS)
    return Export(read_readings(tables, KINDS, meters), network, seconds, learn)


def _table(source: Any, name: str) -> Path | Frame:
    return Path(source) if isinstance(source, str | os.PathLike) else Frame(source, name)
