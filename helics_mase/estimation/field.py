"""An area's state in the field model, where the feeder is not quite what its file says."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats
from helics_mase.estimation import levels
from helics_mase.estimation.area import AreaState, Switching
from helics_mase.estimation.boundary import AnyOf, Count, Sum, Sums
from helics_mase.estimation.injections import PSEUDO_SHARE, Prior
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.unknowns import (
    ANGLE,
    COMMON,
    HELD,
    IMPEDANCE,
    KVAR,
    LOAD,
    Columns,
    Unknowns,
)
from helics_mase.network.areas import Area
from helics_mase.network.model import GROUND, Network

_SOURCE_RADIANS = 0.02  # the sigma of a further source's angle
# A tap's sigma: when its law places it, when the law or its report is wrong, and with no law.
_TAP_BY_LAW, _TAP_ASTRAY, _TAP_ALONE = 0.3, 0.06, 0.02
_AGAINST_LAW_PU = 0.01  # beyond its band, so that noise and a control's delay cast no doubt
_AS_FILED = 0.8  # the chance that a bank with no control is as the file has it,
_AS_REPORTED = 0.95  # and that one is as reported when the kvar level is odd:
_ODD_KVAR = 1.3  # this many sigmas off
_OTHER_LOADS = 0.2  # how far the level of loads with no reading may be from that of those with one


class Hints(NamedTuple):
    """What the readings say at a glance."""

    offset: Sums  # (2,) the phasors' angles less the model's, summed as unit vectors
    read_kw: Sum  # of the loads with a reading,
    rated_kw: Sum
    scatter: Sum  # and the variance of the first about the level
    free_positions: Count
    laws: Count


class Adapted(NamedTuple):
    changed: AnyOf
    free_positions: Count


class FieldState(AreaState):
    """Its x is each element's power less the common levels' part, and then the `Unknowns`."""

    field = True

    def __init__(self, area: Area, readings: Readings, settings: Settings) -> None:
        self.switched: dict[int, float] = {}  # lines that the meters show otherwise
        self.held: dict[int, float] = {}  # unreported taps and banks, once at a whole step
        self.doubted: dict[int, float] = {}  # reported taps and banks, and how far each may be off
        self.lawless: set[int] = set()  # regulators whose control law does not hold
        self.least_sigma = 0.0  # of a meter, as a share of its kind's default
        self.lighter = 0.0  # how many sigmas the loads' means are moved towards zero
        self._scales, self._level = levels.Scales(), (0.0, levels.COMMON_SIGMA[LOAD] ** 2)
        self._angle, self._moved, self._banks_doubted = 0.0, set[int](), False
        self._banks = _shunt_banks(area.network)
        super().__init__(area, readings, settings)

    def bind(self) -> None:
        earlier: Unknowns | None = vars(self).get("unknowns")
        super().bind()
        if earlier is None:
            self._model = levels.Model(self.network.injections, self.elements)
            self.wider_power = np.ones((self.elements.count, 2))  # factors on the variances
        else:  # a stream's channels may change, and its estimate goes on
            known = dict(zip(earlier.names, earlier.value.tolist(), strict=False))
            carried = [known.get(name, np.nan) for name in self.unknowns.names]
            self.unknowns.value = np.append(carried, earlier.common)
        self.wider = np.ones(self.unknowns.count)
        self._endless = np.outer([-np.inf, np.inf], np.ones(self.power.size + len(self.wider)))
        self.restate(from_prior=earlier is None)

    def _meters_and_unknowns(self) -> tuple[Measurements, Unknowns]:
        readings, network = self.readings, self.network
        meters = Measurements(network, readings.meter_kinds, readings.meter_sites, relays=True)
        return meters, Unknowns(network, meters, readings.taps + self._banks, field=True)

    # The prior.

    def restate(self, from_prior: bool = False) -> None:
        """Make the prior anew, after any change to what it rests on."""
        made = self._model.levels(self.readings, self._scales)
        mean, variance = made.mean, made.variance * self.wider_power
        if self.lighter:
            mean = np.sign(mean) * np.maximum(np.abs(mean) - self.lighter * variance**0.5, 0)
        self.loading, self._own_prior = made.loading, (mean.reshape(-1), variance.reshape(-1))
        self.restate_unknowns(from_prior)

    def restate_unknowns(self, from_prior: bool = False) -> None:
        """Likewise, when the elements' part stands."""
        unknowns, (mean, variance) = self.unknowns, self._own_prior
        unknowns.mean = unknowns.filed.copy()
        spread, start = np.full(unknowns.count, HELD), unknowns.filed.copy()
        spread[unknowns.sources] = self.settings.source_sigma_pu**2
        spread[unknowns.phases] = self.settings.source_unbalance_pu**2
        spread[unknowns.angles] = _SOURCE_RADIANS**2
        spread[unknowns.own :] = levels.COMMON_SIGMA**2
        spread[unknowns.own + KVAR] *= self._scales.kvar_level**2
        unknowns.mean[unknowns.own + LOAD], spread[unknowns.own + LOAD] = self._level
        unknowns.mean[unknowns.own + ANGLE] = start[unknowns.own + ANGLE] = self._angle
        for number, branch in enumerate(unknowns.branches):
            unknowns.mean[number], spread[number] = self._position_prior(branch)
            is_tap = not self.network.branches.steps[branch]
            start[number] = self.admittance.filed(branch) if is_tap else unknowns.mean[number]
        unknowns.variance = np.where(spread > HELD, spread * self.wider, HELD)
        self._x_prior = Prior(
            np.concatenate([mean, unknowns.mean]),
            np.concatenate([variance, unknowns.variance]),
            *self._endless,
        )
        value = start if from_prior else np.where(np.isnan(unknowns.value), start, unknowns.value)
        reported = [branch not in self.held for branch in unknowns.branches]
        at_mean = ~unknowns.free
        at_mean[: len(reported)] &= np.array(reported, bool) | from_prior
        self._moved.update(self._move_unknowns(np.where(at_mean, unknowns.mean, value)))

    def _position_prior(self, branch: int) -> tuple[float, float]:
        branches, readings = self.network.branches, self.readings
        if branch in self.held:
            return self.held[branch], HELD
        if branch in readings.reported and branch not in readings.corrected:
            return readings.reported[branch], max(self.doubted.get(branch, 0) ** 2 / 2, HELD)
        if branches.steps[branch]:
            chance = self.bank_chances(branch)
            mean = float(chance @ np.arange(len(chance)))
            return mean, float(chance @ (np.arange(len(chance)) - mean) ** 2)
        filed = self.admittance.filed(branch)
        if branch in readings.corrected or branch in self.lawless:
            return filed, _TAP_ASTRAY**2
        if branch in self.network.regulators.branch:
            return filed, _TAP_BY_LAW**2
        return filed, _TAP_ALONE**2 if branches.regulated[branch] else HELD

    def bank_chances(self, branch: int) -> Floats:
        """Of each number of steps in service."""
        branches = self.network.branches
        steps = int(branches.steps[branch])
        likely, its_chance = self.readings.reported.get(branch), _AS_REPORTED
        if branch in self.readings.corrected or (likely is None and branches.switched[branch]):
            return np.full(steps + 1, 1 / (steps + 1))
        if likely is None:
            likely, its_chance = branches.closed[branch], _AS_FILED
        chance = np.full(steps + 1, (1 - its_chance) / steps)
        chance[int(likely)] = its_chance
        return chance

    def _move_unknowns(self, value: Floats) -> list[int]:
        unknowns = self.unknowns
        unknowns.value = value
        self.admittance.line_scale = float(np.exp(-unknowns.common[IMPEDANCE]))
        moved = self.admittance.move(self.positions)
        self.meters.follow(self.admittance)
        self.source_current = unknowns.source_current()
        self._common_power = unknowns.common @ self.loading
        return moved

    @property
    def prior(self) -> Prior:
        """The elements' own, at the present levels."""
        flat, size = self._x_prior, 2 * self.elements.count
        parts = flat.pseudo[:size] + self._common_power, flat.variance, flat.low, flat.high
        return Prior(*(part[:size].reshape(-1, 2) for part in parts))

    @property
    def positions(self) -> dict[int, float]:
        estimated = zip(self.unknowns.branches, self.unknowns.value.tolist(), strict=False)
        return self.readings.reported | self.switched | dict(estimated)

    def energise(self, no_load_voltage: Complexes) -> None:
        super().energise(no_load_voltage)
        self._model.phases = levels.by_phase(self.elements, no_load_voltage)
        self.restate()

    # The meters.

    def residuals(self, voltage: Complexes) -> Floats:
        value = self.meters.measure(voltage)[0] + self.unknowns.common[ANGLE] * self.meters.is_angle
        return self.meters.difference(value, self.meter_value)

    def _meter_readings(self) -> tuple[Floats, Floats, Bools]:
        readings, laws = self.readings, self.network.regulators
        value, sigma = readings.meter_value, readings.meter_sigma
        # No voltage is better known than it is written.
        for unit in (1e-5, 1e-4, 1e-3) if (sigma < 3e-4).any() else ():
            rounded = readings.meters.is_magnitude & (
                abs(value / unit - (value / unit).round()) < 1e-6
            )
            sigma = np.maximum(sigma, rounded * unit / 12**0.5)
        if self.least_sigma:
            sigma = np.maximum(
                sigma, self.least_sigma * readings.meters.sigmas(value, np.nan * sigma)
            )
        # A reported tap needs no law, and may have been set by hand. One at its limit obeys none.
        table, exempt = self.network.branches, self.lawless | readings.reported.keys()
        for branch, tap in self.held.items():
            if min(tap - table.tap_low[branch], table.tap_high[branch] - tap) < 1e-9:
                exempt.add(branch)
        holds = [branch not in exempt for branch in laws.branch.tolist()]
        return (
            np.append(value, laws.target),
            np.append(sigma, np.maximum(laws.band / 12**0.5, 1e-3)),
            np.append(readings.meter_usable, np.array(holds, bool)),
        )

    def _outdated(self) -> bool:
        return (
            not self.optimality.serves()
            if self.settings.method == "newton" or self.settings.fallback
            else super()._outdated()
        )

    # The state as one flat array.

    @property
    def x(self) -> Floats:
        return np.concatenate([self.power.reshape(-1) - self._common_power, self.unknowns.value])

    @x.setter
    def x(self, x: Floats) -> None:
        self._move_unknowns(x[self.power.size :])
        self.power = (x[: self.power.size] + self._common_power).reshape(-1, 2)

    @property
    def x_prior(self) -> Prior:
        return self._x_prior

    @property
    def x_movable(self) -> Bools:
        return np.append(self.elements.live_states, self.unknowns.free)

    @property
    def x_counted(self) -> slice:
        return slice(None if self.counted_unknowns[-1] else -COMMON)

    @property
    def x_signs(self) -> Floats:
        raises = np.append(np.ones(self.unknowns.own), -np.ones(COMMON))
        return np.append(super().x_signs, raises) * self.x_movable

    def x_pull(self, at: Complexes, multiplier: Complexes, nu: Floats) -> Floats:
        columns = self.unknowns.columns(self.admittance, at, held_too=False)
        along_lines = self.admittance.multiply(at, multiplier)[2]
        return np.append(
            super().x_pull(at, multiplier, nu),
            self.unknowns_pull(columns, multiplier, nu, along_lines),
        )

    def x_push(self, at: Complexes, change: Floats) -> tuple[Complexes, Floats | float]:
        unknowns, own = self.unknowns, change[self.power.size :]
        common, columns = own[unknowns.own :], unknowns.columns(self.admittance, at, held_too=False)
        currents = common[IMPEDANCE] * self.admittance.multiply(at, at)[2]
        self.elements.inject(currents, at, change[: self.power.size] + common @ self.loading)
        np.add.at(currents, unknowns.node, -columns.by_node * own[unknowns.unknown])
        direct = common[IMPEDANCE] * columns.by_impedance + common[ANGLE] * self.meters.is_angle
        direct[unknowns.meter] += columns.by_position[unknowns.meter] * own[unknowns.of_meter]
        return currents, direct

    def unknowns_pull(
        self, columns: Columns, multiplier: Complexes, nu: Floats, along_lines: Complexes
    ) -> Floats:
        common = self.loading @ self.elements.alpha_beta(self.voltage, multiplier).reshape(-1)
        common[IMPEDANCE] = np.vdot(along_lines, multiplier).real + columns.by_impedance @ nu
        common[ANGLE] = self.meters.is_angle @ nu
        return np.append(self.unknowns.pull(columns, multiplier, nu), common)

    def common_columns(self, columns: Columns) -> Iterable[tuple[Complexes, Floats]]:
        for number, loading in enumerate(self.loading):
            if number == IMPEDANCE:
                yield -self.admittance.multiply(self.voltage, self.voltage)[2], columns.by_impedance
            else:
                direct = 1.0 * self.meters.is_angle * (number == ANGLE)
                yield self.elements.inject(self.zeros(), self.voltage, -loading), direct

    # What the DSO can ask for.

    def follow_positions(self) -> Switching:
        moved, self._moved = self._moved, set()
        return Switching(bool(moved), any(bool(self.admittance.is_line[b]) for b in moved))

    def readmit_all(self) -> None:
        super().readmit_all()
        self.restore_priors()
        self.lighter = 0.0

    def restore_priors(self) -> None:
        self.wider[:], self.wider_power[:] = 1, 1
        self.lawless.clear()

    def drop_laws(self) -> Count:
        """Returns how many held."""
        laws = {*self.network.regulators.branch.tolist()} - self.readings.reported.keys()
        self._dropped, self.lawless = laws - self.lawless, laws | self.lawless
        return len(self._dropped)

    def restore_laws(self, only_if_obeyed: bool) -> Count:
        """Returns how many stay dropped."""
        laws = self.network.regulators
        broken = laws.branch[abs(self._relay_errors()) > laws.band / 2 + _AGAINST_LAW_PU]
        self.lawless -= self._dropped - set(broken.tolist() * only_if_obeyed)
        return len(self.lawless & self._dropped)

    def start_from_prior(self, within_ratings: bool) -> None:
        self._scales, self.held, self.doubted = levels.Scales(), {}, {}
        self._banks_doubted = False
        self.restate(from_prior=True)
        super().start_from_prior(within_ratings)
        clipped, self.power = self.power, self.prior.pseudo
        if within_ratings:
            self.power[: len(clipped)], self.power[len(clipped) :] = clipped, 0

    def start_from_last(self) -> AnyOf:
        default, self.held, self.doubted = self.readings.default, self.at_limits(), {}
        self._banks_doubted = False
        change, self._forecast = default.pseudo - self._forecast, default.pseudo
        self.power = self.power.copy()
        self.power[: len(change)] += change * ~self.readings.read
        self.restate()
        return self._jumped(change)

    def hints(self) -> Hints:
        readings, meters = self.readings, self.meters
        self.meter_value, _, usable = self._meter_readings()
        offset = np.zeros(2)
        if len(phasors := np.flatnonzero(meters.is_angle & usable)):
            phasors = phasors[meters.live(self.no_load_voltage)[phasors]]
            off = np.radians((self.meter_value - meters.measure(self.no_load_voltage)[0])[phasors])
            offset = np.array([np.cos(off).sum(), np.sin(off).sum()])
        rated, loads = readings.default.pseudo[:, 0], self.network.injections.sign < 0
        rated = rated * (loads & readings.read[:, 0] & (rated > 0))
        read = np.clip(readings.prior.pseudo[:, 0], -2 * rated, 5 * rated)  # against wild ones
        noise = np.minimum(readings.prior.variance[:, 0], 25 * rated**2).sum()
        scatter = PSEUDO_SHARE**2 * float(rated @ rated) + float(noise)
        counts = self._count_free(), len(self.network.regulators.branch)
        return Hints(offset, float(read.sum()), float(rated.sum()), scatter, *counts)

    def _count_free(self) -> int:
        branches, free = self.unknowns.branches, self.unknowns.free
        return int(np.count_nonzero(free[: len(branches)])) + len(self.held)

    def take_hints(self, hints: Hints) -> None:
        """Centre the angle reference on the phasors, and the load level on the loads read."""
        offset, read_kw, rated_kw, scatter, *_ = hints
        self._angle = float(np.degrees(np.arctan2(offset[1], offset[0])))
        mean, variance = 0.0, levels.COMMON_SIGMA[LOAD] ** 2
        if rated_kw:
            gain = variance / (variance + scatter / rated_kw**2 + _OTHER_LOADS**2)
            mean, variance = gain * (read_kw / rated_kw - 1), (1 - gain) * variance
        self._level, own = (mean, variance), self.unknowns.own
        self.unknowns.value = self.unknowns.value.copy()
        self.unknowns.value[own + ANGLE] = self._angle
        self.restate_unknowns()

    def adapt(self, doubt_reports: bool) -> Adapted:
        """After a rough fit: scale the scatter to the levels, and look at the taps' relays."""
        before = self._scales, self.held, self.doubted
        self._scales = levels.Scales.at(self.unknowns.common)
        self.held = self.held | self.at_limits()
        if doubt_reports:
            self.doubted = self._against_law() | self.doubted
        odd_kvar = abs(self.unknowns.common[KVAR]) > _ODD_KVAR * levels.COMMON_SIGMA[KVAR]
        banks_first = bool(doubt_reports and odd_kvar and not self._banks_doubted)
        if banks_first:  # before the level's own prior gives way
            steps, reported = self.network.branches.steps, self.readings.reported
            self.doubted |= {b: 0.7 * steps[b] for b in self._banks if b in reported}
            self._scales, self._banks_doubted = self._scales._replace(kvar_level=1.0), True
        self.restate()
        changed = banks_first or before != (self._scales, self.held, self.doubted)
        return Adapted(changed, self._count_free())

    def _relay_errors(self) -> Floats:
        """Each regulator's relay voltage less its target; zero where it is dead."""
        live = self.meters.live(self.no_load_voltage)
        return (self.residuals(self.voltage) * live)[len(self.readings.meter_rows) :]

    def _against_law(self) -> dict[int, float]:
        """The reported taps that their controls would move at once by several steps."""
        branches, laws, found = self.network.branches, self.network.regulators, {}
        for law, error in enumerate(self._relay_errors().tolist()):
            branch = int(laws.branch[law])
            if branch in self.readings.reported and branch not in self.readings.corrected:
                tap, step = self.readings.reported[branch], branches.tap_step[branch]
                move = -error if branches.on_tap_winding(branch)[laws.conductor[law]] else error
                move = (
                    np.clip(tap + move, branches.tap_low[branch], branches.tap_high[branch]) - tap
                )
                if abs(move) > laws.band[law] / 2 + _AGAINST_LAW_PU and step > 1e-4:
                    found[branch] = float(step * round(move / step))
        return found

    def at_limits(self) -> dict[int, float]:
        """The unreported taps that are past a limit, or near one with their relay out of band."""
        unknowns, branches, laws = self.unknowns, self.network.branches, self.network.regulators
        out_of_band, found = laws.branch[abs(self._relay_errors()) > laws.band / 2].tolist(), {}
        for branch, tap, free in zip(
            unknowns.branches, unknowns.value, unknowns.free, strict=False
        ):
            low, high = branches.tap_low[branch], branches.tap_high[branch]
            margin = branches.tap_step[branch] * (1.5 if branch in out_of_band else -1)
            estimated = (free or branch in self.held) and branch not in self.doubted
            if estimated and min(tap - low, high - tap) < margin:
                found[branch] = float(low if tap - low < high - tap else high)
        return found

    def take_held(self) -> None:
        """Move the held taps and banks onto their steps."""
        unknowns = self.unknowns
        self._move_unknowns(np.where(unknowns.free, unknowns.value, unknowns.mean))

    def doubt_sigmas(self, least_share: float) -> None:
        self.least_sigma = least_share

    def lighten(self, sigmas: float) -> None:
        self.lighter = sigmas


def _shunt_banks(network: Network) -> list[int]:
    branches = network.branches
    found = np.flatnonzero(
        np.char.startswith(branches.names, "Capacitor.") & (branches.closed >= 0)
    )
    ends = (nodes[nodes != GROUND] for nodes in map(branches.nodes_of, found.tolist()))
    return [
        int(b) for b, at in zip(found, ends, strict=True) if len(set(network.node_bus[at])) == 1
    ]
