"""The true power of every element in time, and the forecast that a utility would have of it."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.scenario import Scenario
from helics_mase.simulation.curves import Curve, Curves
from helics_mase.simulation.head import find_head, phase_shares
from helics_mase.simulation.noise import Knots, Stream, generator
from helics_mase.simulation.shapes import PowerCurves, assign_shapes

_DRIFT_SECONDS, _SLOW_SECONDS, _FAST_SECONDS = 3600.0, 600.0, 30.0
# Shares of a load's wander: its own slow and fast parts, and a slow part common to all loads.
_SLOW, _FAST, _COMMON = 0.6, 0.25, 0.15
_KVAR_SPREAD = 0.25  # of `spread`: how far a load's kvar per kW is from the rated one


class Day:
    """Powers are (E, 2) kW and kvar in each element's own sign, at a time of the run."""

    def __init__(
        self, scenario: Scenario, circuit: Circuit, network: Network, place: Floats
    ) -> None:
        powers = assign_shapes(scenario, circuit, network, place)
        loads, seed, count = scenario.loads, scenario.seed, len(powers)
        is_load = network.injections.of_class("Load")
        self._origin = scenario.clock_seconds
        scale = np.where(is_load, loads.scale, 1.0)[:, None]
        ahead = np.array([item.ahead for item in powers])
        unknown = np.array([item.true_ahead for item in powers])
        self._true = _pair([item.true for item in powers], ahead + unknown)
        # What is known beforehand. It is all that is known of an element that is never read.
        standard = assign_shapes(scenario, circuit, network, place, records=False)
        known = powers if scenario.pseudo.basis == "truth" else standard
        self._forecast, self._standard = _Forecast(known, scale), _Forecast(standard, scale)
        self._from_past = np.array([item.forecast[0].lead > 0 for item in known], bool)
        sunny = network.injections.of_class("PVSystem") & (scenario.pv.shape != "flat")
        self._sunny = sunny & self._from_past

        draws = generator(seed, Stream.CUSTOMERS).uniform(-1, 1, (count, 2))
        level = 1 + loads.spread * is_load[:, None] * draws * (1, _KVAR_SPREAD)
        self._true_base = _sizes(powers) * scale * np.cumprod(level, axis=1)
        self._true_base[is_load] *= loads.level
        if loads.phase_spread:
            by_phase = generator(seed, Stream.PHASE_LEVELS).uniform(-1, 1, 3)
            own = phase_shares(network, find_head(network))[is_load] @ by_phase
            self._true_base[is_load] *= 1 + loads.phase_spread * own[:, None]
        reach = loads.variation * is_load

        def slow(knot: int) -> Floats:
            draw = generator(seed, Stream.SLOW_WANDER, knot).uniform(-1, 1, count + 1)
            return 1 + reach * (_SLOW * draw[1:] + _COMMON * draw[0])

        def fast(knot: int) -> Floats:
            return reach * generator(seed, Stream.FAST_WANDER, knot).uniform(-_FAST, _FAST, count)

        def drift(knot: int) -> Floats:
            draw = generator(seed, Stream.LEVEL_DRIFT, knot).uniform(-1, 1)
            return 1 + loads.level_drift * draw * is_load

        self._drift = Knots(drift, _DRIFT_SECONDS) if loads.level_drift else None
        self._slow, self._fast = Knots(slow, _SLOW_SECONDS), Knots(fast, _FAST_SECONDS)

    def true(self, seconds: float) -> Floats:
        clock = self._origin + seconds
        wander = self._slow.bounded(clock) + self._fast.bounded(clock)
        if self._drift is not None:
            wander *= self._drift.bounded(clock)
        return self._true_base * _read(self._true, clock, wander)

    def forecast(self, seconds: float) -> Floats:
        forecast = self._forecast.at(self._origin + seconds)
        if self._from_past.any():
            standard = self._standard.at(self._origin + seconds)
            # The past hour lags the sunrise, and after a cloud the sky may clear at any time.
            brighter = self._sunny & (standard[:, 0] > forecast[:, 0])
            np.copyto(forecast, standard, where=np.isnan(forecast) | brighter[:, None])
        return forecast


class _Forecast:
    def __init__(self, powers: list[PowerCurves], scale: Floats) -> None:
        sizes = [item.foreseen or (item.kw, item.kvar) for item in powers]
        self._base = np.array(sizes).reshape(-1, 2) * scale
        self._curves = _pair([f.forecast for f in powers], np.array([f.ahead for f in powers]))

    def at(self, clock: float) -> Floats:
        return self._base * _read(self._curves, clock, 1.0)


def _sizes(powers: list[PowerCurves]) -> Floats:
    return np.array([(item.kw, item.kvar) for item in powers]).reshape(-1, 2)


def _pair(curves: list[tuple[Curve, Curve]], ahead: Floats) -> list[Curves]:
    """The curves of kW and of kvar, or one set where they are the same."""
    kw, kvar = [pair[0] for pair in curves], [pair[1] for pair in curves]
    return [Curves(kw, ahead)] + ([] if kw == kvar else [Curves(kvar, ahead)])


def _read(pair: list[Curves], clock: float, factor: Floats | float) -> Floats:
    columns = [curves.at(clock) * factor for curves in pair]
    return np.column_stack([columns[0], columns[-1]])
