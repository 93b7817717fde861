"""How to estimate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, get_args, get_origin, get_type_hints

from helics_mase.errors import InputError, unknown


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to estimate. The keywords are also the keys of a scenario's `[estimator]` table.

    Attributes:
        model: `"exact"` takes the feeder file as true, as the paper does. `"field"` also estimates
            the source's voltage, the common load level, and the taps, capacitors and switches that
            are not reported. `"auto"` chooses between them from the readings. Default: `"auto"`.
        method: `"gradient"` is the paper's projected gradient method, and `"newton"` is
            Gauss-Newton. Default: `"gradient"`.
        feedback: Where the gradient method gets its voltages. `"areas"` is the nonlinear power flow
            across the areas, `"opendss"` the estimator's `simulator`, and `"linear"` the linear
            model. Default: `"areas"`.
        sensitivities: Where the gradient method linearises the power flow: at the `"operating"`
            point, or at `"no_load"` as the paper does. Default: `"operating"`.
        step: The gradient method's step. `"fixed"` is the paper's one step size for every kW and
            kvar. `"scaled"` scales the step of each by its variance. `"conjugate"` does that and
            also uses the last direction, which needs the fewest iterations. Default: `"conjugate"`.
        step_size: The step size: in kW² for `"fixed"`, and a pure number for `"scaled"`. With
            `None` the estimator works out a stable one. Default: `None`.
        tolerance_pu: The estimate has converged when an iteration changes no voltage by this much,
            in pu. Default: `1e-6`.
        max_iterations: The most iterations for one estimate. Default: `500`.
        fallback: Whether Gauss-Newton takes over when the gradient method has not converged in 100
            iterations. Default: `False`.
        iterations_per_step: Above zero, an estimator with `step_seconds` works in real time: each
            call makes this many iterations from the last estimate. With zero, each call iterates
            until it converges. Default: `0`.
        memory_seconds: In real time, the gradient method averages the meters' noise over at least
            this many seconds. Default: `10.0`.
        bad_data: Whether to find faulty readings, leave them out and report them. Default: `True`.
        uncertainty: Whether to work out the standard deviation of each voltage, flow and power.
            Default: `False`.
        learn: Whether each estimate uses what the earlier ones showed, such as each load's daily
            pattern. The method is then Gauss-Newton, whatever `method` says. Default: `False`.
        source_sigma_pu: In the field model, the standard deviation of the source's voltage about
            the feeder file's, from 0 to 0.5 pu. Default: `0.02`.
        source_unbalance_pu: In the field model, the standard deviation of each of the source's
            phases on its own, from 0 to 0.5 pu. Default: `0.0007`.

    Raises:
        InputError: A value is out of range, or two do not go together. The paper's variants of
            `feedback`, `sensitivities` and `step` are for the gradient method on the exact model.
    """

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
