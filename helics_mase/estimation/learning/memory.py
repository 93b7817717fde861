"""An area's memory, and what the DSO can ask of it in a step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from helics_mase.arrays import Bools, Floats, sum_by
from helics_mase.channels import Channels
from helics_mase.estimation import injections as priors
from helics_mase.estimation.bad_data import AreaResiduals
from helics_mase.estimation.boundary import AnyOf, Count, Listed, Peak
from helics_mase.estimation.field import FieldState, Hints
from helics_mase.estimation.learning.meters import MeterRecords, Misfit, Surprises, Verdict
from helics_mase.estimation.learning.power_levels import Innovations, Outlook, Scores
from helics_mase.estimation.learning.powers import Powers, Sample
from helics_mase.estimation.learning.records import NEVER, Records, Table
from helics_mase.estimation.learning.unknowns import Carried, names_of
from helics_mase.estimation.levels import Learnt
from helics_mase.estimation.report import FieldReport
from helics_mase.estimation.whole_steps import SURE, AreaPositions

_NO_SAMPLE = Sample(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


class Arrivals(NamedTuple):
    times: Listed  # of the power readings that came late
    prompt: Count  # the others
    unfactored: AnyOf


class Freedom(NamedTuple):
    taps: Count  # that are being estimated
    positions: Count  # those, and such banks
    unread: Count  # loads that have never been read
    moved: AnyOf  # onto a step
    powers: Count  # that are read now


class Review(NamedTuple):
    revised: Count  # priors and settled positions that the fit contradicts
    surest: Peak  # the highest chance that a free position has of being at one step
    doubted: AnyOf  # a report that breaks its regulator's law


class Stamps(Records):
    """When each channel last spoke, so that a reading that is sent twice counts once."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(names)
        self.time = np.full(len(names), NEVER)


