"""The trials of a study: true loads, their power flow in OpenDSS, and noisy readings."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from helics_mase.analysis.design import Design
from helics_mase.analysis.voltage_meters import meters_at
from helics_mase.arrays import Complexes, Floats
from helics_mase.channels import Channels
from helics_mase.errors import ConvergenceError, InputError
from helics_mase.estimation import injections as prior
from helics_mase.feeders.catalog import resolve
from helics_mase.network.circuit import open_circuit
from helics_mase.network.engine import solve
from helics_mase.network.reader import read_network
from helics_mase.simulation.feedback import OpenDssModel

SPREAD = 0.5  # each true power is uniform within this share of its forecast
_METERED_SHARE, _FEWEST_METERS = 0.036, 3
_MOST_DRAWS = 10


@dataclass(frozen=True, eq=False)
class Trial:
    number: int  # from 1
    truth: Complexes  # (N,)
    channels: Channels
    value: Floats
    sigma: Floats


class Trials:
    """In `network` the ratings are the forecast, and taps and capacitors have settled on it."""

    def __init__(self, design: Design) -> None:
        self._design = design
        circuit = open_circuit(resolve(os.fspath(design.feeder)), shapes=False)
        circuit.dss.Solution.LoadMult(circuit.dss.Solution.LoadMult() * design.loading)
        solve(circuit.dss)
        self.network = network = read_network(circuit)
        if not len(network.injections.names):
            raise InputError("there is no load or generator to estimate", circuit.path)
        self._model = OpenDssModel(circuit, network)
        self._elements = tuple(np.repeat(network.injections.names, 2).tolist())
        forecast_size = (
            np.sqrt(prior.from_ratings(network.injections).variance) / prior.PSEUDO_SHARE
        )
        self._pseudo_sigma = design.pseudo_sigma * forecast_size.ravel()
        self._places = network.nodes[network.primary]
        self.meter_count = self._count_meters()
        self.redrawn = 0  # draws of the loads that the feeder could not carry

    def draw(self, number: int) -> Trial:
        """Meters are drawn last, so studies that differ only in them share every load."""
        design = self._design
        random = np.random.default_rng([design.seed, number])
        power, truth = self._draw_truth(random)
        pseudo = power.ravel() * (1 + design.pseudo_sigma * random.standard_normal(power.size))
        if isinstance(design.meters, tuple):
            nodes = design.meters
        else:
            nodes = tuple(random.choice(self._places, self.meter_count, replace=False).tolist())
        exact = meters_at(self.network, nodes).measure(truth)[0]
        readings = exact * (1 + design.meter_sigma * random.standard_normal(len(nodes)))
        kinds = ("p_kw", "q_kvar") * len(power) + ("v_pu",) * len(nodes)
        return Trial(
            number,
            truth,
            Channels(kinds, self._elements + nodes),
            np.concatenate([pseudo, readings]),
            np.concatenate([self._pseudo_sigma, np.full(len(nodes), design.meter_sigma)]),
        )

    def _draw_truth(self, random: np.random.Generator) -> tuple[Floats, Complexes]:
        forecast = self.network.injections.rated
        for _ in range(_MOST_DRAWS):
            power = forecast * random.uniform(1 - SPREAD, 1 + SPREAD, (len(forecast), 1))
            try:
                return power, self._model.solve(power)
            except ConvergenceError:
                self.redrawn += 1
        raise ConvergenceError(
            f"OpenDSS found no constant-power solution for {_MOST_DRAWS} draws of the loads in a "
            f"row, at {self._design.loading:g} of their ratings; lower --loading"
        )

    def _count_meters(self) -> int:
        meters, places = self._design.meters, len(self._places)
        if isinstance(meters, tuple):
            return meters_at(self.network, meters).count
        if meters is None:
            return min(max(round(_METERED_SHARE * places), _FEWEST_METERS), places)
        if meters > places:
            raise InputError(f"{meters:,} meters are too many for {places:,} primary nodes")
        return meters
