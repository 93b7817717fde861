"""Switch states that the meters contradict: an outage, a load transfer, or a section made live.

Switches are not Gaussian, so each configuration that the meters point to is fitted in turn.
No one holds the feeder's graph. Instead, a kW injected at no load flows through exactly the lines
between that place and the source, or round a loop, and each area sees its own part of that path.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats
from helics_mase.estimation.area import DEAD_PU
from helics_mase.estimation.bad_data import AreaResiduals
from helics_mase.estimation.boundary import Answer, Areas, Count, Rounds, Solving, Sum
from helics_mase.estimation.field import FieldState
from helics_mase.network.model import GROUND

# Handicaps, in χ²: a configuration must fit this much better than the one before it.
_EVENT, _PAIRED, _NO_SWITCH, _AGAINST_REPORT = 16.0, 6.0, 6.0, 6.0
_SWITCHES, _LINES, _TIES = 6, 1, 8  # how many of each are tried, so that replies stay small
_TRANSFER = 1 + 0.3j  # kVA, at a usual power factor


class Line(NamedTuple):
    rank: float  # the lowest is tried first
    name: str
    branch: int
    is_switch: bool
    reported: bool


class Change(NamedTuple):
    area: int
    line: Line
    closed: int


class Transfer(NamedTuple):
    """The cost's slope and curvature by the kW through a tie."""

    slope: Sum
    curvature: Sum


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


class AreaSwitches:
    def __init__(self, state: FieldState, residuals: AreaResiduals) -> None:
        self._state, self._residuals = state, residuals
        self._traced: list[Floats] = []
        self._dead = np.zeros(0, bool)
        self.forget()

    def forget(self) -> None:
        self._state.switched = {}
        self._fits: list[Floats] = []  # the voltages of each configuration that was fitted
        self.doubt: Floats | float = 0.0  # the variance of the voltages among the likely ones

    def take(self, changes: list[list[int]]) -> None:
        self._state.switched = {branch: float(closed) for branch, closed in changes}

    def remember(self) -> None:
        self._fits.append(np.abs(self._state.voltage[self._state.area.owned]))

    def weigh_fits(self, chances: Floats) -> None:
        if len(chances) == len(self._fits):
            now = np.abs(self._state.voltage[self._state.area.owned])
            self.doubt = chances @ np.nan_to_num(np.array(self._fits) - now) ** 2

    def _reads_nothing(self) -> Bools:
        """The meters on live nodes that read as if they were dead."""
        state, meters = self._state, self._state.meters
        real = len(state.readings.meter_rows)
        least = np.zeros(meters.count)
        least[:real] = np.where(meters.branch[:real] >= 0, 2.5 * state.readings.meter_sigma, 0)
        least[meters.is_magnitude] = DEAD_PU
        self._least = least
        zeros = np.abs(state.meter_value) < least
        # A kvar of nothing means little beside a kW of something.
        carrying = meters.branch[(np.abs(state.meter_value) >= least) & (least > 0)]
        zeros &= (meters.branch < 0) | ~np.isin(meters.branch, carrying)
        return zeros & meters.live(state.no_load_voltage)

    def count_zeros(self) -> Count:
        """The flow meters that read nothing on a live line."""
        flows = self._state.meters.branch >= 0
        return int(np.count_nonzero(self._reads_nothing() & flows)) if flows.any() else 0

    def count_dead_loads(self) -> Count:
        """The elements on dead nodes whose own meters read power."""
        state, prior = self._state, self._state.readings.prior
        drawing = state.readings.read[:, 0] & (prior.pseudo[:, 0] ** 2 > 25 * prior.variance[:, 0])
        return int(np.count_nonzero(drawing & ~state.elements.live[: len(drawing)]))

    def find_dead(self) -> Count:
        """From the power flow of the prior: the meters that read nothing, and should read more."""
        state, zeros = self._state, self._reads_nothing()
        self._dead = zeros & (np.abs(state.meters.measure(state.voltage)[0]) > 2 * self._least)
        self._live = (np.abs(state.meter_value) > 2 * self._least) & (self._least > 0)
        self._flow = state.admittance.line_kw(state.voltage, state.voltage)
        self._traced = []
        return int(np.count_nonzero(self._dead))

    def count_unexplained(self) -> Count:
        """Of those flow meters, how many the present configuration leaves on a live line."""
        state, meters = self._state, self._state.meters
        if len(self._dead) != meters.count:
            return 0
        on_lines = self._dead & (meters.branch >= 0)
        reached = state.no_load_voltage != 0
        return sum(bool(reached[self._ends(b)[1]].any()) for b in meters.branch[on_lines].tolist())

    def _ends(self, branch: int) -> np.ndarray:
        branches = self._state.network.branches
        return branches.nodes_of(branch).reshape(branches.terminals[branch], -1)

    def _trace(self, currents: Complexes) -> Solving[None]:
        state = self._state
        yield from state.no_load.solve(currents)
        self._traced.append(np.abs(state.admittance.line_kw(currents, state.no_load_voltage)))

    def trace_meters(self, dead: bool) -> Solving[None]:
        """Count, on each line, the dead or the live meters that are fed through it."""
        state, meters, voltage = self._state, self._state.meters, self._state.no_load_voltage
        chosen = self._dead if dead else self._live
        currents = meters.spread(
            state.zeros(), meters.measure(voltage)[1], 1.0 * (chosen & meters.is_magnitude)
        )
        for branch in meters.branch[chosen & (meters.branch >= 0)].tolist():
            currents += self._kilowatt(self._ends(branch)[1], voltage, 1.0)
        yield from self._trace(currents)

    def _kilowatt(self, nodes: np.ndarray, voltage: Complexes, kva: complex) -> Complexes:
        currents, nodes = self._state.zeros(), nodes[np.abs(voltage[nodes]) > 3 * DEAD_PU]
        currents[nodes] = np.conj(kva / voltage[nodes]) / max(len(nodes), 1)
        return currents

    def outages(self, sign: int) -> list[Line]:
        """The lines that feed most dead meters and no live one, with the least or the most load."""
        dead, live = self._traced
        cuts, flow = (dead > 1.5) & (live < 0.2), np.abs(self._flow) / (1e4 + np.abs(self._flow))
        return self._lines(cuts, sign * flow - dead.round(), 1)

    def ties(self) -> list[Line]:
        """The open lines with a live end, those that the meters pull on most coming first.

        One with a dead end has a negative rank.
        """
        state, branches = self._state, self._state.network.branches
        closed = branches.closed.astype(float)
        closed[list(state.admittance.positions)] = list(state.admittance.positions.values())
        found, multiplier = [], self._residuals.solutions[0].multiplier
        for branch in np.flatnonzero(state.admittance.is_line & (closed == 0)).tolist():
            ends = self._ends(branch)
            live = ((state.no_load_voltage[ends] != 0) & (ends != GROUND)).any(axis=1)
            if live.any() and branch not in state.switched:
                pull = np.abs(multiplier[ends[0]] - multiplier[ends[1]]).sum()
                rank = 1 / (1 + 1e3 * pull) if live.all() else -1.0
                found.append(self._line(branch, rank)._replace(is_switch=True))
        return sorted(found)[:_TIES]

    def _through(self, tie: int | None) -> Complexes:
        if tie is None:
            return self._state.zeros()
        near, far = (self._kilowatt(end, self._state.voltage, _TRANSFER) for end in self._ends(tie))
        return far - near

    def try_transfer(self, tie: int | None) -> Solving[Transfer]:
        currents = self._through(tie)
        self._response = yield from self._state.optimality.respond(currents.copy())
        multipliers = self._residuals.solutions[0].multiplier, self._response.multiplier
        self._traced = []
        return Transfer(*(float(np.vdot(currents, each).real) for each in multipliers))

    def trace_loop(self, tie: int | None) -> Solving[None]:
        yield from self._trace(self._through(tie))

    def relieved(self, kw: float) -> list[Line]:
        """The lines on a tie's loop that would carry least with `kw` through the tie."""
        state = self._state
        voltage = self._residuals.solutions[0].voltage + kw * self._response.voltage
        return self._lines(
            self._traced[0] > 0.3, np.abs(state.admittance.line_kw(voltage, state.voltage)), 2
        )

    def strained(self) -> list[Line]:
        """The switches whose flow the meters pull on most; in a mesh one may be open."""
        state = self._state
        flow = state.admittance.line_kw(state.voltage, state.voltage)
        pull = np.abs(
            flow * state.admittance.line_kw(self._residuals.solutions[0].multiplier, state.voltage)
        )
        return self._lines((pull > 0) & state.network.branches.is_switch, -np.log1p(pull), 0)

    def _lines(self, among: Bools, rank: Floats, plain: int) -> list[Line]:
        among = among & self._state.admittance.is_line
        among[list(self._state.switched)] = False
        return _first([self._line(b, rank[b]) for b in np.flatnonzero(among).tolist()], plain)

    def _line(self, branch: int, rank: float) -> Line:
        branches, reported = self._state.network.branches, branch in self._state.readings.reported
        is_switch = bool(branches.is_switch[branch] or reported)
        return Line(round(float(rank), 5), str(branches.names[branch]), branch, is_switch, reported)


