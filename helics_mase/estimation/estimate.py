"""What an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Complexes, Floats


@dataclass(frozen=True)
class Rejection:
    """A reading that was left out as bad data."""

    kind: str
    location: str
    value: float
    sigma: float
    reason: str


@dataclass(frozen=True)
class Finding:
    """Something that was estimated about the feeder's model, such as its source or a tap."""

    kind: str
    location: str  # empty for what is common to the whole feeder
    value: float
    sigma: float  # NaN where it was not worked out


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The feeder's state at one time. Do not rely on it unless `converged`; `message` says why."""

    voltage: Complexes  # (N,) phasors in per unit, in the order of the network's nodes
    converged: bool
    iterations: int = 0
    message: str = ""
    power: Floats | None = None  # (E, 2) kW and kvar; over HELICS they stay with their areas
    sigma_pu: Floats | None = None  # (N,) with `Settings.uncertainty`
    rejected: tuple[Rejection, ...] = ()
    widened: tuple[str, ...] = ()  # elements whose reading lay far outside their bounds
    field_model: bool = False  # whether the field model was used, and not the exact one
    model: tuple[Finding, ...] = ()  # what the field model found
    stale_areas: tuple[str, ...] = ()
    changes_pu: tuple[float, ...] = ()  # the largest voltage change of each iteration

    @property
    def v_pu(self) -> Floats:
        return np.abs(self.voltage)

    @property
    def angle_deg(self) -> Floats:
        return np.degrees(np.angle(self.voltage + 0.0))  # adding 0 makes a dead node's -0 read 0°
