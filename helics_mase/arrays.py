"""Short names for array types, and sums over groups."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Names = NDArray[np.str_]


def sum_by(group: Ints, values: Floats, count: int) -> Floats:
    """The sum of the values in each of `count` groups; `bincount` alone gives integers for none."""
    return np.bincount(group, values, count).astype(float, copy=False)


def complex_sum_by(index: Ints, values: Complexes | Floats, count: int) -> Complexes:
    return sum_by(index, values.real, count) + 1j * sum_by(index, values.imag, count)
