"""An area's readings, taken from the topics of someone else's grid."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import InputError, warn
from helics_mase.federates import source_checks as checks
from helics_mase.federates.link import Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.models import AreaModel, SourceTopics
from helics_mase.federates.values import EXAMPLES, Value, describe
from helics_mase.files.units import UNITS, declared_unit
from helics_mase.limits import UNSET
from helics_mase.network import store
from helics_mase.network.model import offsets

if TYPE_CHECKING:
    from helics_mase.federates.subscriptions import Subscription

_PATIENCE = 8  # steps of silence before the broker is first asked about a publisher


def model_name(area: str) -> str:
    return f"{area}.sources"


class SourceFeed:
    """A topic's last value stands until it is replaced, so no reading is ever late."""

    timing = None

    def __init__(self, link: Link, manifest: Manifest) -> None:
        sources = self._sources = store.load(manifest.model(model_name(link.name)), SourceTopics)
        self._manifest, self._name = manifest, link.name
        self._inputs = [
            link.subscription(topic, partial(self._check, row))
            for row, topic in enumerate(sources.topics.tolist())
        ]
        count, self._types = len(self._inputs), sources.types.tolist()
        self._starts: list[int] = offsets(sources.lengths).tolist()
        self._numbers = np.full(self._starts[-1], np.nan)
        self._scale, self._offset = sources.scale.copy(), sources.offset + 0 * sources.scale
        self._phasors = {
            part: np.flatnonzero(sources.part == part)
            for part in ("real", "imaginary", "magnitude", "angle")
        }
        self._units = [""] * count  # the last that was checked
        self._heard, self._longest_gap = [0] * count, [0] * count  # steps
        self._patience = [_PATIENCE] * count
        self._warned: set[tuple[int, str]] = set()
        self._first = True

    def collect(self, step: int) -> tuple[Floats, Floats, bool]:
        for row, given in enumerate(self._inputs):
            if (value := given.read()) is not None:
                self._take(row, value, step)
                continue
            if self._first:
                self._no_reading(row, step, "has no value yet")
            self._mind_silence(row, step)
        self._first = False
        numbers, entry = self._numbers, self._sources.entry
        reading = numbers[entry]
        for part, rows in self._phasors.items():
            if len(rows):
                reading[rows] = _part_of(numbers[entry[rows]], numbers[entry[rows] + 1], part)
        return reading * self._scale + self._offset, self._sources.sigma, False

    @cached_property
    def _model(self) -> AreaModel:
        return store.load(self._manifest.model(self._name), AreaModel)

    @cached_property
    def _readings(self) -> list[list[checks.Reading]]:
        """By topic."""
        feed, found = self._model.feed, list[list[checks.Reading]]([] for _ in self._inputs)
        topics = np.searchsorted(self._starts, self._sources.entry, "right") - 1
        columns = topics, feed.kinds, feed.locations, self._sources.part
        for row, (topic, *rest) in enumerate(zip(*(c.tolist() for c in columns), strict=True)):
            found[topic].append(checks.Reading(row, *rest))
        return found

    def _check(self, row: int, given: Subscription) -> None:
        """Refuse a publication of which no value could be taken."""
        try:
            if given.type == "time":
                raise InputError("a time is no reading")
            # Other values show their kind as they come: a complex one may have no imaginary part.
            if given.type in ("double", "int64", "named_point", "bool"):
                numbers = self._numbers_of(row, EXAMPLES[given.type], 0)
                if len(numbers) != (length := self._sources.lengths[row]):
                    raise InputError(f"it holds one number, and its [[source]] needs {length}")
            if given.type == "int64":
                self._count_taps_in_steps(row)
        except InputError as error:
            named = f"the topic {given.topic!r} of type {given.type} for {self._readings[row][0]}"
            raise InputError(f"{named} is refused: {error.cause}") from None
        self._check_unit(row)

    def _count_taps_in_steps(self, row: int) -> None:
        """An integer cannot hold a ratio."""
        for reading in self._readings[row]:
            if reading.kind == "tap":
                factor, offset = checks.conversion(self._model.area.network, reading, UNITS["step"])
                if math.isnan(factor):
                    raise InputError("an integer counts tap steps, and the transformer has none")
                self._scale[reading.row], self._offset[reading.row] = factor, offset

    def _check_unit(self, row: int) -> None:
        """The scenario's unit stays in use, as publishers mislabel theirs too."""
        text, topic = self._inputs[row].unit, self._inputs[row].topic
        if text == self._units[row]:
            return
        self._units[row] = text
        try:
            unit = declared_unit(text)
        except InputError as error:
            self._warn(row, text, f"the topic {topic!r} has an {error.cause}; it is not checked")
            return
        if unit is None:
            return
        network, readings = self._model.area.network, self._readings[row]
        factors = [checks.conversion(network, reading, unit)[0] for reading in readings]
        # A vector may mix kinds, and its one unit then speaks only for those that it suits.
        suited = [pair for pair in zip(readings, factors, strict=True) if not math.isnan(pair[1])]
        for reading, factor in suited or [(readings[0], math.nan)]:
            if not math.isclose(factor, abs(scale := self._scale[reading.row])):
                ours = checks.scenario_unit(network, reading, scale)
                cause = f"is published in {text}, but its [[source]] reads {reading} in {ours}"
                self._warn(row, text, f"the topic {topic!r} {cause}; check its `unit`")
                return

    def _numbers_of(self, row: int, value: Value, step: int) -> Floats:
        expected = self._types[row]
        if isinstance(value, float) and (expected != "complex" or math.isnan(value)):
            return np.full(1 + (expected == "complex"), value)
        if isinstance(value, complex) and expected == "complex":
            return np.array([value.real, value.imag])
        if isinstance(value, np.ndarray) and value.dtype == float and expected != "complex":
            return value.real
        readings = self._readings[row]
        numbers, guessed = checks.numbers_of(value, expected, readings)
        if guessed:
            cause = f"holds {describe(value)}, but its [[source]] has the type {expected}"
            taken = "it is taken as a real and an imaginary part"
            self._warn(row, "type", f"{self._when(row, step)} {cause}; {taken}")
        if isinstance(value, bool):  # true is all of a capacitor's steps
            network = self._model.area.network
            return numbers * network.branches.steps[checks.site_of(network, readings[0]).row]
        return numbers

    def _take(self, row: int, value: Value, step: int) -> None:
        if self._heard[row]:
            self._longest_gap[row] = max(self._longest_gap[row], step - self._heard[row])
        self._heard[row] = step
        self._check_unit(row)
        held = self._numbers[self._starts[row] : self._starts[row + 1]]
        try:
            given = self._numbers_of(row, value, step)
        except InputError as error:
            held[:] = np.nan
            detail = f" for {self._readings[row][0]}: {error.cause}"
            self._no_reading(row, step, "has the wrong type", detail)
            return
        if len(given) != len(held):
            held[:] = np.nan
            expected = f"its [[source]] of type {self._types[row]} needs {len(held)}"
            self._no_reading(row, step, "has the wrong length", f": {len(given)}, where {expected}")
            return
        usable = np.abs(given) < -UNSET
        held[:] = np.where(usable, given, np.nan)
        if not usable.all():
            self._no_reading(row, step, "is unset or not a number")

    def _mind_silence(self, row: int, step: int) -> None:
        """The patience doubles with each question, so a whole run asks only a few."""
        silent, final = step - self._heard[row], step == self._manifest.steps
        overdue = silent >= max(self._longest_gap[row], 0 if final else self._patience[row])
        if not overdue or not self._heard[row] or (row, "left") in self._warned:
            return
        self._patience[row] = 2 * silent
        if publisher := self._inputs[row].departed_publisher(final):
            last = self._heard[row] * self._manifest.step_seconds
            cause = f"has lost its publisher: {publisher} has left the federation"
            self._warn(
                row, "left", f"{self._when(row, step)} {cause}; its value at {last:g} s stands"
            )

    def _when(self, row: int, step: int) -> str:
        return f"at {step * self._manifest.step_seconds:g} s the topic {self._inputs[row].topic!r}"

    def _no_reading(self, row: int, step: int, cause: str, detail: str = "") -> None:
        self._warn(row, cause, f"{self._when(row, step)} {cause}{detail}; that is no reading")

    def _warn(self, row: int, subject: str, message: str) -> None:
        if (row, subject) not in self._warned:
            self._warned.add((row, subject))
            warn(f"{message} (said only once)")


def _part_of(real: Floats, imaginary: Floats, part: str) -> Floats:
    size = np.hypot(real, imaginary)
    if part == "magnitude":
        return size
    if part == "angle":  # a dead node has none
        return np.where(size > 0, np.degrees(np.arctan2(imaginary, real)), np.nan)
    return np.where(np.isnan(size), np.nan, real if part == "real" else imaginary)
