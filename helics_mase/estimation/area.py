"""What an AMS holds between rounds, and how it takes in a step's readings."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.compiling import compiled
from helics_mase.estimation.admittance import Admittance
from helics_mase.estimation.block_lu import Pattern
from helics_mase.estimation.boundary import AnyOf
from helics_mase.estimation.injections import Elements, Prior
from helics_mase.estimation.jacobian import System, couplings
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.optimality import Optimality
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.unknowns import Columns, Unknowns
from helics_mase.network.areas import Area

DEAD_PU = 0.1
_JUMP = 0.05  # of a forecast: more than this in one step is a set-point, not the time of day
_DOUBTFUL = 0.5  # of a gross error: no reading that is less far off is implausible


class Switching(NamedTuple):
    moved: AnyOf  # a tap, a bank or a switch
    rewired: AnyOf  # a line is among them


class Weighing(NamedTuple):
    ammeters_wait: AnyOf
    outdated: AnyOf  # the kept factor, or step size, was made for other sigmas


class AreaState:
    """The paper's problem, in which the model is exact. `FieldState` adds to it.

    Node arrays have one entry more than the area has nodes: the last is ground.
    """

    field = False
    common_blocks = 0  # how many blocks of four common unknowns bear on the area
    loading = np.zeros((0, 0))  # what each of those adds to each state,
    reach = np.zeros(0)  # and to all together

    def __init__(self, area: Area, readings: Readings, settings: Settings) -> None:
        self.area, self.network, self.readings, self.settings = (
            area,
            area.network,
            readings,
            settings,
        )
        self.size = len(self.network.nodes)
        self.admittance = Admittance(self.network)
        held = np.flatnonzero(area.anchor)
        self.admittance.anchored, self.admittance.anchor = area.owned[held], area.anchor[held]
        self.elements = Elements(self.network, phases_apart=self.field)
        links = couplings(self.admittance, self.elements)
        pattern = Pattern(np.arange(self.size), area.interior, *links)
        self.no_load = System("no_load", self.admittance, self.elements, pattern)
        self.jacobian = System("jacobian", self.admittance, self.elements, pattern)
        self.source_current = np.append(self.network.source_current, 0j)

        # The iterate.
        self.power = np.zeros((self.elements.count, 2))  # the paper's (p, q)
        self.voltage, self.no_load_voltage, self.multiplier = np.zeros((3, self.size + 1), complex)
        self._forecast = readings.default.pseudo  # the one that `power` has followed
        # Where the Jacobian was factored.
        self.kept_voltage = self.voltage
        self.kept_slopes = np.zeros(len(self.elements.element), complex)
        self.bind()

    def bind(self) -> None:
        """Size all that is by meter for the readings' present channels."""
        self.channels = self.readings.channels
        self.meters, self.unknowns = self._meters_and_unknowns()
        self.meters.follow(self.admittance)
        self.weight, self.calibrated_weight = np.zeros((2, self.meters.count))  # 1/σ², or 0
        self.nu = np.zeros(self.meters.count)
        self._unused = np.arange(self.meters.count)  # the meters whose weight is 0
        self.meter_value = np.full(self.meters.count, np.nan)
        # Every area has the common unknowns; only the DSO's part counts their prior.
        self.counted_unknowns = np.arange(self.unknowns.count) < self.unknowns.own
        self.counted_unknowns |= self.area.name == "dso"
        vars(self).pop("optimality", None)

    def _meters_and_unknowns(self) -> tuple[Measurements, Unknowns]:
        meters = self.readings.meters
        return meters, Unknowns(self.network, meters, self.readings.taps)

    @cached_property
    def optimality(self) -> Optimality:
        return Optimality(self)

    @property
    def prior(self) -> Prior:
        return self.readings.prior

    @property
    def positions(self) -> dict[int, float]:
        return self.readings.positions

    @property
    def delivered(self) -> Floats:
        """The estimated kW and kvar, which are zero on dead nodes."""
        return (self.power * self.elements.live[:, None])[: len(self.network.injections.names)]

    def zeros(self) -> Complexes:
        return np.zeros(self.size + 1, complex)

    def energise(self, no_load_voltage: Complexes) -> None:
        self.no_load_voltage = no_load_voltage
        self.elements.energise(no_load_voltage)

    def measure(self) -> tuple[Floats, Complexes]:
        """The used meters' residuals h(V) - z, zero for the others, and their coefficients C."""
        meters, reading = self.meters, self.meter_value
        if self.settings.feedback == "linear":
            value, coefficient = meters.measure(self.no_load_voltage)
            # The paper's model is linear in the squared magnitude: this is (v² - z²) / 2z.
            scale = np.where(meters.is_magnitude & (reading > 0), value / reading, 1)
            offset = meters.difference(value, reading) * (1 + scale) / 2
            coefficient = coefficient * scale[meters.meter]
            residual = offset + meters.respond(coefficient, self.voltage - self.no_load_voltage)
        else:
            residual, coefficient = self.residuals(self.voltage), meters.measure(self.voltage)[1]
        residual[self._unused] = 0
        return residual, coefficient

    def coefficient(self) -> Complexes:
        """C alone."""
        linear = self.settings.feedback == "linear"
        return (self.measure() if linear else self.meters.measure(self.voltage))[1]

    def fitted(self, voltage: Complexes) -> Floats:
        """What the meters would read."""
        return self.meters.measure(voltage)[0]

    def residuals(self, voltage: Complexes) -> Floats:
        return self.meters.difference(self.fitted(voltage), self.meter_value)

    # The state as the gradient method sees it: one flat array x, its prior and its derivatives.

    @property
    def x(self) -> Floats:
        return self.power.ravel()

    @x.setter
    def x(self, x: Floats) -> None:
        self.power = x.reshape(-1, 2)

    @property
    def x_prior(self) -> Prior:
        return self.readings.prior.flat

    @property
    def x_movable(self) -> Bools:
        return self.elements.live_states

    @property
    def x_counted(self) -> slice:
        """The part of x that counts in this area's sums."""
        return slice(None)

    @property
    def x_signs(self) -> Floats:
        """Which way each state raises the voltages."""
        return np.repeat(self.network.injections.sign[self.elements.whole], 2)

    def x_pull(self, at: Complexes, multiplier: Complexes, nu: Floats) -> Floats:
        """The meters' part of the gradient by x: α and β."""
        return self.elements.alpha_beta(at, multiplier).ravel()

    def x_push(self, at: Complexes, change: Floats) -> tuple[Complexes, Floats | float]:
        """The currents that a change of x injects, and what it does to the meters directly."""
        return self.elements.inject(self.zeros(), at, change), 0.0

    # The other unknowns, as the optimality system needs them.

    def unknowns_pull(
        self, columns: Columns, multiplier: Complexes, nu: Floats, along_lines: Complexes
    ) -> Floats:
        return self.unknowns.pull(columns, multiplier, nu)

    def common_columns(self, columns: Columns) -> Iterable[tuple[Complexes | None, Floats]]:
        return ()

    # What the DSO can ask for.

    def follow_positions(self) -> Switching:
        moved = self.admittance.move(self.positions)
        if moved:
            self.meters.follow(self.admittance)
        return Switching(bool(moved), any(bool(self.admittance.is_line[b]) for b in moved))

    def readmit_all(self) -> None:
        """Let readings that were rejected earlier be judged afresh."""
        self.readings.readmit_all()

    def start_from_prior(self, within_ratings: bool) -> None:
        readings = self.readings
        bounds = readings.default if within_ratings else readings.prior
        self.power, self._forecast = bounds.clip(readings.prior.pseudo), readings.default.pseudo
        self.multiplier, self.nu = self.zeros(), np.zeros(self.meters.count)

    def start_from_last(self) -> AnyOf:
        """Carry the last estimate on by the change in the forecast. Says whether that jumped."""
        prior, before = self.readings.prior, self.power
        self.power = np.empty_like(before)
        return self._carry_on(before, prior.low, prior.high, self.power)

    def _carry_on(self, power: Floats, low: Floats, high: Floats, out: Floats) -> bool:
        default = self.readings.default
        last, self._forecast = self._forecast, default.pseudo
        return _carry_on((power, low, high, last, default.pseudo, default.variance), out)

    def take_pseudo(self) -> None:
        self.power = self.readings.prior.pseudo

    def weigh_meters(self, readmit: bool = False, ammeters: bool = True) -> Weighing:
        """Decide which meters count now."""
        meters, readings = self.meters, self.readings
        self.meter_value, sigma, given = self._meter_readings()
        usable = meters.live(self.no_load_voltage)
        if self.settings.bad_data:
            off = self.residuals(self.voltage)
            if readmit and readings.excluded:
                readings.readmit(np.abs(off), self.power)
                _, sigma, given = self._meter_readings()
            if readings.implausible or _exceeds(off, _DOUBTFUL, meters.gross):
                usable = usable & ~self._implausible(np.abs(off), dead=~usable)
        self.weight, self._unused, waiting = _weights(
            sigma, usable, given, meters.is_current, ammeters
        )
        return Weighing(waiting, self._outdated())

    def _meter_readings(self) -> tuple[Floats, Floats, Bools]:
        readings = self.readings
        return readings.meter_value, readings.meter_sigma, readings.meter_usable

    def _outdated(self) -> bool:
        if self.settings.method == "newton":
            return not self.optimality.serves_meters()
        tracks = self.settings.iterations_per_step > 0
        return tracks and _exceeds(self.weight, 1.3, self.calibrated_weight)

    def _implausible(self, off: Floats, dead: Bools) -> Bools:
        """Readings so far off, such as volts for per unit, that a fit of them would be wrecked."""
        readings, meters = self.readings, self.meters
        gross = off > meters.gross
        if gross.any():  # the power flow may be far from the truth, and no load is always possible
            gross &= np.abs(self.residuals(self.no_load_voltage)) > meters.gross
        # Phase to neutral in per unit of its own base is √3 too high, which is less than gross.
        if (high := meters.is_pair & (off > _DOUBTFUL * meters.gross)).any():
            unloaded = meters.measure(self.no_load_voltage)[0]
            gross |= high & (unloaded > 0.5) & (self.meter_value > 1.5 * unloaded)
        gross &= ~dead | meters.is_magnitude  # a dead node has no angle
        gross |= ~dead & meters.is_magnitude & (self.meter_value < DEAD_PU) & (off > 3 * DEAD_PU)
        if readings.implausible:
            for row in readings.implausible.keys() & readings.meter_rows.tolist():
                del readings.implausible[row]
        for meter in np.flatnonzero(gross):
            reason = f"it is {off[meter]:.4g} from the power flow; check its unit and location"
            if dead[meter]:
                reason = "the switch states leave this node dead"
            elif meters.is_magnitude[meter] and self.meter_value[meter] < DEAD_PU:
                reason = "it reads a live node as dead; check the meter, and the `closed` readings"
            readings.implausible[int(readings.meter_rows[meter])] = reason
        return gross


