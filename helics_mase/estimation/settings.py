"""How to estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, get_args, get_origin, get_type_hints

from helics_mase.errors import InputError, unknown


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The `[estimator]` table of a scenario; `docs/reference/scenario.md` describes each field."""

    model: Literal["auto", "exact", "field"] = "auto"
    method: Literal["gradient", "newton"] = "gradient"
    feedback: Literal["areas", "opendss", "linear"] = "areas"
    sensitivities: Literal["operating", "no_load"] = "operating"
    step: Literal["conjugate", "scaled", "fixed"] = "conjugate"
    step_size: float | None = None
    tolerance_pu: float = 1e-6
    max_iterations: int = 500
    fallback: bool = False
    iterations_per_step: int = 0
    memory_seconds: float = 10.0
    bad_data: bool = True
    uncertainty: bool = False
    learn: bool = False
    source_sigma_pu: float = 0.02
    source_unbalance_pu: float = 0.0007

    @property
    def allows_field(self) -> bool:
        """The paper's own variants of the gradient method are for its exact model."""
        as_usual = (self.feedback, self.sensitivities) == ("areas", "operating")
        return as_usual and (self.method == "newton" or self.step == "conjugate")

    @property
    def in_effect(self) -> Settings:
        """The filter always fits by Gauss-Newton."""
        return replace(self, method="newton") if self.learn else self

    def __post_init__(self) -> None:
        for name, hint in get_type_hints(Settings).items():
            if get_origin(hint) is Literal and getattr(self, name) not in get_args(hint):
                raise InputError(unknown(name, str(getattr(self, name)), get_args(hint)))
        for name in ("step_size", "tolerance_pu", "max_iterations"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name} must be above zero, not {value}")
        for name in ("iterations_per_step", "memory_seconds"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"{name} must be zero or more, not {getattr(self, name)}")
        for name in ("source_sigma_pu", "source_unbalance_pu"):
            if not 0 <= getattr(self, name) <= 0.5:
                raise InputError(f"{name} must be from 0 to 0.5, not {getattr(self, name)}")
        if self.step_size is not None and self.step == "conjugate":
            raise InputError('step_size needs step = "fixed" or "scaled"')
        if (self.method == "newton" or self.fallback) and (self.feedback, self.sensitivities) != (
            "areas",
            "operating",
        ):
            raise InputError('feedback and sensitivities need method = "gradient", and no fallback')
        if self.learn and not self.allows_field:
            raise InputError("learn needs the default feedback, sensitivities and step")
        if self.model == "field" and not self.allows_field:
            raise InputError('model = "field" needs the default feedback, sensitivities and step')
