"""How the true grid's source and lines differ from the feeder's file."""

from __future__ import annotations

import math

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.scenario import Scenario
from helics_mase.simulation.batch import Batch
from helics_mase.simulation.curves import Curve, Curves
from helics_mase.simulation.noise import Stream, generator
from helics_mase.simulation.own_shapes import OwnShapes

_WHOLE_MATRIX = 2


class Sources:
    """A circuit's voltage sources, which move together."""

    def __init__(self, circuit: Circuit, network: Network) -> None:
        names = network.branches.names
        self._circuit, self._names = circuit, names[np.char.startswith(names, "Vsource.")].tolist()
        self._batch = Batch(circuit, self._names)
        self._filed = self._batch.get("pu")

    def shift(self, pu: float, levels: Floats | None = None) -> None:
        """Set each this far above its voltage in the file, or above its one of `levels`."""
        self._batch.set({"pu": (self._filed if levels is None else levels) + pu})

    def take_shapes(self, scenario: Scenario, mode: str) -> Curves | None:
        """Each one's per-unit voltage in time, if any has a shape. OpenDSS then leaves it to us."""
        dss, shapes, curves = (
            self._circuit.dss,
            OwnShapes(scenario, self._circuit),
            [],
        )
        for name, filed in zip(self._names, self._filed.tolist(), strict=True):
            if shape := shapes.of(name, mode):
                dss.Vsources.Name(name.partition(".")[2])
                phases, kv = dss.Vsources.Phases(), dss.Vsources.BasekV()
                kv /= 2 * math.sin(math.pi / phases) if phases > 1 else 1
                curves.append(shapes.curve(shape, shape.p / kv if shape.actual else shape.p, mode))
            else:
                curves.append(Curve(np.array([filed]), 1.0))
        self._batch.drop_shapes()
        return Curves(curves, np.zeros(len(curves))) if shapes.found else None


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
    solution = circuit.dss.Solution
    hertz = solution.Frequency()
    for frequency in (2 * hertz, hertz):
        solution.Frequency(frequency)
        solution.BuildYMatrix(_WHOLE_MATRIX, False)
