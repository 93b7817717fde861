"""What a set-point may command, and within which range."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from helics_mase.errors import InputError, unknown
from helics_mase.files.units import Unit
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.scenario import Scenario
from helics_mase.simulation.positions import Positions

PROPERTIES = {
    "Load": ("kW", "kvar", "pf"),
    "Generator": ("kW", "kvar", "pf"),
    "Storage": ("kW", "kvar", "pf"),
    "PVSystem": ("kW", "%Pmpp", "kvar", "pf"),
    "Transformer": ("tap", "tapnum"),
    "AutoTrans": ("tap", "tapnum"),
    "Capacitor": ("closed", "states"),
    "Line": ("closed",),
}
# A control's name stands for the element that this property of it names.
_CONTROLS = {
    "regcontrol": ("Transformer", ("Transformer.", "AutoTrans.")),
    "capcontrol": ("Capacitor", ("Capacitor.",)),
    "swtcontrol": ("SwitchedObj", ("",)),
}
_PROTECTION = ("SwtControl", "Fuse", "Recloser", "Relay")
_LOAD_REACH = 5  # times its rating
_SHARES = {("%", "pu"): 100.0, ("pf", "pu"): 1.0, ("pf", "%"): 0.01}
_TAKES = {
    "kw": "W, kW, MW or VA",
    "kvar": "var, kvar, Mvar or VA",
    "%": "%, pu, W, kW or MW",
    "pf": "pu or %",
    "tap": "pu or steps",
    "closed": "steps or pu",
}


@dataclass(frozen=True)
class Target:
    """A value within `low` and `high` means `offset + scale * value` of the `quantity`."""

    label: str
    quantity: str  # kw, kvar, pf, tap or closed
    row: int  # of the branch for tap and closed, else of the injection element
    low: float
    high: float
    step: float = 0.0  # between the values that it can take
    scale: float = 1.0
    offset: float = 0.0
    unit: str = "step"  # of a value: kW, kvar, %, pf, ratio or step

    @property
    def is_position(self) -> bool:
        return self.quantity in ("tap", "closed")

    def from_unit(self, value: float, unit: Unit | None) -> float:
        """A value in the property's own unit."""
        if unit is None or unit.name == self.unit or (self.quantity, unit.name) == ("closed", "pu"):
            return value
        if unit.is_power and self.quantity in ("kw", "kvar"):
            if unit.apparent or unit.of.lower() == self.quantity:
                return value * unit.factor / (self.scale or math.inf)
        elif (self.unit, unit.name) in _SHARES:
            return value * _SHARES[self.unit, unit.name]
        elif (self.unit, unit.name) == ("ratio", "step"):
            return (self.low + self.high) / 2 + value * self.step
        elif (self.quantity, unit.name) == ("tap", "pu"):
            return (value - self.offset) / (self.scale or math.inf)
        takes = _TAKES["%" if self.unit == "%" else self.quantity]
        raise InputError(f"the unit {unit.name} does not suit it; it takes {takes}")


def control_targets(scenario: Scenario, circuit: Circuit, network: Network) -> list[Target]:
    return [
        _find(scenario, circuit, network, "control", row, control.property)
        for row, control in enumerate(scenario.control)
    ]


def event_targets(scenario: Scenario, circuit: Circuit, network: Network) -> list[Target]:
    targets = []
    for row, event in enumerate(scenario.event):
        target = _find(scenario, circuit, network, "event", row, event.property)
        if event.value is not None and not target.low <= event.value <= target.high:
            cause = f"{target.label} ranges from {target.low:g} to {target.high:g}"
            raise scenario.error(cause, "event", row, "value")
        targets.append(target)
    return targets


