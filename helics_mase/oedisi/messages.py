"""OEDISI's JSON, in and out. It writes NaN as `null`, and its own types then refuse to read it."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from oedisi.types.data_types import VoltagesAngle, VoltagesMagnitude
from pydantic import BaseModel, ValidationError

from helics_mase.errors import InputError
from helics_mase.estimation.estimate import Estimate
from helics_mase.oedisi.topology import TopologyGrid

Message = TypeVar("Message", bound=BaseModel)
_NUMBERS = "values", "accuracy", "bad_data_threshold", "admittance_list", "admittance_matrix"
_UNKNOWN_SIGMA_PU = 1.0


def parse(kind: type[Message], text: str, where: str) -> Message:
    with suppress(ValidationError):
        return kind.model_validate_json(text)  # far quicker on a dense admittance
    with suppress(ValueError, RecursionError):  # what is no JSON is named below
        text = json.dumps(json.loads(text, object_hook=_restore_nan))
    try:
        return kind.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))
        raise InputError(first["msg"], f"{where}, {place}" if place else where) from None


def _restore_nan(fields: dict[str, Any]) -> dict[str, Any]:
    def restored(item: Any) -> Any:
        if isinstance(item, list):
            return [restored(each) for each in item]
        return math.nan if item is None else item

    lists = [name for name in _NUMBERS if isinstance(fields.get(name), list)]
    return fields | {name: restored(fields[name]) for name in lists}


def estimate_messages(
    grid: TopologyGrid, estimate: Estimate, readings: VoltagesMagnitude
) -> tuple[VoltagesMagnitude, VoltagesAngle]:
    """They hold only finite numbers, as a `null` would end the component that reads them."""
    ids, accuracy = grid.ids.tolist(), None
    if (sigma := estimate.sigma_pu) is not None:
        accuracy = (np.where(np.isfinite(sigma), sigma, _UNKNOWN_SIGMA_PU) * grid.base_v).tolist()
    voltage = np.where(np.isfinite(estimate.voltage), estimate.voltage, 0)
    volts, radians = (np.abs(voltage) * grid.base_v).tolist(), np.angle(voltage + 0.0).tolist()
    return (
        VoltagesMagnitude(values=volts, accuracy=accuracy, ids=ids, time=readings.time),
        VoltagesAngle(values=radians, ids=ids, time=readings.time),
    )
