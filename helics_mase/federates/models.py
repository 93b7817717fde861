"""What each federate loads from `model/`. An AMS's file holds its own area and nothing else."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from helics_mase.arrays import Bools, Floats, Ints, Names
from helics_mase.estimation.boundary import AtRatings
from helics_mase.federates.feed import Feed
from helics_mase.network.areas import Area, Layout


@dataclass(frozen=True, eq=False)
class SourceTopics:
    """How the T topics that one area reads from someone else's grid become its C readings."""

    topics: Names  # (T,)
    types: Names  # (T,) as the scenario gives them
    lengths: Ints  # (T,) how many numbers each holds; a complex value is two
    entry: Ints  # (C,) the number, or its real part, with the topics' numbers laid end to end
    part: Names  # (C,) "value"; or of a phasor, "real", "imaginary", "magnitude" or "angle"
    scale: Floats  # (C,) to the kind's own unit and sign
    sigma: Floats  # (C,) NaN for the kind's default
    offset: Floats = field(default_factory=lambda: np.zeros(1))  # (C,) added after the scale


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
    at_ratings: AtRatings = field(metadata={"stored_as": "standby"})
    seconds: Floats = field(default_factory=lambda: np.zeros(0))  # the times of a replayed file

    @property
    def known(self) -> Bools:
        """The nodes whose voltages the DSO has even if the areas are private."""
        known = self.layout.node_area == 0
        known[self.published] = True
        return known
