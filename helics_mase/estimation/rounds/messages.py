"""What the DSO and an area say to each other in one round."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from helics_mase.arrays import Floats


@dataclass(frozen=True, eq=False)
class Request:
    """Finish the last solve from `boundary`, then run `tasks`: (name, arguments) in order."""

    step: int
    number: int
    boundary: Floats | None
    tasks: list[tuple[str, list[Any]]]
    opens_step: bool = False
    closes_step: bool = False
    linger: bool = (
        False  # messages get lost, so stay awake in case the last reply is asked for again
    )


@dataclass(eq=False)
class Reply:
    """An area as seen from its boundary. Only `outputs` can grow with the area's size."""

    area: str
    number: int
    sums: dict[str, Any] = field(default_factory=dict)  # added over the areas
    peaks: dict[str, float] = field(default_factory=dict)  # the largest over the areas counts
    outputs: dict[str, Any] = field(default_factory=dict)
    # The Norton equivalent, when the last task began a solve:
    system: str = ""  # which matrix
    transposed: bool = False
    lasting: bool = False  # whether `reduced` can stand in for a later one that is lost
    reduced: Floats | None = None  # the right-hand side at the boundary
    schur: Floats | None = None  # the matrix at the boundary, whenever it has changed
