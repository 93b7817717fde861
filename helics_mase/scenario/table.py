"""What all tables of a scenario share."""

from __future__ import annotations

import datetime
import re
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from helics_mase.estimation.kinds import KINDS

MAX_SECONDS = 1e9  # HELICS counts nanoseconds in 63 bits

_TIME_OF_DAY = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)


def _time_of_day(value: Any) -> datetime.time:
    if isinstance(value, datetime.time):
        return value
    if isinstance(value, str) and (match := _TIME_OF_DAY.fullmatch(value)):
        hour, minute, second = (int(part or 0) for part in match.groups()[:3])
        if match[4] and 1 <= hour <= 12:
            hour = hour % 12 + 12 * (match[4].lower() == "p")
        return datetime.time(hour, minute, second)
    raise ValueError('should be a time of day in quotes, such as "06:30"')


def seconds_of(time: datetime.time) -> float:
    return 3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6


Text = Annotated[str, Field(min_length=1, max_length=4096)]
Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Seconds = Annotated[float, Field(ge=0, le=MAX_SECONDS)]
Period = Annotated[float, Field(ge=1e-3, le=MAX_SECONDS)]
Count = Annotated[int, Field(ge=1, le=10**9)]
TimeOfDay = Annotated[datetime.time, BeforeValidator(_time_of_day)]
if TYPE_CHECKING:
    Kind = str
else:
    Kind = Literal[tuple(name for name, kind in KINDS.items() if kind.role != "forecast")]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


def key(description: str, default: Any = ..., **limits: Any) -> Any:
    """A key of a table; without a default it is required."""
    return Field(default, description=description, **limits)
