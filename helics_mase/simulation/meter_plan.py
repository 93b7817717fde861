"""What is measured, how well and how often: all that a measurement federate needs to know."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints, Names
from helics_mase.channels import Channels

POSITIONS = ("tap", "closed")


@dataclass(frozen=True, eq=False)
class Faults:
    """One row for each fault of each bad meter; all arrays are (F,)."""

    channel: Ints
    start: Floats  # seconds of the run
    end: Floats
    bias: Floats
    factor: Floats
    gross_sigmas: Floats
    gross_probability: Floats
    stuck: Bools


@dataclass(frozen=True, eq=False)
class MeterPlan:
    """C channels, for a network of E injection elements.

    The first 2E are each element's `forecast_kw` and `forecast_kvar`, element by element. The
    next 2E are their pseudo-measurements, in the same order. Positions and meters follow. A
    scenario may leave out the pseudo-measurements, or those and the forecasts.
    """

    kinds: Names  # (C,)
    locations: Names  # (C,)
    federate: Ints  # (C,) from 0
    pseudo: Bools  # (C,) what needs no meter: forecasts, pseudo-measurements, positions
    sigma: Floats  # (C,) for those first ones the least sigma, as theirs follows the forecast
    period_seconds: Floats  # (C,) 0 is every step
    place: Floats  # (E,) from 0 to 1 along the feeder, so that neighbours are close
    neighbourhood: Ints  # (E,) elements that share a part of their error
    pseudo_sigma: float  # relative
    pseudo_shared: float
    persistence_seconds: float
    faults: Faults
    # Each is (C,). A plan that was stored without them has zeros.
    interval_seconds: Floats = field(default_factory=lambda: np.zeros(0))  # 0 is an instant
    delay_seconds: Floats = field(default_factory=lambda: np.zeros(0))
    calibration: Floats = field(default_factory=lambda: np.zeros(0))  # a share of the variance

    def __post_init__(self) -> None:
        for name in ("interval_seconds", "delay_seconds", "calibration"):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.zeros(len(self.kinds)))

    @cached_property
    def forecasts(self) -> slice:
        return slice(0, 2 * int(np.count_nonzero(self.kinds == "forecast_kw")))

    @cached_property
    def powers(self) -> slice:
        """The pseudo-measurements."""
        count = 2 * int(np.count_nonzero(self.pseudo & (self.kinds == "p_kw")))
        return slice(self.forecasts.stop, self.forecasts.stop + count)

    @property
    def has_powers(self) -> bool:
        return bool(self.powers.stop > self.powers.start)

    @cached_property
    def channels(self) -> Channels:
        return Channels(tuple(self.kinds.tolist()), tuple(self.locations.tolist()))
