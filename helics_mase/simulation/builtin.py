"""The built-in day: three classes of customer, the sun, and seeded clouds."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.simulation.curves import Curve
from helics_mase.simulation.noise import Stream, generator

_DAY = 86400
_SUNRISE, _SUNSET = 6 * 3600, 18 * 3600
_CLOUD_DEPTH = 0.7


def _customer(base: float, *peaks: tuple[float, float, float]) -> Curve:
    """A base load, and bells given as hour, width in hours and height."""
    hours = np.arange(0, 24, 1 / 60)
    bells = (
        height * np.exp(-((((hours - hour + 12) % 24 - 12) / width) ** 2))
        for hour, width, height in peaks
    )
    return Curve(sum(bells, np.full_like(hours, base)), 60.0)


# Each peaks below its rating, which feeder files usually give for the year's worst hour.
RESIDENTIAL = _customer(0.33, (7.5, 1.5, 0.2), (13, 3.5, 0.3), (19, 2.8, 0.5))
COMMERCIAL = _customer(0.3, (10.5, 3, 0.42), (15.5, 3.2, 0.48))
INDUSTRIAL = _customer(0.55, (9, 3.5, 0.25), (15.5, 4, 0.25))


def sun(seed: int, cloud_share: float) -> tuple[Curve, Curve]:
    """The clear sky and the sky with its clouds, a second apart, as shares of the peak."""
    seconds = np.arange(_DAY, dtype=float)
    height = np.sin(np.pi * (seconds - _SUNRISE) / (_SUNSET - _SUNRISE))
    clear = np.maximum(height, 0) ** 1.2
    random = generator(seed, Stream.CLOUDS)

    def ripple(period: int) -> Floats:
        knots = random.standard_normal(_DAY // period)
        return np.interp(seconds, np.arange(0, _DAY, period), knots, period=_DAY)

    density = ripple(240) + 0.4 * ripple(40)
    edge = np.clip((density - np.quantile(density, 1 - cloud_share)) / 0.4, 0, 1)
    shade = _CLOUD_DEPTH * edge * edge * (3 - 2 * edge)
    return Curve(clear, 1.0), Curve(clear * (1 - shade), 1.0)
