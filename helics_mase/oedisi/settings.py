"""The component's `static_inputs.json`."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import BaseModel, Field, model_validator

from helics_mase.errors import unknown

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Parameters(BaseModel, frozen=True):
    """The `algorithm_parameters`; `docs/guides/oedisi.md` describes each."""

    tol: _Positive = 5e-7
    base_power: _Positive | None = None  # `wls_federate`'s scaling, which nothing here needs
    areas: int | list[str] = 0
    voltage_sigma_pu: _Positive | None = None
    power_sigma_share: _Positive = 0.02

    @model_validator(mode="before")
    @classmethod
    def _known_names(cls, given: Any) -> Any:
        for name in given if isinstance(given, dict) else ():
            if name not in cls.model_fields:
                raise ValueError(unknown("parameter", name, cls.model_fields))
        return given
