"""The estimator in one process: a plain loop drives the same agents as the federation does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from helics_mase.channels import Channels
from helics_mase.errors import InputError
from helics_mase.estimation.ams import Ams
from helics_mase.estimation.boundary import AtRatings, Rounds
from helics_mase.estimation.coordinator import Dso
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.power_flow import Simulator
from helics_mase.estimation.routing import Router
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import Partition, partition
from helics_mase.network.model import Network

_Result = TypeVar("_Result")


class Estimator:
    """Estimates a feeder's voltages from arrays of readings.

    `areas` is a number of areas or their root buses; 0 is the central estimator. Each call stands
    alone, except that taps, switch states and forecasts hold. With `step_seconds` the calls are a
    stream instead: power readings hold too, and `Settings.iterations_per_step` applies.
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
        self._parts = partition(network, areas)
        self._areas = [Ams(a, self.settings, step_seconds is not None) for a in self._parts.areas]
        self._dso = Dso(self._parts.layout, self.settings, step_seconds, simulator)
        owner = self._parts.layout.element_area
        self._element_rows = np.argsort(np.argsort(owner, kind="stable"))
        self._router: Router | None = None
        self._step = 0

    def estimate(
        self, channels: Channels, value: ArrayLike, sigma: ArrayLike | None = None
    ) -> Estimate:
        """A NaN value is no reading, and a NaN sigma is the kind's default."""
        self._read(channels, value, sigma)
        return self._drive(self._dso.estimate(self._step))

    def power_flow(
        self,
        channels: Channels | None = None,
        value: ArrayLike = (),
        sigma: ArrayLike | None = None,
    ) -> Estimate:
        """The no-meter estimate: a power flow on the power readings, ratings and positions."""
        self._read(channels or Channels((), ()), value, sigma)
        return self._drive(self._dso.power_flow(self._step, self.settings.tolerance_pu))

    def _read(self, channels: Channels, value: ArrayLike, sigma: ArrayLike | None) -> None:
        if self._router is None or not self._router.serves(channels):
            self._router = Router(self._parts, channels, self.settings)
            for area, rows in zip(self._areas, self._router.rows, strict=True):
                area.bind(channels.take(rows.tolist()))
        values, sigmas = self._router.check(value, sigma)
        for area, rows in zip(self._areas, self._router.rows, strict=True):
            area.read(values[rows], sigmas[rows])
        self._step += 1

    def _drive(self, rounds: Rounds[Estimate]) -> Estimate:
        estimate = drive(rounds, self._areas)
        power = np.concatenate([area.model.state.delivered for area in self._areas])
        return replace(estimate, power=power[self._element_rows])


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
