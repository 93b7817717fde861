"""The simple ways to get the voltages without a state estimator, and which did best in a run."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.results.folder import Summary


class Rival(NamedTuple):
    name: str
    method: str


# By the prefix of their summary keys. Of two that score alike, the earlier counts as the best.
RIVALS = {
    "forecast": Rival("forecast alone", "a power flow on the forecasts, or else the ratings"),
    "pseudo_only": Rival("raw power flow", "a power flow on each step's pseudo-measurements"),
    "averaged": Rival(
        "averaged power flow", "a power flow on a running mean of the power readings"
    ),
    "allocation": Rival("load allocation", "the loads scaled to the readings at the feeder's head"),
}


class Variant(NamedTuple):
    """One way to run a rival."""

    rival: str
    seconds: int = 0  # over which the power readings are averaged
    of_ratio: bool = False  # whether it is their ratio to the forecast that is averaged

    @classmethod
    def from_key(cls, key: str) -> Variant:
        match = re.fullmatch(r"(\w+?)(_ratio)?_(\d+)s", key)
        return cls(match[1], int(match[3]), bool(match[2])) if match else cls(key)

    @property
    def key(self) -> str:
        return self.rival + "_ratio" * self.of_ratio + f"_{self.seconds}s" * bool(self.seconds)

    @property
    def columns(self) -> tuple[str, str]:
        """Of `scores.csv`."""
        return f"{self.key}_mean_error_pct", f"{self.key}_max_error_pct"

    @property
    def name(self) -> str:
        how = f"averages of {self.seconds:,} s" + ", as shares of the forecast" * self.of_ratio
        return RIVALS[self.rival].name + f" ({how})" * bool(self.seconds)


PSEUDO_ONLY = Variant("pseudo_only")
Errors = tuple[float, float]  # the mean and the largest, in per cent
UNSCORED: Errors = (math.nan, math.nan)


class Standings:
    """Each variant's errors over the run, beside the estimate's at the same steps."""

    def __init__(self) -> None:
        self._sums: dict[Variant, Floats] = {}  # steps, the variant's errors, and the estimate's

    def add(self, rivals: Mapping[Variant, Errors], estimate: Errors) -> None:
        for variant, errors in rivals.items():
            if not math.isnan(errors[0] + estimate[0]):
                self._sums[variant] = self._sums.get(variant, 0) + np.array([1, *errors, *estimate])

    def ranked(self) -> list[Variant]:
        """From the lowest mean error."""
        order, sums = list(RIVALS), self._sums
        return sorted(sums, key=lambda v: (sums[v][1] / sums[v][0], order.index(v.rival)))

    def summary(self) -> Summary:
        ranked = self.ranked()
        means = {v: (self._sums[v][1:] / self._sums[v][0]).tolist() for v in ranked}
        best = ranked[0] if ranked else None
        figures = {r: next((means[v][:2] for v in ranked if v.rival == r), None) for r in RIVALS}
        figures |= {"best_rival": best and means[best][:2], "compared": best and means[best][2:]}
        return {
            "best_rival": best and best.rival,
            "best_rival_variant": best and best.key,
            "compared_steps": int(self._sums[best][0]) if best else 0,
            **{
                key: error
                for prefix, errors in figures.items()
                for key, error in zip(_keys(prefix), errors or (None, None), strict=True)
            },
            "rival_variants": {variant.key: errors[0] for variant, errors in means.items()},
        }


class Comparison(NamedTuple):
    variant: Variant
    rival: Errors
    estimate: Errors  # at the steps at which the rival was scored
    steps: int


def scored_rivals(summary: Summary) -> dict[str, Errors]:
    """The errors of each rival that the run has, from the lowest."""
    found = [r for r in RIVALS if summary.get(_keys(r)[0]) is not None]
    return dict(sorted(((r, _errors(summary, r)) for r in found), key=lambda item: item[1][0]))


def best_rival(summary: Summary) -> Comparison | None:
    """Results of an earlier release name no best rival, and get the best of those they have."""
    if key := summary.get("best_rival_variant"):
        errors = _errors(summary, "best_rival"), _errors(summary, "compared")
        return Comparison(Variant.from_key(key), *errors, summary["compared_steps"])
    if summary["mean_error_pct"] is None or not (rivals := scored_rivals(summary)):
        return None
    rival, estimate = next(iter(rivals)), (summary["mean_error_pct"], summary["mean_max_error_pct"])
    return Comparison(Variant(rival), rivals[rival], estimate, summary["steps"])


def recorded_rival(summary: Summary) -> str:
    """Whose voltages the plots can show: results of an earlier release have only one rival's."""
    return "best rival" if "best_rival" in summary else PSEUDO_ONLY.name


def _keys(prefix: str) -> tuple[str, str]:
    return f"{prefix}_mean_error_pct", f"{prefix}_mean_max_error_pct"


def _errors(summary: Summary, prefix: str) -> Errors:
    mean, largest = _keys(prefix)
    return summary[mean], summary[largest]