def controllers(circuit: Circuit, network: Network) -> dict[str, int]:
    """The branch that each enabled control or protective device moves, by the device's name."""
    dss = circuit.dss
    found: dict[str, int] = {}
    element = dss.CktElement
    for kind in ("RegControl", "CapControl", *_PROTECTION):
        name, prefixes = _CONTROLS.get(kind.lower(), _CONTROLS["swtcontrol"])
        circuit.dss.Circuit.SetActiveClass(kind)
        more = dss.ActiveClass.First()
        while more:
            moved = dss.Properties.Value(name)
            for prefix in ("", *prefixes):
                row = network.branches.index.get((prefix + moved).lower())
                if row is not None and element.Enabled():
                    found.setdefault(element.Name(), row)
            more = dss.ActiveClass.Next()
    return found


def _find(
    scenario: Scenario, circuit: Circuit, network: Network, table: str, row: int, name: str | None
) -> Target:
    """The target of a control or an event. An event that opens or closes has no property."""
    given = getattr(scenario, table)[row].element
    try:
        element = _element(circuit, network, given)
    except InputError as error:
        raise scenario.error(error.cause, table, row, "element") from None
    kind = element.partition(".")[0]
    if name is None and "closed" not in PROPERTIES[kind]:
        cause = f"only a line or a capacitor opens and closes; give {element} a property"
        raise scenario.error(cause, table, row, "action")
    name = name or "closed"
    if name.lower() not in map(str.lower, PROPERTIES[kind]):
        cause = f"{unknown('property', name, PROPERTIES[kind])}; a {kind} takes "
        raise scenario.error(cause + ", ".join(PROPERTIES[kind]), table, row, "property")
    label = f"{name} of {element}"
    if element.lower() in network.injections.index:
        return _power(circuit, network, element, name.lower(), label)
    return _position(circuit, network, element, name.lower(), label)


def _element(circuit: Circuit, network: Network, given: str) -> str:
    for table in (network.injections, network.branches):
        if (row := table.index.get(given.lower())) is not None:
            name = str(table.names[row])
            if name.partition(".")[0] not in PROPERTIES:
                raise InputError(f"{name} takes no set-points; {', '.join(PROPERTIES)} do")
            return name
    devices = controllers(circuit, network)
    for device, row in devices.items():
        if device.lower() == given.lower():
            return _element(circuit, network, str(network.branches.names[row]))
    names = [*network.injections.names.tolist(), *network.branches.names.tolist(), *devices]
    raise InputError(unknown("element", given, names))


def _power(circuit: Circuit, network: Network, element: str, name: str, label: str) -> Target:
    injections, kind = network.injections, element.partition(".")[0]
    row = injections.index[element.lower()]
    kw, kva = injections.nameplate[row].tolist()
    if kind == "Load":  # one without a rating is a placeholder, which could be of any size
        whole = float(np.abs(injections.rated).sum())
        kw = kva = _LOAD_REACH * math.hypot(*injections.rated[row]) or whole
    if name == "pf":
        return Target(label, "pf", row, -1.0, 1.0, unit="pf")
    if name == "kvar":
        return Target(label, "kvar", row, -kva, kva, unit="kvar")
    if name == "%pmpp":
        circuit.dss.PVsystems.Name(element.partition(".")[2])
        pmpp = circuit.dss.PVsystems.Pmpp()
        return Target(label, "kw", row, 0.0, 100.0, scale=pmpp / 100, unit="%")
    high = max(kw, kva) if kind == "Generator" else kw
    either_way = kind in ("Load", "Storage") or injections.rated[row, 0] < 0
    return Target(label, "kw", row, -high if either_way else 0.0, high, unit="kW")


def _position(circuit: Circuit, network: Network, element: str, name: str, label: str) -> Target:
    row = network.branches.index[element.lower()]
    if name in ("closed", "states"):
        return Target(label, "closed", row, 0.0, float(network.branches.steps[row]), step=1.0)
    winding = Positions(circuit, network).winding(row)
    low, high = winding.get("MinTap")[0], winding.get("MaxTap")[0]
    circuit.dss.Circuit.SetActiveElement(element)
    taps = max(1, int(circuit.dss.Properties.Value("NumTaps")))
    step = (high - low) / taps
    if name == "tap":
        return Target(label, "tap", row, low, high, step, unit="ratio")
    reach = taps // 2
    return Target(label, "tap", row, -reach, reach, 1.0, step, (low + high) / 2)
