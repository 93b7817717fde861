"""Sparse block LDU: eliminate an area's interior, then finish from its boundary.

SciPy's SuperLU can neither stop at a boundary, nor refactor in place, nor give the inverse on its
own pattern, and its solves are several times slower on networks this sparse.

In the compiled loops, column j has the rows `row[start[j]:start[j + 1]]`, ascending. Blocks are
flat and row-major. `upper` holds U's blocks transposed, so it is `lower` itself for a symmetric
matrix. The block size, 2 or 4, is the length of the tuple `shape`: that makes it a constant of the
compiled code.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from helics_mase.arrays import Floats, Ints
from helics_mase.compiling import compiled, inlined
from helics_mase.network.model import offsets


class Pattern:
    """Which nodes are coupled, fill included, when they are eliminated in `order`.

    A matrix on it is an array of blocks: the diagonal, those below, and those above transposed.
    """

    def __init__(self, order: Ints, interior: int, one: Ints, other: Ints) -> None:
        self.order, self.interior, self.size = order, interior, len(order)
        self.boundary = order[interior:]
        self.rank = np.zeros(order.max(initial=0) + 1, np.int64)
        self.rank[order] = np.arange(self.size)
        edge, near = np.meshgrid(self.boundary, self.boundary)
        a = self.rank[np.concatenate([one, edge.ravel()])]
        b = self.rank[np.concatenate([other, near.ravel()])]
        column, row = np.minimum(a, b), np.maximum(a, b)
        self.start, self.row = _fill(
            offsets(np.bincount(column, minlength=self.size)), row[np.argsort(column)]
        )
        self.row_node = order[self.row]
        self._keys = np.repeat(np.arange(self.size), np.diff(self.start)) * self.size + self.row

    def locate(self, row: Ints, column: Ints) -> tuple[Ints, np.ndarray]:
        """The slot of each (row, column) or of its mirror image, and whether it is the mirror's."""
        i, j = self.rank[row], self.rank[column]
        below = np.searchsorted(self._keys, np.minimum(i, j) * self.size + np.maximum(i, j))
        return np.where(i == j, i, self.size + below), i < j

    def towards_boundary(self, nodes: Ints) -> Ints:
        """The interior columns of `nodes`, and all those that they are eliminated into."""
        found: set[int] = set()
        for column in self.rank[nodes].tolist():
            while column < self.interior and column not in found:
                found.add(column)
                first, end = self.start[column : column + 2]
                column = int(self.row[first]) if end > first else self.interior
        return np.array(sorted(found), np.int64)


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
        self._on_boundary = (pattern.boundary[:, None] * block + np.arange(block)).ravel()

    def factor(self) -> Floats:
        """Factor `values` and return the dense Schur complement on the boundary."""
        p = self.pattern
        _factor(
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
        """Reduce the right-hand side `x`, a block a node, in place; return its boundary part."""
        p = self.pattern
        lower = self._upper if transposed else self._lower
        flat = x.ravel()
        _forward(self._shape, self._inside, p.start, p.row_node, lower, flat)
        return flat[self._on_boundary]

    def substitute(self, x: Floats, boundary: Floats, transposed: bool = False) -> None:
        """Turn a reduced `x` into the solution, given the solution on the boundary."""
        p, flat = self.pattern, x.ravel()
        flat[self._on_boundary] = boundary
        upper = self._lower if transposed else self._upper
        _backward(
            self._shape,
            self._inside,
            p.start,
            p.row_node,
            self._diagonal,
            upper,
            transposed,
            flat,
        )

    def inverse_on_pattern(self, boundary: Floats, columns: Ints | None = None) -> Floats:
        """A symmetric matrix's inverse, laid out like `values`, from its part on the boundary.

        With `columns`, from `Pattern.towards_boundary`, only those are filled in.
        """
        p, inverse = self.pattern, np.zeros(len(self.values))
        inverse[self._edge] = boundary
        first = len(self._diagonal)
        _invert_on_pattern(
            self._shape,
            np.arange(p.interior) if columns is None else columns,
            p.start,
            p.row,
            self._diagonal,
            self._lower,
            inverse[:first],
            inverse[first:],
        )
        return inverse

    def quadratic_forms(
        self, inverse: Floats, which: Ints, nodes: Ints, weights: Floats, count: int
    ) -> Floats:
        """wᵀ A⁻¹ w for `count` sparse w, given `inverse_on_pattern`. Each w's nodes are coupled."""
        p, order, first = self.pattern, np.argsort(which, kind="stable"), len(self._diagonal)
        return _quadratic_forms(
            self._shape,
            (p.start, p.row, offsets(np.bincount(which, minlength=count)), p.rank[nodes[order]]),
            (self._diagonal, self._lower, inverse[:first], inverse[first:], weights[order].ravel()),
            p.interior,
        )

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


Shape = tuple[int, ...]
_U = np.uint64  # unsigned indices spare Numba its test for negative ones


@compiled
def _fill(start: Ints, row: Ints) -> tuple[Ints, Ints]:
    """The pattern of the factor, from the pattern below the matrix's diagonal."""
    count = len(start) - 1
    new_start = np.zeros(count + 1, np.int64)
    new_row = np.empty(2 * len(row) + count, np.int64)
    seen = np.full(count, -1)
    child, sibling = seen.copy(), seen.copy()
    for j in range(count):
        first = end = new_start[j]
        if first + count > len(new_row):
            new_row = np.concatenate((new_row, new_row))
        seen[j] = j
        below, source, low, high = child[j], row, start[j], start[j + 1]
        while True:  # the column's own rows, then those of each column eliminated into it
            for p in range(low, high):
                i = source[p]
                if seen[i] != j:
                    seen[i], at = j, end
                    while at > first and new_row[at - 1] > i:
                        new_row[at] = new_row[at - 1]
                        at -= 1
                    new_row[at] = i
                    end += 1
            if below < 0:
                break
            source, low, high = new_row, new_start[below], new_start[below + 1]
            below = sibling[below]
        new_start[j + 1] = end
        if end > first:
            sibling[j], child[new_row[first]] = child[new_row[first]], j
    return new_start, new_row[: new_start[count]]


@inlined
def _load(b: int, x: Floats, at: int, stride: int) -> Any:
    return x[_U(at)], x[_U(at + stride)], x[_U(at + (b - 2) * stride)], x[_U(at + (b - 1) * stride)]


@inlined
def _dot(b: int, u: Any, v: Any) -> float:
    half = u[0] * v[0] + u[1] * v[1]
    return half if b == 2 else half + (u[2] * v[2] + u[3] * v[3])


@inlined
def _add_product(
    shape: Shape, out: Floats, o: int, sign: float, x: Floats, i: int, y: Floats, k: int, t: bool
) -> None:
    """Block o of `out` += sign · block i of `x` · block k of `y`, that one transposed if `t`."""
    b = len(shape)
    along, across = (1, b) if t else (b, 1)
    for r in range(b):
        left = _load(b, x, (i * b + r) * b, 1)
        for c in range(b):
            right = _load(b, y, k * b * b + c * across, along)
            out[_U((o * b + r) * b + c)] += sign * _dot(b, left, right)


@inlined
def _transpose(b: int, out: Floats, m: Floats, j: int) -> None:
    for r in range(b):
        for c in range(b):
            out[_U(c * b + r)] = m[_U((j * b + r) * b + c)]


@inlined
def _invert(shape: Shape, m: Floats, j: int, work: Floats) -> None:
    """Invert block j in place. A singular one, on a dead island, becomes zero."""
    b = len(shape)
    at, w = j * b * b, 2 * b
    for r in range(b):
        for c in range(b):
            work[_U(r * w + c)] = m[_U(at + r * b + c)]
            work[_U(r * w + b + c)] = r == c
    for c in range(b):
        best = c
        for r in range(c + 1, b):
            if abs(work[_U(r * w + c)]) > abs(work[_U(best * w + c)]):
                best = r
        pivot = work[_U(best * w + c)]
        scale = 1 / pivot if abs(pivot) > 1e-100 else 0.0
        for k in range(w):
            value = work[_U(best * w + k)] * scale
            work[_U(best * w + k)] = work[_U(c * w + k)]
            work[_U(c * w + k)] = value
        for r in range(b):
            if r != c:
                ratio = work[_U(r * w + c)]
                for k in range(w):
                    work[_U(r * w + k)] -= ratio * work[_U(c * w + k)]
    for r in range(b):
        for c in range(b):
            m[_U(at + r * b + c)] = work[_U(r * w + b + c)]


@compiled
def _factor(
    shape: Shape,
    interior: int,
    start: Ints,
    row: Ints,
    diagonal: Floats,
    lower: Floats,
    upper: Floats,
    symmetric: bool,
) -> None:
    """Eliminate the first `interior` columns in place; the rest become the Schur complement."""
    b = len(shape)
    area, longest = b * b, 1
    for j in range(interior):
        longest = max(longest, start[j + 1] - start[j])
    new_lower, new_upper = np.empty(longest * area), np.empty(longest * area)
    work = np.empty(2 * area)
    for j in range(interior):
        _invert(shape, diagonal, j, work)
        if symmetric:  # U is taken to be Lᵀ, so rounding must not make a pivot lopsided
            for r in range(b):
                for c in range(r):
                    one, other = _U(j * area + r * b + c), _U(j * area + c * b + r)
                    diagonal[one] = diagonal[other] = (diagonal[one] + diagonal[other]) / 2
        first, end = start[j], start[j + 1]
        for k in range((end - first) * area):
            new_lower[_U(k)] = new_upper[_U(k)] = 0.0
        for p in range(first, end):
            _add_product(shape, new_lower, p - first, 1.0, lower, p, diagonal, j, False)
            if not symmetric:
                _add_product(shape, new_upper, p - first, 1.0, upper, p, diagonal, j, True)
        for q in range(first, end):
            _add_product(shape, diagonal, row[q], -1.0, new_lower, q - first, upper, q, True)
            s = start[row[q]]
            for p in range(q + 1, end):
                while row[s] != row[p]:
                    s += 1
                _add_product(shape, lower, s, -1.0, new_lower, p - first, upper, q, True)
                if not symmetric:
                    _add_product(shape, upper, s, -1.0, new_upper, p - first, lower, q, True)
        for k in range((end - first) * area):
            lower[_U(first * area + k)] = new_lower[_U(k)]
            if not symmetric:
                upper[_U(first * area + k)] = new_upper[_U(k)]


@compiled
def _forward(
    shape: Shape, order: Ints, start: Ints, row_node: Ints, lower: Floats, x: Floats
) -> None:
    """Carry the right-hand side `x` from the interior nodes, in `order`, to the boundary."""
    b = len(shape)
    for j in range(len(order)):
        known = _load(b, x, order[_U(j)] * b, 1)
        for p in range(start[_U(j)], start[_U(j + 1)]):
            at = row_node[_U(p)] * b
            for r in range(b):
                x[_U(at + r)] -= _dot(b, _load(b, lower, (p * b + r) * b, 1), known)


@compiled
def _backward(
    shape: Shape,
    order: Ints,
    start: Ints,
    row_node: Ints,
    diagonal: Floats,
    upper: Floats,
    transposed: bool,
    x: Floats,
) -> None:
    """Finish the solve from the boundary's values, which the caller has put in `x`."""
    b = len(shape)
    along, across = (b, 1) if transposed else (1, b)
    for j in range(len(order) - 1, -1, -1):
        at = order[_U(j)] * b
        v, d = _load(b, x, at, 1), j * b * b
        x0 = _dot(b, _load(b, diagonal, d, along), v)
        x1 = _dot(b, _load(b, diagonal, d + across, along), v)
        x2 = _dot(b, _load(b, diagonal, d + (b - 2) * across, along), v)
        x3 = _dot(b, _load(b, diagonal, d + (b - 1) * across, along), v)
        for p in range(start[_U(j + 1)] - 1, start[_U(j)] - 1, -1):
            v, d = _load(b, x, row_node[_U(p)] * b, 1), p * b * b
            x0 -= _dot(b, _load(b, upper, d, b), v)
            x1 -= _dot(b, _load(b, upper, d + 1, b), v)
            x2 -= _dot(b, _load(b, upper, d + b - 2, b), v)
            x3 -= _dot(b, _load(b, upper, d + b - 1, b), v)
        x[_U(at)], x[_U(at + 1)] = x0, x1
        if b == 4:
            x[_U(at + 2)], x[_U(at + 3)] = x2, x3


@compiled
def _invert_on_pattern(
    shape: Shape,
    columns: Ints,
    start: Ints,
    row: Ints,
    diagonal: Floats,
    lower: Floats,
    z_diagonal: Floats,
    z_lower: Floats,
) -> None:
    """Takahashi's recursion: extend a symmetric inverse from the boundary to the whole pattern."""
    b = len(shape)
    flipped = np.empty(b * b)
    for j in columns[::-1]:
        first, end = start[j], start[j + 1]
        for q in range(first, end):
            _add_product(shape, z_lower, q, -1.0, z_diagonal, row[q], lower, q, False)
            s = start[row[q]]
            for p in range(q + 1, end):
                while row[s] != row[p]:
                    s += 1
                _add_product(shape, z_lower, p, -1.0, z_lower, s, lower, q, False)
                _transpose(b, flipped, z_lower, s)
                _add_product(shape, z_lower, q, -1.0, flipped, 0, lower, p, False)
        for k in range(b * b):
            z_diagonal[j * b * b + k] = diagonal[j * b * b + k]
        for p in range(first, end):
            _transpose(b, flipped, lower, p)
            _add_product(shape, z_diagonal, j, -1.0, flipped, 0, z_lower, p, False)


@inlined
def _form(b: int, w: Floats, i: int, m: Floats, k: int, j: int) -> float:
    """Row i of `w`, times block k of `m`, times row j."""
    total, right = 0.0, _load(b, w, j * b, 1)
    for r in range(b):
        total += w[i * b + r] * _dot(b, _load(b, m, (k * b + r) * b, 1), right)
    return total


@compiled
def _quadratic_forms(
    shape: Shape, indices: tuple[Ints, ...], values: tuple[Floats, ...], interior: int
) -> Floats:
    """A w's own nodes are eliminated first.

    Taken from the inverse alone, the current in a switch would be a tiny difference of variances.
    """
    b = len(shape)
    start, row, first, column = indices
    diagonal, lower, z_diagonal, z_lower, weights = values
    w, found = np.zeros(b * (len(start) - 1)), np.zeros(len(first) - 1)
    for n in range(len(found)):
        j, last = len(start), -1
        for k in range(first[n], first[n + 1]):
            j, last = min(j, column[k]), max(last, column[k] if column[k] < interior else -1)
            for r in range(b):
                w[column[k] * b + r] += weights[k * b + r]
        while j <= last:
            found[n] += _form(b, w, j, diagonal, j, j)
            known = _load(b, w, j * b, 1)
            for p in range(start[j], start[j + 1]):
                for r in range(b):
                    w[row[p] * b + r] -= _dot(b, _load(b, lower, (p * b + r) * b, 1), known)
            w[j * b : j * b + b] = 0
            j = row[start[j]] if start[j + 1] > start[j] else len(start)
        if j == len(start):
            continue
        for q in range(start[j] - 1, start[j + 1]):  # column j, and then each of its rows
            i = j if q < start[j] else row[q]
            found[n] += _form(b, w, i, z_diagonal, i, i)
            s = start[i]
            for p in range(q + 1, start[j + 1]):
                while row[s] != row[p]:
                    s += 1
                found[n] += 2 * _form(b, w, row[p], z_lower, s, i)
            w[i * b : i * b + b] = 0
    return found
