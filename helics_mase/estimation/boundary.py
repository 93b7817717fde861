"""What crosses a boundary: the DSO's requests, the areas' replies, and joining their equivalents.

The DSO asks every area to call one of its methods, and gets an `Answer` of that method's return
type. A method that solves a linear system is a generator: it yields the area's `Equivalent`, and
is resumed in the next round with the solution on the boundary.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, starmap
from operator import call
from typing import (
    Annotated,
    Any,
    Concatenate,
    Generic,
    NamedTuple,
    ParamSpec,
    TypeVar,
    get_args,
    get_origin,
    get_type_hints,
)

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints, sum_by
from helics_mase.estimation.block_lu import BlockMatrix, Pattern
from helics_mase.network.areas import Layout
from helics_mase.network.model import offsets

# How the areas' results become one. A result is one of these, or a named tuple of results.
Sum = Annotated[float, sum]
Count = Annotated[int, sum]
Sums = Annotated[Floats, sum]
Peak = Annotated[float, max]
AnyOf = Annotated[bool, any]
Listed = Annotated[list, lambda lists: [item for each in lists for item in each]]

_BLOCK = {"no_load": 2, "jacobian": 2, "optimality": 4}
_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")


def largest(values: Floats) -> float:
    """The largest magnitude, for a `Peak`; NaN counts as infinite."""
    size = float(np.abs(values).max(initial=0))
    return size if size == size else np.inf


class Equivalent(NamedTuple):
    """An area's Norton equivalent in one linear system."""

    system: str
    transposed: bool
    reusable: bool  # whether `reduced` can stand in for a later one that is lost
    reduced: Floats  # the right-hand side at the boundary
    schur: Floats | None  # the matrix at the boundary, whenever it has changed
    origin: Floats | None  # the boundary's present values, if the solve is for their change


Solving = Generator[Equivalent, Floats, _Result]


@dataclass(eq=False)
class Request:
    """Finish the last solve from `boundary`, then make the `calls` in order."""

    step: int
    number: int
    boundary: Floats | None
    calls: list[tuple[str, bool, list[Any]]]  # "Class.method", in the field model?, arguments
    opens_step: bool = False
    closes_step: bool = False
    linger: bool = False  # messages get lost, so stay awake in case a reply is asked for again


@dataclass(eq=False)
class Reply:
    """Only the report that closes a step grows with the area."""

    area: str
    number: int
    results: list[Any]  # of the solve that was finished, if any, and of each call that is done
    equivalent: Equivalent | None = None
    late: bool = False  # on closing a step: whether its readings were old,
    seconds: float = 0.0  # its computing time,
    extremes: list[float] | None = None  # and a private area's, if it was told to publish them


# Whoever drives it delivers each request, by area number, and sends back the replies that came.
Rounds = Generator[dict[int, Request], dict[int, Reply], _Result]


class Answer(Generic[_Result]):
    """What a call returned in each area. Reading it before its round is over is an error."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self.method, self.arrived = method, False

    def fill(self, replies: dict[int, Reply], place: int) -> None:
        self._replies, self._place, self.arrived = replies, place, True

    def _results(self) -> list[Any]:
        assert self.arrived, f"{self.method.__qualname__} has not been answered yet"
        return [reply.results[self._place] for reply in self._replies.values()]

    @property
    def each(self) -> dict[int, _Result]:
        """By area number, for those that answered."""
        results, record = self._results(), _returned(self.method)
        if hasattr(record, "_fields"):  # a message carries a named tuple as a list
            results = list(map(record._make, results))
        return dict(zip(self._replies, results, strict=True))

    @property
    def total(self) -> _Result:
        return _joining(self.method)(self._results())


@cache
def _returned(method: Callable[..., Any]) -> Any:
    hint = get_type_hints(method, include_extras=True)["return"]
    return get_args(hint)[2] if get_origin(hint) is Generator else hint


@cache
def returns_total(method: Callable[..., Any]) -> bool:
    """Whether its result is a few sums, peaks and flags, which say nothing of a place."""
    try:
        _joining(method)
    except AttributeError:
        return False
    return True


@cache
def _joining(method: Callable[..., Any]) -> Callable[[Sequence[Any]], Any]:
    return _rule(_returned(method))


def _rule(hint: Any) -> Callable[[Sequence[Any]], Any]:
    """From the areas' results of that type to their total."""
    if not hasattr(hint, "_fields"):
        return hint.__metadata__[0]
    rules = [_rule(part) for part in get_type_hints(hint, include_extras=True).values()]
    return lambda results: hint._make(map(call, rules, zip(*results, strict=True)))


