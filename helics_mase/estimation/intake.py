"""How an area starts a step: take in the readings, and say what they changed."""

from __future__ import annotations

import numpy as np

from helics_mase.estimation.area import AreaState, task

_DEAD_PU = 0.1
_JUMP = 0.05  # of a forecast: more than this in one step is a set-point, not the time of day


@task
def follow_positions(state: AreaState) -> None:
    """Report `moved` for any new tap or switch state, and `rewired` if a line's is among them."""
    positions, branches = state.inputs.positions, state.network.branches
    if positions == state.positions:
        return
    for branch in positions.keys() | state.positions.keys():
        filed = branches.closed[branch] if branches.steps[branch] else branches.tap[branch]
        if positions.get(branch, filed) != state.positions.get(branch, filed):
            state.peak(moved=1, rewired=branches.names[branch].startswith("Line."))
    state.positions = positions
    state.inputs.meters.follow(positions)


@task
def forgive(state: AreaState) -> None:
    """Let readings that were rejected earlier be judged afresh."""
    inputs = state.inputs
    inputs.corrected.clear()
    if inputs.excluded:
        inputs.excluded.clear()
        inputs.combine()


@task
def start_from_prior(state: AreaState, within_ratings: bool) -> None:
    inputs = state.inputs
    state.power = (inputs.default if within_ratings else inputs.prior).clip(inputs.prior.pseudo)
    state.forecast = inputs.default.pseudo
    state.multiplier = state.zeros()
    state.last_step = np.zeros_like(state.power)
    if "optimality" in vars(state):
        state.optimality.nu[:] = 0


@task
def take_pseudo(state: AreaState) -> None:
    state.power = state.inputs.prior.pseudo


@task
def start_from_last(state: AreaState) -> None:
    """Carry the last estimate on by the change in the forecast."""
    default = state.inputs.default
    change, state.forecast = default.pseudo - state.forecast, default.pseudo
    state.power = state.inputs.prior.clip(state.power + change)
    state.peak(jumped=change**2 > (2 * _JUMP) ** 2 * default.variance)


@task
def weigh_meters(state: AreaState, readmit: bool = False, ammeters: bool = True) -> None:
    """Decide which meters count now, and report whether a kept factor or step size is outdated."""
    inputs, meters = state.inputs, state.inputs.meters
    unusable = np.bincount(meters.meter, state.no_load_voltage[meters.node] != 0) == 0
    if state.settings.bad_data:
        off = np.abs(meters.difference(meters.measure(state.voltage)[0], inputs.meter_value))
        if readmit and inputs.excluded:
            _readmit(state, off)
        unusable |= _implausible(state, off, dead=unusable)
    usable = inputs.meter_usable & ~unusable
    if not ammeters and meters.is_current.any():
        state.peak(postponed=usable & meters.is_current)
        usable &= ~meters.is_current
    state.weight = np.where(usable, inputs.meter_sigma**-2.0, 0)
    if state.settings.method == "newton":
        kept = state.optimality
        same = (
            kept.voltage is not None and (abs(kept.weight - state.weight) <= kept.weight / 8).all()
        )
        state.peak(reweighted=not same)
    elif state.settings.iterations_per_step:
        state.peak(reweighted=state.weight > 1.3 * state.calibrated_weight)


def _implausible(state: AreaState, off: np.ndarray, dead: np.ndarray) -> np.ndarray:
    """Readings so far off, such as volts for per unit, that fitting them would wreck the solve."""
    inputs = state.inputs
    gross = off > inputs.meters.gross
    gross &= ~dead | inputs.meters.is_magnitude  # a dead node has no angle
    for row in inputs.implausible.keys() & inputs.meter_rows.tolist() if inputs.implausible else ():
        del inputs.implausible[row]
    for meter in np.flatnonzero(gross):
        reason = f"it is {off[meter]:.4g} from the power flow; check its unit and location"
        if dead[meter]:
            reason = "the switch states leave this node dead"
        elif inputs.meters.is_magnitude[meter] and inputs.meter_value[meter] < _DEAD_PU:
            reason = "it reads a live node as dead; check the meter, and the `closed` readings"
        inputs.implausible[int(inputs.meter_rows[meter])] = reason
    return gross


def _readmit(state: AreaState, off: np.ndarray) -> None:
    """While tracking, a rejected reading stays out until most of its error has gone."""
    inputs = state.inputs
    error = np.full(len(inputs.value), np.nan)
    error[inputs.meter_rows] = off
    for row in list(inputs.excluded):
        if row not in inputs.meter_rows:
            error[row] = inputs.distance(row, state.power)
        if error[row] < state.excluded_error[row] / 3:
            del inputs.excluded[row]
            inputs.combine()
