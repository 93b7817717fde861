"""An area's admittance Y, as its taps, banks, switches and line impedance now stand."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints, sum_by
from helics_mase.compiling import compiled
from helics_mase.network.model import GROUND, Network, offsets, ranges


class Admittance:
    """Arrays are by entry, branch after branch. Y is `y + (line_scale - 1) · series`."""

    def __init__(self, network: Network) -> None:
        self._network, self._branches = network, network.branches
        self.row, self.column, self.y = network.branches.entries()
        self.start = offsets(network.branches.size**2)
        self.positions: dict[int, float] = {}  # tap or steps closed, by branch
        self.line_scale = 1.0
        self._slopes: dict[int, Complexes] = {}
        self.anchored, self.anchor = np.zeros(0, np.int64), np.zeros(0, complex)

    def add_anchors(self, out: Complexes, x: Complexes, transposed: bool = False) -> Complexes:
        """Add to a right-hand side what the factors' anchors draw; see `network/ungrounded.py`."""
        if len(self.anchored):
            out[self.anchored] += (self.anchor.conj() if transposed else self.anchor) * x[
                self.anchored
            ]
        return out

    def position(self, branch: int) -> float:
        return self.positions.get(branch, self.filed(branch))

    def filed(self, branch: int) -> float:
        branches = self._branches
        return float(branches.closed[branch] if branches.steps[branch] else branches.tap[branch])

    def move(self, positions: Mapping[int, float]) -> list[int]:
        """Take these positions, and the file's for other branches. Returns those that changed."""
        if positions == self.positions:
            return []
        moved = [
            branch
            for branch in positions.keys() | self.positions.keys()
            if positions.get(branch, self.filed(branch)) != self.position(branch)
        ]
        self.positions = dict(positions)
        for branch in moved:
            position, steps = positions.get(branch), int(self._branches.steps[branch])
            if steps and position is not None and position not in range(steps + 1):
                matrix = position * self.slope(branch)  # a bank, while it is being estimated
            else:
                matrix = self._branches.admittance(branch, position)
            self.y[self.start[branch] : self.start[branch + 1]] = matrix.ravel()
            if not steps:
                self._slopes.pop(branch, None)
            elif self.is_line[branch]:
                vars(self).pop("series", None)
                vars(self).pop("_compact", None)
        return moved

    def slope(self, branch: int) -> Complexes:
        """The derivative of a transformer's or a bank's matrix by its position."""
        if branch not in self._slopes:
            branches, steps = self._branches, int(self._branches.steps[branch])
            if steps:
                self._slopes[branch] = branches.admittance(branch, steps) / steps
            else:
                tap, on = self.position(branch), 1.0 * branches.on_tap_winding(branch)
                # A huge tap leaves of its winding's rows only what no tap changes.
                wound = branches.admittance(branch, tap) - branches.admittance(branch, 1e30)
                self._slopes[branch] = -(on[:, None] + on) * wound / tap
        return self._slopes[branch]

    @cached_property
    def is_line(self) -> np.ndarray:
        return np.char.startswith(self._branches.names, "Line.")

    @cached_property
    def _places(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Of each entry: its branch, that one's conductors, and its row and column there."""
        size = self._branches.size
        branch = np.repeat(np.arange(len(size)), size**2)
        i, j = np.divmod(ranges(np.zeros_like(size), size**2), size[branch])
        return branch, (size // self._branches.terminals)[branch], i, j

    @cached_property
    def series(self) -> Complexes:
        """The part of `y` that is the lines' series admittance."""
        branch, half, i, j = self._places
        kv = np.append(self._network.base_kv, np.nan)
        odd = sum_by(branch, 1.0 * (kv[self.row] != kv[self.column]), len(self.is_line)) > 0
        plain = (self.is_line & ~odd & (self._branches.terminals == 2))[branch]
        through = np.where(plain, self.start[branch] + i % half * 2 * half + half + j % half, 0)
        return np.where(plain, np.where((i < half) == (j < half), -1, 1) * self.y[through], 0)

    @cached_property
    def _compact(self) -> tuple[np.ndarray, Complexes, np.ndarray]:
        """The lines as a quarter of their entries, with both ends' nodes; and all other entries."""
        branch, half, i, j = self._places
        own = np.flatnonzero((self.series != 0) & (i < half) & (j < half))
        far = own + 2 * half[own] ** 2 + half[own]
        ends = np.column_stack([self.row[own], self.row[far], self.column[own], self.column[far]])
        wired = (self.row != GROUND) & (self.column != GROUND)
        rest = np.flatnonzero(wired & ((self.y != self.series) | ~self.is_line[branch]))
        places = np.column_stack([rest, self.row[rest], self.column[rest]])
        return ends.astype(np.uint32), self.series[own], places.astype(np.uint32)

    def multiply(self, voltage: Complexes, multiplier: Complexes) -> Complexes:
        """(3, nodes + 1): Y V, Yᵀλ, and the part of Y V that flows along lines."""
        ends, series, places = self._compact
        out = np.zeros((3, len(voltage)), complex)
        _along_lines(ends, series, self.line_scale, voltage, multiplier, out[2], out[1])
        out[0] = out[2]
        _through_rest(places, self.y, self.series, voltage, multiplier, out[0], out[1])
        return out

    def line_kw(self, voltage: Complexes, reference: Complexes) -> Floats:
        """By branch, the power into a line of the current that `voltage` drives, at `reference`."""
        branch, half, i, _ = self._places
        current = self.line_scale * self.series * voltage[self.column]
        kw = (reference[self.row] * current.conj()).real * (i < half)
        return sum_by(branch, kw, len(self.is_line))


@compiled
def _along_lines(
    ends: Ints,
    series: Complexes,
    scale: float,
    v: Complexes,
    multiplier: Complexes,
    currents: Complexes,
    adjoint: Complexes,
) -> None:
    for k in range(len(series)):
        a, b, c, d = ends[k, 0], ends[k, 1], ends[k, 2], ends[k, 3]
        y = complex(scale * series[k].real, scale * series[k].imag)
        current, back = y * (v[c] - v[d]), y.conjugate() * (multiplier[a] - multiplier[b])
        currents[a] += current
        currents[b] -= current
        adjoint[c] += back
        adjoint[d] -= back


@compiled
def _through_rest(
    places: Ints,
    y: Complexes,
    series: Complexes,
    v: Complexes,
    multiplier: Complexes,
    currents: Complexes,
    adjoint: Complexes,
) -> None:
    for k in range(len(places)):
        entry, row, column = places[k, 0], places[k, 1], places[k, 2]
        value = y[entry] - series[entry]
        currents[row] += value * v[column]
        adjoint[column] += value.conjugate() * multiplier[row]
