"""When readings were taken."""

from __future__ import annotations

import math
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from helics_mase.arrays import Floats, Ints
from helics_mase.errors import InputError


class Timing(NamedTuple):
    """All in seconds."""

    age: Floats  # since the end of each reading's interval
    interval: Floats  # that each is a mean over
    step: float  # since the last time

    @classmethod
    def of(
        cls, count: int, age: ArrayLike | None, interval: ArrayLike | None, step: float
    ) -> Timing:
        """From one number for all the readings, or one for each. NaN is 0."""
        arrays = []
        for name, given in (("age", age), ("interval", interval)):
            try:
                seconds = np.broadcast_to(np.asarray(0 if given is None else given, float), count)
            except (TypeError, ValueError):
                raise InputError(f"{name} must be one number of seconds, or {count}") from None
            for wrong in seconds[(seconds < 0) | np.isinf(seconds)][:1]:
                raise InputError(f"{name} must be zero or more seconds, not {wrong:g}")
            arrays.append(np.nan_to_num(seconds))
        return cls(arrays[0], arrays[1], step)

    def take(self, rows: Ints) -> Timing:
        """Row -1 is a reading that is absent."""
        return Timing(np.append(self.age, 0)[rows], np.append(self.interval, 0)[rows], self.step)


def seconds_of(time: float | datetime) -> float:
    """A date counts from 1970, and is in UTC unless it has a zone."""
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item()
    if isinstance(time, datetime):
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    if not isinstance(time, int | float | np.number) or not math.isfinite(time):
        raise InputError(f"time must be a number of seconds or a datetime, not {time!r}")
    return float(time)
