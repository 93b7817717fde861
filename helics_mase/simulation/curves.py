"""Many repeating time series, read together at one time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from helics_mase.arrays import Floats

_EVEN_POINTS = 100_000  # that a short series with uneven times may grow to, when made even
_PEAK_SHARE = 0.65  # of the nearby peak, that a forecast reaches at least


@dataclass(frozen=True, eq=False)
class Curve:
    """Values `interval` seconds apart from the time `first`, joined by lines and repeated."""

    values: Floats
    interval: float
    first: float = 0.0

    @classmethod
    def through(cls, seconds: Floats, values: Floats) -> Curve:
        """The curve through points at rising times."""
        if len(seconds) == 1:
            return cls(values, 1.0)
        span = seconds[-1] - seconds[0]
        most = max(_EVEN_POINTS, 4 * len(seconds))
        count = int(min(np.rint(span / np.diff(seconds).min()), most))
        even = np.linspace(seconds[0], seconds[-1], count + 1)
        return cls(np.interp(even, seconds, values), span / count, seconds[0])

    def forecast(self, seconds: float, envelope: bool) -> Curve:
        """What could be known beforehand: the moving mean, or for PV the upper envelope.

        The mean is raised near spikes, so that they stay below twice the forecast.
        """
        width = min(int(seconds / self.interval), len(self.values)) // 2 * 2 + 1
        if width == 1:
            return self
        from scipy.ndimage import maximum_filter1d, uniform_filter1d  # slow to import

        peaks = maximum_filter1d(np.abs(self.values), width, mode="nearest")
        peaks = uniform_filter1d(peaks, width, mode="nearest")
        mean = uniform_filter1d(self.values, width, mode="nearest")
        size = peaks if envelope else np.maximum(np.abs(mean), _PEAK_SHARE * peaks)
        return replace(self, values=np.where(mean < -1e-12, -size, size))


FLAT = Curve(np.ones(1), 1.0)


class Curves:
    """One curve for each element, read `ahead` seconds ahead. A shared curve is stored once."""

    def __init__(self, curves: Sequence[Curve], ahead: Floats) -> None:
        starts: dict[Curve, int] = {}
        parts, size = [np.empty(0)], 0
        for curve in dict.fromkeys(curves):
            starts[curve] = size
            parts += [curve.values, curve.values[:1]]
            size += len(curve.values) + 1
        self._values = np.concatenate(parts)
        self._start = np.array([starts[curve] for curve in curves], np.int64)
        self._length = np.array([len(curve.values) for curve in curves], np.int64)
        self._interval = np.array([curve.interval for curve in curves])
        self._ahead = ahead - np.array([curve.first for curve in curves])

    def at(self, seconds: float) -> Floats:
        place = (seconds + self._ahead) / self._interval
        whole = np.floor(place)
        index = whole.astype(np.int64) % self._length + self._start
        before = self._values.take(index)
        return before + (self._values.take(index + 1) - before) * (place - whole)
