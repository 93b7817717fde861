"""An area's readings, sorted into meters, pseudo-measurements and positions."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.channels import Channels
from helics_mase.compiling import compiled
from helics_mase.estimation import injections as priors
from helics_mase.estimation.boundary import AnyOf, Count, Peak, Sum
from helics_mase.estimation.estimate import Rejection
from helics_mase.estimation.kinds import KINDS, base_kv
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.routing import locate, position_fault
from helics_mase.estimation.timing import Timing
from helics_mase.network.model import Network

ROUGH = 0.05  # of the readings: a smart meter's sigma is less, and a pseudo-measurement's more
_PROMPT_SECONDS = 60.0  # a meter reading this old still counts, however short the steps
_STALE_SECONDS = 3600.0  # a power reading much older than this is as rough as a rating


class Survey(NamedTuple):
    """What kind of word there is on the loads."""

    unread: Count
    by_phase: AnyOf
    kw: Sum
    sigma_kw: Sum

    @property
    def as_in_the_paper(self) -> bool:
        """Whether each load has a pseudo-measurement, whose error dwarfs the model's."""
        return not self.unread and not self.by_phase and self.sigma_kw >= ROUGH * self.kw


class Late(NamedTuple):
    """Power readings of an earlier time, for the memory."""

    rows: Ints
    state: Ints
    value: Floats
    sigma: Floats
    age: Floats
    interval: Floats


