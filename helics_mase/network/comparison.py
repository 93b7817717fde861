"""The network against OpenDSS's own solution: do the currents balance at its voltages?"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints, sum_by
from helics_mase.network.circuit import Circuit
from helics_mase.network.elements import VoltageModels, own_voltage, terminal_currents
from helics_mase.network.model import GROUND, Network, offsets
from helics_mase.network.no_load import LIVE_PU

_NEGLIGIBLE_PU = 1e-6
_ROUNDING = 1e-13  # of the currents that cancel at a node
_LEAST_KVA = 1e-5
_EPSILON, _NOISE_PU = 1.1e-16, 3e-6
_RUNAWAY_PU = 3.0
# An element's power may follow its voltage: by this much for each pu outside its steady range,
_STEEPEST = 5.0
_MOST_VARIATION = 0.3  # and this much in all,
_MOST_VARIATION_PU = 0.03  # as long as all such elements together move no voltage further.
_NAMED = 8


def differences(
    circuit: Circuit,
    network: Network,
    models: VoltageModels,
    voltage: Complexes,
    impedance: Callable[[Complexes], Complexes],
    tolerance: float,
) -> str:
    """Name the elements whose currents are not OpenDSS's, if any. `voltage` is its solution,
    which has converged to `tolerance`.
    """
    injections, count = network.injections, len(voltage)
    legs, owner = injections.leg_nodes, injections.leg_element
    no_load, across = impedance(network.source_current), voltage[legs] @ [1, -1]
    if np.abs(no_load).max() > _RUNAWAY_PU * max(np.abs(voltage).max(), 1):
        node = network.nodes[np.abs(no_load).argmax()]
        return (
            f"only the loads hold the voltage at node {node}, so the model differs from OpenDSS's "
            "solution at rated load; a part that an Isource feeds needs a Vsource too"
        )
    reached = np.append(network.energised, True)[legs].all(axis=1)
    live = reached & (np.abs(no_load[legs] @ [1, -1]) > LIVE_PU) & (across != 0)
    power = (injections.rated @ [1, 1j] * -injections.sign)[owner] * injections.leg_share
    drawn = np.conj(power * live / np.where(live, across, 1))

    own = np.abs(own_voltage(network, models, voltage))
    beyond = np.abs(own - np.clip(own, *models.steady[owner].T))
    row, column, y = network.branches.entries()
    flows = y * voltage[column]
    excess = _total(row, flows, count) - np.append(network.source_current, 0)
    excess += _total(legs[:, 0], drawn, count) - _total(legs[:, 1], drawn, count)
    sizes = _total(row, np.abs(flows), count).real
    rounding = _ROUNDING * sizes + _LEAST_KVA
    rounding[~np.append(network.energised, False)] = np.inf

    def beyond_margin(allowed: Floats) -> tuple[Complexes, float]:
        margin = rounding + _total(legs.ravel(), np.repeat(allowed, 2), count).real
        left = np.where(np.abs(excess) > margin, excess, 0)
        return left, float(np.abs(impedance(left)).max())

    allowed = 10 * tolerance * np.abs(drawn)
    left, effect = beyond_margin(allowed)
    if effect < _MOST_VARIATION_PU:
        allowed += np.minimum(_STEEPEST * beyond, _MOST_VARIATION) * np.abs(drawn)
        left, effect = beyond_margin(allowed)
    if effect < _NEGLIGIBLE_PU:
        return _rounding(network, sizes, impedance)

    first, found, explained = offsets(injections.legs), {}, np.zeros(count, bool)
    for element in np.unique(owner[(left[legs] != 0).any(axis=1)]).tolist():
        name, mine = str(injections.names[element]), slice(first[element], first[element + 1])
        nodes, amperes = terminal_currents(circuit, name)
        ends = 1.0 * (nodes[:, None] == legs[mine, 0]) - (nodes[:, None] == legs[mine, 1])
        theirs = (nodes[:, None] == nodes) @ amperes * network.base_kv[nodes.max()]
        apart = np.abs(ends @ drawn[mine] - theirs) * (nodes != GROUND)
        if (apart > np.abs(ends) @ allowed[mine] + _LEAST_KVA).any():
            if beyond[mine].max() * _STEEPEST > _MOST_VARIATION:
                name += f" (at {own[mine][beyond[mine].argmax()]:.2f} of its rated voltage)"
            found[name], explained[nodes] = float(apart.sum()), True
    for node in np.flatnonzero((left != 0) & ~explained).tolist():
        name = _suspects(network, node)
        found[name] = found.get(name, 0) + abs(excess[node])
    worst = sorted(found, key=found.__getitem__, reverse=True)
    worst = [name for name in worst if found[name] > 1e-4 * found[worst[0]]]
    listed = [f"{name} by {float(f'{found[name]:.3g}'):,g} kVA" for name in worst[:_NAMED]]
    listed += [f"and {len(worst) - _NAMED:,} more"] * (len(worst) > _NAMED)
    return (
        f"at rated load the model differs from OpenDSS's solution by about {float(f'{effect:.1g}'):g} pu: "
        + ", ".join(listed)
    )


def _rounding(network: Network, sizes: Floats, impedance: Callable[[Complexes], Complexes]) -> str:
    """Say where the currents that cancel are so large that their rounding moves the voltages."""
    noise = _EPSILON * sizes * np.exp(1j * np.arange(len(sizes)) ** 2)
    moved = np.abs(impedance(noise))
    if moved.max() < _NOISE_PU:
        return ""
    where = _suspects(network, int((moved * sizes).argmax()))
    return (
        f"at rated load the model may differ from OpenDSS's solution by {moved.max():.0e} pu, from "
        f"rounding at {where}; an impedance there is too near zero or infinity"
    )


def _suspects(network: Network, node: int) -> str:
    """A node, and the branches at it."""
    branches = network.branches
    rows = np.searchsorted(branches.node_start, np.flatnonzero(branches.node == node), "right") - 1
    return f"node {network.nodes[node]} ({', '.join(branches.names[np.unique(rows)][:3])})"


def _total(nodes: Ints, values: Complexes | Floats, count: int) -> Complexes:
    """Sums by node, with ground last."""
    nodes = nodes % count
    return sum_by(nodes, values.real, count) + 1j * sum_by(nodes, values.imag, count)
