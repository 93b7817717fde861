"""How the true grid's source and lines differ from the feeder's file."""

from __future__ import annotations

import math

import numpy as np

from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.scenario import Scenario
from helics_mase.simulation.batch import Batch
from helics_mase.simulation.noise import Stream, generator

_WHOLE_MATRIX = 2


class Sources:
    """A circuit's voltage sources, which move together."""

    def __init__(self, circuit: Circuit, network: Network) -> None:
        names = network.branches.names
        self._batch = Batch(circuit, names[np.char.startswith(names, "Vsource.")].tolist())
        self._filed = self._batch.get("pu")

    def shift(self, pu: float) -> None:
        """Set each this far above its voltage in the file."""
        self._batch.set({"pu": self._filed + pu})


class SourceWander:
    """The true source's offset, and a first-order autoregression about it."""

    def __init__(self, scenario: Scenario) -> None:
        self._grid, self._seed = scenario.grid, scenario.seed
        self._kept = math.exp(-scenario.step_seconds / scenario.grid.source_wander_seconds)
        self._step, self._state = 0, self._draw(0)

    def at(self, step: int) -> float:
        """Per unit above the file's voltage. Steps must not go back."""
        while self._step < step:
            self._step += 1
            fresh = math.sqrt(1 - self._kept**2) * self._draw(self._step)
            self._state = self._kept * self._state + fresh
        return self._grid.source_offset_pu + self._grid.source_wander_pu * self._state

    def _draw(self, step: int) -> float:
        return float(generator(self._seed, Stream.SOURCE, step).standard_normal())


def stretch_lines(scenario: Scenario, circuit: Circuit, network: Network) -> None:
    """Give each line its true impedance.

    It is the length that changes, since that works however the file describes the line.
    """
    grid, names = scenario.grid, network.branches.names
    if grid.impedance_factor == 1 and not grid.impedance_scatter:
        return
    lines = names[np.char.startswith(names, "Line.")].tolist()
    draws = generator(scenario.seed, Stream.IMPEDANCES).uniform(-1, 1, len(lines))
    factors = grid.impedance_factor * (1 + grid.impedance_scatter * draws)
    batch = Batch(circuit, lines)
    batch.set({"Length": batch.get("Length") * factors}, refresh=True)
    # A line given by its geometry keeps its old matrix until the frequency changes.
    solution = circuit.dss.ActiveCircuit.Solution
    hertz = solution.Frequency
    for frequency in (2 * hertz, hertz):
        solution.Frequency = frequency
        solution.BuildYMatrix(_WHOLE_MATRIX, False)
