"""Every kind of reading: where it can be, what it measures, and its default sigma.

To add a kind of meter, write its function and add a line to `KINDS`. The estimator, the simulated
meters and scenarios all take it from there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.estimation.problem import sites
from helics_mase.network.model import Network

# From the voltage u, the current i and the base kV: the value h, and a and b in
# dh = Re(conj(a) du + conj(b) di).
Measured = tuple[Floats, Complexes | float, Complexes | float]
_TINY = 1e-30  # keeps a dead node's derivative finite


def _magnitude(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    size = np.abs(u)
    return size, u / (size + _TINY), 0.0


def _angle(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    return np.degrees(np.angle(u)), 1j * math.degrees(1) * u / (np.abs(u) ** 2 + _TINY), 0.0


def _real_flow(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    return (u * i.conj()).real, i, u


def _reactive_flow(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    return (u * i.conj()).imag, 1j * i, -1j * u


def _current(u: Complexes, i: Complexes, kv: Floats) -> Measured:
    size = np.abs(i)
    return size / kv, 0.0, i / (size + _TINY) / kv


@dataclass(frozen=True)
class Kind:
    """A meter sees the network's voltages; the other roles set the prior or the network itself."""

    role: Literal["meter", "power", "forecast", "position"]
    unit: Literal["pu", "deg", "kW", "kvar", "A", "ratio", "steps"]
    locate: Callable[[Network, str], sites.Site]
    measure: Callable[[Complexes, Complexes, Floats], Measured] | None = None
    column: int = 0  # 0 for kW, 1 for kvar
    sigma: float = 0.0  # the default is this, or
    relative_sigma: float = 0.0  # this share of the reading if that is more
    period: float = math.inf  # readings this far apart are the same
    gross: float = math.inf  # a reading this far from the power flow cannot be true
    signed: bool = True

    @property
    def on_branch(self) -> bool:
        return self.locate in (sites.conductor, sites.conductors)


_FLOW: dict[str, Any] = {"sigma": 1.0, "relative_sigma": 0.02}
KINDS: dict[str, Kind] = {
    "v_pu": Kind(
        "meter", "pu", sites.node_or_pair, _magnitude, sigma=0.01, gross=0.45, signed=False
    ),
    "angle_deg": Kind("meter", "deg", sites.node, _angle, sigma=0.1, period=360, gross=45),
    "p_kw": Kind("power", "kW", sites.element),
    "q_kvar": Kind("power", "kvar", sites.element, column=1),
    "flow_kw": Kind("meter", "kW", sites.conductors, _real_flow, **_FLOW),
    "flow_kvar": Kind("meter", "kvar", sites.conductors, _reactive_flow, **_FLOW),
    "current_a": Kind(
        "meter", "A", sites.conductor, _current, sigma=0.2, relative_sigma=0.02, signed=False
    ),
    "tap": Kind("position", "ratio", sites.transformer, signed=False),
    "closed": Kind("position", "steps", sites.switch, signed=False),
    "forecast_kw": Kind("forecast", "kW", sites.element),
    "forecast_kvar": Kind("forecast", "kvar", sites.element, column=1),
}
