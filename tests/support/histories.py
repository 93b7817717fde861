"""Weeks of hours on a small feeder, solved by OpenDSS, and how an estimator does on them."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from helics_mase import Estimator, Settings
from tests.support.paths import DATA
from tests.support.worlds import Readings, World

RURAL = DATA / "cases" / "rural_manual.dss"
HOUR, DAY = 3600.0, 86400.0
VOLTMETERS = ["sub.1", "sub.2", "sub.3", "t8.1", "t9.2", "t14.3", "n2.1"]
HEAD = ["Line.t1.1", "Line.t1.2", "Line.t1.3"]
TAPS = {f"Transformer.{bank}{phase}": 1.025 for bank in ("up", "down") for phase in "123"}
BANKS = {f"Capacitor.{name}": 1 for name in ("by_kvar", "by_volts", "fixed", "lateral")}


@dataclass(frozen=True)
class Hour:
    time: float
    scada: Readings
    smart: list  # rows of every element's kW and kvar
    true_pu: np.ndarray
    power: np.ndarray

    @property
    def everything(self):
        return self.scada.plus(*self.smart)


class History:
    """Each load is far from its rating, peaks at its own hour, and follows the weather."""

    def __init__(self, seed=0):
        self.world, self._random = World(RURAL), np.random.default_rng(seed)
        self.network, random = self.world.network, self._random
        count = len(self.network.injections.names)
        self._size, self._peak = random.uniform(0.15, 0.9, count), random.uniform(0, DAY, count)
        self._own, self._weather = np.zeros(count), 0.0

    def at(self, time, factors=None, positions=None):
        """`factors` multiply the named elements' powers."""
        injections, random, world = self.network.injections, self._random, self.world
        self._own = 0.7 * self._own + 0.05 * random.standard_normal(len(self._own))
        self._weather = 0.9 * self._weather + 0.04 * random.standard_normal()
        habit = 1 + 0.6 * np.cos(2 * np.pi * (time - self._peak) / DAY)
        share = self._size * habit * (1 + self._weather + self._own)
        sun = max(-np.cos(2 * np.pi * time / DAY), 0)
        share[injections.sign > 0] = sun * random.uniform(0.9, 1)
        for name, factor in (factors or {}).items():
            share[injections.index[name.lower()]] *= factor
        world.power = injections.rated * share[:, None]
        world.truth = world.opendss.solve(world.power, TAPS | BANKS | (positions or {}))

        rows = [("tap", *each, np.nan) for each in TAPS.items()]
        rows += [("closed", *each, np.nan) for each in BANKS.items()]
        for kind, places, sigma in (
            ("v_pu", VOLTMETERS, 0.003),
            ("flow_kw", HEAD, 10.0),
            ("flow_kvar", HEAD, 10.0),
        ):
            noisy = world.measure(kind, places) + sigma * random.standard_normal(len(places))
            rows += [(kind, *each, sigma) for each in zip(places, noisy.tolist(), strict=True)]
        noisy = world.power + 0.5 * random.standard_normal(world.power.shape)
        smart = [
            (kind, name, value, 0.5)
            for kind, column in zip(("p_kw", "q_kvar"), noisy.T.tolist(), strict=True)
            for name, value in zip(injections.names.tolist(), column, strict=True)
        ]
        return Hour(time, Readings.of(rows), smart, np.abs(world.truth), world.power)

    def estimator(self, areas=0, **settings):
        usual = {"learn": True, "uncertainty": True, "method": "newton"}
        return Estimator(self.network, areas, Settings(**usual | settings))


@cache
def ten_days():
    history = History()
    return history, [history.at(HOUR * number) for number in range(240)]


def teach(estimator, hours):
    for hour in hours:
        assert estimator.estimate(*hour.everything, time=hour.time).converged
    return estimator


@dataclass(frozen=True)
class Score:
    error_pct: float
    covers: float
    rejected: int


def score(estimates, hours):
    assert all(estimate.converged for estimate in estimates)
    true = np.array([hour.true_pu for hour in hours])
    live = true > 0.3
    off = np.abs(np.array([estimate.v_pu for estimate in estimates]) - true)[live]
    sigma = np.array([estimate.sigma_pu for estimate in estimates])[live]
    rejected = sum(len(estimate.rejected) for estimate in estimates)
    return Score(100 * np.mean(off / true[live]), np.mean(off <= 1.96 * sigma), rejected)


def on_scada(estimator, hours):
    return score([estimator.estimate(*hour.scada, time=hour.time) for hour in hours], hours)
