"""What a publisher declares and sends, against what its `[[source]]` tables expect."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import InputError
from helics_mase.estimation.kinds import KINDS, Site
from helics_mase.federates.values import Value, describe
from helics_mase.files.units import UNITS, Unit, units_for
from helics_mase.network.model import Network


class Reading(NamedTuple):
    """One of those that a topic gives."""

    row: int
    kind: str
    location: str
    part: str

    def __str__(self) -> str:
        return f"{self.kind} at {self.location}"


def numbers_of(value: Value, expected: str, readings: list[Reading]) -> tuple[Floats, bool]:
    """The real numbers for sources of the `expected` type, and whether that took a guess."""
    pairs = readings[0].part != "value"
    if isinstance(value, bool) and any(each.kind != "closed" for each in readings):
        raise InputError("a boolean suits only the kind closed")
    given = np.atleast_1d(value)
    if np.iscomplexobj(given):
        if pairs:
            return given.view(float), False
        if expected == "vector" and isinstance(value, complex):
            return given.view(float), True
        if not given.imag.any():
            return given.real, False
        if all(each.kind in ("v_pu", "current_a") for each in readings):
            return np.abs(given), False
        advice = "pairs = true" if expected == "vector" else 'type = "complex"'
        raise InputError(f"{describe(value)} needs {advice} in its [[source]]")
    if expected == "complex" and len(given) == 1:
        if any(each.part in ("imaginary", "angle") for each in readings):
            raise InputError('a real number has no angle or imaginary part; set type = "double"')
        return np.array([given[0], 0.0]), False
    return given.astype(float), expected == "complex" and len(given) == 2


def conversion(network: Network, reading: Reading, unit: Unit) -> tuple[float, float]:
    """The factor and offset for a reading in that unit; NaN if it cannot be in it."""
    from helics_mase.exports.conversion import to_own_unit  # slow to import, and seldom needed

    own = KINDS[reading.kind].unit
    if reading.part == "angle":  # whatever unit its magnitude has
        return 1.0, 0.0
    if unit.is_power and own in ("kW", "kvar") and (unit.apparent or reading.part != "value"):
        unit = unit._replace(of=own)
    try:
        factor, offset = to_own_unit(network, reading.kind, site_of(network, reading), unit)
    except InputError:
        return math.nan, math.nan
    return math.nan if unit.energy else factor, offset


def scenario_unit(network: Network, reading: Reading, scale: float) -> str:
    """The unit that gives this scale, which is all that a built federation keeps of it."""
    own = KINDS[reading.kind].unit
    for name in [] if abs(scale) == 1 else units_for(own):
        if math.isclose(conversion(network, reading, UNITS[name])[0], abs(scale)):
            return name
    return own


def site_of(network: Network, reading: Reading) -> Site:
    return KINDS[reading.kind].locate(network, reading.location)
