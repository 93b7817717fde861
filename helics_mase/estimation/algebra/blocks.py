"""The one primitive of the areas: eliminate the interior, then finish from the boundary."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats, Ints
from helics_mase.estimation.algebra import block_kernels as kernels
from helics_mase.network.model import offsets


class Pattern:
    """Which nodes are coupled, fill included, when they are eliminated in `order`.

    A matrix on it is an array of blocks: the diagonal, those below, and those above transposed.
    """

    def __init__(self, order: Ints, interior: int, one: Ints, other: Ints) -> None:
        self.order, self.interior, self.size = order, interior, len(order)
        self.boundary = order[interior:]
        self._rank = np.zeros(order.max(initial=0) + 1, np.int64)
        self._rank[order] = np.arange(self.size)
        edge, near = np.meshgrid(self.boundary, self.boundary)
        a = self._rank[np.concatenate([one, edge.ravel()])]
        b = self._rank[np.concatenate([other, near.ravel()])]
        column, row = np.minimum(a, b), np.maximum(a, b)
        self.start, self.row = kernels.fill(
            offsets(np.bincount(column, minlength=self.size)), row[np.argsort(column)]
        )
        self.row_node = order[self.row]
        self._keys = np.repeat(np.arange(self.size), np.diff(self.start)) * self.size + self.row

    def locate(self, row: Ints, column: Ints) -> tuple[Ints, np.ndarray]:
        """The slot of each (row, column) or of its mirror image, and whether it is the mirror's."""
        i, j = self._rank[row], self._rank[column]
        below = np.searchsorted(self._keys, np.minimum(i, j) * self.size + np.maximum(i, j))
        return np.where(i == j, i, self.size + below), i < j


class Entries:
    """Places in a matrix, looked up once so that values can be added there quickly and often."""

    def __init__(self, matrix: BlockMatrix, row: Ints, column: Ints) -> None:
        slot, flipped = matrix.pattern.locate(row, column)
        b = matrix.block
        r, c = np.indices((2, 2)).reshape(2, 1, 4)
        self._block, self._flipped = b, flipped[:, None]
        if not matrix.symmetric:
            slot = slot + flipped * len(matrix.pattern.row)
        self._at = slot[:, None] * b * b + np.where(self._flipped, c * b + r, r * b + c)

    def flat(self, row: int = 0, column: int = 0) -> Ints:
        """Flat indices of the 2 × 2 part that starts at (row, column) of each block."""
        b = self._block
        return (self._at + np.where(self._flipped, column * b + row, row * b + column)).ravel()


class BlockMatrix:
    """A sparse matrix of 2 × 2 or 4 × 4 blocks, one block row a node, factored in place."""

    def __init__(self, pattern: Pattern, block: int, symmetric: bool) -> None:
        self.pattern, self.block, self.symmetric = pattern, block, symmetric
        self._shape = (0,) * block
        first, count = pattern.size * block**2, len(pattern.row) * block**2
        self.values = np.zeros(first + count * (1 if symmetric else 2))
        self._diagonal, self._lower = self.values[:first], self.values[first : first + count]
        self._upper = self._lower if symmetric else self.values[first + count :]
        self._inside = pattern.order[: pattern.interior]
        self._edge = self.dense_index(pattern.boundary)

    def factor(self) -> Floats:
        """Factor `values` and return the dense Schur complement on the boundary."""
        p = self.pattern
        kernels.factor(
            self._shape,
            p.interior,
            p.start,
            p.row,
            self._diagonal,
            self._lower,
            self._upper,
            self.symmetric,
        )
        return self.values[self._edge]

    def eliminate(self, x: Floats, transposed: bool = False) -> Floats:
        """Reduce the right-hand side `x`, (nodes, block), in place; return its boundary part."""
        p = self.pattern
        lower = self._upper if transposed else self._lower
        kernels.forward(self._shape, self._inside, p.start, p.row_node, lower, x.ravel())
        return x[p.boundary].ravel()

    def substitute(self, x: Floats, boundary: Floats, transposed: bool = False) -> None:
        """Turn a reduced `x` into the solution, given the solution on the boundary."""
        p = self.pattern
        x[p.boundary] = boundary.reshape(-1, self.block)
        upper = self._lower if transposed else self._upper
        kernels.backward(
            self._shape,
            self._inside,
            p.start,
            p.row_node,
            self._diagonal,
            upper,
            transposed,
            x.ravel(),
        )

    def inverse_on_pattern(self, boundary: Floats) -> Floats:
        """A symmetric matrix's inverse, laid out like `values`, from its part on the boundary."""
        p, inverse = self.pattern, np.zeros_like(self.values)
        inverse[self._edge] = boundary
        first = len(self._diagonal)
        kernels.invert_on_pattern(
            self._shape,
            p.interior,
            p.start,
            p.row,
            self._diagonal,
            self._lower,
            inverse[:first],
            inverse[first:],
        )
        return inverse

    def dense_index(self, nodes: Ints) -> Ints:
        """Where each number of the dense matrix over `nodes`, all coupled, lies in `values`."""
        count = len(nodes)
        slot, flipped = self.pattern.locate(np.repeat(nodes, count), np.tile(nodes, count))
        b = self.block
        if not self.symmetric:
            slot = slot + flipped * len(self.pattern.row)
        r, c = np.indices((b, b))
        at = slot[:, None, None] * b * b + np.where(flipped[:, None, None], c * b + r, r * b + c)
        return at.reshape(count, count, b, b).transpose(0, 2, 1, 3).reshape(count * b, count * b)


def complex_blocks(factor: np.ndarray) -> Floats:
    """The flat 2 × 2 real matrices of z → factor · z."""
    return np.column_stack([factor.real, -factor.imag, factor.imag, factor.real]).ravel()


def conjugate_blocks(factor: np.ndarray) -> Floats:
    """The flat 2 × 2 real matrices of z → factor · conj(z), which are symmetric."""
    return np.column_stack([factor.real, factor.imag, factor.imag, -factor.real]).ravel()
