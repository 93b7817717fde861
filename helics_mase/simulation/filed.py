"""The feeder as filed, in OpenDSS: a utility's own power flow."""

from __future__ import annotations

import math

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.channels import Channels
from helics_mase.estimation.kinds import KINDS
from helics_mase.estimation.routing import position_fault
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.network.opendss import ControlModes
from helics_mase.simulation.batch import Batch
from helics_mase.simulation.engine import Engine
from helics_mase.simulation.positions import Positions
from helics_mase.simulation.targets import controllers


class FiledFeeder:
    """It takes over `circuit`, from which `network` was read. Elements keep their voltage models.

    Taps and capacitors that `channels` do not report are left to their controls, unless `controls`
    is false. They start from where the last call left them, as real ones do.
    """

    def __init__(
        self,
        circuit: Circuit,
        network: Network,
        channels: Channels,
        controls: bool,
        tolerance_pu: float,
    ) -> None:
        self._circuit, self._network = circuit, network
        self._engine = Engine(circuit, network, tolerance_pu)
        self.positions = Positions(circuit, network)
        self._reported = {
            row: KINDS[kind].locate(network, channels.locations[row]).row
            for row, kind in enumerate(channels.kinds)
            if KINDS[kind].role == "position"
        }
        self._taken: dict[int, float] = {}
        self._solution = circuit.dss.Solution
        self.has_controls = controls and self._solution.ControlMode() != ControlModes.Off
        self._solution.ControlMode(ControlModes.Off)
        self._free = controllers(circuit, network)
        # A trial load must not blow a fuse.
        self._release([n for n in self._free if not n.startswith(("RegControl.", "CapControl."))])
        is_load = network.injections.of_class("Load")
        self.ratings = np.where(is_load[:, None], network.injections.rated, np.nan)  # NaN: as filed

    @property
    def free_branches(self) -> list[int]:
        """Those that are not reported, and that their controls move."""
        free = set(self._free.values()) - set(self._reported.values())
        return sorted(free) if self.has_controls else []

    def take_positions(self, value: Floats) -> None:
        """From one time's readings of the channels. A position that cannot be true is ignored."""
        for row, branch in self._reported.items():
            position = float(value[row])
            if math.isnan(position) or position == self._taken.get(branch):
                continue
            if position_fault(self._network, branch, position):
                continue
            self._taken[branch] = position
            self._release([name for name, moved in self._free.items() if moved == branch])
            if self.positions.read(branch) != position:
                self.positions.move(branch, position)
                self._engine.restart()

    def solve(self, power: Floats | None = None, controls: bool = False) -> Complexes:
        """Per-unit phasors for (E, 2) kW and kvar, or the last ones. With `controls`, those act."""
        if power is not None:
            self._engine.set_powers(power)
        if controls and self.has_controls:
            self._solution.ControlMode(ControlModes.Static)
        try:
            return self._engine.solve()
        finally:
            self._solution.ControlMode(ControlModes.Off)

    def _release(self, names: list[str]) -> None:
        for name in names:
            del self._free[name]
            Batch(self._circuit, [name]).choose("Enabled", 0)
            self._engine.restart()
