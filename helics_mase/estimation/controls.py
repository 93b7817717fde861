"""What the field model believes of an area's taps and capacitor banks, and of the regulators' laws.

A reported position is held unless it is `doubted`. An unreported one is free until it is `held`
at a limit or a whole step. The law of a regulator with an unreported tap counts as a reading.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np

from helics_mase.arrays import Bools, Floats
from helics_mase.estimation.boundary import Count
from helics_mase.estimation.unknowns import HELD
from helics_mase.network.model import GROUND, Network

if TYPE_CHECKING:
    from helics_mase.estimation.field import FieldState

# A tap's sigma: when its law places it, when the law or its report is wrong, and with no law.
_TAP_BY_LAW, _TAP_ASTRAY, _TAP_ALONE = 0.3, 0.06, 0.02
_AGAINST_LAW_PU = 0.01  # beyond its band, so that noise and a control's delay cast no doubt
_WAITING_PU = 0.003  # likewise, beside a tap that is known
_BANK_AS_FILED, _BANK_AS_REPORTED = 0.8, 0.95  # with no control; and when the kvar level is odd
_TAP_AS_REPORTED = 4.0  # the odds, although the report breaks the law
_AT_LIMIT = 100.0  # the odds of a limit against any one other step, for a tap that breaks its law


class Controls:
    def __init__(self, state: FieldState, network: Network) -> None:
        self._state, self._branches, self._laws = state, network.branches, network.regulators
        self.banks = _shunt_banks(network)
        self.held: dict[int, float] = {}
        self.doubted: dict[int, float] = {}  # how far each may be off
        self.lawless: set[int] = set()  # regulators that neither their law nor a report places

    def reset(self, keep_limits: bool) -> None:
        self.held, self.doubted = self.at_limits() if keep_limits else {}, {}

    def steps_of(self, branch: int) -> Floats:
        """Where a bank or a tap can be; nowhere in particular for a tap with no known step."""
        branches = self._branches
        if branches.steps[branch]:
            return np.arange(branches.steps[branch] + 1.0)
        low, step = branches.tap_low[branch], branches.tap_step[branch]
        count = round((branches.tap_high[branch] - low) / step) + 1 if step > 1e-4 else 0
        return np.round(low + step * np.arange(count), 12)

    def prior(self, branch: int) -> tuple[float, float]:
        """The mean and variance that stand in for `chances` during a fit."""
        readings, filed = self._state.readings, self._state.admittance.filed(branch)
        if branch in self.held:
            return self.held[branch], HELD
        if branch in readings.reported and branch not in readings.corrected:
            off = _TAP_ASTRAY if branch in self.lawless else self.doubted.get(branch, 0)
            return readings.reported[branch], max(off**2 / 2, HELD)
        if self._state.settings.model == "exact" and branch not in readings.corrected:
            return filed, HELD
        if self._branches.steps[branch]:
            chance, steps = self._bank_chances(branch), self.steps_of(branch)
            return float(chance @ steps), float(chance @ (steps - chance @ steps) ** 2)
        if branch in readings.corrected or branch in self.lawless:
            return filed, _TAP_ASTRAY**2
        if branch in self._laws.branch:
            return filed, _TAP_BY_LAW**2
        return filed, _TAP_ALONE**2 if self._branches.regulated[branch] else HELD

    def chances(self, branch: int) -> Floats:
        """In proportion to the prior chance of each of `steps_of`."""
        if self._branches.steps[branch]:
            return self._bank_chances(branch)
        (mean, variance), steps = self.prior(branch), self.steps_of(branch)
        if branch in self.doubted:  # it is held there by hand, or is where its control puts it
            off, move = steps - mean, self.doubted[branch]
            chances = np.exp(-(((off - move) / (0.008 + 0.3 * abs(move))) ** 2) / 2) + 0.01
            chances[np.abs(off).argmin()] += _TAP_AS_REPORTED * chances.sum()
            return chances
        chances = np.exp(-((steps - mean) ** 2) / variance / 2) + 1e-300
        if branch in self.lawless and (push := self._moves(0.0).get(branch)):
            chances[-1 if push > 0 else 0] *= _AT_LIMIT
        return chances

    def _bank_chances(self, branch: int) -> Floats:
        readings, steps = self._state.readings, int(self._branches.steps[branch])
        likely, its_chance = readings.reported.get(branch), _BANK_AS_REPORTED
        if branch in readings.corrected or (likely is None and self._branches.switched[branch]):
            return np.full(steps + 1, 1 / (steps + 1))
        if likely is None:
            likely, its_chance = self._branches.closed[branch], _BANK_AS_FILED
        chance = np.full(steps + 1, (1 - its_chance) / steps)
        chance[int(likely)] = its_chance
        return chance

    def laws_hold(self) -> Bools:
        """A reported tap needs no law, and may have been set by hand. One at a limit obeys none."""
        if self._state.settings.model == "exact":
            return np.zeros(len(self._laws.branch), bool)
        exempt = self.lawless | self._state.readings.reported.keys()
        exempt |= {branch for branch, tap in self.held.items() if self._room(branch, tap) < 1e-9}
        return np.array([branch not in exempt for branch in self._laws.branch.tolist()], bool)

    def _room(self, branch: int, tap: float) -> float:
        """How far a tap is inside its limits; NaN for a bank."""
        return min(tap - self._branches.tap_low[branch], self._branches.tap_high[branch] - tap)

    def _moves(self, margin_pu: float) -> dict[int, float]:
        """For each relay this far out of its band, the change of tap that would centre it."""
        state, laws, moves = self._state, self._laws, {}
        if len(laws.branch):
            live = state.meters.live(state.no_load_voltage)
            errors = (state.residuals(state.voltage) * live)[-len(laws.branch) :]
            for law in np.flatnonzero(np.abs(errors) > laws.band / 2 + margin_pu).tolist():
                branch = int(laws.branch[law])
                raises = self._branches.on_tap_winding(branch)[laws.conductor[law]]
                moves[branch] = float(-errors[law] if raises else errors[law])
        return moves

    def at_limits(self) -> dict[int, float]:
        """The unreported taps that are past a limit, or near one with their relay out of band."""
        unknowns, branches, moves, found = self._state.unknowns, self._branches, self._moves(0), {}
        for branch, tap, free in zip(
            unknowns.branches, unknowns.value, unknowns.free, strict=False
        ):
            margin = branches.tap_step[branch] * (1.5 if branch in moves else -1)
            estimated = (free or branch in self.held) and branch not in self.doubted
            if estimated and self._room(branch, tap) < margin:
                limits = branches.tap_low[branch], branches.tap_high[branch]
                found[branch] = float(limits[bool(tap > sum(limits) / 2)])
        return found

    def doubt_taps(self) -> None:
        """Those that are reported where their controls would move them by several steps."""
        readings, branches = self._state.readings, self._branches
        for branch, wanted in self._moves(_AGAINST_LAW_PU).items():
            tap, step = readings.reported.get(branch), branches.tap_step[branch]
            if (
                tap is not None
                and branch not in self.lawless | readings.corrected.keys()
                and step > 1e-4
            ):
                moved = np.clip(tap + wanted, branches.tap_low[branch], branches.tap_high[branch])
                if abs(moved - tap) > _AGAINST_LAW_PU + step:
                    self.doubted = {branch: step * round((moved - tap) / step)} | self.doubted

    def excuse_delays(self, steady: Collection[int]) -> int:
        """In real time, a relay is out of its band until its delay has run. Returns how many newly.

        That is believed only of the `steady` taps, as a free one could be following a bad meter.
        """
        reported, before = self._state.readings.reported.keys(), self.lawless
        waiting = self._moves(_WAITING_PU).keys() & steady
        self.lawless = (before & (self._moves(0).keys() | reported)) | waiting
        return len(self.lawless - before)

    def doubt_banks(self) -> None:
        reported = [bank for bank in self.banks if bank in self._state.readings.reported]
        self.doubted = self.doubted | {bank: 0.7 * self._branches.steps[bank] for bank in reported}

    # What the DSO can ask for.

    def drop_laws(self) -> Count:
        """And the regulators' reports. Returns how many held."""
        laws = {*self._laws.branch.tolist()}
        self._dropped, self.lawless = laws - self.lawless, laws | self.lawless
        return len(self._dropped)

    def restore_laws(self, only_if_obeyed: bool) -> Count:
        """Returns how many stay dropped."""
        state, broken = self._state, set()
        if only_if_obeyed:
            broken = self._moves(_AGAINST_LAW_PU).keys() - state.readings.reported.keys()
            for branch, tap in state.readings.reported.items():
                if abs(state.admittance.position(branch) - tap) > self._branches.tap_step[branch]:
                    broken.add(branch)
        self.lawless -= self._dropped - broken
        return len(self.lawless & self._dropped)


def _shunt_banks(network: Network) -> list[int]:
    branches = network.branches
    found = np.flatnonzero(
        np.char.startswith(branches.names, "Capacitor.") & (branches.closed >= 0)
    )
    ends = (nodes[nodes != GROUND] for nodes in map(branches.nodes_of, found.tolist()))
    return [
        int(b) for b, at in zip(found, ends, strict=True) if len(set(network.node_bus[at])) == 1
    ]
