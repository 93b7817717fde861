"""The estimator in one process: a plain loop drives the same agents as the federation does."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from helics_mase.channels import Channels
from helics_mase.errors import InputError, MaseWarning
from helics_mase.estimation.ams import Ams
from helics_mase.estimation.boundary import AtRatings, Rounds
from helics_mase.estimation.coordinator import Dso
from helics_mase.estimation.details import Details
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.kinds import KINDS
from helics_mase.estimation.learning import state_file
from helics_mase.estimation.learning.filter import Filter
from helics_mase.estimation.learning.records import HOUR, joined
from helics_mase.estimation.power_flow import Simulator
from helics_mase.estimation.routing import Roster, Router, on_feeder
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.timing import Timing, seconds_of
from helics_mase.files.output import replacing
from helics_mase.network.areas import Partition, partition
from helics_mase.network.model import Network

_Result = TypeVar("_Result")
_MEASURED = ("meter", "power")
_INSTANT = 0.01  # seconds
_LOOKED_BACK = (
    "the filter has already passed this time, so it was estimated alone; its power readings were "
    "learnt from if they were new"
)


class Estimator:
    """Estimates a feeder's voltages from arrays of readings.

    `areas` is a number of areas or their root buses; 0 is the central estimator. Each call stands
    alone, except that taps, switch states and forecasts hold. With `step_seconds` the calls are a
    stream instead: power readings hold too, and `Settings.iterations_per_step` applies. With
    `Settings.learn` each call uses what the earlier ones showed.
    `simulator` is the power flow for `feedback = "opendss"`.
    """

    def __init__(
        self,
        network: Network,
        areas: int | Sequence[str] = 0,
        settings: Settings | None = None,
        *,
        step_seconds: float | None = None,
        simulator: Simulator | None = None,
    ) -> None:
        self.network, self.settings = network, settings or Settings()
        if (self.settings.feedback == "opendss") != (simulator is not None):
            raise InputError('feedback = "opendss" and a simulator go together')
        if step_seconds is not None and not step_seconds > 0:
            raise InputError(f"step_seconds must be above zero, not {step_seconds}")
        self._parts, self._step_seconds = partition(network, areas), step_seconds
        self._start(simulator)
        self._element_rows, self._branch_rows = (
            np.argsort(np.argsort(owner, kind="stable"))
            for owner in (self._parts.layout.element_area, self._parts.branch_area)
        )

    def _start(self, simulator: Simulator | None = None) -> None:
        parts, settings, step_seconds = self._parts, self.settings, self._step_seconds
        self._areas = [Ams(area, settings, step_seconds is not None) for area in parts.areas]
        self._dso = Dso(parts.layout, settings, step_seconds, simulator)
        self._router: Router | None = None
        self._roster, self._step = Roster(), 0
        self._looked_back = False
        self._time: float | None = None

    @property
    def time(self) -> float | None:
        """The latest time that has been estimated, in seconds."""
        return self._time

    def estimate(
        self,
        channels: Channels,
        value: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        time: float | datetime | None = None,
        age: ArrayLike | None = None,
        interval: ArrayLike | None = None,
    ) -> Estimate:
        """A NaN value is no reading, and a NaN sigma is the kind's default.

        `time` is by default a step, or else an hour, after the last. A reading may be the mean of
        an `interval`, and have ended `age` before `time`; both are seconds.
        """
        usual, last = self._step_seconds or HOUR, self._time
        now = seconds_of(time) if time is not None else 0.0 if last is None else last + usual
        timing = None
        if age is not None or interval is not None:
            step = now - last if last is not None and now > last else usual
            timing = Timing.of(len(channels), age, interval, step)
        self._looked_back = self.settings.learn and last is not None and now <= last
        if self._looked_back:
            return self._look_back(channels, value, sigma, now, timing)
        self._read(channels, value, sigma, timing)
        self._time = now
        estimate = self._drive(self._dso.estimate(self._step, now))
        if estimate.rejected and estimate.converged and not count_used(channels, value, estimate):
            message = f"every reading was rejected; the first, as {estimate.rejected[0].reason}"
            return replace(estimate, converged=False, message=message)
        return estimate

    def details(self) -> Details:
        """The flows and residuals of the last `estimate`, if it converged."""
        if self._looked_back:
            return self._forgetful.details()
        found = drive(self._dso.details(self._step), self._areas)
        flow, flow_sigma, power_sigma, _ = (
            np.concatenate(each) for each in zip(*found, strict=True)
        )
        residual = np.full((self._count + 1, 2), np.nan)  # the last is for channels that are absent
        for rows, area in zip(self._rows, found, strict=True):
            residual[rows] = area.residual
        rows = self._branch_rows
        return Details(flow[rows], flow_sigma[rows], power_sigma[self._element_rows], residual[:-1])

    def power_flow(
        self,
        channels: Channels | None = None,
        value: ArrayLike = (),
        sigma: ArrayLike | None = None,
    ) -> Estimate:
        """The no-meter estimate: a power flow on the power readings, ratings and positions."""
        if self.settings.learn:
            return self._forgetful.power_flow(channels, value, sigma)
        self._read(channels or Channels((), ()), value, sigma)
        return self._drive(self._dso.power_flow(self._step, self.settings.tolerance_pu))

    def save_state(self, path: str | os.PathLike[str]) -> None:
        """Write all that has been learnt. A failure leaves an earlier file whole."""
        with replacing(path, binary=True) as stream:
            self.write_state(stream)

    def write_state(self, stream: IO[bytes]) -> None:
        pooled = self._filter.records()
        memories = [area.memory.tables() for area in self._areas]
        tables = {key: joined([each[key] for each in memories]) for key in memories[0]}
        tables |= {key: records.export() for key, records in pooled.items()}
        known = self._roster.channels
        tables["channels"] = {key: np.array(vars(known)[key], str) for key in vars(known)}
        tables["feeder"] = {"fingerprint": np.array(state_file.fingerprint(self.network))}
        state_file.write(stream, tables)

    def load_state(self, path: str | os.PathLike[str]) -> None:
        """Go on from a saved state, in place of whatever has been learnt so far."""
        path = Path(path)
        tables = state_file.read(path) if self._filter else {}
        self._start()
        try:
            same = str(tables["feeder"]["fingerprint"]) == state_file.fingerprint(self.network)
            if not same:
                self._check_feeder(tables["powers"]["names"].tolist(), path)
            saved = Channels(*(tables["channels"][key].tolist() for key in ("kinds", "locations")))
            channels = saved if same else on_feeder(self.network, saved)
            self._read(channels, np.full(len(channels), np.nan), None)
            for key, records in self._filter.records().items():
                if same or key != "meter_pool":
                    records.adopt(tables[key])
            for area in self._areas:
                area.memory.restore(tables, same)
        except state_file.DAMAGE as error:
            self._start()
            raise state_file.damaged(path, error) from None
        drive(self._dso.between_steps(self._step, self._filter.resume(same)), self._areas)
        self._time = self._filter.time

    def _check_feeder(self, states: list[str], path: Path) -> None:
        elements = {name.rpartition(" ")[0] for name in states}
        kept = len(elements & self.network.injections.index.keys())
        if 2 * kept < len(elements):
            cause = f"is of another feeder: this one has only {kept:,} of its {len(elements):,}"
            raise InputError(f"{cause} loads and generators", path)
        warnings.warn(
            f"{path}: the feeder has been edited since; what was learnt of {kept:,} of its "
            f"{len(elements):,} loads and generators is kept, and the rest is learnt again",
            MaseWarning,
            stacklevel=3,
        )

    @property
    def _filter(self) -> Filter:
        if self._dso.filter is None:
            raise InputError("only an estimator with Settings(learn=True) has a state")
        return self._dso.filter

    @cached_property
    def _forgetful(self) -> Estimator:
        return Estimator(self.network, 0, replace(self.settings, learn=False, fallback=True))

    def _look_back(
        self,
        channels: Channels,
        value: ArrayLike,
        sigma: ArrayLike | None,
        time: float,
        timing: Timing | None,
    ) -> Estimate:
        """The memory holds later times, so this one stands alone. Its powers are still learnt.

        So are its taps and switch states, unless later ones have been reported.
        """
        age, interval, step = timing or Timing.of(len(channels), None, None, HOUR)
        self._forgetful._time = time - step
        estimate = self._forgetful.estimate(
            channels, value, sigma, time=time, age=age, interval=interval
        )
        bad = {(each.kind, each.location) for each in estimate.rejected}
        pairs = zip(channels.kinds, channels.locations, strict=True)
        teaches = [KINDS[pair[0]].role == "power" and pair not in bad for pair in pairs]
        for row, name in enumerate(channels.names()):
            if KINDS[channels.kinds[row]].role == "position":
                teaches[row] = all(area.memory.last_heard(name) < time for area in self._areas)
        if estimate.converged and any(teaches):
            late = Timing(age + max((self._time or 0) - time, _INSTANT), interval, step)
            self._read(channels, np.where(teaches, value, np.nan), sigma, late)
            drive(self._dso.between_steps(self._step, self._filter.catch_up()), self._areas)
        return replace(estimate, message=estimate.message or _LOOKED_BACK)

    def _read(
        self,
        channels: Channels,
        value: ArrayLike,
        sigma: ArrayLike | None,
        timing: Timing | None = None,
    ) -> None:
        if self._router is None or not self._router.serves(channels):
            self._router = Router(self._parts, channels, self.settings)
            self._rows = self._router.rows
            if self.settings.learn:  # a meter that is silent for a while keeps its memory
                bound, self._rows = self._roster.enter(channels, self._router.rows)
            else:
                bound = [channels.take(rows.tolist()) for rows in self._rows]
            for area, own in zip(self._areas, bound, strict=True):
                area.bind(own)
        (values, sigmas), self._count = self._router.check(value, sigma), len(channels)
        if self.settings.learn:
            values, sigmas = np.append(values, np.nan), np.append(sigmas, np.nan)
        for area, rows in zip(self._areas, self._rows, strict=True):
            area.read(values[rows], sigmas[rows], timing and timing.take(rows))
        self._step += 1

    def _drive(self, rounds: Rounds[Estimate]) -> Estimate:
        estimate = drive(rounds, self._areas)
        power = np.concatenate([area.model.state.delivered for area in self._areas])
        return replace(estimate, power=power[self._element_rows])


def count_used(
    channels: Channels, value: ArrayLike, estimate: Estimate, roles: Sequence[str] = _MEASURED
) -> int:
    """How many readings of those roles were given and not rejected."""
    given = compress(channels.kinds, np.isfinite(np.asarray(value, float)))
    return sum(KINDS[kind].role in roles for kind in given) - sum(
        KINDS[bad.kind].role in roles for bad in estimate.rejected
    )


def drive(rounds: Rounds[_Result], areas: Sequence[Ams]) -> _Result:
    requests = next(rounds)
    try:
        while True:
            replies = {number: areas[number].answer(r) for number, r in requests.items()}
            requests = rounds.send({number: r for number, r in replies.items() if r is not None})
    except StopIteration as stop:
        result: _Result = stop.value
        return result


def solve_at_ratings(parts: Partition) -> AtRatings:
    settings = Settings()
    areas = [Ams(area, settings, stream=False) for area in parts.areas]
    return drive(Dso(parts.layout, settings).solve_at_ratings(), areas)
