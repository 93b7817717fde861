"""`--every`: gather readings of any stamps and rates onto evenly spaced times."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.estimation.kinds import KINDS
from helics_mase.exports.survey import SLOWER, usual_step
from helics_mase.files.meter_map import Meter
from helics_mase.files.spill import Rows, SortedRows

_ROW = np.dtype(
    [
        *((name, "f8") for name in ("seconds", "value", "sigma", "interval", "weight", "stamp")),
        ("line", "u4"),
        ("meter", "i4"),
    ]
)
_PROMPT_SECONDS = 60.0
_STAND_IN = 1e-12  # the weight of a held reading beside one of the time itself


class Gathering:
    """A time has what each meter read in the interval that ends there.

    A stamp may be late by half its meter's period, so a meter no faster than the times goes to the
    nearest. With `fill`, a slower meter's power also stands at the times between its readings.
    """

    def __init__(
        self,
        batches: Callable[[], Iterator[Rows]],
        meters: Sequence[Meter],
        period: Floats,
        every: float,
        offset: float,
        fill: bool,
    ) -> None:
        kinds = [KINDS[meter.kind] for meter in meters]
        self._every, self._offset, self._period = every, offset, period
        self._holds = np.array([kind.role in ("position", "forecast") for kind in kinds])
        self._power = np.array([kind.role == "power" for kind in kinds])
        self._angle = np.array([kind.unit == "deg" for kind in kinds])
        self._grace = np.fmin(period, every) / 2
        # A tap that reports when it moves must not be taken back to a time before it moved.
        by_event = self._holds & ~(np.abs(period / every - 1) < 0.1)
        self._grace[by_event] = np.minimum(self._grace[by_event], _PROMPT_SECONDS)
        self._rows, times = SortedRows(_ROW), []
        for batch in batches():
            rows = self._placed(batch)
            times.append(np.unique(rows["seconds"]))
            self._rows.add(self._joined(rows))
        self.times = np.unique(np.concatenate(times))
        self.step = max(usual_step(self.times), every)
        for batch in batches() if fill else ():
            self._fill(self._placed(batch))

    def batches(self) -> Iterator[Rows]:
        for batch in self._rows.batches():
            rows = self._joined(batch)
            rows["interval"][rows["interval"] <= SLOWER * self.step] = 0
            yield rows

    def _placed(self, batch: Rows) -> Rows:
        batch = batch[~np.isnan(batch["value"])]
        rows = np.empty(len(batch), _ROW)
        for name in ("value", "sigma", "interval", "line", "meter"):
            rows[name] = batch[name]
        rows["weight"] = np.where(batch["interval"] > 0, batch["interval"], 1.0)
        rows["stamp"] = batch["seconds"]
        local = batch["seconds"] + self._offset - self._grace[batch["meter"]]
        turn = np.ceil((local / self._every).round(6))
        rows["seconds"] = (turn * self._every - self._offset).round(6) + 0.0
        return rows

    def _fill(self, rows: Rows) -> None:
        """A mean goes back over its interval. An instant's reading holds until the next is due."""
        mean = rows["interval"] > 0
        span = np.where(mean, rows["interval"], self._period[rows["meter"]])
        slow = self._power[rows["meter"]] & (span > SLOWER * self.step)
        rows, span, way = rows[slow], span[slow], np.where(mean[slow], -1, 1)
        rows["interval"], rows["weight"] = span, rows["weight"] * _STAND_IN
        turn = np.searchsorted(self.times, rows["seconds"])
        times = np.append(self.times, np.nan)  # for both ends
        while len(rows):
            turn = turn + way
            within = np.abs(times[turn] - rows["seconds"]) < span - self._every / 2
            rows, span, way, turn = rows[within], span[within], way[within], turn[within]
            copies = rows.copy()
            copies["seconds"] = times[turn]
            self._rows.add(copies)

    def _joined(self, rows: Rows) -> Rows:
        """One row for each time and meter: the mean, or a position's last value."""
        rows = rows[np.lexsort((rows["meter"], rows["seconds"]))]
        new = (np.diff(rows["seconds"], prepend=-np.inf) > 0) | (
            np.diff(rows["meter"], prepend=-1) != 0
        )
        if not new.all():
            rows = self._means(rows, np.cumsum(new) - 1, np.append(new[1:], True))
        # Two tables may give one position, and the estimator goes by the last.
        stamp = np.where(self._holds[rows["meter"]], rows["stamp"], -np.inf)
        return rows[np.lexsort((stamp, rows["seconds"]))]

    def _means(self, rows: Rows, group: np.ndarray, last: np.ndarray) -> Rows:
        def mean(values: Floats) -> Floats:
            weight = np.where(np.isnan(values), 0, rows["weight"])
            total = np.bincount(group, weight)
            return np.bincount(group, weight * np.nan_to_num(values)) / np.where(
                total, total, np.nan
            )

        joined = rows[last]
        averaged = ~self._holds[joined["meter"]]
        change = rows["value"] - joined["value"][group]
        change -= np.where(self._angle[rows["meter"]], 360 * np.round(change / 360), 0)
        joined["value"][averaged] += mean(change)[averaged]
        # A meter's error is mostly its calibration, which no mean reduces.
        joined["sigma"][averaged] = mean(rows["sigma"])[averaged]
        joined["interval"] = mean(rows["interval"])
        joined["weight"] = np.bincount(group, rows["weight"])
        return joined
