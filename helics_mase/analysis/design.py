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
    """A study's set-up. `docs/guides/planning.md` describes each field."""

    feeder: str | os.PathLike[str]
    trials: int = 100
    seed: int = 0
    areas: int = 0
    iterations: int = 20
    meters: int | tuple[str, ...] | None = None  # drawn anew each trial, unless they are named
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
