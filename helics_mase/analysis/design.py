"""What a Monte Carlo study compares, and on what."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass

from helics_mase.errors import InputError
from helics_mase.estimation.settings import Settings

NO_METERS = "no_meters"
METHODS = {
    NO_METERS: "no meters",
    "plain_gradient": "plain gradient",
    "gradient": "gradient",
    "newton": "Gauss-Newton",
}
ESTIMATORS = tuple(method for method in METHODS if method != NO_METERS)


@dataclass(frozen=True, kw_only=True)
class Design:
    """The set-up of a Monte Carlo study.

    The forecast is each load's rating times `loading`, and each generator's rating. In a trial,
    each element's true power is its forecast times a random factor from 0.5 to 1.5.

    Attributes:
        feeder: The path of an OpenDSS master file, or a name from `helics-mase feeders list`.
        trials: How many times to draw the loads and the readings. Default: `100`.
        seed: The seed of those draws. Studies with the same seed have the same loads and
            pseudo-measurements, whatever their meters. Default: `0`.
        areas: The number of areas. It changes the CPU times, and not the errors. Default: `0`.
        iterations: The most iterations of a method. One that has not converged by then is scored
            where it stopped. Default: `20`.
        meters: The number of voltage meters, whose nodes are drawn anew in each trial, or a tuple
            of their nodes. `None` means 3.6 % of the primary nodes, and at least 3.
            Default: `None`.
        meter_sigma: The standard deviation of a meter's error, as a share of the true voltage.
            Default: `0.01`.
        pseudo_sigma: The standard deviation of a pseudo-measurement's error, as a share of the true
            power. Default: `0.5`.
        loading: The loads' forecast, as a share of their ratings. Default: `0.7`.

    Raises:
        InputError: A number is out of range, or there is no meter.
    """

    feeder: str | os.PathLike[str]
    trials: int = 100
    seed: int = 0
    areas: int = 0
    iterations: int = 20
    meters: int | tuple[str, ...] | None = None
    meter_sigma: float = 0.01
    pseudo_sigma: float = 0.5
    loading: float = 0.7

    def __post_init__(self) -> None:
        for name in ("trials", "iterations", "meter_sigma", "pseudo_sigma", "loading"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be above zero, not {getattr(self, name)}")
        if self.seed < 0:
            raise InputError(f"seed must be zero or more, not {self.seed}")
        if self.meters == () or (isinstance(self.meters, int) and self.meters < 1):
            raise InputError("a study needs at least one meter; it always scores none as well")


PRESETS = {
    "table1": Design(
        feeder="ieee37-1ph",
        trials=10_000,
        iterations=200,
        meters=("6.1", "12.1", "34.1"),
        loading=1.0,
    ),
    "table2": Design(feeder="combined", trials=1_000, areas=4),
}


def method_settings(method: str, iterations: int) -> Settings:
    """Bad-data tests are off, as the paper has none and every reading is sound."""
    plain = method == "plain_gradient"
    return Settings(
        model="exact",
        method="newton" if method == "newton" else "gradient",
        step="fixed" if plain else "conjugate",
        sensitivities="no_load" if plain else "operating",
        max_iterations=iterations,
        bad_data=False,
    )
