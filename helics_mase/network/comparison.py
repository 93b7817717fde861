"""The network against OpenDSS's own solution: do the currents balance at its voltages?"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints, complex_sum_by
from helics_mase.network.circuit import Circuit
from helics_mase.network.elements import VoltageModels, own_voltage, terminal_currents
from helics_mase.network.model import GROUND, LIVE_PU, Network, offsets
from helics_mase.network.neutrals import without_return
from helics_mase.network.no_load import Impedance

_NEGLIGIBLE_PU = 1e-6
_ROUNDING = 1e-13  # of the currents that cancel at a node
_LEAST_KVA = 1e-5
_EPSILON, _NOISE_PU = 1.1e-16, 3e-6
_RUNAWAY = 3.0  # times the highest voltage under load
# An element's power may follow its voltage, by this share for each pu outside its steady range,
_STEEPEST = 5.0
_FAR_PU = 0.2  # unless it is further outside than this,
_MOST_VARIATION_PU = 0.03  # or all such elements together move a voltage by more than this.
_SWEEPS, _SETTLED_PU = 40, 1e-3
_NAMED = 8


def differences(
    circuit: Circuit,
    network: Network,
    models: VoltageModels,
    voltage: Complexes,
    impedance: Impedance,
    tolerance: float,
) -> str:
    """Name the elements whose currents are not OpenDSS's, if there are any.

    `voltage` is its solution, with ground last, and has converged to `tolerance`.
    """
    injections, count = network.injections, len(voltage)
    legs, owner = injections.leg_nodes, injections.leg_element
    no_load, across = impedance @ network.source_current, voltage[legs] @ [1, -1]
    idle, loaded = np.abs(no_load), np.abs(voltage)
    astray = ((idle > LIVE_PU) != (loaded > LIVE_PU)) & (np.abs(idle - loaded) > _FAR_PU)
    astray[astray] = [name[-2:] in (".1", ".2", ".3") for name in network.nodes[astray[:-1]]]
    for node in np.flatnonzero(astray | (idle > _RUNAWAY * max(loaded.max(), 1))).tolist():
        return (
            f"at rated load the model differs from OpenDSS's solution at {_place(network, node)}, "
            f"whose {loaded[node]:.2f} pu there is held by loads or generators, not by a Vsource"
        )
    energised = np.append(network.energised, True)
    live = energised[legs].all(axis=1) & (np.abs(no_load[legs] @ [1, -1]) > LIVE_PU) & (across != 0)
    power = (injections.rated @ [1, 1j] * -injections.sign)[owner] * injections.leg_share
    drawn = np.conj(power * live / np.where(live, across, 1))

    row, column, y = network.branches.entries()
    flows = y * voltage[column]
    excess = _total(row, flows, count) - np.append(network.source_current, 0)
    excess += _total(legs[:, 0], drawn, count) - _total(legs[:, 1], drawn, count)
    excess *= np.append(network.energised, False)
    sizes = _total(row, np.abs(flows), count).real

    def unexplained(allowed: Floats) -> tuple[Complexes, float]:
        margin = _total(legs.ravel(), np.repeat(allowed, 2), count).real
        left = np.where(np.abs(excess) > margin + _ROUNDING * sizes + _LEAST_KVA, excess, 0)
        return left, float(np.abs(impedance @ left).max())

    own = np.abs(own_voltage(network, models, voltage))
    outside = np.abs(own - np.clip(own, *models.steady[owner].T)) * (injections.drawn[owner] == 1)
    allowed = 10 * tolerance * np.abs(drawn)
    left, effect = unexplained(allowed)
    if effect < _MOST_VARIATION_PU:
        # Beside an element that is far off, another's allowance could hide it.
        strict = np.isin(legs, legs[(outside > _FAR_PU)[:, None] & (legs != GROUND)]).any(axis=1)
        allowed += _STEEPEST * outside * np.abs(drawn) * (outside <= _FAR_PU)
        left, effect = unexplained(np.where(strict, 10 * tolerance * np.abs(drawn), allowed))
    elif _past_collapse(network, models, no_load, power * live, impedance):
        # No power flow is there to differ. The estimator knows, and starts from a lighter load.
        allowed += _STEEPEST * outside * np.abs(drawn)
        left, effect = unexplained(allowed)
    if effect < _NEGLIGIBLE_PU:
        return _rounding(network, sizes, impedance)

    first, found, rest = offsets(injections.legs), {}, left.copy()
    for element in np.unique(owner[(left[legs] != 0).any(axis=1)]).tolist():
        name, mine = str(injections.names[element]), slice(first[element], first[element + 1])
        nodes, ends, theirs = terminal_currents(circuit, network, element, legs[mine])
        apart = (ends @ drawn[mine] - theirs) * (nodes != GROUND)
        rest[nodes] -= apart
        if (np.abs(apart) > np.abs(ends) @ allowed[mine] + _LEAST_KVA).any():
            if outside[mine].max() > _FAR_PU:
                name += f" (at {own[mine][outside[mine].argmax()]:.2f} of its rated voltage)"
            found[name] = float(np.abs(apart).sum())
    for node in np.flatnonzero((left != 0) & (np.abs(rest) > np.abs(left) / 2)).tolist():
        found[_place(network, node)] = abs(rest[node])
    if not found:
        return ""
    worst = sorted(found, key=found.__getitem__, reverse=True)
    listed = [f"{name} by {_figures(found[name], 3)} kVA" for name in worst[:_NAMED]]
    listed += [f"and {len(worst) - _NAMED:,} more"] * (len(worst) > _NAMED)
    return (
        f"at rated load the model differs from OpenDSS's solution by about {_figures(effect, 1)} "
        f"pu: {', '.join(listed)}"
    )


def _past_collapse(
    network: Network,
    models: VoltageModels,
    no_load: Complexes,
    power: Complexes,
    impedance: Impedance,
) -> bool:
    """Whether the feeder is sound, and only cannot carry its legs' `power` as constant power."""
    idle = np.abs(own_voltage(network, models, no_load))[power != 0]
    if (np.abs(idle - 1) > _FAR_PU).any() or without_return(network):
        return False
    legs, voltage = network.injections.leg_nodes, no_load
    for _ in range(_SWEEPS):
        drawn = np.conj(power / np.where(power != 0, voltage[legs] @ [1, -1], 1))
        currents = _total(legs[:, 1], drawn, len(voltage)) - _total(legs[:, 0], drawn, len(voltage))
        before, voltage = voltage, no_load + impedance @ currents
        if np.abs(voltage - before).max() < _SETTLED_PU:
            return False
    return True


