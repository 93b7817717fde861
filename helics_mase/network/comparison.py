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
# An element's power may follow its voltage: by this much for each pu outside its steady range,
_STEEPEST = 5.0
_MOST_VARIATION = 0.3  # and this much in all.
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
    reached = np.append(network.energised, True)[legs].all(axis=1)
    live = reached & (np.abs(no_load[legs] @ [1, -1]) > LIVE_PU) & (across != 0)
    power = (injections.rated @ [1, 1j] * -injections.sign)[owner] * injections.leg_share
    drawn = np.conj(power * live / np.where(live, across, 1))

    own = np.abs(own_voltage(network, models, voltage))
    beyond = np.abs(own - np.clip(own, *models.steady[owner].T))
    slack = np.minimum(_STEEPEST * beyond, _MOST_VARIATION) + 10 * tolerance
    allowed = slack * np.abs(drawn)

    row, column, y = network.branches.entries()
    flows = y * voltage[column]
    excess = _total(row, flows, count) - np.append(network.source_current, 0)
    excess += _total(legs[:, 0], drawn, count) - _total(legs[:, 1], drawn, count)
    margin = _total(row, _ROUNDING * np.abs(flows), count).real
    margin += _total(legs.ravel(), np.repeat(allowed, 2), count).real
    excess[(np.abs(excess) <= margin) | ~np.append(network.energised, False)] = 0
    if not excess.any() or (effect := np.abs(impedance(excess)).max()) < _NEGLIGIBLE_PU:
        return ""

    first, found, explained = offsets(injections.legs), {}, np.zeros(count, bool)
    for element in np.unique(owner[(excess[legs] != 0).any(axis=1)]).tolist():
        name, mine = str(injections.names[element]), slice(first[element], first[element + 1])
        nodes, amperes = terminal_currents(circuit, name)
        ends = 1.0 * (nodes[:, None] == legs[mine, 0]) - (nodes[:, None] == legs[mine, 1])
        theirs = (nodes[:, None] == nodes) @ amperes * network.base_kv[nodes.max()]
        apart = np.abs(ends @ drawn[mine] - theirs) * (nodes != GROUND)
        if (apart > np.abs(ends) @ allowed[mine] + 1e-9).any():
            if beyond[mine].max() * _STEEPEST > _MOST_VARIATION:
                name += f" (at {own[mine][beyond[mine].argmax()]:.2f} of its rated voltage)"
            found[name], explained[nodes] = float(apart.sum()), True
    for node in np.flatnonzero((excess != 0) & ~explained).tolist():
        name = _suspects(network, models, node)
        found[name] = found.get(name, 0) + abs(excess[node])
    worst = sorted(found, key=found.__getitem__, reverse=True)
    listed = [f"{name} by {float(f'{found[name]:.3g}'):,g} kVA" for name in worst[:_NAMED]]
    listed += [f"and {len(worst) - _NAMED:,} more"] * (len(worst) > _NAMED)
    return (
        f"at rated load the model differs from OpenDSS's solution by about {effect:.1g} pu: "
        + ", ".join(listed)
    )


def _suspects(network: Network, models: VoltageModels, node: int) -> str:
    """What may unbalance a node where each load and generator agrees."""
    injections, branches = network.injections, network.branches
    here = injections.leg_element[(injections.leg_nodes == node).any(axis=1)]
    if models.opened[here].any():  # OpenDSS keeps some of the current that it had before
        return str(injections.names[here[models.opened[here]][0]])
    rows = np.searchsorted(branches.node_start, np.flatnonzero(branches.node == node), "right") - 1
    return f"node {network.nodes[node]} ({', '.join(branches.names[np.unique(rows)][:3])})"


def _total(nodes: Ints, values: Complexes | Floats, count: int) -> Complexes:
    """Sums by node, with ground last."""
    nodes = nodes % count
    return sum_by(nodes, values.real, count) + 1j * sum_by(nodes, values.imag, count)
