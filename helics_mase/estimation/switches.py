"""An area's part in finding the lines whose state the meters may contradict.

No one holds the feeder's graph. Instead, a kW injected at no load flows through exactly the lines
between that place and the source, or round a loop, and each area sees its own part of that path.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats
from helics_mase.estimation.area import DEAD_PU
from helics_mase.estimation.bad_data import AreaResiduals
from helics_mase.estimation.boundary import AnyOf, Count, Solving, Sum
from helics_mase.estimation.field import FieldState
from helics_mase.network.model import GROUND

_SWITCHES, LOOP_LINES, TIES = 6, 8, 8  # how many of each are tried, so that replies stay small
_A_LOAD = 0.2  # of a meter: one that draws nothing may be vacant, and it takes three to count
_TRANSFER = 1 + 0.3j  # kVA, at a usual power factor


class Line(NamedTuple):
    rank: float  # the lowest is tried first
    name: str
    branch: int
    is_switch: bool
    reported: bool


class Transfer(NamedTuple):
    """The cost's slope and curvature by the kW through a tie."""

    slope: Sum
    curvature: Sum


class Unexplained(NamedTuple):
    """What the present configuration leaves odd."""

    idle_flows: Count  # meters that read nothing on a live line with load behind it; two a line
    idle_loads: Count
    dead_voltmeter: AnyOf  # on a live node
    dead_loads: Count  # whose meters read power


class AreaSwitches:
    def __init__(self, state: FieldState, residuals: AreaResiduals) -> None:
        self._state, self._residuals = state, residuals
        self._traced: list[Floats] = []
        self._dead = np.zeros(0, bool)
        self.forget()

    def forget(self) -> None:
        self._state.switched = {}
        self._fits: list[Floats] = []  # the voltages of each configuration that was fitted

    def take(self, changes: list[list[int]]) -> None:
        self._state.switched = {branch: float(closed) for branch, closed in changes}

    def remember(self) -> None:
        self._fits.append(np.abs(self._state.voltage[self._state.area.owned]))

    def weigh_fits(self, chances: Floats) -> None:
        if len(chances) == len(self._fits):
            fits = zip(self._fits, chances.tolist(), strict=True)
            self._state.rivals += [(v_pu, chance) for v_pu, chance in fits if chance]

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
        """The meters, those of loads too, that read nothing although they are live."""
        state, prior, count = self._state, self._state.readings.prior, 0
        if (25 * prior.variance[:, 0] < state.readings.default.pseudo[:, 0] ** 2).any():
            idle = self._loads_read()[0]
            count += int((idle & state.elements.live[: len(idle)]).sum())
        if state.meters.has_flows or state.readings.implausible:
            count += int(self._reads_nothing().sum())
        return count

    def _loads_read(self) -> tuple[Bools, Bools]:
        """The loads whose own meters read nothing, and the elements whose meters read power."""
        readings, loads = self._state.readings, self._state.network.injections.sign < 0
        kw, variance = readings.prior.pseudo[:, 0], readings.prior.variance[:, 0]
        precise = loads & (readings.default.pseudo[:, 0] ** 2 > 25 * variance)
        read = readings.read[:, 0]
        return read & precise & (kw**2 < 6 * variance), read & (kw**2 > 25 * variance)

    def _draw(self, power: Floats) -> Complexes:
        """The currents of these kW and kvar, by real element, at no load."""
        state, every = self._state, np.zeros_like(self._state.power)
        every[: len(power)] = power
        return state.elements.inject(state.zeros(), state.no_load_voltage, every)

    def find_dead(self) -> Solving[None]:
        """The meters that read nothing although there is load to see. Idle plant is no outage."""
        state, meters, zeros = self._state, self._state.meters, self._reads_nothing()
        change = self._draw(
            state.readings.default.pseudo * (state.network.injections.sign < 0)[:, None]
        )
        yield from state.no_load.solve(change)
        idle = meters.measure(state.no_load_voltage)[0]
        seen = np.abs(meters.measure(state.no_load_voltage + change)[0] - idle) > 2 * self._least
        self._dead = zeros & (seen | meters.is_magnitude)
        self._live = (np.abs(state.meter_value) > 2 * self._least) & (self._least > 0)
        self._flow = state.admittance.line_kw(change, state.no_load_voltage)
        self._traced = []

    def unexplained(self) -> Unexplained:
        state, meters, (idle, drawing) = self._state, self._state.meters, self._loads_read()
        dead = self._dead if len(self._dead) == meters.count else np.zeros(meters.count, bool)
        reached, live = state.no_load_voltage != 0, state.elements.live[: len(idle)]
        lines = Counter(meters.branch[dead & (meters.branch >= 0)].tolist())
        return Unexplained(
            sum(min(n, 2) for line, n in lines.items() if reached[self._ends(line)[1]].any()),
            int(np.count_nonzero(idle & live)),
            bool((dead & meters.is_magnitude & meters.live(state.no_load_voltage)).any()),
            int(np.count_nonzero(drawing & ~live)),
        )

    def _ends(self, branch: int) -> np.ndarray:
        branches = self._state.network.branches
        return branches.nodes_of(branch).reshape(branches.terminals[branch], -1)

    def _trace(self, currents: Complexes) -> Solving[None]:
        state = self._state
        yield from state.no_load.solve(currents)
        self._traced.append(np.abs(state.admittance.line_kw(currents, state.no_load_voltage)))

    def trace_meters(self, dead: bool) -> Solving[None]:
        """Count, on each line, the dead or the live meters and loads that are fed through it."""
        state, meters, voltage = self._state, self._state.meters, self._state.no_load_voltage
        chosen = self._dead if dead else self._live
        currents = meters.spread(
            state.zeros(), meters.measure(voltage)[1], 1.0 * (chosen & meters.is_magnitude)
        )
        loads = self._loads_read()[not dead]
        currents += self._draw(np.outer(loads * state.network.injections.sign, [_A_LOAD, 0.0]))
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
        cuts, flow = (
            (dead > 0.5) & (live < _A_LOAD / 2),
            np.abs(self._flow) / (1e4 + np.abs(self._flow)),
        )
        return self._lines(cuts, sign * flow - (dead / _A_LOAD).round(), 1)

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
        return sorted(found)[:TIES]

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
        flow, metered = (
            np.abs(state.admittance.line_kw(voltage, state.voltage)),
            state.meters.branch,
        )
        flow[metered[self._reads_nothing() & (metered >= 0)]] = -1
        return self._lines(self._traced[0] > 0.3, flow, LOOP_LINES)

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
        return first([self._line(b, rank[b]) for b in np.flatnonzero(among).tolist()], plain)

    def _line(self, branch: int, rank: float) -> Line:
        branches, reported = self._state.network.branches, branch in self._state.readings.reported
        is_switch = bool(branches.is_switch[branch] or reported)
        return Line(round(float(rank), 5), str(branches.names[branch]), branch, is_switch, reported)


def first(lines: list[Line], plain: int) -> list[Line]:
    lines = sorted(lines)
    switches = [line for line in lines if line.is_switch][:_SWITCHES]
    return switches + [line for line in lines if not line.is_switch][:plain]
