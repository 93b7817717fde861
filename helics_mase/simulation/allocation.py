"""Load allocation: what a utility does with its head SCADA when it has no state estimator."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from helics_mase.arrays import Bools, Complexes, Floats
from helics_mase.channels import Channels
from helics_mase.errors import ConvergenceError, InputError
from helics_mase.estimation.kinds import KINDS
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.simulation.departures import Sources
from helics_mase.simulation.filed import FiledFeeder
from helics_mase.simulation.head import Head, find_head, phase_shares
from helics_mase.simulation.probes import Probes

_TOLERANCE_PU = 1e-7  # of each power flow
_SETTLED = 1e-5  # a smaller change of a load factor, or of the source in pu, ends the fit
_MOST_ITERATIONS = 30
_MOST_SHIFT_PU = 0.15  # a head voltage that asks for more is no true reading
_LIGHT, _NUDGE = 0.3, 0.05  # of the ratings: a load that any feeder carries, and a step from it
_TOGETHER = 1e3  # how much more readily the factors move as one than apart


def head_kw_meters(network: Network, channels: Channels, head: Head | None = None) -> list[int]:
    """The `flow_kw` channels that read a whole feeder, or several."""
    flows = [row for row, kind in enumerate(channels.kinds) if kind == "flow_kw"]
    if not flows:
        return []
    head = head or find_head(network)
    branch = {row: KINDS["flow_kw"].locate(network, channels.locations[row]).row for row in flows}
    return [row for row in flows if head.carries_a_feeder(branch[row])]


class LoadAllocation:
    """Scales the loads by phase to the head's kW, and moves the source to the head's voltage.

    It takes over `circuit`, the feeder as filed, from which `network` was read. Taps and
    capacitors that are not reported are left to their controls, unless `controls` is false.
    """

    def __init__(
        self, circuit: Circuit, network: Network, channels: Channels, controls: bool = True
    ) -> None:
        self._network = network
        head = self._head = find_head(network)
        pairs = zip(channels.kinds, channels.locations, strict=True)
        self._sites = [KINDS[kind].locate(network, location) for kind, location in pairs]
        self._kinds = [KINDS[kind] for kind in channels.kinds]
        flows = head_kw_meters(network, channels, head)
        if not flows:
            lines = " or ".join(network.branches.names[head.lines[:3]]) or "the feeder's head"
            raise InputError(f"load allocation needs a flow_kw reading on {lines}", circuit.path)
        self._buses = head.upstream[head.lines + [self._sites[row].row for row in flows]]
        at_head = np.isin(network.node_bus, self._buses)
        volts = [
            row
            for row, kind in enumerate(channels.kinds)
            if kind == "v_pu" and at_head[self._sites[row].row]
        ]
        self._meters = flows + volts
        self._is_flow = np.arange(len(self._meters)) < len(flows)
        self._held = np.full(len(channels), np.nan)

        self._feeder = FiledFeeder(circuit, network, channels, controls, _TOLERANCE_PU)
        self._probes = Probes(circuit, network, channels.take(self._meters))
        self._sources = Sources(circuit, network)
        self._is_load = network.injections.of_class("Load")
        self._groups = self._group_loads()
        self._response: Floats | None = None
        self._factors, self._shift = np.ones(self._groups.shape[1]), 0.0

    def solve(self, value: ArrayLike, start: Floats | None = None) -> Complexes:
        """Per-unit phasors from one time's readings. Where one is NaN, the last one holds.

        Taps and capacitors start from where the last call left them, as real ones do. `start`
        has (E, 2) kW and kvar to scale in place of the readings', except where it is NaN.
        """
        value = np.asarray(value, float)
        if value.shape != self._held.shape:
            raise InputError(f"{len(self._held)} channels need as many values")
        self._held = np.where(np.isfinite(value), value, self._held)
        read = self._held[self._meters]
        flows, volts = np.isfinite(read) & self._is_flow, np.isfinite(read) & ~self._is_flow
        if not flows.any():
            raise ConvergenceError("load allocation has had no reading of the head's kW")
        if self._response is None:
            self._response = self._measure_response()
        self._feeder.take_positions(self._held)
        power = self._expected_powers()
        if start is not None:
            power = np.where(np.isnan(start), power, start)
        slopes = self._response[flows] * (self._groups.T @ np.nan_to_num(power[:, 0]))
        # Start from the head's total, as the feeder may be unable to carry its ratings.
        level = np.abs(read[flows]).sum() / (np.abs(slopes.sum(axis=1)).sum() or np.inf)
        self._factors, self._shift = np.full(slopes.shape[1], level), 0.0

        # Behind a free regulator, the head's voltage tells of the source only once it has acted.
        voltage = self._fit(power, slopes, flows, volts & (not self._head_is_regulated()))
        if not self._feeder.has_controls:
            return voltage
        self._feeder.solve(controls=True)
        self._fit(power, slopes, flows, volts)
        return self._feeder.solve(controls=True)  # last, as every true regulator is in its band too

    def _fit(self, power: Floats, slopes: Floats, flows: Bools, volts: Bools) -> Complexes:
        """With the controls held, match these of the head's readings."""
        count = len(self._factors)
        moves = np.column_stack([np.full(count, _TOGETHER), np.eye(count)])
        gain = moves @ np.linalg.pinv(slopes @ moves, rcond=1e-2 / _TOGETHER / count)
        for _ in range(_MOST_ITERATIONS):
            scale = np.where(self._is_load, self._groups @ self._factors, 1)
            self._sources.shift(self._shift)
            voltage, modelled = self._flow(power * scale[:, None])
            off = self._held[self._meters] - modelled
            factors = np.maximum(self._factors + gain @ off[flows], 0)
            shift = self._shift + (off[volts].mean() if volts.any() else 0.0)
            shift = min(max(shift, -_MOST_SHIFT_PU), _MOST_SHIFT_PU)
            if max(np.abs(factors - self._factors).max(), abs(shift - self._shift)) < _SETTLED:
                break
            self._factors, self._shift = factors, shift
        return voltage

    def _flow(self, power: Floats) -> tuple[Complexes, Floats]:
        voltage = self._feeder.solve(power)
        return voltage, self._probes.read(voltage, power)

    def _group_loads(self) -> Floats:
        """(E, G) each load's share in each factor, of which a head line has one a phase."""
        head = self._head
        lines = list({head.downstream[line]: line for line in head.lines}.values())
        behind = np.ones((len(self._is_load), max(len(lines), 1)))
        for column, line in enumerate(lines):
            behind[:, column] = head.feeds(line, head.element_bus)
        behind[~behind.any(axis=1)] = head.share[lines] if lines else 1  # these follow the rest
        behind /= behind.sum(axis=1, keepdims=True)
        groups = behind[:, :, None] * phase_shares(self._network, head)[:, None, :]
        groups = groups.reshape(len(behind), -1) * self._is_load[:, None]
        return groups[:, groups.any(axis=0)]

    def _measure_response(self) -> Floats:
        """(meters, G) the change in each head reading for one more kW in each group."""
        rated = self._feeder.ratings
        light = self._flow(_LIGHT * rated)[1]
        columns = []
        for group in self._groups.T:
            change = self._flow((_LIGHT + _NUDGE * group[:, None]) * rated)[1] - light
            columns.append(change / (_NUDGE * np.nansum(group * rated[:, 0]) or np.inf))
        return np.column_stack(columns)

    def _expected_powers(self) -> Floats:
        """An element's power reading, or else its forecast, or else what the file says."""
        power = self._feeder.ratings.copy()
        for role in ("forecast", "power"):
            for kind, site, value in zip(self._kinds, self._sites, self._held, strict=True):
                if kind.role == role and not np.isnan(value):
                    power[site.row, kind.column] = value * site.scale
        return power

    def _head_is_regulated(self) -> bool:
        free = self._feeder.free_branches
        return any(self._head.feeds(branch, self._buses).any() for branch in free)
