"""The DSO's side of the rounds: ask the areas, join their equivalents, answer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.estimation.block_lu import BlockMatrix, Pattern
from helics_mase.network.areas import Layout


@dataclass(frozen=True, eq=False)
class Request:
    """Finish the last solve from `boundary`, then run `tasks`: (name, arguments) in order."""

    step: int
    number: int
    boundary: Floats | None
    tasks: list[tuple[str, list[Any]]]
    opens_step: bool = False
    closes_step: bool = False
    linger: bool = (
        False  # messages get lost, so stay awake in case the last reply is asked for again
    )


@dataclass(eq=False)
class Reply:
    """An area as seen from its boundary. Only `outputs` can grow with the area's size."""

    area: str
    number: int
    sums: dict[str, Any] = field(default_factory=dict)  # added over the areas
    peaks: dict[str, float] = field(default_factory=dict)  # the largest over the areas counts
    outputs: dict[str, Any] = field(default_factory=dict)
    # The Norton equivalent, when the last task began a solve:
    system: str = ""  # which matrix
    transposed: bool = False
    lasting: bool = False  # whether `reduced` can stand in for a later one that is lost
    reduced: Floats | None = None  # the right-hand side at the boundary
    schur: Floats | None = None  # the matrix at the boundary, whenever it has changed


_Result = TypeVar("_Result")
# Whoever drives it delivers each request, by area number, and sends back the replies that came.
Rounds = Generator[dict[int, Request], dict[int, Reply], _Result]
Task = Callable[..., Any]
_BLOCKS = {"no_load": 2, "jacobian": 2, "optimality": 4}


@dataclass(frozen=True, eq=False)
class Totals:
    sums: dict[str, Any]
    peaks: dict[str, float]
    outputs: dict[int, dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Standby:
    """The feeder at its ratings, which stands in for an area until it is first heard from."""

    voltage: Complexes  # (N,)
    equivalents: Floats  # for each system and area in turn, the matrix and the right-hand side


class Team:
    """An area that does not answer is stale for the rest of the step; its last equivalent stays."""

    def __init__(self, layout: Layout) -> None:
        self.count = len(layout.names)
        self.stale: set[int] = set()
        shared, slot = np.unique(layout.boundary_node, return_inverse=True)
        slots = [slot[layout.boundary_area == area] for area in range(self.count)]
        size = len(shared)
        everything = np.indices((size, size)).reshape(2, -1)
        self._joints = {}
        if size:
            pattern = Pattern(np.arange(size), size, *everything)
            self._joints = {name: _Joint(pattern, b, slots) for name, b in _BLOCKS.items()}
        self._tasks: list[tuple[str, list[Any], Sequence[Any] | None]] = []
        self._boundary: list[Floats] | None = None
        self._step = self._number = 0
        self._opening = False

    def open_step(self, step: int) -> None:
        self._step, self._opening, self._boundary = step, True, None
        self.stale = set()

    def do(self, task: Task, *arguments: Any, each: Sequence[Any] | None = None) -> None:
        """Have every area run `task` in the next round; `each` gives each a last argument."""
        self._tasks.append((task.__name__, list(arguments), each))

    def abandon(self) -> None:
        """Leave the solve in progress unfinished."""
        self._boundary = None

    def solve(self, task: Task, *arguments: Any) -> Rounds[Totals]:
        """A round that ends in a solve. What the task reports afterwards comes a round later."""
        self.do(task, *arguments)
        return (yield from self.round())

    def round(self, closes_step: bool = False) -> Rounds[Totals]:
        self._number += 1
        requests = {
            area: Request(
                self._step,
                self._number,
                None if self._boundary is None else self._boundary[area],
                [(n, a if each is None else [*a, each[area]]) for n, a, each in self._tasks],
                self._opening,
                closes_step,
            )
            for area in range(self.count)
            if area not in self.stale
        }
        self._tasks, self._boundary, self._opening = [], None, False
        answered = yield requests
        replies = dict(sorted(answered.items()))  # a fixed order of sums gives fixed numbers
        self.stale |= requests.keys() - replies.keys()
        if replies[0].reduced is not None:
            self._boundary = self._join(replies)
        sums: dict[str, Any] = defaultdict(float)
        peaks: dict[str, float] = defaultdict(float)
        for reply in replies.values():
            for name, value in reply.sums.items():
                sums[name] = sums[name] + value
            for name, value in reply.peaks.items():
                peaks[name] = max(peaks[name], value)
        return Totals(sums, peaks, {area: reply.outputs for area, reply in replies.items()})

    def inverse(self, system: str) -> list[Floats]:
        """Each area's boundary block of the whole system's inverse."""
        return self._joints[system].inverse() if self._joints else [np.zeros((0, 0))] * self.count

    def standby(self, voltage: Complexes) -> Standby:
        parts = [part.ravel() for joint in self._joints.values() for part in joint.equivalents()]
        return Standby(voltage, np.concatenate([np.zeros(0), *parts]))

    def restore(self, standby: Standby) -> None:
        rest = standby.equivalents
        for part in (part for joint in self._joints.values() for part in joint.equivalents()):
            part[...], rest = rest[: part.size].reshape(part.shape), rest[part.size :]

    def _join(self, replies: dict[int, Reply]) -> list[Floats]:
        if not self._joints:
            return [np.zeros(0)] * self.count
        return self._joints[replies[0].system].solve(replies)


class _Joint:
    """One system on the boundary nodes: the sum of the areas' equivalents."""

    def __init__(self, pattern: Pattern, block: int, slots: list[Ints]) -> None:
        self._matrix = BlockMatrix(pattern, block, symmetric=False)
        self._size = pattern.size * block
        self._rows = [(slot[:, None] * block + np.arange(block)).ravel() for slot in slots]
        dense = self._matrix.dense_index(pattern.order)
        self._at = [dense[np.ix_(rows, rows)] for rows in self._rows]
        self._schur = [np.zeros(at.shape) for at in self._at]
        self._last = [[np.zeros(len(rows)) for rows in self._rows] for _transposed in range(2)]

    def equivalents(self) -> list[Floats]:
        return self._schur + self._last[False]

    def solve(self, replies: dict[int, Reply]) -> list[Floats]:
        changed = {area: r.schur for area, r in replies.items() if r.schur is not None}
        if changed:
            self._schur = [changed.get(area, kept) for area, kept in enumerate(self._schur)]
            self._matrix.values[:] = 0
            for at, schur in zip(self._at, self._schur, strict=True):
                self._matrix.values[at] += schur
            self._matrix.factor()
        transposed, lasting = replies[0].transposed, replies[0].lasting
        x, last = np.zeros(self._size), self._last[transposed]
        for area, rows in enumerate(self._rows):
            reduced = replies[area].reduced if area in replies else None
            if lasting:
                reduced = last[area] = last[area] if reduced is None else reduced
            if reduced is not None:
                x[rows] += reduced
        self._solve(x, transposed)
        return [x[rows] for rows in self._rows]

    def inverse(self) -> list[Floats]:
        columns = np.eye(self._size)
        for column in columns:
            self._solve(column, False)
        return [columns[np.ix_(rows, rows)].T.copy() for rows in self._rows]

    def _solve(self, x: Floats, transposed: bool) -> None:
        blocks = x.reshape(-1, self._matrix.block)
        self._matrix.substitute(blocks, self._matrix.eliminate(blocks, transposed), transposed)
