"""Sections that only tiny shunts hold to ground, such as a delta secondary.

Their voltage to ground is a weighted mean that rounding swamps in a factorisation. An anchor is
those same shunts made larger, which keeps the weights. It goes into the factors, and its current
is given back on the right-hand side, so the solution stays that of the real network.
"""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Complexes, Ints, sum_by
from helics_mase.network.model import GROUND, Network

_STRENGTH = 1e-4  # of the admittance of the section's smallest transformer
_WORTHWHILE = 10.0  # times the real shunts
_ROUNDING = 1e-13


def anchors(network: Network) -> Complexes:
    """An admittance to ground for each node; zero in a section that needs none."""
    branches, count = network.branches, len(network.nodes)
    row, column, y = branches.entries()
    branch = np.repeat(np.arange(len(branches.names)), branches.size**2)
    wired = (row != GROUND) & (column != GROUND) & (y != 0)
    row, column, y, branch = row[wired], column[wired], y[wired], branch[wired]
    wound = ~np.isnan(branches.tap)[branch]
    if not wound.any():
        return np.zeros(count, complex)
    one, other, sections = network.node_bus[row], network.node_bus[column], len(network.buses)
    links = ~wound & (one < other)
    section = _lowest_connected(sections, one[links], other[links])[network.node_bus]

    # What flows to ground if the whole section rises together.
    inside, on_winding = section[row] == section[column], wound & (row == column)
    shunt = sum_by(column, y.real * inside, count) + 1j * sum_by(column, y.imag * inside, count)
    shunt[np.abs(shunt) < _ROUNDING * sum_by(column, np.abs(y), count)] = 0
    smallest = np.full(sections, np.inf)
    np.minimum.at(smallest, section[row[on_winding]], np.abs(y[on_winding]))
    wanted = _STRENGTH * np.where(smallest < np.inf, smallest, 0)
    real = sum_by(section, np.abs(shunt), sections)
    # With no shunt at all, the windings are taken to be balanced about ground.
    bare = row[on_winding & (real[section[row]] == 0)]
    shunt[bare] = -1j
    total = np.maximum(sum_by(section, np.abs(shunt), sections), 1e-300)
    return shunt * np.where(wanted > _WORTHWHILE * real, wanted / total, 0)[section]


def _lowest_connected(count: int, one: Ints, other: Ints) -> Ints:
    """Each bus's component. SciPy's takes longer to import than a federate does to start."""
    label = np.arange(count)
    while (label[one] != label[other]).any():
        ends = label[one], label[other]
        np.minimum.at(label, np.maximum(*ends), np.minimum(*ends))
        while (label != label[label]).any():
            label = label[label]
    return label