def _first(lines: list[Line], plain: int) -> list[Line]:
    lines = sorted(lines)
    switches = [line for line in lines if line.is_switch][:_SWITCHES]
    return switches + [line for line in lines if not line.is_switch][: plain * _LINES]


def _gather(answer: Answer[list[Line]], closed: int) -> list[Change]:
    found = [Change(a, Line(*line), closed) for a, lines in answer.each.items() for line in lines]
    return sorted(found, key=lambda change: change.line[:2])


def _shortlist(changes: list[Change], plain: int) -> list[Change]:
    """As each area chose among its own lines, so that the areas make no difference."""
    lines = _first([change.line for change in changes], plain)
    return [change for change in changes if change.line in lines]


def outages(areas: Areas) -> Rounds[list[Configuration]]:
    """The lines whose opening would explain the dead meters. Call it at the prior's power flow."""
    if (yield from areas.call(AreaSwitches.find_dead)) < 2:
        return []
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
    for tie in _gather(ties, 1)[:_TIES]:
        found.append([(tie,)])
        if tie.line.rank < 0:
            continue
        own = [tie.line.branch if area == tie.area else None for area in range(areas.count)]
        transfer = yield from areas.solve_each(AreaSwitches.try_transfer, own)
        yield from areas.solve_each(AreaSwitches.trace_loop, own)
        slope, curvature = transfer.total
        relieved = areas.ask(AreaSwitches.relieved, -slope / curvature if curvature > 0 else 0.0)
        yield from areas.round()
        found[-1] += [(tie, change) for change in _shortlist(_gather(relieved, 0), 2)]
    return [*found, [(change,) for change in _shortlist(_gather(strained, 0), 0)]]


def configure(areas: Areas, configuration: Configuration) -> None:
    each = [
        [[c.line.branch, c.closed] for c in configuration if c.area == area]
        for area in range(areas.count)
    ]
    areas.ask_each(AreaSwitches.take, each)