def _figures(value: float, count: int) -> str:
    return f"{float(f'{value:.{count}g}'):,g}"


def _rounding(network: Network, sizes: Floats, impedance: Impedance) -> str:
    """Say where the currents that cancel are so large that their rounding moves the voltages."""
    noise = _EPSILON * sizes * np.exp(1j * np.arange(len(sizes)) ** 2)
    moved = np.abs(impedance @ noise)
    if moved.max() < _NOISE_PU:
        return ""
    where = _place(network, int((moved * sizes).argmax()))
    return (
        f"at rated load the model may differ from OpenDSS's solution by {moved.max():.0e} pu, from "
        f"rounding at {where}; an impedance there is too near zero or infinity"
    )


def _place(network: Network, node: int) -> str:
    """A node, and the elements at it."""
    branches, injections = network.branches, network.injections
    rows = np.searchsorted(branches.node_start, np.flatnonzero(branches.node == node), "right") - 1
    legs = (injections.leg_nodes == node).any(axis=1)
    elements = injections.names[np.unique(injections.leg_element[legs])]
    names = ", ".join([*branches.names[np.unique(rows)][:3], *elements[:3]])
    return f"node {network.nodes[node]}" + f" ({names})" * bool(names)


def _total(nodes: Ints, values: Complexes | Floats, count: int) -> Complexes:
    """Sums by node, with ground last."""
    return complex_sum_by(nodes % count, values, count)
