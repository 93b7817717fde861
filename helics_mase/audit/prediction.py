"""What the feeder file predicts from the metered powers, and the shapes that its errors take.

Voltages here are natural logarithms of magnitudes, so that a ratio is an offset and 0.01 is 1 %.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.audit.flow import Flow, across
from helics_mase.audit.history import FEWEST_TIMES, History
from helics_mase.audit.wiring import Wiring, group_rows
from helics_mase.errors import InputError
from helics_mase.network.model import GROUND, LIVE_PU, Network
from helics_mase.network.no_load import Impedance

_BATCH = 64  # columns solved at once
_DRAWS, _LOAD_PATTERNS = 3 * _BATCH, 48
# First guesses at a load's error, as shares of its size. The readings then set the scale.
_METERED, _KVAR_UNREAD, _UNMETERED = 0.1, 0.25, 0.7


@dataclass(frozen=True, eq=False)
class Demand:
    """The power of every leg at every time, with what is not read filled in."""

    power: Complexes  # (L, T) kVA delivered to the feeder
    guessed: Bools  # (L, T) where the kW is not read
    unmetered: Bools  # (L,)
    kvar_unread: Bools  # (L,)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Of P pairs of nodes, the first M of which are the meters', at T times."""

    voltage: Floats  # (P, T) NaN where dead or not solved
    drop: Floats  # (M, T, 2) in the meter's own service; and if the currents were turned by 90°
    unmetered_drop: Floats  # (M,) the size of the part of it that unmetered loads cause
    patterns: Floats  # (P, K) how an error in the source, a tap, a bank or the loads shows
    lasting: Floats  # (K,) how large each one's lasting part may be; NaN for those of the loads
    regulators: Ints  # the patterns that are a regulator's
    remainder: Floats  # (P,) the variance that load errors cause beyond the patterns


def fill_demand(network: Network, history: History) -> Demand:
    """An unread load follows the others: at its own share of them if known, else its rating's."""
    injections, kw, kvar = network.injections, history.kw, history.kvar
    element = injections.leg_element
    rated = injections.rated[element] / injections.legs[element, None]
    is_load, read = injections.sign[element] < 0, np.isfinite(kw)
    metered = read.sum(axis=1) > 0
    usual = np.nansum(kw, axis=1) / np.maximum(read.sum(axis=1), 1)
    shape = np.ones(kw.shape)
    for kind in (is_load, ~is_load):
        peers = kind & metered
        expected = np.abs(usual[peers]) @ read[peers]
        total = np.nansum(np.sign(usual[peers, None]) * kw[peers], axis=0)
        shape[kind] = np.divide(total, expected, out=np.ones(len(total)), where=expected > 0)
        rating = np.abs(rated[peers, 0]).sum()
        level = np.abs(usual[peers]).sum() / rating if rating else 0.5
        usual[kind & ~metered] = level * rated[kind & ~metered, 0]
    filled = np.where(read, kw, usual[:, None] * shape)
    both = read & np.isfinite(kvar)
    weight = np.where(both, kw**2, 0).sum(axis=1)
    ratio = np.divide(rated[:, 1], rated[:, 0], out=np.zeros(len(kw)), where=rated[:, 0] != 0)
    np.divide(np.nansum(kw * kvar, axis=1), weight, out=ratio, where=weight > 0)
    power = filled + 1j * np.where(np.isfinite(kvar), kvar, ratio[:, None] * filled)
    return Demand(injections.sign[element, None] * power, ~read, ~metered, weight == 0)