class AreaMemory:
    def __init__(
        self,
        state: FieldState,
        residuals: AreaResiduals,
        positions: AreaPositions,
        report: FieldReport,
    ) -> None:
        self._state, self._residuals = state, residuals
        self._positions, self._report = positions, report
        self.powers = Powers(state.network.injections, state.readings)
        self._learnt: tuple[Bools, Learnt | None] | None = None
        self._recalled: tuple[Floats, Floats] | None = None
        self._outlook: Outlook | None = None
        self._samples: dict[float, Sample] = {}
        self._bind()
        state.past = self

    def _bind(self) -> None:
        state, readings = self._state, self._state.readings
        self._channels, names = state.channels, state.channels.names()
        self.stamps, self.carried = Stamps(names), Carried(state.unknowns)
        self.meters = MeterRecords([names[row] for row in readings.meter_rows], readings.meters)

    def _by_channel(self) -> dict[str, Records]:
        return {"stamps": self.stamps, "meters": self.meters, "unknowns": self.carried}

    def _follow_channels(self) -> None:
        if self._channels is not self._state.channels:
            tables = {key: each.export() for key, each in self._by_channel().items()}
            self._bind()
            for key, records in self._by_channel().items():
                records.adopt(tables[key])
            self._recalled = None

    def _in_force(self) -> dict[str, Records]:
        """The reports that hold until they are changed. The arrays are new ones."""
        readings, branches = self._state.readings, self._state.network.branches
        reported = np.full(len(branches.names), np.nan)
        reported[list(readings.reported)] = list(readings.reported.values())
        return {
            "positions": Records(branches.names.tolist(), value=reported),
            "forecasts": Records(self.powers.names.tolist(), value=readings.forecast.flatten()),
        }

    def _last_fit(self) -> dict[str, Records]:
        """Likewise, where the next fit starts."""
        state, unknowns, whole = self._state, self._state.unknowns, self._state.elements.whole
        held = np.full(unknowns.count, np.nan)
        held[: len(unknowns.branches)] = [
            state.controls.held.get(b, np.nan) for b in unknowns.branches
        ]
        elements = state.network.injections.names[whole].tolist()
        parts = Channels([""] * len(whole), elements).names()
        voltages = np.array([state.voltage, state.no_load_voltage])
        return {
            "voltages": Records(state.network.nodes.tolist(), value=voltages[:, :-1]),
            "injections": Records(parts, value=state.power.T.copy()),
            "values": Records(names_of(unknowns), value=unknowns.value.copy(), held=held),
        }

    def tables(self) -> dict[str, Table]:
        self._follow_channels()
        records = self._by_channel() | self._in_force() | self._last_fit()
        return {key: each.export() for key, each in records.items()} | self.powers.tables()

    def restore(self, tables: dict[str, Table], same_feeder: bool) -> None:
        """Of a feeder that has been edited, only what was learnt of its elements still holds."""
        state, readings = self._state, self._state.readings
        self._follow_channels()
        self.powers.restore(tables)
        records = self._in_force() | self._last_fit() | self._by_channel()
        for key, each in records.items():
            if same_feeder or key in ("positions", "forecasts", "stamps"):
                each.adopt(tables[key])
        saved = {key: each.export() for key, each in records.items()}
        reported, values = saved["positions"]["value"], saved["values"]
        readings.resume(reported, saved["forecasts"]["value"].reshape(-1, 2))
        if same_feeder:
            held = zip(state.unknowns.branches, values["held"].tolist(), strict=False)
            state.controls.held = {branch: step for branch, step in held if not np.isnan(step)}
            state.unknowns.value, state.power = (
                values["value"],
                saved["injections"]["value"].T.copy(),
            )
            state.restate_unknowns()
            self._saved = np.pad(saved["voltages"]["value"], ((0, 0), (0, 1))), state.power

    def resume(self) -> None:
        """Go to the saved fit, once a power flow has shown which nodes are live."""
        (voltage, no_load_voltage), power = self._saved
        self._state.energise(no_load_voltage)
        self._state.voltage, self._state.power = voltage, power

    def last_heard(self, channel: str) -> float:
        self._follow_channels()
        return float(self.stamps.time[self.stamps.names == channel.lower()].max(initial=NEVER))

    # What the field model asks.

    def recall_powers(self) -> Learnt | None:
        read = self._state.readings.read
        if self._outlook is not None and (self._learnt is None or self._learnt[0] is not read):
            self._learnt = read, self.powers.prior(self._now, self._outlook, self._rejected())
        return self._learnt and self._learnt[1]

    def recall_meters(self) -> tuple[Floats, Floats] | None:
        return self._recalled

    def sharpen(self, mean: Floats, variance: Floats) -> None:
        self._follow_channels()
        self.carried.sharpen(mean, variance)

    def _rejected(self) -> Bools:
        return self._read & ~self._state.readings.read.reshape(-1)

    # What the DSO can ask for, in the order of a step.

    def open(self, now: float, since: float) -> Arrivals:
        """Sort the power readings by the time that they are of."""
        state, readings = self._state, self._state.readings
        self._follow_channels()
        self._now, self._read = now, readings.read.reshape(-1)
        if since:
            self.powers.open(now)
            self.carried.pass_time(since)
            if any(state.admittance.position(b) != told for b, told in readings.reported.items()):
                state.restate_unknowns()
        at, prior = np.flatnonzero(self._read), readings.prior.flat
        self._samples = self._late_samples(now)
        self.stamps.time[readings.power_rows] = now
        told = readings.position_rows[~np.isnan(readings.value[readings.position_rows])]
        self.stamps.time[told] = now - readings.lag[told]
        late = list(self._samples)
        self._samples[now] = Sample(at, prior.pseudo[at], prior.variance[at])
        return Arrivals(late, len(at), state.optimality.voltage is None)

    def _late_samples(self, now: float) -> dict[float, Sample]:
        readings, samples = self._state.readings, {}
        if (late := readings.late) is None:
            return {}
        new = now - late.age > self.stamps.time[late.rows] + 1e-3
        self.stamps.time[late.rows[new]] = now - late.age[new]
        # Ragged stamps share a few times, so that they take a few rounds.
        lag = late.age + late.interval / 2
        grain = np.minimum(2.0 ** np.floor(np.log2(lag) - 4), 300)
        times = now - np.round(lag / grain) * grain
        variance = priors.reading_variances(readings.default, late.state, late.value, late.sigma)
        for time in np.unique(times[new]).tolist():
            rows = new & (times == time)
            at, group = np.unique(late.state[rows], return_inverse=True)
            value, spread, interval = (
                sum_by(group, each[rows], len(at)) / np.bincount(group)
                for each in (late.value, variance, late.interval)
            )
            samples[time] = Sample(at, value, spread, interval > 0)
        return samples

    def compare_powers(self, time: float, outlook: list[Floats]) -> Innovations:
        return self.powers.innovations(time, self._samples.get(time, _NO_SAMPLE), Outlook(*outlook))

    def take_powers(self, time: float, outlook: list[Floats]) -> Scores:
        scores = self.powers.update(time, self._samples.get(time, _NO_SAMPLE), Outlook(*outlook))
        if time < self._now:  # no fit will test these
            self.powers.teach(np.ones(len(self._read), bool))
        return scores

    def _fitted(self) -> Floats:
        state = self._state
        return state.meters.measure(state.voltage)[0][: len(state.readings.meter_rows)].copy()

    def shift_meters(self) -> None:
        self.meters.shift(self._fitted())

    def forget_meters(self) -> None:
        self.meters.forget()

    def compare_meters(self, white: float) -> Surprises:
        state, readings = self._state, self._state.readings
        value, sigma = state.stated_meters()
        times = self._now - readings.lag[readings.meter_rows]
        return self.meters.compare(times, value, sigma, white, state.voltage)

    def take_meters(self, verdict: list) -> None:
        taken = Verdict(*verdict)
        self.meters.update(taken)
        self._recalled = self.meters.recall(self._now, taken.lasting)

    def expect(self, outlook: list[Floats], widening: float, usual_sigma: Floats) -> None:
        """Give the elements this step's prior."""
        self._state.widening, self._state.usual_sigma = widening, usual_sigma
        self._outlook, self._learnt = Outlook(*outlook), None

    def start(self, hints: list, keep_pull: bool) -> Freedom:
        """Start a fit at the new prior, from the last one's voltages and positions."""
        state, unknowns = self._state, self._state.unknowns
        self._positions.forget()
        settled = self.carried.settled()
        moved = state.follow_on(Hints(*hints), settled, keep_pull)
        free = unknowns.free[: len(unknowns.branches)]
        is_tap = state.network.branches.steps[unknowns.branches] == 0
        unread = (state.network.injections.sign < 0) & (state.readings.default.pseudo[:, 0] != 0)
        unread &= self.powers.clock[::2] == NEVER
        taps, positions, loads = (int(each.sum()) for each in (free & is_tap, free, unread))
        return Freedom(taps, positions, loads, moved, len(state.readings.power_rows))

    def review(self, boundary_inverse: Floats, real_time: bool) -> Review:
        """Hold the fit against what was carried into it. Follows `AreaResiduals.take_iterate`."""
        state, carried, unknowns = self._state, self.carried, self._state.unknowns
        variance = state.optimality.unknown_variances(boundary_inverse)
        revised, settled = carried.contradicted(variance), carried.settled()
        surest = self._positions.weigh(boundary_inverse).best
        for number, branch in enumerate(unknowns.branches):
            if branch in self._positions.likeliest:
                step, chance = self._positions.likeliest[branch]
                carried.note_step(number, step, chance >= SURE)
            elif branch in settled and branch not in state.readings.reported:
                steps = state.controls.steps_of(branch)
                beside = np.abs(steps - settled[branch]).argmin() + np.array([-1, 1])
                moves = steps[np.clip(beside, 0, len(steps) - 1)] - settled[branch]
                pull = self._residuals.solutions[0].unknowns[number] / unknowns.variance[number]
                information = 1 / variance[number] - 1 / unknowns.variance[number]
                revised += carried.has_moved(number, moves, pull, information)
        if real_time:
            steady = carried.settled().keys() - state.readings.reported.keys()
            revised += state.controls.excuse_delays(steady - state.controls.at_limits().keys())
        elif state.settings.bad_data:
            state.controls.doubt_taps()
        return Review(revised, surest, bool(state.controls.doubted))

    def start_afresh(self) -> None:
        """Leave only the patterns, and the present readings."""
        self.meters.forget()
        self.carried.forget()
        self._recalled = None

    def is_strained(self) -> AnyOf:
        """Whether the fit stands only because a prior, a law or a switch state gave way."""
        state = self._state
        wider = (state.wider > 1).any() or (state.wider_power > 1).any()
        controls = state.controls.lawless or state.controls.doubted
        return bool(wider or controls or state.switched or state.least_sigma)

    def close(self, boundary_inverse: Floats | None, thorough: bool) -> Misfit:
        """Learn from a step, after its report. There is an inverse only if its fit stands."""
        state, carried, count = self._state, self.carried, len(self.meters.names)
        rejected, real = self._rejected(), len(self._read)
        state.follow_positions()  # the fit's own moves are no news to the next step
        if boundary_inverse is None:
            self.powers.forget(self._read)
            self.start_afresh()
            return Misfit(np.zeros(3), np.zeros(2), np.zeros((2, 2)))
        if self._read.any():
            self.powers.teach(~rejected & state.elements.live_states[:real])
        self.powers.forget(rejected | (state.wider_power > 1).reshape(-1)[:real])
        carried.learn(self._report.unknowns_variance)
        for number, branch in enumerate(state.unknowns.branches):
            if state.controls.held.get(branch) not in (None, carried.step[number]):
                carried.note_step(number, state.controls.held[branch], False)
        freedom, strain, sigmas = None, np.zeros(2), np.zeros((2, 2))
        if thorough:
            optimality, sigma = state.optimality, state.rough_sigma
            rough = state.prior.variance * (sigma > 0)
            sigmas = np.array([sigma.sum(axis=0), np.count_nonzero(sigma, axis=0)])
            variances = optimality.variances(boundary_inverse)
            freedom = (variances.nu * optimality.variance)[:count]
            pull = state.elements.alpha_beta(state.voltage, state.multiplier)
            strain = np.array([np.vdot(rough, pull**2), np.vdot(rough, variances.pull)])
        squares = self.meters.note_fit(self._fitted(), state.weight[:count] > 0, freedom)
        return Misfit(squares, strain, sigmas)
