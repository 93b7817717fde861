"""The whole network solved with nothing drawn, which tells what is live and at what voltage."""

from __future__ import annotations

from typing import Any

import numpy as np

from helics_mase.arrays import Bools, Complexes, Ints
from helics_mase.network.model import GROUND, Network
from helics_mase.network.ungrounded import anchors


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


class Impedance:
    """The inverse of a sparse Y on the `free` nodes, with the others held at zero volts."""

    def __init__(self, y: Any, free: Bools) -> None:
        from scipy.sparse.linalg import splu

        self._size, self._free = len(free), np.flatnonzero(free)
        if len(self._free):
            self._factors = splu(y[self._free][:, self._free].tocsc(), relax=1, panel_size=1)

    def __matmul__(self, current: Complexes) -> Complexes:
        """The voltages that these currents into the nodes cause. Each column is one case."""
        voltage = np.zeros((self._size, *current.shape[1:]), complex)
        if len(self._free):
            voltage[self._free] = self._factors.solve(current[self._free].astype(complex))
        return voltage


def impedance(network: Network) -> Impedance:
    """Of the network as filed. Its voltages have one entry more, for ground."""
    from scipy.sparse import csc_matrix, diags

    row, column, y = network.branches.entries()
    wired, count = (row != GROUND) & (column != GROUND), len(network.nodes)
    matrix = csc_matrix((y[wired], (row[wired], column[wired])), (count, count))
    # The small term keeps a floating conductor from making the matrix singular.
    matrix = csc_matrix(matrix + diags(anchors(network) + 1e-14 * matrix.diagonal() + 1e-12))
    return Impedance(matrix, np.append(network.energised, False))