def predict(
    wiring: Wiring, network: Network, history: History, demand: Demand, pairs: Ints, service: Ints
) -> Prediction:
    """Solve `network`, a mended form of the wiring's, at every time."""
    meters, times = history.v_pu.shape
    probe = across(pairs, len(network.nodes))
    # The position nearest the mean, because a bank or a switch has none in between.
    usual = {b: p[np.abs(p - p.mean()).argmin()] for b, p in history.positions.items()}
    typical = Flow(network, usual)
    own = Impedance(typical.y, typical.energised & (service >= 0))
    voltage, drop = np.empty((len(pairs), times)), np.empty((meters, times), complex)
    reported = np.array([np.zeros(times), *history.positions.values()]).T
    states, state = np.unique(reported, axis=0, return_inverse=True)
    for number, when in group_rows(state.ravel()).items():
        flow = Flow(network, dict(zip(history.positions, states[number, 1:], strict=True)))
        for batch in np.array_split(when, 1 + len(when) // _BATCH):
            nodes = flow.solve(demand.power[:, batch])
            volts = _unless_dead(probe @ nodes)
            voltage[:, batch] = np.log(np.abs(volts))
            with np.errstate(invalid="ignore"):
                inside = own @ flow.current(demand.power[:, batch], nodes)
                drop[:, batch] = (probe @ inside / volts)[:meters]
    solved = np.isfinite(voltage).any(axis=0)
    mean_power = demand.power[:, solved].sum(axis=1, keepdims=True) / max(solved.sum(), 1)
    nodes = typical.solve(mean_power)
    if solved.sum() < max(FEWEST_TIMES, times / 2) or np.isnan(nodes).any():
        raise InputError(
            f"the power flow has no solution at {times - solved.sum():,} of {times:,} times; "
            "check that the powers are in kW and kvar, and that they are this feeder's",
            history.source,
        )
    per_volt = 1 / np.nan_to_num(_unless_dead(probe @ nodes), nan=np.inf)

    def response(current: Complexes) -> Floats:
        """On the primary, as seen at each pair: a service's own drop is a matter apart."""
        parts = np.array_split(current, 1 + current.shape[1] // _BATCH, axis=1)
        return np.hstack(
            [(probe @ (typical.impedance @ i - own @ i) * per_volt).real for i in parts]
        )

    currents, lasting, regulators = _equipment_errors(wiring, network, usual, nodes[:, 0])
    errors = np.array_split(_load_errors(demand), _DRAWS // _BATCH, axis=1)
    draws = np.hstack([response(typical.current(error, nodes)) for error in errors])
    principal = draws @ np.linalg.eigh(draws.T @ draws)[1][:, -min(_LOAD_PATTERNS, meters) :]
    unmetered = own @ typical.current(mean_power * demand.unmetered[:, None], nodes)
    return Prediction(
        voltage=voltage,
        drop=np.nan_to_num(np.stack([drop.real, drop.imag], axis=-1)),
        unmetered_drop=np.abs(probe @ unmetered * per_volt)[:meters, 0],
        patterns=np.hstack([response(currents), principal]),
        lasting=np.concatenate([lasting, np.full(principal.shape[1], np.nan)]),
        regulators=regulators,
        remainder=np.maximum((draws**2).sum(axis=1) - (principal**2).sum(axis=1), 0),
    )


def _unless_dead(volts: Complexes) -> Complexes:
    return np.where(np.abs(volts) > LIVE_PU, volts, np.nan)


def _equipment_errors(
    wiring: Wiring, network: Network, reported: dict[int, float], voltage: Complexes
) -> tuple[Complexes, Floats, Ints]:
    """The currents of a typical error in each source, ratio and bank.

    Also its lasting size, and which of the errors are regulators'.
    """
    branches, voltage = network.branches, np.append(voltage, 0)
    currents, lasting, regulators = [], [], []

    def add(branch: int, current: Complexes, size: float, lasts: float) -> None:
        column = np.zeros(len(voltage), complex)
        np.add.at(column, branches.nodes_of(branch), size * current)
        currents.append(column[:-1])
        lasting.append(lasts / size)

    for branch, name in enumerate(branches.names.tolist()):
        if name.startswith("Line.") or wiring.is_service(branch):
            continue
        nodes, y = branches.nodes_of(branch), branches.admittance(branch, reported.get(branch))
        volts = voltage[nodes]
        if name.startswith("Vsource."):
            add(branch, y @ volts, 0.01, 0.05)
            for end in np.flatnonzero(nodes != GROUND):
                add(branch, y[:, end] * volts[end], 0.003, 0.005)
                add(branch, 1j * y[:, end] * volts[end], 0.003, 0.01)
        elif name.startswith("Capacitor."):
            whole = branches.admittance(branch, branches.steps[branch]) @ volts
            add(branch, whole, 0.3, 0.1 if branch in reported else 1.0)
        elif not np.isnan(branches.tap[branch]):
            tapped = branches.on_tap_winding(branch)
            change = tapped * (y @ volts) + y @ (tapped * volts)
            add(branch, change, 0.01, 0.005 if branch in reported else 0.05)
            if branches.regulated[branch] or branch in reported:
                regulators.append(len(currents) - 1)
    return np.column_stack(currents), np.array(lasting), np.array(regulators, np.int64)


def _load_errors(demand: Demand) -> Complexes:
    """Columns whose outer product is the covariance of the legs' errors, in kVA²."""
    size = np.abs(demand.power).mean(axis=1)
    size = np.where(demand.unmetered, np.maximum(size, np.median(size)), size)
    kw = size * np.where(demand.unmetered, _UNMETERED, _METERED)
    kvar = 1j * size * np.where(demand.kvar_unread, _KVAR_UNREAD, _METERED)
    draws = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(size), _DRAWS)) / _DRAWS**0.5
    # Errors that all loads share also stand for an error in the lines' impedance.
    shared = np.column_stack([_METERED * size, kvar, kw * demand.unmetered]) / 2
    return np.hstack([shared, kw[:, None] * draws[0] + kvar[:, None] * draws[1]])
