"""Lines and capacitors of an OpenDSS circuit in their other switch states."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from helics_mase.arrays import Complexes
from helics_mase.network.circuit import Circuit

_WHOLE_MATRIX = 2


def is_closed(element: Any) -> bool:
    """Whether every conductor of the active element is closed."""
    return not any(element.IsOpen(end + 1, 0) for end in range(element.NumTerminals()))


def open_disabled_ties(circuit: Circuit) -> None:
    """Turn each disabled line between existing nodes into an open switch.

    Many feeders write a normally open tie as `enabled=no`. The power flow is the same either way,
    but only an enabled line has an admittance to close later.
    """
    dss = circuit.dss
    element, nodes = dss.CktElement, set(dss.Circuit.AllNodeNames())
    for row in range(dss.Lines.Count()):
        dss.Lines.Idx(row + 1)
        if element.Enabled():
            continue
        conductors = element.NumConductors()
        if all(nodes.issuperset(_nodes(bus, conductors)) for bus in element.BusNames()):
            element.Enabled(True)
            for end in (1, 2):
                for conductor in range(conductors):
                    element.Open(end, conductor + 1)


def _nodes(terminal: str, conductors: int) -> list[str]:
    bus, *given = terminal.lower().split(".")
    numbers = given + [str(n + 1) for n in range(len(given), conductors)]
    return [f"{bus}.{number}" for number in numbers[:conductors] if number != "0"]


def switch_states(
    circuit: Circuit, names: list[str], read: Callable[[Any], Complexes]
) -> list[list[Complexes]]:
    """`read` each named line or capacitor with 1, 2, … steps closed, then put it back as it was."""
    if not names:
        return []
    dss = circuit.dss
    element = dss.CktElement
    opened: dict[str, list[tuple[int, int]]] = {}
    steps: dict[str, list[int]] = {}
    for name in names:
        dss.Circuit.SetActiveElement(name)
        opened[name] = [
            (end + 1, conductor + 1)
            for end in range(element.NumTerminals())
            for conductor in range(element.NumConductors())
            if element.IsOpen(end + 1, conductor + 1)
        ]
        for place in opened[name]:
            element.Close(*place)
        if name.startswith("Capacitor."):
            dss.Capacitors.Name(name.partition(".")[2])
            steps[name] = list(dss.Capacitors.States())

    def set_steps(name: str, states: list[int]) -> None:
        dss.Capacitors.Name(name.partition(".")[2])
        dss.Capacitors.States(states)

    found: dict[str, list[Complexes]] = {name: [] for name in names}
    for count in range(1, max(map(len, steps.values()), default=1) + 1):
        for name, states in steps.items():
            set_steps(name, [int(step < count) for step in range(len(states))])
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)
        for name in names:
            if count <= len(steps.get(name, [1])):
                dss.Circuit.SetActiveElement(name)
                found[name].append(read(element))

    for name, states in steps.items():
        set_steps(name, states)
    for name in names:
        dss.Circuit.SetActiveElement(name)
        for place in opened[name]:
            element.Open(*place)
    return [found[name] for name in names]
