"""What is measured where: the one description of readings that every layer shares."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Channels:
    """The kind and location of each entry in an array of readings. A pair may repeat."""

    kinds: tuple[str, ...]
    locations: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.kinds)

    def take(self, rows: Iterable[int]) -> Channels:
        chosen = list(rows)
        return Channels(
            tuple(self.kinds[row] for row in chosen), tuple(self.locations[row] for row in chosen)
        )
