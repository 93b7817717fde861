"""Where a feeder's OpenDSS monitors are. Their exports do not say."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from helics_mase.network.circuit import Circuit


class Monitor(NamedTuple):
    element: str
    terminal: int  # from 1
    mode: int
    polar_power: bool
    nodes: list[str]  # of the terminal's conductors


def read_monitors(circuit: Circuit) -> dict[str, Monitor]:
    """By name, in lower case."""
    dss, found = circuit.dss, {}
    for name, element, terminal, mode in [
        (each.Name(), each.Element(), each.Terminal(), each.Mode()) for each in dss.Monitors
    ]:
        dss.Circuit.SetActiveElement(f"Monitor.{name}")
        polar = dss.Properties.Value("ppolar").lower().startswith(("y", "t"))
        if dss.Circuit.SetActiveElement(element) >= 0 and (active := dss.CktElement).Enabled():
            bus, count = active.BusNames()[terminal - 1].partition(".")[0], active.NumConductors()
            nodes = [
                f"{bus}.{node}" for node in active.NodeOrder()[(terminal - 1) * count :][:count]
            ]
            found[name.lower()] = Monitor(active.Name(), terminal, mode, polar, nodes)
    return found
