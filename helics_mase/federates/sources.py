"""An area's readings, taken from the topics of someone else's grid."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import MaseWarning
from helics_mase.federates.link import Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.models import SourceTopics
from helics_mase.limits import UNSET
from helics_mase.network import store
from helics_mase.network.model import offsets


def model_name(area: str) -> str:
    return f"{area}.sources"


class SourceFeed:
    """A topic's last value stands until it is replaced, so no reading is ever late."""

    timing = None

    def __init__(self, link: Link, manifest: Manifest) -> None:
        sources = self._sources = store.load(manifest.model(model_name(link.name)), SourceTopics)
        self._link, self._step_seconds = link, manifest.step_seconds
        self._topics: list[str] = sources.topics.tolist()
        self._starts: list[int] = offsets(sources.lengths).tolist()
        self._numbers = np.full(self._starts[-1], np.nan)
        self._phasors = {
            part: np.flatnonzero(sources.part == part)
            for part in ("real", "imaginary", "magnitude", "angle")
        }
        self._warned: set[tuple[int, str]] = set()
        self._first = True

    def collect(self, step: int) -> tuple[Floats, Floats, bool]:
        for row, topic in enumerate(self._topics):
            if (value := self._link.read(topic)) is not None:
                self._take(row, value, step)
            elif self._first:
                self._warn(row, step, "has no value yet")
        self._first = False
        numbers, entry = self._numbers, self._sources.entry
        reading = numbers[entry]
        for part, rows in self._phasors.items():
            if len(rows):
                reading[rows] = _part_of(numbers[entry[rows]], numbers[entry[rows] + 1], part)
        return reading * self._sources.scale + self._sources.offset, self._sources.sigma, False

    def _take(self, row: int, value: Any, step: int) -> None:
        given = np.array([value.real, value.imag] if isinstance(value, complex) else value, float)
        held = self._numbers[self._starts[row] : self._starts[row + 1]]
        if len(given) != len(held):
            held[:] = np.nan
            expected = f"its [[source]] of type {self._sources.types[row]} needs {len(held)}"
            self._warn(row, step, "has the wrong length", f": {len(given)}, where {expected}")
            return
        usable = np.abs(given) < -UNSET
        held[:] = np.where(usable, given, np.nan)
        if not usable.all():
            self._warn(row, step, "is unset or not a number")

    def _warn(self, row: int, step: int, cause: str, detail: str = "") -> None:
        if (row, cause) not in self._warned:
            self._warned.add((row, cause))
            message = (
                f"at {step * self._step_seconds:g} s the topic {self._topics[row]!r} {cause}"
                f"{detail}; that is no reading (said only once)"
            )
            warnings.warn(message, MaseWarning, stacklevel=2)


def _part_of(real: Floats, imaginary: Floats, part: str) -> Floats:
    size = np.hypot(real, imaginary)
    if part == "magnitude":
        return size
    if part == "angle":  # a dead node has none
        return np.where(size > 0, np.degrees(np.arctan2(imaginary, real)), np.nan)
    return np.where(np.isnan(size), np.nan, real if part == "real" else imaginary)
