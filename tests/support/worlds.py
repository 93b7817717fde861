"""Feeders with a known truth from OpenDSS, and noisy readings of it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from helics_mase import Channels, Estimator, Settings
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import read_network
from helics_mase.simulation.feedback import OpenDssModel
from helics_mase.simulation.probes import Probes
from tests.support.paths import DATA

TINY = DATA / "feeders"
PUBLIC = {
    "ieee13": "IEEETestCases/13Bus/IEEE13Nodeckt.dss",
    "ieee37": "IEEETestCases/37Bus/ieee37.dss",
    "ieee123": "IEEETestCases/123Bus/IEEE123Master.dss",
    "j1": "EPRITestCircuits/epri_dpv/J1/Master_withPV.dss",
    "combined": "combined.dss",
}
METHODS = ("gradient", "newton")


@dataclass(frozen=True)
class Readings:
    channels: Channels
    value: np.ndarray
    sigma: np.ndarray

    @classmethod
    def of(cls, rows):
        """From (kind, location, value, sigma) rows."""
        kinds, locations, value, sigma = zip(*rows, strict=True)
        return cls(Channels(kinds, locations), np.array(value, float), np.array(sigma, float))

    def __iter__(self):
        return iter((self.channels, self.value, self.sigma))

    def rows(self):
        parts = self.channels.kinds, self.channels.locations, self.value, self.sigma
        return list(zip(*parts, strict=True))

    def plus(self, *rows):
        return Readings.of(self.rows() + list(rows))

    def where(self, kind):
        return np.flatnonzero(np.array(self.channels.kinds) == kind)

    def changed(self, row, value):
        values = self.value.copy()
        values[row] = value
        return replace(self, value=values)


class World:
    def __init__(self, path):
        self.path, self.circuit = path, open_circuit(path)
        self.network = read_network(self.circuit)
        self.opendss = OpenDssModel(self.circuit, self.network)

    def estimator(self, areas=0, **settings):
        return Estimator(self.network, areas, Settings(**settings))

    def solve(self, seed, positions=None, level=0.75):
        """Scatter the loads around a share of their ratings, and solve OpenDSS."""
        rated, self.level = self.network.injections.rated, level
        self.power = rated * level * np.random.default_rng(seed).uniform(0.7, 1.3, (len(rated), 1))
        self.positions = positions or {}
        self.truth = self.opendss.solve(self.power, self.positions)
        return self.truth

    def measure(self, kind, locations):
        """OpenDSS's own value of each reading, in the last solution."""
        channels = Channels([kind] * len(locations), locations)
        return Probes(self.circuit, self.network, channels).read(self.truth, self.power)

    def meters(self, count=None, seed=0):
        primary = self.network.nodes[self.network.primary]
        count = count or max(3, round(0.036 * len(primary)))
        return np.random.default_rng(seed).choice(primary, count, replace=False).tolist()

    def read(self, seed, meters=None, sigma=0.01, pseudo=True):
        """The paper's readings of the last solution; the sigmas come from the ratings."""
        random, injections = np.random.default_rng([seed, 1]), self.network.injections
        meters = self.meters() if meters is None else meters
        true = np.abs(self.truth[[self.network.node_index[name] for name in meters]])
        noisy = true + sigma * random.standard_normal(len(true))
        rows = [("v_pu", name, value, sigma) for name, value in zip(meters, noisy, strict=True)]
        size = np.maximum(np.abs(injections.rated), 0.1 * np.abs(injections.rated[:, :1]))
        spread = 0.5 * self.level * np.maximum(size, 1e-3)
        guess = self.power + spread * random.standard_normal(spread.shape)
        for column, kind in enumerate(("p_kw", "q_kvar") if pseudo else ()):
            parts = injections.names.tolist(), guess[:, column], spread[:, column]
            rows += [(kind, *row) for row in zip(*parts, strict=True)]
        for name, position in self.positions.items():
            rows.append(("tap" if name.startswith("Trans") else "closed", name, position, np.nan))
        return Readings.of(rows)

    def error(self, estimate):
        """The mean relative error over the live primary nodes."""
        scored = self.network.primary & (np.abs(self.truth) > 0.3)
        return np.mean(np.abs(estimate.v_pu[scored] / np.abs(self.truth[scored]) - 1))


@cache
def world(path):
    return World(path)


def tiny(name):
    return world(TINY / f"{name}.dss")


def public(data, name):
    return world(data / "feeders" / PUBLIC.get(name, name))
