"""How smart meters report: the mean over an interval, and late."""

from __future__ import annotations

from collections import deque

import numpy as np

from helics_mase.arrays import Floats, Ints

_ROUNDING = 1e-9


class IntervalMeans:
    """Intervals follow one another from time 0. A step's value stands for the time up to it."""

    def __init__(self, interval_seconds: Floats, step_seconds: float) -> None:
        self._groups = _by_steps(np.rint(interval_seconds / step_seconds))
        self._sums: dict[int, tuple[int, int, Floats]] = {}  # which interval, its count and sum

    def apply(self, step: int, value: Floats) -> None:
        """Put each mean in its channel when its interval ends, and NaN at other steps."""
        for steps, rows in self._groups.items():
            interval, count, total = (step - 1) // steps, 1, value[rows]
            if steps in self._sums and (so_far := self._sums[steps])[0] == interval:
                count, total = count + so_far[1], total + so_far[2]
            self._sums[steps] = interval, count, total
            value[rows] = np.nan if step % steps else total / count


class Delays:
    """A reading arrives at the first step at or after its delay, and is kept only until then."""

    def __init__(self, delay_seconds: Floats, step_seconds: float) -> None:
        steps = np.ceil(delay_seconds / step_seconds * (1 - _ROUNDING))
        self.age = steps * step_seconds  # of each channel's readings when they arrive
        self._groups = _by_steps(steps)
        self._waiting: dict[int, deque[tuple[int, Floats]]] = {n: deque() for n in self._groups}

    def apply(self, step: int, value: Floats) -> None:
        """Put the readings that arrive now in the place of those taken now."""
        for steps, rows in self._groups.items():
            waiting, taken = self._waiting[steps], value[rows]
            if not np.isnan(taken).all():
                waiting.append((step + steps, taken))
            value[rows] = np.nan
            while waiting and waiting[0][0] <= step:
                due, taken = waiting.popleft()
                if due == step:  # one that was due at a missed step is lost with it
                    value[rows] = taken


def _by_steps(steps: Floats) -> dict[int, Ints]:
    return {int(n): np.flatnonzero(steps == n) for n in np.unique(steps[steps > 0])}
