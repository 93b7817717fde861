"""An area's share of a linear system that spans the feeder, built on the power-flow Jacobian."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.compiling import compiled
from helics_mase.estimation.admittance import Admittance
from helics_mase.estimation.block_lu import (
    BlockMatrix,
    Entries,
    Pattern,
    complex_blocks,
    conjugate_blocks,
)
from helics_mase.estimation.boundary import Equivalent, Solving
from helics_mase.estimation.injections import Elements
from helics_mase.network.model import GROUND


def couplings(admittance: Admittance, elements: Elements) -> tuple[Ints, Ints]:
    """Every pair of nodes that a branch or an element joins."""
    row, column = admittance.row, admittance.column
    joined = (column != GROUND) & (row > column)
    return (
        np.concatenate([row[joined], elements.end_node[elements.pair_one]]),
        np.concatenate([column[joined], elements.end_node[elements.pair_other]]),
    )


class System:
    """A matrix that holds J = Y - D in the last two rows of its blocks."""

    def __init__(
        self,
        name: str,
        admittance: Admittance,
        elements: Elements,
        pattern: Pattern,
        block: int = 2,
    ) -> None:
        self.name, self._admittance, self._elements = name, admittance, elements
        self.matrix = BlockMatrix(pattern, block, symmetric=block == 4)
        row, column = admittance.row, admittance.column
        grounded = (row == GROUND) | (column == GROUND)  # those entries are zero, so any slot does
        entries = Entries(self.matrix, np.where(grounded, 0, row), np.where(grounded, 0, column))
        self._y_at = entries.flat(block - 2).astype(np.uint32).reshape(-1, 4)
        self._slope_at = Entries(self.matrix, *elements.slope_nodes).flat(block - 2)
        self._anchor_at = Entries(self.matrix, *[admittance.anchored] * 2).flat(block - 2)
        self._schur: Floats | None = None

    def stamp(self, slopes: Complexes | None = None) -> None:
        """Set the matrix to Y as it now stands, less the elements' slopes."""
        admittance, values = self._admittance, self.matrix.values
        values[:] = 0
        more = admittance.line_scale - 1
        _stamp(values, self._y_at, admittance.y, admittance.series if more else admittance.y, more)
        if len(admittance.anchor):
            values[self._anchor_at] += complex_blocks(admittance.anchor)
        if slopes is not None:
            at_ends = -self._elements.slope_sign * slopes[self._elements.slope_leg]
            np.add.at(values, self._slope_at, conjugate_blocks(at_ends))

    def factor(self) -> None:
        self._schur = self.matrix.factor()

    def solve(
        self,
        x: Complexes,
        transposed: bool = False,
        reusable: bool = False,
        origin: Floats | None = None,
    ) -> Solving[None]:
        """Replace the right-hand side `x` by the solution, with the other areas' help."""
        real = x.view(float)
        schur, self._schur = self._schur, None
        reduced = self.matrix.eliminate(real, transposed)
        boundary = yield Equivalent(self.name, transposed, reusable, reduced, schur, origin)
        self.matrix.substitute(real, boundary, transposed)


@compiled
def _stamp(values: Floats, at: Ints, y: Complexes, series: Complexes, more: float) -> None:
    for k in range(len(y)):
        real, imaginary = y[k].real + more * series[k].real, y[k].imag + more * series[k].imag
        values[at[k, 0]] += real
        values[at[k, 1]] -= imaginary
        values[at[k, 2]] += imaginary
        values[at[k, 3]] += real
