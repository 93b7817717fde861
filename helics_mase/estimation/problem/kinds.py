"""Every kind of reading: where it can be, what it measures, and its default sigma.

To add a kind of meter, write its function and add a line to `KINDS`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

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
    locate: Callable[[Network, str], sites.Site]
    measure: Callable[[Complexes, Complexes, Floats], Measured] | None = None
    column: int = 0  # 0 for kW, 1 for kvar
    sigma: float = 0.0  # the default is this, or
    relative_sigma: float = 0.0  # this share of the reading if that is more
    period: float = math.inf  # readings this far apart are the same
    gross: float = math.inf  # a reading this far from the power flow cannot be true


KINDS: dict[str, Kind] = {
    "v_pu": Kind("meter", sites.node_or_pair, _magnitude, sigma=0.01, gross=0.45),
    "angle_deg": Kind("meter", sites.node, _angle, sigma=0.1, period=360, gross=45),
    "flow_kw": Kind("meter", sites.conductors, _real_flow, sigma=1.0, relative_sigma=0.02),
    "flow_kvar": Kind("meter", sites.conductors, _reactive_flow, sigma=1.0, relative_sigma=0.02),
    "current_a": Kind("meter", sites.conductor, _current, sigma=0.2, relative_sigma=0.02),
    "p_kw": Kind("power", sites.element),
    "q_kvar": Kind("power", sites.element, column=1),
    "forecast_kw": Kind("forecast", sites.element),
    "forecast_kvar": Kind("forecast", sites.element, column=1),
    "tap": Kind("position", sites.transformer),
    "closed": Kind("position", sites.switch),
}
