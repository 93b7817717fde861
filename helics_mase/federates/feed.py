"""Where each reading comes from and goes. Apart from `models`, so that meters load no Numba."""

from __future__ import annotations

from dataclasses import dataclass

from helics_mase.arrays import Ints, Names
from helics_mase.channels import Channels


@dataclass(frozen=True, eq=False)
class Feed:
    """C channels: who sends each one, and which area gets it."""

    kinds: Names  # (C,)
    locations: Names  # (C,)
    sender: Ints  # (C,) a measurement federate, from 0
    area: Ints  # (C,)

    @property
    def channels(self) -> Channels:
        return Channels(tuple(self.kinds.tolist()), tuple(self.locations.tolist()))

    def take(self, rows: Ints) -> Feed:
        return Feed(self.kinds[rows], self.locations[rows], self.sender[rows], self.area[rows])
