"""One pass over the readings as written: how large they are, and how often they come."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.estimation.kinds import KINDS
from helics_mase.files.readings import ReadingsFile, edges
from helics_mase.files.spill import Rows

SLOWER = 1.5  # times as long is clearly longer

_SAMPLE_ROWS = 100_000
_USUAL_SECONDS = np.outer([1, 60], [1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30]).ravel()
_USUAL_SECONDS = np.append(_USUAL_SECONDS, 3600 * np.array([1, 2, 3, 4, 6, 8, 12, 24]))
_JITTER = 0.04
_BINS = 400  # of the gaps, each a tenth wider than the last, from a millisecond


class Earlier:
    """Follows each meter through batches in time order."""

    def __init__(self, meters: int) -> None:
        self._last = np.full((2, meters), np.nan)

    def compare(self, batch: Rows) -> tuple[Floats, Floats]:
        """The time and value of each row's meter's previous reading, NaN if there is none."""
        rows = np.flatnonzero(~np.isnan(batch["value"]))
        rows = rows[np.argsort(batch["meter"][rows], kind="stable")]
        meter, now = batch["meter"][rows], np.array([batch["seconds"][rows], batch["value"][rows]])
        first, last = np.diff(meter, prepend=-1) != 0, np.diff(meter, append=-1) != 0
        before = np.full((2, len(batch)), np.nan)
        before[:, rows] = np.where(first, self._last[:, meter], np.roll(now, 1, axis=1))
        self._last[:, meter[last]] = now[:, last]
        return before[0], before[1]


class MeterSurvey:
    """Arrays have an entry for each meter. Unless `thorough`, the first times give the pace."""

    def __init__(self, file: ReadingsFile, thorough: bool) -> None:
        count = len(file.meters)
        self.time_count, self.first, self.last = 0, "", ""
        self.size, self.rises, self.falls = np.zeros((3, count))
        self.marked: Bools = np.zeros(count, bool)  # has an interval of its own
        self._gaps = np.zeros((3, 0))  # a key for each meter and bin, with a count and a sum
        self._measuring = np.array([KINDS[m.kind].role in ("meter", "power") for m in file.meters])
        self._earlier, self._before = Earlier(count), np.nan
        self._apart: list[tuple[Floats, Rows]] = []
        times, seen = [], 0
        for batch in file.rows.batches():
            starts = edges(batch)[:-1]
            self.time_count += len(starts)
            self.first, self.last = (
                self.first or file.label(batch[0]),
                file.label(batch[starts[-1]]),
            )
            size, meter = np.abs(batch["value"]), batch["meter"].astype(np.intp)
            self._take_sizes(size, meter)
            self.marked[meter[batch["interval"] > 0]] = True
            if thorough or seen < _SAMPLE_ROWS:
                times.append(batch["seconds"][starts])
                self._follow(batch)
            seen += len(batch)
        self.period = self._periods()  # NaN for a meter that has only one time
        self.step = usual_step(np.concatenate(times))

    def _take_sizes(self, size: Floats, meter: Ints) -> None:
        """The median of a meter's first readings other than zero, which no glitch moves."""
        rows = np.flatnonzero((self.size[meter] == 0) & (size > 0))
        rows = rows[np.lexsort((size[rows], meter[rows]))]
        meters, first, count = np.unique(meter[rows], return_index=True, return_counts=True)
        self.size[meters] = size[rows[first + (count - 1) // 2]]

    def _follow(self, batch: Rows) -> None:
        count, meter = len(self.size), batch["meter"]
        seconds, value = self._earlier.compare(batch)
        self.rises += np.bincount(meter, batch["value"] > value, count)
        self.falls += np.bincount(meter, batch["value"] < value, count)
        gap = batch["seconds"] - seconds
        rows = np.flatnonzero(gap > 0)
        bins = np.clip(10 * np.log(gap[rows] * 1e3), 0, _BINS - 1).round()
        new = meter[rows] * float(_BINS) + bins, np.ones(len(rows)), gap[rows]
        keys, *weights = np.hstack([self._gaps, new])
        keys, turns = np.unique(keys, return_inverse=True)
        self._gaps = np.array([keys, *(np.bincount(turns, weight) for weight in weights)])
        rows = np.flatnonzero(~np.isnan(batch["value"]) & self._measuring[meter])
        if len(rows):
            times, first, turns = np.unique(batch["seconds"][rows], True, True)
            before, self._before = np.append(self._before, times[:-1]), times[-1]
            shares = np.bincount(turns, seconds[rows] == before[turns]) > 0
            gaps = np.where(shares, np.nan, times - before)
            closest = np.argsort(gaps)[:1]
            self._apart.append((gaps[~np.isnan(gaps)], batch[rows[first[closest]]]))

    def _periods(self) -> Floats:
        """The commonest gap, so that a missing or a stray reading does not change it."""
        keys, counts, sums = self._gaps[:, np.argsort(-self._gaps[1], kind="stable")]
        meters, first = np.unique((keys // _BINS).astype(np.intp), return_index=True)
        period, mean = np.full(len(self.size), np.nan), sums[first] / counts[first]
        usual = _USUAL_SECONDS[np.abs(np.log(mean[:, None] / _USUAL_SECONDS)).argmin(axis=1)]
        period[meters] = np.where(np.abs(mean / usual - 1) < _JITTER, usual, mean.round(6))
        # A position that is sent when it changes has no period.
        gaps = np.bincount((keys // _BINS).astype(np.intp), counts)[meters]
        irregular = (counts[first] <= gaps / 2) | ((self.rises + self.falls)[meters] >= gaps)
        period[meters[irregular & ~self._measuring[meters]]] = np.nan
        return period

    def ragged(self) -> tuple[int, float, Rows] | None:
        """Times that follow closely on one with no meter in common: count, least gap, a row."""
        periods = self.period[self._measuring & ~np.isnan(self.period)]
        close = np.median(periods) / 4 if len(periods) else 120.0
        found = [(gaps[gaps < close], row) for gaps, row in self._apart if (gaps < close).any()]
        if not found:
            return None
        gaps, row = found[0]
        return sum(len(gaps) for gaps, _ in found), float(gaps.min()), row[0]


def usual_step(times: Floats) -> float:
    return float(np.median(np.diff(times))) if len(times) > 1 else np.inf
