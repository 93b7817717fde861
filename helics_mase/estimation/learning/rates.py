"""How fast a quantity changes is found by filtering it at every rate at once.

The rates are a factor of four apart, the fastest first. Each one's score is the likelihood that it
gave the recent readings before it saw them.
"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats

SURPRISE = 4.5  # sigmas: a reading this far from the memory is a jump, and is followed at once
WORST_SQUARE = 25.0  # no one reading counts against a rate as more than five sigmas


def choose(scores: Floats) -> Floats:
    """A fractional place along the first axis: the expected gain, which halves at each place.

    So a long memory is used only once the readings have ruled out the short ones.
    """
    chance = np.exp(scores - scores.max(axis=0))
    gain = 0.5 ** np.arange(len(scores)) @ chance / chance.sum(axis=0)
    return np.clip(-np.log2(gain), 0, len(scores) - 1)


def at_place(place: Floats, *members: Floats) -> list[Floats]:
    """Each (rates, n) array at its columns' fractional places."""
    below = np.minimum(place.astype(np.int64), len(members[0]) - 2)
    column, part = np.arange(len(place)), place - below
    return [(1 - part) * each[below, column] + part * each[below + 1, column] for each in members]