@compiled
def _carry_on(given: tuple[Floats, ...], out: Floats) -> bool:
    power, low, high, last, forecast, variance = given
    jumped = False
    for element in range(len(forecast)):
        for at in ((element, 0), (element, 1)):
            change = forecast[at] - last[at]
            out[at] = np.minimum(np.maximum(power[at] + change, low[at]), high[at])
            jumped |= change**2 > (2 * _JUMP) ** 2 * variance[at]
    return jumped


@compiled
def _exceeds(values: Floats, factor: float, limits: Floats) -> bool:
    found = False
    for at in range(len(values)):
        found |= abs(values[at]) > factor * limits[at]
    return found


@compiled
def _weights(
    sigma: Floats, usable: Bools, given: Bools, is_current: Bools, ammeters: bool
) -> tuple[Floats, Ints, bool]:
    """1/σ², the meters that get none, and whether an ammeter is kept waiting."""
    weight, unused = np.zeros(len(sigma)), np.empty(len(sigma), np.int64)
    count, waiting = 0, False
    for meter in range(len(sigma)):
        if usable[meter] and given[meter]:
            waits = is_current[meter] and not ammeters
            weight[meter] = 0.0 if waits else 1 / sigma[meter] ** 2
            waiting |= waits
        unused[count] = meter
        count += not weight[meter] > 0
    return weight, unused[:count], waiting


def distance(one: Complexes, other: Complexes) -> float:
    """The largest difference, for a `Peak`."""
    size = _distance(one, other)
    return size if size == size else np.inf


@compiled
def _distance(one: Complexes, other: Complexes) -> float:
    """NumPy's takes as long as half a sweep."""
    largest = total = 0.0
    for node in range(len(one)):
        difference = one[node] - other[node]
        square = difference.real**2 + difference.imag**2
        largest, total = max(largest, square), total + square
    return largest**0.5 + 0 * total