@dataclass(frozen=True, eq=False)
class AtRatings:
    """The feeder at its ratings, which stands in for an area until it is first heard from."""

    voltage: Complexes  # (N,)
    equivalents: Floats  # for each system and area in turn, the matrix and the right-hand side


@dataclass(eq=False, slots=True)
class _Asked:
    answer: Answer[Any]
    call: tuple[str, bool, list[Any]]
    each: Sequence[Any] | None  # a first argument for each area

    def call_for(self, area: int) -> tuple[str, bool, list[Any]]:
        name, field, given = self.call
        return (name, field, [self.each[area], *given]) if self.each else self.call


class Areas:
    """The areas as the DSO reaches them.

    One that does not answer is stale for the rest of the step, and its last equivalent stands.
    """

    def __init__(self, layout: Layout, common: int) -> None:
        self.count = len(layout.names)
        self._common_blocks = common // 4  # the common unknowns lie on every boundary
        self.stale: set[int] = set()
        self.field = False  # which model the calls are for
        slot = np.unique(layout.boundary_node, return_inverse=True)[1]
        self._slots = [slot[layout.boundary_area == area] for area in range(self.count)]
        self._joints: dict[tuple[str, bool], _Joint] = {}
        self._at_ratings: dict[str, list[Floats]] = {}
        self._calls: list[_Asked] = []
        self._solving: tuple[Answer[Any], list[Floats]] | None = None
        self._step = self.rounds = 0
        self._opening = False

    def open_step(self, step: int) -> None:
        self._step, self._opening, self._solving = step, True, None
        self.stale = set()

    def ask(
        self,
        method: Callable[Concatenate[Any, _Arguments], _Result],
        *arguments: _Arguments.args,
        **_: _Arguments.kwargs,
    ) -> Answer[_Result]:
        """Have every area call `method` in the next round."""
        return self.ask_each(method, None, *arguments)

    def ask_each(
        self, method: Callable[..., _Result], each: Sequence[Any] | None, *arguments: Any
    ) -> Answer[_Result]:
        """Likewise, with a first argument of its own for each area."""
        answer: Answer[_Result] = Answer(method)
        self._calls.append(_Asked(answer, (method.__qualname__, self.field, list(arguments)), each))
        return answer

    def call(
        self,
        method: Callable[Concatenate[Any, _Arguments], _Result],
        *arguments: _Arguments.args,
        **_: _Arguments.kwargs,
    ) -> Rounds[_Result]:
        """A round that ends with `method`, and its total."""
        answer = self.ask_each(method, None, *arguments)
        yield from self.round()
        return answer.total

    def solve(
        self,
        method: Callable[Concatenate[Any, _Arguments], Solving[_Result]],
        *arguments: _Arguments.args,
        **_: _Arguments.kwargs,
    ) -> Rounds[Answer[_Result]]:
        """A round that ends in a solve. The areas finish it in the next, so the answer waits."""
        return self.solve_each(method, None, *arguments)

    def solve_each(
        self, method: Callable[..., Solving[_Result]], each: Sequence[Any] | None, *arguments: Any
    ) -> Rounds[Answer[_Result]]:
        answer: Answer[Any] = self.ask_each(method, each, *arguments)
        yield from self.round()
        return answer

    def abandon(self) -> None:
        """Leave the solve in progress unfinished."""
        self._solving = None

    def round(self, closes_step: bool = False) -> Rounds[None]:
        self.rounds += 1
        calls, solving = self._calls, self._solving
        requests, own = {}, [asked.call for asked in calls]
        differ = any(asked.each for asked in calls)
        for area in range(self.count):
            if area not in self.stale:
                if differ:
                    own = [asked.call_for(area) for asked in calls]
                boundary = solving[1][area] if solving else None
                requests[area] = Request(
                    self._step, self.rounds, boundary, own, self._opening, closes_step
                )
        self._calls, self._solving, self._opening = [], None, False
        answered = yield requests
        replies = {area: answered[area] for area in requests if area in answered}  # sums in order
        if len(replies) < len(requests):
            self.stale |= requests.keys() - replies.keys()
        answers = ([solving[0]] if solving else []) + [asked.answer for asked in calls]
        if replies[0].equivalent is not None:
            sent = {a: Equivalent._make(r.equivalent) for a, r in replies.items() if r.equivalent}
            self._solving = answers.pop(), self._joint(sent[0].system).solve(sent)
        for place, answer in enumerate(answers):
            answer.fill(replies, place)

    def inverse(self, system: str) -> list[Floats]:
        """Each area's boundary block of the whole system's inverse."""
        return self._joint(system).inverse()

    def at_ratings(self, voltage: Complexes) -> AtRatings:
        parts = [part.ravel() for system in _BLOCK for part in self._joint(system).equivalents()]
        return AtRatings(voltage, np.concatenate(parts))

    def stand_in(self, at_ratings: AtRatings) -> None:
        rest = at_ratings.equivalents
        for system, block in _BLOCK.items():
            sizes = [len(slots) * block for slots in self._slots]
            parts = self._at_ratings[system] = []
            for shape in [(size, size) for size in sizes] + [(size,) for size in sizes]:
                count = int(np.prod(shape))
                parts.append(rest[:count].reshape(shape))
                rest = rest[count:]

    def _joint(self, system: str) -> _Joint:
        if (system, self.field) not in self._joints:
            common = self._common_blocks if self.field and system == "optimality" else 0
            joint = self._joints[system, self.field] = _Joint(_BLOCK[system], self._slots, common)
            for part, given in zip(
                joint.equivalents(), self._at_ratings.get(system, ()), strict=False
            ):
                part[tuple(map(slice, given.shape))] = given
        return self._joints[system, self.field]