class Readings:
    """Positions and forecasts hold until changed. With `hold`, so do power readings."""

    def __init__(self, network: Network, hold: bool, learn: bool = False) -> None:
        self._network, self._hold, self._learn = network, hold and not learn, learn
        self.late: Late | None = None
        self.reported: dict[int, float] = {}  # tap or steps closed, by branch
        self.corrected: dict[int, tuple[float, float, str]] = {}  # reported, truer, and why
        self.forecast = np.full((len(network.injections.names), 2), np.nan)
        self.default = self.prior = priors.from_ratings(network.injections)
        self._phases_apart, self._loads = False, network.injections.sign < 0
        self.bind(Channels((), ()))

    def keep_phases_apart(self, apart: bool) -> None:
        """As the field model does. In the exact one, the phases that are read stand for all."""
        changed, self._phases_apart = apart != self._phases_apart, apart
        if changed and self._any_by_phase:
            self.combine()

    def bind(self, channels: Channels) -> None:
        """Say what the entries of later readings are."""
        self.channels = channels
        sites, kinds = locate(self._network, channels), [KINDS[k] for k in channels.kinds]
        role = np.array([kind.role for kind in kinds], str)
        rows = np.flatnonzero(role == "meter")
        self.meter_rows = rows[
            np.argsort([channels.kinds[r] for r in rows.tolist()], kind="stable")
        ]
        self.meter_kinds = [channels.kinds[r] for r in self.meter_rows]
        self.meter_sites = [sites[r] for r in self.meter_rows]
        self.meters = Measurements(self._network, self.meter_kinds, self.meter_sites)
        self._place = np.array([site.row for site in sites], np.int64)
        self._state = 2 * self._place + np.array([kind.column for kind in kinds], np.int64)
        self._scale = np.array([site.scale for site in sites])
        self._leg = np.array([site.parts[0] if site.scale > 1 else -1 for site in sites], np.int64)
        self._power_rows = np.flatnonzero(role == "power")
        self._any_by_phase = bool((self._leg >= 0).any())
        self._given: bytes | None = None
        self._each_once = len(np.unique(self._state[self._power_rows])) == len(self._power_rows)
        self._forecast_rows = np.flatnonzero(role == "forecast")
        self.position_rows = np.flatnonzero(role == "position")
        self._reporters = {row: sites[row].row for row in self.position_rows.tolist()}
        self._held = (role == "power") & self._hold
        branches = self._network.branches
        moving = {*self._place[self.position_rows].tolist(), *self.reported}
        moving.update(np.flatnonzero(branches.regulated).tolist())
        self.taps = sorted(branch for branch in moving if not branches.steps[branch])
        self.value, self.sigma = np.full((2, len(channels)), np.nan)
        # The seconds since the middle of each one's interval.
        self.lag = self._no_lag = np.zeros(len(channels))
        self.excluded: dict[int, str] = {}  # rows that a test named, and why
        self.excluded_error: dict[int, float] = {}  # how far off each was then
        self.implausible: dict[int, str] = {}  # rows that need no test; for this step only
        self.combine()

    def take(self, value: Floats, sigma: Floats, timing: Timing | None = None) -> None:
        """Accept one time's readings, in which NaN is no reading."""
        value, sigma = np.array(value, float), np.array(sigma, float)
        self.lag, self.late = self._no_lag, None
        if timing is not None:
            self._date(value, sigma, timing)
        foretold = _accept(
            (value, sigma, self.value, self.sigma),
            self._held,
            self._forecast_rows,
            self._state,
            self._scale,
            self.forecast,
        )
        self.value, self.sigma, self.implausible = value, sigma, {}
        for row, branch in self._reporters.items():
            position = value.item(row)
            if self.reported.get(branch) != position and not math.isnan(position):
                if fault := position_fault(self._network, branch, position):
                    self.implausible[row] = fault
                else:
                    self.reported[branch] = position
                    self.corrected.pop(branch, None)
        if foretold:
            self.default = priors.from_ratings(self._network.injections, self.forecast)
        self.combine()

    def resume(self, reported: Floats, forecast: Floats) -> None:
        """Take up the positions, by branch, and the forecasts that an earlier run was last told."""
        for branch in np.flatnonzero(~np.isnan(reported)).tolist():
            if not position_fault(self._network, branch, reported[branch]):
                self.reported[branch] = float(reported[branch])
        self.forecast = forecast
        self.default = priors.from_ratings(self._network.injections, forecast)
        self.combine()

    def _date(self, value: Floats, sigma: Floats, timing: Timing) -> None:
        """An old meter reading is of another state. An old power reading still says something."""
        self.lag = timing.age + timing.interval / 2
        meters, rows = self.meter_rows, self._power_rows
        value[meters[self.lag[meters] > max(timing.step, _PROMPT_SECONDS)]] = np.nan
        rows = rows[(self.lag[rows] > 0) & np.isfinite(value[rows])]
        state, scale = self._state[rows], self._scale[rows]
        if self._learn and len(rows):
            given = value[rows] * scale, sigma[rows] * scale
            self.late = Late(rows, state, *given, timing.age[rows], timing.interval[rows])
            value[rows] = np.nan
        else:  # it is held until the next one, and so is older still for most of its use
            seconds = self.lag[rows] + timing.interval[rows] / 2
            rated = self.default.flat.variance[state] / scale**2
            stale = np.maximum(rated, (priors.PSEUDO_SHARE * value[rows]) ** 2)
            sigma[rows] = np.sqrt(sigma[rows] ** 2 - stale * np.expm1(-seconds / _STALE_SECONDS))

    def combine(self) -> None:
        """Make the prior and the meters' readings from all that is not excluded."""
        value = self.value
        if self.excluded:
            value = value.copy()
            value[list(self.excluded)] = np.nan
        self.power_value, sigma, given = _pick(value, self.sigma, self._power_rows, self._scale)
        if given.tobytes() != self._given:  # usually the same rows come each time
            self._given, self.power_rows = given.tobytes(), self._power_rows[given]
            self.power_state = self._state[self.power_rows]
            self.power_scale = self._scale[self.power_rows]
            self.read = np.zeros(self.forecast.shape, bool)  # the states that have a reading
            self.read.ravel()[self.power_state] = True
        scale = self.power_scale
        phases = np.flatnonzero(scale > 1) if self._any_by_phase else ()
        if len(phases):
            # The phases of a real load differ, so it is their mean that tells of the total.
            group = np.unique(self.power_state[phases], return_inverse=True)[1]
            count = np.bincount(group)[group]
            self.power_value[phases] = np.bincount(group, self.power_value[phases])[group] / count
        self.power_variance = priors.reading_variances(
            self.default, self.power_state, self.power_value, sigma
        )
        self._own_variance = self.power_variance
        if self._phases_apart and len(phases):
            # A phase that is not read is known only as well as a pseudo-measurement.
            unread = np.maximum(1 - count / scale[phases], 0)
            self.power_variance = self.power_variance.copy()
            spread = priors.PSEUDO_SHARE * unread * self.power_value[phases]
            self.power_variance[phases] += count * spread**2
        self.prior, self._widened = priors.with_readings(
            self.default, self.power_state, self.power_value, self.power_variance
        )
        self.meter_value = self.value[self.meter_rows]
        self.meter_sigma = self.meters.sigmas(self.meter_value, self.sigma[self.meter_rows])
        self.meter_usable = ~np.isnan(value[self.meter_rows])

    def exclude(self, row: int, reason: str, error: float) -> None:
        self.excluded[row], self.excluded_error[row] = reason, abs(error)
        self.combine()

    def readmit_all(self) -> None:
        self.corrected.clear()
        if self.excluded:
            self.excluded.clear()
            self.combine()

    def readmit_meters(self) -> None:
        for row in self.excluded.keys() & self.meter_rows.tolist():
            del self.excluded[row]
        self.combine()

    def count_bad_powers(self) -> Count:
        return len(self.excluded.keys() & self._power_rows.tolist())

    def readmit(self, meter_error: Floats, power: Floats) -> None:
        """While tracking, a rejected reading stays out until most of its error has gone."""
        error, rows = np.full(len(self.value), np.nan), self._power_rows
        error[self.meter_rows] = meter_error[: len(self.meter_rows)]
        error[rows] = abs(self.value[rows] * self._scale[rows] - power.ravel()[self._state[rows]])
        for row in list(self.excluded):
            if error[row] < self.excluded_error[row] / 3:
                del self.excluded[row]
                self.combine()

    def by_phase(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The readings of single phases: their flat state, leg of the element, value and σ²."""
        apart = np.flatnonzero(self._leg[self.power_rows] >= 0)
        rows = self.power_rows[apart]
        variance = self._own_variance[apart] / self._scale[rows] ** 2
        return self._state[rows], self._leg[rows], self.value[rows], variance

    def count_implausible(self) -> Count:
        return len(self.implausible)

    def count_bad_voltmeters(self) -> Count:
        return sum(self.channels.kinds[row] == "v_pu" for row in self.excluded | self.implausible)

    def precision(self) -> Peak:
        """How many times better than its kind's default the best meter claims to be."""
        default = self.meters.sigmas(self.meter_value, np.nan * self.meter_value)
        return float((default / self.meter_sigma)[self.meter_usable].max(initial=0))

    def survey(self) -> Survey:
        prior = self.prior
        unread, kw, sigma_kw = _survey(
            self._loads, self.read, self.default.pseudo, prior.pseudo, prior.variance
        )
        by_phase = self._any_by_phase and bool((self._leg[self.power_rows] >= 0).any())
        return Survey(unread, by_phase, kw, sigma_kw)

    @property
    def repeats(self) -> int:
        """How many power readings are not the first of their state."""
        if self._each_once:
            return 0
        return len(self.power_state) - int(np.count_nonzero(np.bincount(self.power_state)))

    @property
    def positions(self) -> dict[int, float]:
        return self.reported | {branch: found[1] for branch, found in self.corrected.items()}

    @property
    def widened(self) -> list[str]:
        if not len(self._widened):
            return []
        elements: Ints = self._widened // 2
        return list(dict.fromkeys(self._network.injections.names[elements].tolist()))

    def _hint(self, row: int) -> str:
        """For the locations that are easily taken to mean something else."""
        kind, location = self.channels.kinds[row], self.channels.locations[row]
        site = KINDS[kind].locate(self._network, location)
        if KINDS[kind].on_branch and "@" not in location:
            name = self._network.branches.names[site.row]
            return f"; the second winding is {name}@2" * name.startswith("Transformer.")
        if kind != "v_pu" or not site.parts:
            return ""
        volts = 1000 * base_kv(self._network, site)
        return (
            f"; a pair is in per unit of the line-to-line base, {volts:.5g} V, or give its unit V"
        )

    def rejections(self) -> list[Rejection]:
        if not (self.excluded or self.implausible or self.corrected):
            return []
        found = [
            Rejection(
                self.channels.kinds[row],
                self.channels.locations[row],
                float(self.value[row]),
                float(self.sigma[row]),
                reason + self._hint(row),
            )
            for row, reason in (self.excluded | self.implausible).items()
            if not np.isnan(self.value[row])
        ]
        branches = self._network.branches
        return found + [
            Rejection(
                "closed" if branches.steps[branch] else "tap",
                str(branches.names[branch]),
                reported,
                np.nan,
                reason,
            )
            for branch, (reported, _, reason) in self.corrected.items()
        ]


@compiled
def _accept(
    readings: tuple[Floats, ...],
    held: Bools,
    forecast_rows: Ints,
    state: Ints,
    scale: Floats,
    forecast: Floats,
) -> bool:
    """Put the last reading, or NaN, where there is none. Says whether `forecast` has new values."""
    value, sigma, last_value, last_sigma = readings
    for row in range(len(value)):
        if not np.isfinite(value[row]):
            value[row] = np.nan
            if held[row]:
                value[row], sigma[row] = last_value[row], last_sigma[row]
    foretold = False
    for row in forecast_rows:
        if not np.isnan(value[row]):
            forecast[state[row] // 2, state[row] % 2], foretold = value[row] * scale[row], True
    return foretold


@compiled
def _pick(value: Floats, sigma: Floats, rows: Ints, scale: Floats) -> tuple[Floats, Floats, Bools]:
    """The scaled values and sigmas of those `rows` that have a reading, and which those are."""
    values, sigmas, given = np.empty(len(rows)), np.empty(len(rows)), np.empty(len(rows), np.bool_)
    count = 0
    for at in range(len(rows)):
        row = rows[at]
        values[count], sigmas[count] = value[row] * scale[row], sigma[row] * scale[row]
        given[at] = not np.isnan(value[row])
        count += given[at]
    return values[:count], sigmas[:count], given


@compiled
def _survey(
    loads: Bools, read: Bools, rated: Floats, pseudo: Floats, variance: Floats
) -> tuple[int, float, float]:
    unread, kw, sigma_kw = 0, 0.0, 0.0
    for element in range(len(loads)):
        if loads[element] and read[element, 0]:
            kw += abs(pseudo[element, 0])
            sigma_kw += np.sqrt(variance[element, 0])
        elif loads[element]:
            unread += rated[element, 0] != 0
    return unread, kw, sigma_kw


def rounding_sigma(value: Floats, coarsest: Floats) -> Floats:
    """No reading is better known than it is written; its last digit is `coarsest` at most."""
    sigma = np.zeros(value.shape)
    for unit in (1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0):
        rounded = (abs(value / unit - (value / unit).round()) < 1e-6) & (unit <= coarsest)
        sigma[rounded] = unit / 12**0.5
    return sigma
