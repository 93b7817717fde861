"""What each federate loads from `model/`. An AMS's file holds its own area and nothing else."""

from __future__ import annotations

from dataclasses import dataclass

from helics_mase.arrays import Bools, Ints, Names
from helics_mase.channels import Channels
from helics_mase.estimation.team import Standby
from helics_mase.network.areas import Area, Layout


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


@dataclass(frozen=True, eq=False)
class AreaModel:
    area: Area
    feed: Feed
    published: Ints  # among the area's own nodes
    primary: Bools  # of its own nodes


@dataclass(frozen=True, eq=False)
class OperatorModel:
    layout: Layout
    published: Ints
    standby: Standby
