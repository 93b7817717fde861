"""From readings as written to each kind's own unit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from helics_mase.arrays import Bools, Floats
from helics_mase.errors import InputError, at, warn
from helics_mase.estimation.kinds import KINDS, Site, base_kv
from helics_mase.exports.survey import SLOWER, Earlier, MeterSurvey
from helics_mase.files.meter_map import Meter
from helics_mase.files.readings import ReadingsFile
from helics_mase.files.spill import Rows
from helics_mase.files.times import duration_text
from helics_mase.files.units import Unit, units_for
from helics_mase.network.model import Network


def to_own_unit(network: Network, kind: str, site: Site, unit: Unit | None) -> tuple[float, float]:
    """A factor, and an offset to add after it. Energy comes to kWh or kvarh."""
    own = KINDS[kind].unit
    if unit is None:
        return 1.0, 0.0
    if not unit.suits(own):
        raise InputError(f"{kind} cannot be in {unit.name}; it takes {', '.join(units_for(own))}")
    if unit.in_volts:
        return unit.factor / base_kv(network, site), 0.0
    if (kind, unit.name) == ("tap", "step"):  # as OpenDSS's TapNum counts, from the middle
        branches, row = network.branches, site.row
        if not branches.tap_step[row] > 0:
            raise InputError(f"{branches.names[row]} has no tap steps; give its ratio")
        return float(branches.tap_step[row]), (branches.tap_low[row] + branches.tap_high[row]) / 2
    return unit.factor, 0.0


class Conversion:
    """Arrays have an entry for each meter."""

    def __init__(self, file: ReadingsFile, network: Network) -> None:
        self._file, self._network = file, network
        self.sites: list[Site] = []
        lines = []
        for meter in file.meters:
            with at(meter.file, meter.line):
                self.sites.append(KINDS[meter.kind].locate(network, meter.location))
                lines.append(to_own_unit(network, meter.kind, self.sites[-1], meter.unit))
        self._unit_factor, self._offset = np.array(lines).T
        scale, self._sigma, self._interval = np.array(
            [(meter.scale, meter.sigma, meter.interval) for meter in file.meters]
        ).T
        self.factor: Floats = self._unit_factor * scale
        self.energy: Bools = np.array([bool(m.unit and m.unit.energy) for m in file.meters])
        self.register: Bools = np.array([bool(m.unit and m.unit.register) for m in file.meters])
        self._as_written = not any(map(_needs_converting, file.meters))
        self.period = np.full(len(file.meters), np.nan)  # that each reading of energy is of

    def learn_periods(self, survey: MeterSurvey, every: float | None) -> None:
        """A meter with one reading has the period of its table's others.

        If no meter of any table has two, the readings are one interval's, and `every` is that.
        """
        every = every if np.isnan(survey.period).all() else None
        self.period = np.where(self._interval > 0, self._interval, survey.period)
        source = np.array([meter.source for meter in self._file.meters])
        for number in np.unique(source[self.energy]):
            own = self.period[mine := self.energy & (source == number)]
            known = own[~np.isnan(own)]
            usual = np.sort(known)[len(known) // 2] if len(known) else every or np.nan
            self.period[mine] = np.where(np.isnan(own), usual, own)
            guessed = mine & ~self.register & ~survey.marked & (self._interval == 0)
            slower = self.period > SLOWER * known.min(initial=np.inf)
            for row in np.flatnonzero(guessed & (slower if len(known) else bool(every)))[:1]:
                meter, span = self._file.meters[row], duration_text(self.period[row])
                why = "though others here come more often" if len(known) else "as in --every"
                cause = f"each energy of {meter.name or meter.location} is taken to be of {span}"
                advice = "if it is not, add a column interval_seconds"
                warn(f"{cause}, {why}; {advice}", meter.file, meter.line)
        if self.energy.any() or self._offset.any():
            self._check()

    def batches(self) -> Iterator[Rows]:
        """Energy becomes its mean power, and its `interval` the seconds that it is of."""
        earlier = Earlier(len(self.factor))
        for batch in self._file.rows.batches():
            if self._as_written and not (batch["sigma"] < 0).any():
                yield batch
                continue
            batch = batch.copy()
            meter, value, sigma = batch["meter"], batch["value"], batch["sigma"]
            factor, per_hour = self.factor[meter], 1.0
            batch["interval"] = np.where(
                batch["interval"], batch["interval"], self._interval[meter]
            )
            if self.register.any():
                seconds, total = earlier.compare(batch)
                rows, span = self.register[meter], batch["seconds"] - seconds
                # A register that falls has rolled over or been replaced.
                value[rows] = np.where((value >= total) & (span > 0), value - total, np.nan)[rows]
                batch["interval"][rows] = np.nan_to_num(span[rows])
            if self.energy.any():
                energy = self.energy[meter]
                span = np.where(batch["interval"] > 0, batch["interval"], self.period[meter])
                per_hour = np.where(energy, 3600 / span, 1.0)  # type: ignore[assignment]
                batch["interval"][energy] = np.nan_to_num(span[energy])
            value *= factor * per_hour
            own = ~np.isnan(sigma)  # the table's sigma is scaled as its value is; the map's is not
            sigma[~own] = self._sigma[meter[~own]]
            size = np.abs(np.where(own, factor, self._unit_factor[meter])) * per_hour
            sigma[:] = np.where(sigma < 0, -sigma * np.abs(value), np.abs(sigma) * size)
            value += self._offset[meter]
            yield batch

    def _check(self) -> None:
        """Refuse what conversion would turn into a likely but wrong number."""
        file, earlier = self._file, Earlier(len(self.factor))
        paced, late = self.energy & ~self.register & (self._interval == 0), []
        branches, stepped = self._network.branches, self._offset != 0
        most = np.full(len(stepped), np.inf)
        for number in np.flatnonzero(stepped).tolist():
            row = self.sites[number].row
            most[number] = (branches.tap_high[row] - self._offset[number]) / branches.tap_step[row]
        for batch in file.rows.batches():
            meter, given = batch["meter"], ~np.isnan(batch["value"])
            gap, period = batch["seconds"] - earlier.compare(batch)[0], self.period[meter]
            by_pace = paced[meter] & (batch["interval"] == 0) & given
            steps = batch["value"] * (self.factor / self._unit_factor)[meter]
            for row in np.flatnonzero(np.abs(steps) > most[meter] + 1e-6)[:1]:
                limit = f"{most[meter[row]]:g}"
                cause = f"step {steps[row]:g} is beyond the tap's range, -{limit} to {limit}"
                raise file.error(meter[row], batch["line"][row], cause)
            unclear = np.isnan(period) | ((gap > 0) & (gap < period / SLOWER))
            for row in np.flatnonzero(by_pace & unclear)[:1]:
                cause = "one reading of energy does not show how long its interval is"
                if gap[row] > 0:
                    cause = (
                        f"this energy comes {duration_text(gap[row])} after the last, but most "
                        f"come every {duration_text(period[row])}"
                    )
                advice = "add a column interval_seconds to the readings or to the map"
                raise file.error(meter[row], batch["line"][row], f"{cause}; {advice}")
            if len(rows := batch[by_pace & (gap > SLOWER * period)]):
                late.append((len(rows), rows[0]))
        if late:
            count, first = sum(count for count, _ in late), late[0][1]
            cause = (
                f"this energy follows a gap, as {count:,} in all do, and is taken as that of the "
                f"last {duration_text(self.period[first['meter']])}; if it is of the whole gap, "
                "add a column interval_seconds"
            )
            warn(str(file.error(first["meter"], first["line"], cause)))


def _needs_converting(meter: Meter) -> bool:
    return bool(meter.unit or meter.scale != 1 or meter.interval or not np.isnan(meter.sigma))
