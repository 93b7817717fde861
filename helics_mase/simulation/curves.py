"""Many repeating time series, read together at one time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Floats

_EVEN_POINTS = 100_000  # that a short series with uneven times may grow to, when made even
_PEAK_SHARE = 0.65  # of the recent peak, that a forecast reaches at least
_ROUNDING = 1e-6  # of an interval


@dataclass(frozen=True, eq=False)
class Curve:
    """Values `interval` seconds apart from the time `first`, joined by lines and repeated.

    The first `lead` values are not repeated, and the very first also holds for all earlier time.
    """

    values: Floats
    interval: float
    first: float = 0.0
    lead: int = 0
    latest: Floats | None = None  # if `values` are interpolated: the last point given up to each

    @classmethod
    def through(cls, seconds: Floats, values: Floats, interval: float | None = None) -> Curve:
        """The curve through points at rising times, which are multiples of `interval` apart."""
        if len(seconds) == 1:
            return cls(values, 1.0)
        span = seconds[-1] - seconds[0]
        most = max(_EVEN_POINTS, 4 * len(seconds))
        count = int(min(np.rint(span / (interval or np.diff(seconds).min())), most))
        even = np.linspace(seconds[0], seconds[-1], count + 1)
        given = np.searchsorted(seconds, even + _ROUNDING * span / count, "right") - 1
        return cls(np.interp(even, seconds, values), span / count, seconds[0], 0, values[given])

    def forecast(self, seconds: float) -> Curve:
        """At each time, the mean of the points in the `seconds` before it; NaN if there is none.

        It is raised after a spike, so that another stays below twice the forecast. The record's
        end counts as its past only once it repeats. With no `seconds`, the curve itself.
        """
        if not seconds:
            return self
        from scipy.ndimage import maximum_filter1d  # slow to import

        points = self.values if self.latest is None else self.latest
        width = min(max(round(seconds / self.interval), 1), len(points))
        points = np.concatenate([points, points[: width - 1]])
        sums = np.cumsum(points)
        sums[width:] = sums[width:] - sums[:-width]
        mean = sums / np.minimum(np.arange(1, len(points) + 1), width)
        peaks = maximum_filter1d(np.abs(points), width, mode="constant", origin=(width - 1) // 2)
        size = np.maximum(np.abs(mean), _PEAK_SHARE * peaks)
        # One point late, since the line to each value begins at the point before it.
        values = np.append(np.nan, np.where(mean < -1e-12, -size, size))
        return Curve(values, self.interval, self.first, width)


FLAT = Curve(np.ones(1), 1.0)


class Curves:
    """One curve for each element, read `ahead` seconds ahead. A shared curve is stored once."""

    def __init__(self, curves: Sequence[Curve], ahead: Floats) -> None:
        starts: dict[Curve, int] = {}
        parts, size = [np.empty(0)], 0
        for curve in dict.fromkeys(curves):
            starts[curve] = size
            parts += [curve.values, curve.values[curve.lead :][:1]]
            size += len(curve.values) + 1
        self._values = np.concatenate(parts)
        self._start = np.array([starts[curve] for curve in curves], np.int64)
        self._lead = np.array([curve.lead for curve in curves], np.int64)
        self._period = np.array([len(curve.values) for curve in curves], np.int64) - self._lead
        self._leads = bool(self._lead.any())
        self._interval = np.array([curve.interval for curve in curves])
        self._ahead = ahead - np.array([curve.first for curve in curves])

    def at(self, seconds: float) -> Floats:
        place = (seconds + self._ahead) / self._interval
        whole = np.floor(place)
        point = whole.astype(np.int64)
        index = (point - self._lead) % self._period + self._lead
        if self._leads:
            index = np.where((self._lead > 0) & (point < self._lead), np.maximum(point, 0), index)
        index += self._start
        before = self._values.take(index)
        return before + (self._values.take(index + 1) - before) * (place - whole)
