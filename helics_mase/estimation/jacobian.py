"""An area's share of a linear system that spans the feeder."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from typing import Any

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.estimation.block_lu import (
    BlockMatrix,
    Entries,
    Pattern,
    complex_blocks,
    conjugate_blocks,
)
from helics_mase.estimation.injections import Elements
from helics_mase.network.model import GROUND, Network, offsets

# A task that solves yields its part of a `Reply`, and is resumed with the boundary's values.
Solving = Generator[dict[str, Any], Floats, None]


def couplings(network: Network, elements: Elements) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of nodes that a branch or an element joins."""
    row, column, _ = network.branches.entries()
    joined = (column != GROUND) & (row > column)
    return (
        np.concatenate([row[joined], elements.end_node[elements.pair_one]]),
        np.concatenate([column[joined], elements.end_node[elements.pair_other]]),
    )


class System:
    """A matrix that holds the power-flow Jacobian J = Y - D, in the last two rows of its blocks."""

    def __init__(
        self, name: str, network: Network, elements: Elements, pattern: Pattern, block: int = 2
    ) -> None:
        self.name, self._branches, self._elements = name, network.branches, elements
        self.matrix = BlockMatrix(pattern, block, symmetric=block == 4)
        row, column, self._y = network.branches.entries()
        self._start = offsets(network.branches.size**2)
        grounded = (row == GROUND) | (column == GROUND)  # those entries are zero, so any slot does
        self._y_at = Entries(
            self.matrix, np.where(grounded, 0, row), np.where(grounded, 0, column)
        ).flat(block - 2)
        self._slope_at = Entries(self.matrix, *elements.slope_nodes).flat(block - 2)
        self._moving: list[int] | None = None
        self._schur: Floats | None = None

    def stamp(self, positions: Mapping[int, float], slopes: Complexes | None = None) -> None:
        """Set the matrix to Y at these taps and switch states, less the elements' slopes."""
        if self._moving != list(positions):
            self._moving = list(positions)
            runs = [np.arange(self._start[b], self._start[b + 1]) for b in positions]
            rows = np.concatenate([np.zeros(0, np.int64), *runs])
            y = self._y.copy()
            y[rows] = 0
            self._fixed = np.bincount(self._y_at, complex_blocks(y), len(self.matrix.values))
            self._moving_at = self._y_at.reshape(-1, 4)[rows].ravel()
        values = self.matrix.values
        values[:] = self._fixed
        if positions:
            y = np.concatenate([self._branches.admittance(*at).ravel() for at in positions.items()])
            np.add.at(values, self._moving_at, complex_blocks(y))
        if slopes is not None:
            at_ends = -self._elements.slope_sign * slopes[self._elements.slope_leg]
            np.add.at(values, self._slope_at, conjugate_blocks(at_ends))

    def factor(self) -> None:
        self._schur = self.matrix.factor()

    def solve(self, x: Complexes, transposed: bool = False, lasting: bool = False) -> Solving:
        """Replace the right-hand side `x` by the solution, with the other areas' help."""
        real = x.view(float).reshape(len(x), -1)
        schur, self._schur = self._schur, None
        boundary = yield {
            "system": self.name,
            "transposed": transposed,
            "lasting": lasting,
            "reduced": self.matrix.eliminate(real, transposed),
            "schur": schur,
        }
        self.matrix.substitute(real, boundary, transposed)
