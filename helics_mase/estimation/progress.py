"""How a method's iterations went."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from helics_mase.errors import ConvergenceError

_LEAP_PU, _WILD_PU = 0.05, 5.0


@dataclass
class Progress:
    changes: list[float] = field(default_factory=list)  # the largest voltage change of each
    converged: bool = False
    message: str = ""

    @property
    def last(self) -> float:
        return self.changes[-1] if self.changes else math.inf

    @property
    def leapt(self) -> bool:
        """Whether the last iteration went too far for real time to take it as an estimate."""
        return self.last > _LEAP_PU

    def note(self, change_pu: float) -> None:
        self.changes.append(change_pu)
        if change_pu > _WILD_PU:
            raise ConvergenceError(
                f"the iterations diverged after {len(self.changes)}: no power flow fits the "
                "readings; check their units and sigmas"
            )

    def done(self) -> Progress:
        self.converged = True
        return self

    def failed(self, message: str) -> Progress:
        self.converged = False
        self.message = f"{message} (the voltages last moved by {self.last:.1e} pu)"
        return self
