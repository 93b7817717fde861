"""What an estimator returns."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Complexes, Floats


@dataclass(frozen=True)
class Rejection:
    """A reading that was left out as bad data.

    Attributes:
        kind: Its kind, such as `"v_pu"`.
        location: Its location, such as `"741.1.2"`.
        value: What it read, in the unit of its kind.
        sigma: Its standard deviation, in the same unit; NaN if it has none.
        reason: Why it was left out, in words.
    """

    kind: str
    location: str
    value: float
    sigma: float
    reason: str


@dataclass(frozen=True)
class Finding:
    """Something that the field model estimated about the feeder itself, such as a tap.

    Attributes:
        kind: What it is, such as `"source_pu"`, `"load_level"`, `"tap"` or `"closed"`.
        location: The source, transformer, switch or other part that it belongs to. It is empty for
            what is common to the whole feeder.
        value: The estimate. It is in the unit that `kind` ends in, if any. A level is a share of
            the ratings, a tap is a ratio, and `"closed"` counts the steps in service.
        sigma: Its standard deviation, in the same unit; NaN if that was not worked out.
    """

    kind: str
    location: str
    value: float
    sigma: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """The feeder's state at one time. Do not rely on it unless `converged` is true.

    Arrays by node are in the order of `Network.nodes`, and a dead node reads 0.

    Attributes:
        converged: Whether the estimate can be relied on. It is false too if every reading was
            rejected.
        message: Why it did not converge. If it did, this is a warning, or empty.
        voltage: Each node's voltage phasor, in pu of its line-to-neutral base. Shape (N,).
        v_pu: The magnitudes of `voltage`, in pu. Shape (N,).
        angle_deg: The angles of `voltage`, in degrees. Shape (N,).
        sigma_pu: The standard deviation of each `v_pu`, in pu. Shape (N,). It is `None` without
            `Settings(uncertainty=True)`.
        power: Each element's kW and kvar, in the order of `Network.injections.names`. Shape (E, 2).
            A load consumes positive kW, and a generator, PV system or battery delivers it. In a
            federation it is `None`, as the powers stay with their areas.
        rejected: The readings that were left out as bad data.
        widened: The names of the elements whose reading lay so far outside the bounds from their
            rating that the bounds were widened.
        field_model: Whether the field model was used, and not the exact one.
        model: What the field model found, such as the source's voltage, the load level and the
            taps. It is empty with the exact model.
        stale_areas: In a federation, the names of the areas that did not answer in time.
        iterations: How many iterations were made.
        changes_pu: The largest change of any voltage in each iteration, in pu.
    """

    voltage: Complexes
    converged: bool
    iterations: int = 0
    message: str = ""
    power: Floats | None = None
    sigma_pu: Floats | None = None
    rejected: tuple[Rejection, ...] = ()
    widened: tuple[str, ...] = ()
    field_model: bool = False
    model: tuple[Finding, ...] = ()
    stale_areas: tuple[str, ...] = ()
    changes_pu: tuple[float, ...] = ()

    @property
    def v_pu(self) -> Floats:
        return np.abs(self.voltage)

    @property
    def angle_deg(self) -> Floats:
        return np.degrees(np.angle(self.voltage + 0.0))  # adding 0 makes a dead node's -0 read 0°
