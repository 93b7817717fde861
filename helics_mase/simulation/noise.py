"""Random numbers that depend on the seed and the time alone, so that any process can draw them."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum

import numpy as np

from helics_mase.arrays import Floats


class Stream(IntEnum):
    """One for each use, so that changing one part of a scenario leaves the others as they were."""

    PV_HOSTS = 1
    CUSTOMERS = 2
    SLOW_WANDER = 3
    FAST_WANDER = 4
    CLOUDS = 5
    STAGGER = 6
    PLACES = 7
    METER_NOISE = 8
    PSEUDO_ERROR = 9
    BAD_PLACES = 10
    GROSS_ERRORS = 11
    SOURCE = 12
    IMPEDANCES = 13
    PHASE_LEVELS = 14
    LEVEL_DRIFT = 15
    CALIBRATION = 16


def generator(seed: int, stream: Stream, index: int = 0) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64([stream, index, seed]))


class Knots:
    """Independent draws `seconds` apart, to be blended into a process that is smooth in time."""

    def __init__(self, draw: Callable[[int], Floats], seconds: float) -> None:
        self._draw, self._seconds = draw, seconds
        self._held: dict[int, Floats] = {}

    def bounded(self, time: float) -> Floats:
        """A blend that stays within the range of the draws."""
        before, after, part = self._around(time)
        return before + (after - before) * (part * part * (3 - 2 * part))

    def normal(self, time: float) -> Floats:
        """A blend of normal draws that keeps their variance."""
        before, after, part = self._around(time)
        return before * math.cos(part * math.pi / 2) + after * math.sin(part * math.pi / 2)

    def _around(self, time: float) -> tuple[Floats, Floats, float]:
        knot = math.floor(time / self._seconds)
        self._held = {
            n: self._held[n] if n in self._held else self._draw(n) for n in (knot, knot + 1)
        }
        return self._held[knot], self._held[knot + 1], time / self._seconds - knot
