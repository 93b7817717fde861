"""Numba's decorators, as this package uses them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from numba import njit

compiled: Callable[[Any], Any] = njit(cache=True, error_model="numpy", fastmath={"contract"})
inlined: Callable[[Any], Any] = njit(error_model="numpy", fastmath={"contract"}, forceinline=True)
