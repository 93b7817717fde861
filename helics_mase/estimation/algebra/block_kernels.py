"""Compiled loops of the block LDU factorisation in `blocks.py`.

SciPy's SuperLU can neither stop at a boundary, nor refactor in place, nor give the inverse on its
own pattern, and its solves are several times slower on networks this sparse.

Column j has the rows `row[start[j]:start[j + 1]]`, ascending. Blocks are flat and row-major.
`upper` holds U's blocks transposed, so it is `lower` itself for a symmetric matrix. The block
size, 2 or 4, is the length of the tuple `shape`: that makes it a constant of the compiled code.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from helics_mase.arrays import Floats, Ints

Shape = tuple[int, ...]
compiled: Callable[[Any], Any] = njit(cache=True, error_model="numpy", fastmath={"contract"})
_inlined: Callable[[Any], Any] = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
_U = np.uint64  # unsigned indices spare Numba its test for negative ones


@compiled
def fill(start: Ints, row: Ints) -> tuple[Ints, Ints]:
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


@_inlined
def _load(b: int, x: Floats, at: int, stride: int) -> Any:
    return x[_U(at)], x[_U(at + stride)], x[_U(at + (b - 2) * stride)], x[_U(at + (b - 1) * stride)]


@_inlined
def _dot(b: int, u: Any, v: Any) -> float:
    half = u[0] * v[0] + u[1] * v[1]
    return half if b == 2 else half + (u[2] * v[2] + u[3] * v[3])


@_inlined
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


@_inlined
def _transpose(b: int, out: Floats, m: Floats, j: int) -> None:
    for r in range(b):
        for c in range(b):
            out[_U(c * b + r)] = m[_U((j * b + r) * b + c)]


@_inlined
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
def factor(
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
def forward(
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
def backward(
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
def invert_on_pattern(
    shape: Shape,
    interior: int,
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
    for j in range(interior - 1, -1, -1):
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
