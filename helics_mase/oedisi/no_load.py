"""What the admittance alone tells: no-load voltages, neutrals, and the parts with no ground."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from helics_mase.arrays import Bools, Complexes, Floats, Ints
from helics_mase.errors import InputError
from helics_mase.network.model import GROUND
from helics_mase.oedisi.topology import TopologyGrid

_LEAK = 1e-14  # of a node's own admittance, so that a part with no ground at all can be solved
_PHASE_PU = 0.3
_FLOATING_PU = 3.0  # a neutral that its own load, all in phase, would shift this far
_TRACE = 0.01  # of the mean load, tried at every node
_GROUND_STRENGTH = 100.0  # times the load: a mismatch of 10 % then shifts the neutral by 0.1 %


def _solve(grid: TopologyGrid, y: sparse.csr_array, currents: Complexes) -> Complexes:
    """The voltages with the slack held at zero."""
    free = np.setdiff1d(np.flatnonzero(grid.live), grid.slack)
    block = y[free][:, free]
    voltage = np.zeros(len(grid.ids), complex)
    try:
        factor = splu(sparse.csc_array(block + sparse.diags_array(_LEAK * block.diagonal())))
    except RuntimeError:
        raise InputError("the matrix is singular", "topology.admittance") from None
    voltage[free] = factor.solve(currents[free])
    return voltage


def no_load_voltage(grid: TopologyGrid) -> Complexes:
    held = np.zeros(len(grid.ids), complex)
    held[grid.slack] = grid.slack_voltage
    return held + _solve(grid, grid.y, -(grid.y @ held))


def phase_nodes(no_load: Complexes) -> Bools:
    """The nodes that are neither dead nor a neutral."""
    return np.abs(no_load) > _PHASE_PU


def return_nodes(grid: TopologyGrid, no_load: Complexes) -> Ints:
    """For each node, the neutral that its equipment is also connected to, or else ground."""
    equipment, back = grid.equipment, np.full(len(grid.ids), GROUND)
    names, owner = np.unique(equipment.names, return_inverse=True)
    on_neutral = (grid.live & ~phase_nodes(no_load))[equipment.node] & (equipment.names != "")
    neutral = np.full(len(names), GROUND)
    neutral[owner[on_neutral]] = equipment.node[on_neutral]
    np.maximum.at(back, equipment.node, neutral[owner])
    return back


def grounds(grid: TopologyGrid, load_kva: Floats) -> Iterator[tuple[Ints, Complexes]]:
    """The nodes and matrix of a grounding bank for each part that has no ground.

    OEDISI gives powers node by node. In a delta system their currents sum to zero, but those of
    noisy or guessed powers do not, and the rest needs somewhere to go. A part without load gets
    one too, as rounding errors would move its neutral enough to keep its meters from settling.
    """
    y, load_kva = grid.y, load_kva + _TRACE * max(load_kva.mean(), 1.0)
    while True:
        shift = np.abs(_solve(grid, y, load_kva.astype(complex)))
        floating = np.flatnonzero(shift > _FLOATING_PU)
        if not load_kva[floating].any():
            return
        count, part = connected_components(abs(y[floating][:, floating]), directed=False)
        for number in range(count):
            nodes = floating[part == number]
            nodes = nodes[load_kva[nodes] > 0]
            if not len(nodes):
                continue
            # Parts on either side of a delta winding shift differently; take one at a time.
            nodes = nodes[shift[nodes] > 0.5 * shift[nodes].max()]
            total = load_kva[nodes].sum()
            bus = grid.node_bus[nodes]
            score = np.bincount(bus) + np.bincount(bus, load_kva[nodes]) / (2 * total)
            load_kva[nodes] = 0
            nodes = nodes[bus == score.argmax()]
            bank = np.full((len(nodes), len(nodes)), _GROUND_STRENGTH * total / len(nodes) ** 2)
            at = np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes))
            y = y + sparse.csr_array((bank.ravel(), at), shape=y.shape)
            yield nodes, bank.astype(complex)
