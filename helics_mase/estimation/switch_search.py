"""Switch states that the meters contradict: an outage, a load transfer, or a section made live.

Switches are not Gaussian, so each configuration that the meters point to is fitted in turn.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from helics_mase.errors import ConvergenceError
from helics_mase.estimation.area import AreaState
from helics_mase.estimation.bad_data import AreaResiduals
from helics_mase.estimation.boundary import Answer, Areas, Rounds
from helics_mase.estimation.explanation import BLAMED, Explainer, Explanation
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.switches import LOOP_LINES, TIES, AreaSwitches, Line, first

_MOST_EVENTS = 3
# Handicaps, in χ²: a configuration must fit this much better than the one before it.
_EVENT, _PAIRED, _NO_SWITCH, _AGAINST_REPORT = 16.0, 6.0, 6.0, 6.0
# Exactly nothing is far likelier on a dead line than by chance, and the commonest fault of a meter.
_IDLE_FLOW, _IDLE_LOAD, _DROPOUT = 7.5, 5.0, -8.0


class Change(NamedTuple):
    area: int
    line: Line
    closed: int


Configuration = tuple[Change, ...]


def handicap(configuration: Configuration) -> float:
    doubts = (
        _NO_SWITCH * (not c.line.is_switch) + _AGAINST_REPORT * c.line.reported
        for c in configuration
    )
    # An opening that goes with a closing is one event: a transfer.
    closings = sum(change.closed for change in configuration)
    pairs = min(closings, len(configuration) - closings)
    return _EVENT * (len(configuration) - pairs) + _PAIRED * pairs + sum(doubts)


class SwitchSearch:
    """Takes another configuration only if it is far more likely than what was blamed."""

    def __init__(self, areas: Areas, explainer: Explainer) -> None:
        self._areas, self._explainer = areas, explainer
        self._costs: list[float] = []  # of each fit that the areas remember
        self.taken: Configuration = ()

    def run(self, found: Explanation, last: Configuration) -> Rounds[Explanation]:
        """`last` is the configuration of the time before, which is tried first."""
        areas, explainer = self._areas, self._explainer
        explainer.begin_search()
        trying, least = Configuration(), math.inf
        for _ in range(_MOST_EVENTS):
            areas.ask(AreaSwitches.remember)
            areas.ask(AreaState.readmit_all)
            # No more meters may be left dead than a fit could blame; a failed one excuses none.
            faults = yield from self._count_implausible()
            faults += found.blamed * found.progress.converged
            groups = [[last] * bool(last and not trying), (yield from outages(areas))]
            standing = yield from self._note_cost(found, trying)
            least = min(least, standing)
            if trying and not groups[1] and found.clean:
                break
            if not (yield from explainer.try_fit(False)).progress.converged:
                yield from explainer.start_from_ratings()
            groups += yield from transfers(areas)
            # A configuration must first do better than the present one did with nothing blamed.
            bar = standing - found.cost + found.unblamed if math.isfinite(standing) else math.inf
            best = yield from self._likeliest(trying, groups, bar, max(faults, found.implausible))
            if best is None or areas.stale:
                break
            # One that is not yet the likeliest may be half of two events, so go on from it.
            configure(areas, trying := best)
            found = yield from explainer.explain(False)
            areas.ask(AreaSwitches.remember)
            if (cost := (yield from self._note_cost(found, trying))) < least:
                self.taken, least = trying, cost
        configure(areas, self.taken)
        explainer.begin_search()
        found = yield from explainer.explain(False)
        if math.isfinite(least := min(self._costs)):
            chances = np.exp((least - np.array(self._costs)) / 2)
            chances *= chances > 1e-3
            areas.ask(AreaSwitches.weigh_fits, chances / chances.sum())
        return found

    def _likeliest(
        self, start: Configuration, groups: list[list[Configuration]], bar: float, faults: float
    ) -> Rounds[Configuration | None]:
        """Fit one group after another, until a configuration in one leaves nothing to explain."""
        areas, best, settled, tried = self._areas, None, False, set()
        for group in groups:
            for configuration in [start + more for more in group if more not in tried]:
                if self._explainer.weary:
                    return best
                configure(areas, configuration)
                if (yield from self._count_implausible()) > faults:
                    continue  # it leaves live meters dead
                fitted = yield from self._explainer.try_fit(False)
                areas.ask(AreaSwitches.remember)
                # The margin keeps a tie from falling by rounding.
                if (cost := (yield from self._note_cost(fitted, configuration))) < bar - 1e-3:
                    best, bar, settled = configuration, cost, fitted.clean
            tried.update(group)
            if settled:
                break
        return best

    def _count_implausible(self) -> Rounds[float]:
        try:
            yield from self._explainer.start_from_ratings()
        except ConvergenceError:
            return math.inf
        odd = self._areas.ask(AreaSwitches.unexplained)
        return (yield from self._areas.call(Readings.count_implausible)) + odd.total.dead_loads

    def _note_cost(self, found: Explanation, configuration: Configuration) -> Rounds[float]:
        odd = yield from self._areas.call(AreaSwitches.unexplained)
        idle = _IDLE_FLOW * odd.idle_flows + _IDLE_LOAD * odd.idle_loads
        cost = found.cost + BLAMED * odd.dead_loads + (idle or _DROPOUT * odd.dead_voltmeter)
        self._costs.append(cost + handicap(configuration))
        return self._costs[-1]


def _gather(answer: Answer[list[Line]], closed: int) -> list[Change]:
    found = [Change(a, Line(*line), closed) for a, lines in answer.each.items() for line in lines]
    return sorted(found, key=lambda change: change.line[:2])


def _shortlist(changes: list[Change], plain: int) -> list[Change]:
    """As each area chose among its own lines, so that the areas make no difference."""
    lines = first([change.line for change in changes], plain)
    return [change for change in changes if change.line in lines]


def outages(areas: Areas) -> Rounds[list[Configuration]]:
    """The lines whose opening would explain the dead meters."""
    yield from areas.solve(AreaSwitches.find_dead)
    for dead in (True, False):
        yield from areas.solve(AreaSwitches.trace_meters, dead)
    near, far = (areas.ask(AreaSwitches.outages, sign) for sign in (1, -1))
    yield from areas.round()
    changes = _shortlist(_gather(near, 0), 1) + _shortlist(_gather(far, 0), 1)
    return [(change,) for change in {change.line.name: change for change in changes}.values()]


def transfers(areas: Areas) -> Rounds[list[list[Configuration]]]:
    """For each tie: it alone, or with a line of its loop opened. Then the strained switches."""
    yield from areas.solve(AreaResiduals.solve_linear)
    ties, strained = areas.ask(AreaSwitches.ties), areas.ask(AreaSwitches.strained)
    yield from areas.round()
    found: list[list[Configuration]] = []
    lines: list[list[Configuration]] = []  # those that the file does not call switches come last
    for tie in _gather(ties, 1)[:TIES]:
        found.append([(tie,)])
        if tie.line.rank < 0:
            continue
        own = [tie.line.branch if area == tie.area else None for area in range(areas.count)]
        transfer = yield from areas.solve_each(AreaSwitches.try_transfer, own)
        yield from areas.solve_each(AreaSwitches.trace_loop, own)
        slope, curvature = transfer.total
        relieved = areas.ask(AreaSwitches.relieved, -slope / curvature if curvature > 0 else 0.0)
        yield from areas.round()
        changes = _shortlist(_gather(relieved, 0), LOOP_LINES)
        found[-1] += [(tie, change) for change in changes if change.line.is_switch]
        lines.append([(tie, change) for change in changes if not change.line.is_switch])
    return [*found, [(change,) for change in _shortlist(_gather(strained, 0), 0)], *lines]


def configure(areas: Areas, configuration: Configuration) -> None:
    each = [
        [[c.line.branch, c.closed] for c in configuration if c.area == area]
        for area in range(areas.count)
    ]
    areas.ask_each(AreaSwitches.take, each)
