"""Other federates' set-points, from their topics to the true grid."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from helics_mase.errors import InputError, warn
from helics_mase.federates.link import Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.values import EXAMPLES, Value, describe
from helics_mase.files.units import Unit, declared_unit
from helics_mase.limits import UNSET
from helics_mase.simulation.grid import TrueGrid
from helics_mase.simulation.targets import Target

if TYPE_CHECKING:
    from helics_mase.federates.subscriptions import Subscription


class ControlInputs:
    def __init__(self, link: Link, manifest: Manifest, grid: TrueGrid) -> None:
        self._grid = grid
        pairs = zip(manifest.controls, grid.controls, strict=True)
        self._controls = [_Control(link, topic, target) for topic, target in pairs]

    def apply(self) -> None:
        """Command the grid with each value that is new."""
        for row, control in enumerate(self._controls):
            if (set_point := control.read()) is not None:
                self._grid.command(row, set_point)


class _Control:
    def __init__(self, link: Link, topic: str, target: Target) -> None:
        self._target, self._input = target, link.subscription(topic, self._check)
        self._units: dict[str, Unit | None] = {}
        self._warned = False

    def read(self) -> float | None:
        """A new set-point, in the property's own unit."""
        if (value := self._input.read()) is None:
            return None
        try:
            return self._convert(value)
        except InputError as error:
            if not self._warned:
                self._warned = True
                warn(f"{self._named()} is ignored: {error.cause} (said only once)")
            return None

    def _check(self, given: Subscription) -> None:
        """Refuse a publication of which no value could be taken."""
        with suppress(InputError):
            if given.type not in EXAMPLES and given.type != "time":
                self._convert(1j)  # it may prove to be a complex power
                return
        try:
            if given.type == "time":
                raise InputError("a time is no set-point")
            self._convert(EXAMPLES.get(given.type, 1.0))
        except InputError as error:
            raise InputError(f"{self._named()} is refused: {error.cause}") from None

    def _convert(self, value: Value) -> float:
        target, unit = self._target, self._unit()
        if isinstance(value, np.ndarray):
            if len(value) != 1:
                raise InputError(f"it holds {len(value)} values, and a set-point is one")
            value = value.item()
        if isinstance(value, bool):
            if target.quantity != "closed":
                raise InputError("a boolean suits only a switch or a capacitor")
            return target.high * value
        if -math.inf < value.real < UNSET:  # before a unit's factor disguises it
            return math.nan
        if isinstance(value, complex):
            if target.unit not in ("kW", "kvar") and not (unit and unit.is_power):
                raise InputError(f"{describe(value)} suits only kW and kvar")
            unit = unit._replace(apparent=True) if unit and unit.is_power else unit
            value = value.imag if target.unit == "kvar" else value.real
        elif self._input.type == "int64" and target.quantity == "tap":
            if unit and unit.name == "pu":
                raise InputError("an integer cannot hold a ratio; publish steps, or a double")
            unit = unit or declared_unit("step")
        return target.from_unit(value, unit)

    def _unit(self) -> Unit | None:
        if (text := self._input.unit) not in self._units:
            try:
                self._units[text] = declared_unit(text)
            except InputError as error:
                self._units[text] = None
                warn(f"{self._named()} has an {error.cause}; its values are taken as they are")
        return self._units[text]

    def _named(self) -> str:
        given = self._input
        return f"the topic {given.topic!r} of type {given.type} for {self._target.label}"
