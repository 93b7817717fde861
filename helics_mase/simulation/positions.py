"""Taps, capacitor steps and switches of a running circuit."""

from __future__ import annotations

import math

from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.network.switching import is_closed
from helics_mase.simulation.batch import Batch


class Positions:
    """Reads and moves branches, which go by their row in the network."""

    def __init__(self, circuit: Circuit, network: Network) -> None:
        self._circuit, self._branches = circuit, network.branches
        self._dss = circuit.dss
        self._element = self._dss.CktElement

    def read(self, branch: int) -> float:
        """The tap ratio or the steps closed; NaN when only some conductors are open."""
        kind, name = self._activate(branch)
        winding = int(self._branches.tap_terminal[branch])
        if kind == "Transformer":
            self._dss.Transformers.Name(name)
            self._dss.Transformers.Wdg(winding + 1)
            return float(self._dss.Transformers.Tap())
        if kind == "AutoTrans":
            taps = self._dss.Properties.Value("taps")
            return float(taps.strip("[] ").replace(",", " ").split()[winding])
        if not is_closed(self._element):
            opened = {conductor for _, conductor in self.open_conductors(branch)}
            return 0.0 if len(opened) >= self._element.NumPhases() else math.nan
        if kind == "Capacitor":
            self._dss.Capacitors.Name(name)
            states = list(self._dss.Capacitors.States())
            if self._branches.closed[branch] < 0 and states != sorted(states, reverse=True):
                return math.nan  # unequal steps out of order, which no count describes
            return float(sum(states))
        return 1.0

    def move(self, branch: int, position: float, ends: tuple[int, ...] = (1, 2)) -> None:
        """Set a tap ratio or the steps closed. A line opens at the terminals `ends`."""
        kind, name = self._activate(branch)
        if kind == "Line":
            conductors = range(1, self._element.NumConductors() + 1)
            self.switch(branch, [] if position else [(e, c) for e in ends for c in conductors])
        elif kind == "Capacitor":
            self.switch(branch, [])
            self._dss.Capacitors.Name(name)
            steps = range(self._branches.steps[branch])
            self._dss.Capacitors.States([int(step < position) for step in steps])
        else:
            self.winding(branch).set({"Tap": position}, refresh=True)

    def winding(self, branch: int) -> Batch:
        """A transformer, with its regulated winding the active one."""
        transformer = Batch(self._circuit, [str(self._branches.names[branch])])
        transformer.choose("Wdg", int(self._branches.tap_terminal[branch]) + 1)
        return transformer

    def open_conductors(self, branch: int) -> list[tuple[int, int]]:
        """Terminal and conductor, both from 1, of each open contact."""
        self._activate(branch)
        return [contact for contact in self._contacts() if self._element.IsOpen(*contact)]

    def switch(self, branch: int, opened: list[tuple[int, int]]) -> None:
        """Open these contacts and close the rest."""
        self._activate(branch)
        for contact in self._contacts():
            (self._element.Open if contact in opened else self._element.Close)(*contact)

    def _contacts(self) -> list[tuple[int, int]]:
        ends, conductors = self._element.NumTerminals(), self._element.NumConductors()
        return [(end + 1, n + 1) for end in range(ends) for n in range(conductors)]

    def _activate(self, branch: int) -> tuple[str, str]:
        full = str(self._branches.names[branch])
        self._dss.Circuit.SetActiveElement(full)
        kind, _, name = full.partition(".")
        return kind, name
