"""What a private area lets out: its equivalents, totals over the whole area, and named voltages.

Every result passes `Disclosure.screen`. One that is not known to be harmless is refused, so that a
new call cannot leak by oversight.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from helics_mase.arrays import Ints
from helics_mase.errors import RunError
from helics_mase.estimation.bad_data import Suspect
from helics_mase.estimation.boundary import returns_total
from helics_mase.estimation.report import Report
from helics_mase.estimation.switches import Line


@dataclass(frozen=True, eq=False)
class Disclosure:
    area: str
    nodes: Ints  # among the area's own: those whose voltages it was told to publish

    def screen(self, method: Callable[..., Any], result: Any) -> Any:
        """What may be sent of `method`'s result."""
        if result is None or returns_total(method) or isinstance(result, Suspect):
            return result
        if isinstance(result, Report):
            sigma = None if result.sigma_pu is None else result.sigma_pu[self.nodes]
            voltage = result.voltage[self.nodes]
            return result._replace(
                voltage=voltage, sigma_pu=sigma, rejected=[], widened=[], found=[]
            )
        if isinstance(result, list) and all(isinstance(line, Line) for line in result):
            return [line._replace(name=f"{self.area} {line.branch:09d}") for line in result]
        raise RunError(f"{self.area} is private, and does not answer {method.__qualname__}")
