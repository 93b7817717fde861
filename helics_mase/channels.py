"""What is measured where: the one description of readings that every layer shares."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from helics_mase.errors import InputError


@dataclass(frozen=True)
class Channels:
    """What each entry of an array of readings measures, and where.

    A kind and location may repeat, and every repeat is used. An estimator is quickest when it gets
    the same channels at each call, with NaN for the readings that are missing.

    Attributes:
        kinds: The quantity of each reading, whose name gives its unit: `"v_pu"`, `"angle_deg"`,
            `"p_kw"`, `"q_kvar"`, `"flow_kw"`, `"flow_kvar"`, `"current_a"`, `"forecast_kw"` or
            `"forecast_kvar"`. `"tap"` is a ratio, and `"closed"` a switch's state or the number of
            a capacitor's steps in service.
        locations: The place of each reading, in any letter case: a node such as `"741.1"`, a pair
            of conductors such as `"741.1.2"`, or a name such as `"Load.701ab"` or `"Line.799_701"`.

    Raises:
        InputError: An entry is not text, or the two differ in length.
    """

    kinds: Sequence[str]
    locations: Sequence[str]

    def __post_init__(self) -> None:
        # Callers may pass lists or arrays; tuples make two layouts comparable.
        object.__setattr__(self, "kinds", tuple(self.kinds))
        object.__setattr__(self, "locations", tuple(self.locations))
        if not set(map(type, (*self.kinds, *self.locations))) <= {str, np.str_}:
            raise InputError('kinds and locations must be text, such as "v_pu" and "701.1"')
        if len(self.kinds) != len(self.locations):
            raise InputError(f"{len(self.kinds)} kinds need as many locations")

    def __len__(self) -> int:
        return len(self.kinds)

    def names(self) -> list[str]:
        """A name for each entry. A count of its earlier repeats makes it unique."""
        seen: Counter[str] = Counter()
        names = []
        for kind, location in zip(self.kinds, self.locations, strict=True):
            name = f"{kind} {location.lower()}"
            names.append(f"{name} {seen[name]}")
            seen[name] += 1
        return names

    def take(self, rows: Iterable[int]) -> Channels:
        chosen = list(rows)
        return Channels(
            tuple(self.kinds[row] for row in chosen), tuple(self.locations[row] for row in chosen)
        )
