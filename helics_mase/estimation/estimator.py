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
    """Estimates a feeder's voltages from arrays of readings, one time at each call.

    Each call stands alone, except that taps, switch states and forecasts hold until they are given
    again. `step_seconds` and `Settings.learn` each carry more from call to call.

    Args:
        network: The feeder, from `load_feeder`.
        areas: The number of areas to cut the feeder into, or the name of each area's root bus. 0 is
            the central estimator. Any choice gives the same estimate.
        settings: How to estimate. `None` means `Settings()`.
        step_seconds: The time between calls, in seconds, if they are a stream. Power readings then
            hold too, while the channels stay the same, and `Settings.iterations_per_step` applies.
        simulator: The power flow for `Settings(feedback="opendss")`, and only for that. It is
            called as `simulator(power, positions)`, with each element's kW and kvar, of shape
            (E, 2), and a dictionary of taps and switch states by name. It returns each node's
            voltage phasor in pu, of shape (N,).

    Attributes:
        network: The feeder.
        settings: The settings in use.
        time: The latest time that has been estimated, in seconds; `None` before the first.

    Raises:
        InputError: The feeder cannot be cut into those areas, `step_seconds` is not above zero, or
            only one of `simulator` and `feedback="opendss"` is given.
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
        """Estimate the feeder's state from one time's M readings.

        A load or generator with no reading of its own gets a pseudo-measurement from its forecast
        or its rating.

        Args:
            channels: The kind and location of each reading.
            value: The readings, each in the unit of its kind. Shape (M,). NaN is no reading.
            sigma: The standard deviation of each reading's error, in the same unit. Shape (M,). NaN
                takes the default of that reading's kind, and `None` does so for all.
            time: The time of the readings, in seconds from a midnight or as a `datetime`, which is
                in UTC unless it has a zone. By default the first call is at 0, and each later one
                is `step_seconds`, or else an hour, after the last.
            age: How many seconds before `time` a reading was taken, or its interval ended. Give one
                number, or one for each reading. `None` means 0.
            interval: The length in seconds of the interval of which a reading is the mean. Give one
                number, or one for each reading. `None` means 0, a reading of one instant.

        Returns:
            The estimate. Check its `converged`, since failing to converge raises nothing.

        Raises:
            InputError: A kind or location is unknown, or a value, sigma or time is not valid.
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
        """Work out the flows and residuals of the last estimate, which must have converged.

        Returns:
            Each branch's power and current, and how far each reading is from the estimate.

        Raises:
            InputError: Nothing has been estimated yet.
        """
        if self._looked_back:
            return self._forgetful.details()
        if self._router is None:
            raise InputError("details are of the last estimate, so call estimate first")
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
        """Solve a plain power flow, to compare an estimate with.

        Each element takes its power reading, or else its forecast or its rating. Taps and switch
        states apply, and readings of voltage, flow and current are not used.

        Args:
            channels: The kind and location of each of M readings. `None` means that there are none.
            value: The readings, each in the unit of its kind. Shape (M,). NaN is no reading.
            sigma: Their standard deviations, as for `estimate`. They weigh repeated readings of one
                power.

        Returns:
            The power flow's voltages and powers. `converged` is false if it has no solution.

        Raises:
            InputError: A kind or location is unknown, or a value or sigma is not valid.
        """
        if self.settings.learn:
            return self._forgetful.power_flow(channels, value, sigma)
        self._read(channels or Channels((), ()), value, sigma)
        return self._drive(self._dso.power_flow(self._step, self.settings.tolerance_pu))

    def save_state(self, path: str | os.PathLike[str]) -> None:
        """Write all that an estimator with `Settings(learn=True)` has learnt.

        Args:
            path: The `.npz` file to write. If writing fails, an earlier file there stays whole.

        Raises:
            InputError: The estimator does not learn, or the file cannot be opened.
            RunError: Writing failed, as on a full disk.
        """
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
        """Go on from a saved state, in place of whatever has been learnt so far.

        If the feeder has been edited since, there is a warning, and what was learnt of each load is
        kept by its name.

        Args:
            path: A file from `save_state`, or from `helics-mase estimate --state`.

        Raises:
            InputError: The estimator does not learn, or the file is damaged, has a newer format or
                is of another feeder.
        """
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
