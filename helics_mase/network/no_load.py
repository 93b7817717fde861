"""The whole network solved with nothing drawn, which tells what is live and at what voltage."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from helics_mase.arrays import Bools, Complexes, Ints
from helics_mase.network.model import GROUND, Network
from helics_mase.network.ungrounded import anchors

Impedance = Callable[[Complexes], Complexes]


def islands(count: int, one: Ints, other: Ints) -> Ints:
    """The connected component of each node, given the two ends of each link."""
    from scipy.sparse import coo_matrix  # slow to import
    from scipy.sparse.csgraph import connected_components

    graph = coo_matrix((np.ones(len(one)), (one, other)), (count, count))
    return connected_components(graph, directed=False)[1]


def reached(network: Network) -> Bools:
    """The nodes that some admittance couples to a source."""
    row, column, y = network.branches.entries()
    island = islands(len(network.nodes), row[y != 0], column[y != 0])
    return np.isin(island, island[network.source_current != 0])


def impedance(network: Network) -> Impedance:
    """From currents into the nodes to the voltages that they cause, with ground last."""
    from scipy.sparse import csc_matrix, diags
    from scipy.sparse.linalg import splu

    row, column, y = network.branches.entries()
    wired, count = (row != GROUND) & (column != GROUND), len(network.nodes)
    matrix = csc_matrix((y[wired], (row[wired], column[wired])), (count, count))
    # The small term keeps a floating conductor from making the matrix singular.
    matrix = csc_matrix(matrix + diags(anchors(network) + 1e-14 * matrix.diagonal() + 1e-12))
    live = np.flatnonzero(network.energised)
    factor = splu(matrix[live][:, live])

    def solve(current: Complexes) -> Complexes:
        voltage = np.zeros(count + 1, complex)
        voltage[live] = factor.solve(current[live])
        return voltage

    return solve
