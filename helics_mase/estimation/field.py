"""An area's state in the field model, where the feeder is not quite what its file says."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats
from helics_mase.estimation import levels
from helics_mase.estimation.area import AreaState, Switching
from helics_mase.estimation.boundary import AnyOf, Count, Sum, Sums
from helics_mase.estimation.controls import Controls
from helics_mase.estimation.injections import PSEUDO_SHARE, Prior
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.readings import ROUGH, Readings, rounding_sigma
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.unknowns import (
    ANGLE,
    HELD,
    IMPEDANCE,
    KVAR,
    LOAD,
    Columns,
    Unknowns,
    count_common,
)
from helics_mase.network.areas import Area

_SOURCE_RADIANS = 0.02  # the sigma of a further source's angle
_ODD_KVAR = 1.3  # sigmas of the kvar level that cast doubt on the banks' reports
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


class Past(Protocol):
    """What a memory adds to the present readings."""

    def recall_powers(self) -> levels.Learnt | None: ...

    def recall_meters(self) -> tuple[Floats, Floats] | None: ...

    def sharpen(self, mean: Floats, variance: Floats) -> None: ...


class FieldState(AreaState):
    """Its x is each element's power less the common levels' part, and then the `Unknowns`."""

    field = True

    def __init__(self, area: Area, readings: Readings, settings: Settings) -> None:
        self.switched: dict[int, float] = {}  # lines that the meters show otherwise
        self.controls = Controls(self, area.network)
        self.rivals: list[tuple[Floats, float]] = []  # other explanations' voltages, and chances
        self.doubt: Floats | float = 0.0  # the variance that they add
        self.least_sigma = 0.0  # of a meter, as a share of its kind's default
        self.lighter = 0.0  # how many sigmas the loads' means are moved towards zero
        self._scales, self._level = levels.Scales(), (0.0, levels.COMMON_SIGMA[LOAD] ** 2)
        self._angle, self._moved, self._banks_doubted = 0.0, set[int](), False
        self.past: Past | None = None
        # With a past: a factor on the variances that are `rough`, and their mean sigmas.
        self.widening, self.usual_sigma = 1.0, np.zeros(2)
        self._common = count_common(settings.learn)
        super().__init__(area, readings, settings)

    def bind(self) -> None:
        earlier: Unknowns | None = vars(self).get("unknowns")
        super().bind()
        if earlier is None:
            self._model = levels.Model(self.network.injections, self.elements, self._common)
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
        return meters, Unknowns(network, meters, readings.taps + self.controls.banks, self._common)

    # The prior.

    def restate(self, from_prior: bool = False) -> None:
        """Make the prior anew, after any change to what it rests on."""
        learnt = self.past.recall_powers() if self.past else None
        made = self._model.levels(self.readings, self._scales, learnt)
        mean, variance = made.mean, made.variance * self.wider_power
        if self.past:
            self.rough_sigma = sigma = np.sqrt(variance) * (variance > (ROUGH * mean) ** 2)
            # An error that neighbours share is of their size, so a large load's grows less.
            variance = variance + (self.widening - 1) * sigma * np.minimum(sigma, self.usual_sigma)
        if self.lighter:
            mean = np.sign(mean) * np.maximum(np.abs(mean) - self.lighter * variance**0.5, 0)
        self.loading, self._own_prior = made.loading, (mean.reshape(-1), variance.reshape(-1))
        self.reach = np.abs(self.loading).sum(axis=1)
        self._levels = np.flatnonzero(self.reach)  # those that move an element here
        self._level_loading = self.loading[self._levels]
        self.common_blocks = 1 + int(self._levels.max(initial=0)) // 4
        self.restate_unknowns(from_prior)

    def restate_unknowns(self, from_prior: bool = False) -> None:
        """Likewise, when the elements' part stands."""
        unknowns, (mean, variance) = self.unknowns, self._own_prior
        unknowns.mean = unknowns.filed.copy()
        spread, start = np.full(unknowns.count, HELD), unknowns.filed.copy()
        spread[unknowns.sources] = self.settings.source_sigma_pu**2
        spread[unknowns.phases] = self.settings.source_unbalance_pu**2
        spread[unknowns.angles] = _SOURCE_RADIANS**2
        spread[unknowns.own :] = levels.COMMON_SIGMA[: self._common] ** 2
        spread[unknowns.own + KVAR] *= self._scales.kvar_level**2
        unknowns.mean[unknowns.own + LOAD], spread[unknowns.own + LOAD] = self._level
        unknowns.mean[unknowns.own + ANGLE] = start[unknowns.own + ANGLE] = self._angle
        for number, branch in enumerate(unknowns.branches):
            unknowns.mean[number], spread[number] = self.controls.prior(branch)
            is_tap = not self.network.branches.steps[branch]
            start[number] = self.admittance.filed(branch) if is_tap else unknowns.mean[number]
        if self.settings.model == "exact":
            spread[len(unknowns.branches) : unknowns.own] = spread[unknowns.own + IMPEDANCE] = HELD
        if self.past:
            self.past.sharpen(unknowns.mean, spread)
        unknowns.variance = np.where(spread > HELD, spread * self.wider, HELD)
        self._x_prior = Prior(
            np.concatenate([mean, unknowns.mean]),
            np.concatenate([variance, unknowns.variance]),
            *self._endless,
        )
        value = start if from_prior else np.where(np.isnan(unknowns.value), start, unknowns.value)
        reported = [branch not in self.controls.held for branch in unknowns.branches]
        at_mean = ~unknowns.free
        at_mean[: len(reported)] &= np.array(reported, bool) | from_prior
        self._moved.update(self._move_unknowns(np.where(at_mean, unknowns.mean, value)))

    def _move_unknowns(self, value: Floats) -> list[int]:
        unknowns = self.unknowns
        unknowns.value = value
        self.admittance.line_scale = float(np.exp(-unknowns.common[IMPEDANCE]))
        moved = self.admittance.move(self.positions)
        self.meters.follow(self.admittance)
        unknowns.set_sources(self.source_current)
        self._common_power = unknowns.common[self._levels] @ self._level_loading
        return moved

    @property
    def prior(self) -> Prior:
        """The elements' own, at the present levels."""
        flat, size = self._x_prior, 2 * self.elements.count
        parts = flat.pseudo[:size] + self._common_power, flat.variance, flat.low, flat.high
        return Prior(*[part[:size].reshape(-1, 2) for part in parts])

    @property
    def positions(self) -> dict[int, float]:
        estimated = zip(self.unknowns.branches, self.unknowns.value.tolist(), strict=False)
        return self.readings.reported | self.switched | dict(estimated)

    def energise(self, no_load_voltage: Complexes) -> None:
        super().energise(no_load_voltage)
        self._model.phases = levels.by_phase(self.elements, no_load_voltage)
        self.restate()

    # The meters.

    def fitted(self, voltage: Complexes) -> Floats:
        value, offset = self.meters.measure(voltage)[0], self.unknowns.common[ANGLE]
        return value + offset * self.meters.is_angle if offset else value

    def stated_meters(self) -> tuple[Floats, Floats]:
        """The present readings, none more precise than its last digit."""
        readings = self.readings
        value, sigma = readings.meter_value, readings.meter_sigma
        if (sigma < 3e-3).any():
            voltage = readings.meters.is_magnitude
            exact = readings.sigma[readings.meter_rows] == 0
            coarsest = np.where(voltage, np.where(exact, 1e-2, 1e-3), 1.0 * exact)
            sigma = np.maximum(sigma, rounding_sigma(value, coarsest))
        return value, sigma

    def _meter_readings(self) -> tuple[Floats, Floats, Bools]:
        readings, laws = self.readings, self.network.regulators
        recalled = self.past.recall_meters() if self.past else None
        (value, sigma), usable = recalled or self.stated_meters(), readings.meter_usable
        if recalled:
            usable = ~np.isnan(value) & ~np.isin(readings.meter_rows, list(readings.excluded))
        if self.least_sigma:
            sigma = np.maximum(
                sigma, self.least_sigma * readings.meters.sigmas(value, np.nan * sigma)
            )
        if not len(laws.branch):
            return value, sigma, usable
        return (
            np.append(value, laws.target),
            np.append(sigma, np.maximum(laws.band / 12**0.5, 1e-3)),
            np.append(usable, self.controls.laws_hold()),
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
        return slice(None if self.counted_unknowns[-1] else -self._common)

    @property
    def x_signs(self) -> Floats:
        raises = np.append(np.ones(self.unknowns.own), -np.ones(self._common))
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
        common, pull = np.zeros(self._common), self.elements.alpha_beta(self.voltage, multiplier)
        common[self._levels] = self._level_loading @ pull.reshape(-1)
        common[IMPEDANCE] = np.vdot(along_lines, multiplier).real + columns.by_impedance @ nu
        common[ANGLE] = nu[self.meters.is_angle].sum()
        return np.concatenate([self.unknowns.pull(columns, multiplier, nu), common])

    def common_columns(self, columns: Columns) -> Iterable[tuple[Complexes | None, Floats]]:
        is_angle = 1.0 * self.meters.is_angle
        for number, loading in enumerate(self.loading):
            if number == IMPEDANCE:
                yield -self.admittance.multiply(self.voltage, self.voltage)[2], columns.by_impedance
            elif number in self._levels:
                yield self.elements.inject(self.zeros(), self.voltage, -loading), 0 * is_angle
            else:
                yield None, is_angle * (number == ANGLE)

    # What the DSO can ask for.

    def follow_positions(self) -> Switching:
        moved, self._moved = self._moved, set()
        return Switching(bool(moved), any(bool(self.admittance.is_line[b]) for b in moved))

    def readmit_all(self) -> None:
        super().readmit_all()
        self.restore_priors()
        self.lighter, self.rivals, self.doubt = 0.0, [], 0.0

    def end_doubt(self) -> None:
        self.doubt = 0.0

    def keep_rival(self, chance: float) -> None:
        self.rivals.append((np.abs(self.voltage[self.area.owned]), chance))

    def restore_priors(self) -> None:
        self.wider[:], self.wider_power[:] = 1, 1
        self.controls.lawless.clear()

    def start_from_prior(self, within_ratings: bool) -> None:
        self._scales, self._banks_doubted = levels.Scales(), False
        self.controls.reset(keep_limits=False)
        self.restate(from_prior=True)
        super().start_from_prior(within_ratings)
        clipped, self.power = self.power, self.prior.pseudo
        if within_ratings:
            self.power[: len(clipped)], self.power[len(clipped) :] = clipped, 0

    def start_from_last(self) -> AnyOf:
        self._banks_doubted = False
        self.controls.reset(keep_limits=True)
        unread, carried = ~self.readings.read, np.empty(self.readings.read.shape)
        low, high = (bound[: carried.size].reshape(-1, 2) for bound in self._endless)
        jumped = self._carry_on(self.power[: len(carried)], low, high, carried)
        self.power = self.power.copy()
        np.copyto(self.power[: len(carried)], carried, where=unread)
        self.restate()
        return jumped

    def hints(self) -> Hints:
        readings, meters = self.readings, self.meters
        offset = np.zeros(2)
        if meters.is_angle.any():
            self.meter_value, _, usable = self._meter_readings()
            phasors = meters.is_angle & usable & meters.live(self.no_load_voltage)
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
        return int(np.count_nonzero(free[: len(branches)])) + len(self.controls.held)

    def take_hints(self, hints: Hints) -> None:
        self._centre(hints)
        self.restate_unknowns()

    def _centre(self, hints: Hints) -> None:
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

    def follow_on(self, hints: Hints, settled: dict[int, float], keep_pull: bool) -> bool:
        """Start at a new prior with the last voltages; with `keep_pull`, as far off it as then.

        Says whether that moved a tap or a bank.
        """
        controls, reported, before = self.controls, self.readings.reported, self.positions
        self.meter_value = self._meter_readings()[0]
        self._centre(hints)
        self._scales, self._banks_doubted = levels.Scales.at(self.unknowns.common), False
        if not keep_pull:
            controls.doubted, self.multiplier = {}, self.zeros()
            self.nu = np.zeros(self.meters.count)
        held = controls.at_limits() | settled
        controls.held = {branch: step for branch, step in held.items() if branch not in reported}
        self.restate()
        self.take_held()
        prior, pull = self.prior, self.elements.alpha_beta(self.voltage, self.multiplier)
        self.power = prior.pseudo - prior.variance * pull
        return self.positions != before

    def adapt(self, doubt_reports: bool) -> Adapted:
        """After a rough fit: scale the scatter to the levels, and look at the taps' relays."""
        controls, common = self.controls, self.unknowns.common
        before = self._scales, controls.held, controls.doubted
        self._scales, controls.held = levels.Scales.at(common), controls.held | controls.at_limits()
        if doubt_reports:
            controls.doubt_taps()
        odd_kvar = abs(common[KVAR]) > _ODD_KVAR * levels.COMMON_SIGMA[KVAR]
        banks_first = bool(doubt_reports and odd_kvar and not self._banks_doubted)
        if banks_first:  # before the level's own prior gives way
            controls.doubt_banks()
            self._scales, self._banks_doubted = self._scales._replace(kvar_level=1.0), True
        self.restate()
        changed = banks_first or before != (self._scales, controls.held, controls.doubted)
        return Adapted(changed, self._count_free())

    def take_held(self) -> None:
        """Move the held taps and banks onto their steps."""
        unknowns = self.unknowns
        self._move_unknowns(np.where(unknowns.free, unknowns.value, unknowns.mean))

    def doubt_sigmas(self, least_share: float) -> None:
        self.least_sigma = least_share

    def lighten(self, sigmas: float) -> None:
        self.lighter = sigmas