class _Joint:
    """One system on the boundary: the sum of the areas' equivalents."""

    def __init__(self, block: int, slots: list[Ints], common: int) -> None:
        count = max(int(own.max(initial=-1)) for own in slots) + 1 + common
        slots = [np.append(own, np.arange(count - common, count)) for own in slots]
        pattern = Pattern(np.arange(count), count, *np.indices((count, count)).reshape(2, -1))
        self.matrix = BlockMatrix(pattern, block, symmetric=block == 4)
        self._rows = [(own[:, None] * block + np.arange(block)).ravel() for own in slots]
        self._all_rows = np.concatenate(self._rows)
        self._spans = list(
            starmap(slice, pairwise(offsets(np.array(list(map(len, self._rows)))).tolist()))
        )
        dense = self.matrix.dense_index(pattern.order)
        self._at = [dense[np.ix_(rows, rows)] for rows in self._rows]
        self._schur = [np.zeros(at.shape) for at in self._at]
        self._last = [[np.zeros(len(rows)) for rows in self._rows] for _transposed in range(2)]
        self._origin = np.zeros(count * block)
        self._inverse: list[Floats] | None = None

    def equivalents(self) -> list[Floats]:
        return self._schur + self._last[False]

    def solve(self, sent: dict[int, Equivalent]) -> list[Floats]:
        if not len(self._origin):
            return [self._origin] * len(self._rows)
        changed = {area: e.schur for area, e in sent.items() if e.schur is not None}
        if changed:
            self._schur = [changed.get(area, kept) for area, kept in enumerate(self._schur)]
            self.matrix.values[:], self._inverse = 0, None
            for at, schur in zip(self._at, self._schur, strict=True):
                self.matrix.values[at] += schur
            self.matrix.factor()
        first, last = sent[0], self._last[sent[0].transposed]
        for area, own in sent.items():
            if own.origin is not None:
                self._origin[self._rows[area]] = own.origin
            if own.reusable:
                shifted = own.origin is not None
                last[area] = (
                    own.reduced + self._schur[area] @ own.origin if shifted else own.reduced
                )
        parts = [
            sent[area].reduced if area in sent else self._stand_in(area, first)
            for area in range(len(self._rows))
        ]
        x = sum_by(self._all_rows, np.concatenate(parts), len(self._origin))
        reduced = self.matrix.eliminate(x, first.transposed)
        self.matrix.substitute(x, reduced, first.transposed)
        solved = x[self._all_rows]
        return [solved[span] for span in self._spans]

    def _stand_in(self, area: int, like: Equivalent) -> Floats:
        """The right-hand side of an area that did not answer."""
        rows, last = self._rows[area], self._last[like.transposed][area]
        if not like.reusable:
            return np.zeros(len(rows))
        return last if like.origin is None else last - self._schur[area] @ self._origin[rows]

    def inverse(self) -> list[Floats]:
        if self._inverse is None:
            # Column by column would round lopsidedly, and an ungrounded section magnifies that.
            inverse = self.matrix.inverse_on_pattern(np.zeros((0, 0)))
            self._inverse = [inverse[at] for at in self._at]
        return self._inverse
