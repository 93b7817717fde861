"""The true value of each meter's channel, from OpenDSS's own voltages and currents."""

from __future__ import annotations

import math

import numpy as np

from helics_mase.arrays import Complexes, Floats, sum_by
from helics_mase.channels import Channels
from helics_mase.estimation.kinds import KINDS
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import GROUND, Network, offsets
from helics_mase.simulation.batch import Batch

_DEAD_PU = 1e-6  # below it a voltage has no angle


class Probes:
    """Reads meters and powers; other channels are left NaN."""

    def __init__(self, circuit: Circuit, network: Network, channels: Channels) -> None:
        self._count, self._kv, branches = len(channels), network.base_kv, network.branches
        pairs = zip(channels.kinds, channels.locations, strict=True)
        sites = [KINDS[kind].locate(network, location) for kind, location in pairs]
        metered = sorted({site.row for site in sites if site.table == "branch" and site.parts})
        self._branches = Batch(circuit, branches.names[metered].tolist())
        first = dict(zip(metered, offsets(branches.size[metered]).tolist(), strict=False))

        # A term is a channel, the two nodes of its voltage, and which current it has, if any.
        terms: dict[str, list[tuple[int, int, int, int]]] = {}
        for row, (kind, site) in enumerate(zip(channels.kinds, sites, strict=True)):
            found = terms.setdefault(kind, [])
            if site.table == "branch":
                nodes = branches.nodes_of(site.row)
                found += [(row, nodes[part], GROUND, first[site.row] + part) for part in site.parts]
            else:
                found.append((row, site.row, site.parts[0] if site.parts else GROUND, -1))
        self._terms = [(KINDS[kind], np.array(found).T) for kind, found in terms.items() if found]

    def read(self, voltage: Complexes, power: Floats) -> Floats:
        """`power` is (E, 2), as the elements really draw or deliver it."""
        values, amperes = np.full(self._count, np.nan), np.append(self._branches.currents(), 0)
        for kind, (rows, place, other, current) in self._terms:
            if kind.measure is None:
                values[rows] = power[place, kind.column]
                continue
            u = voltage[place]
            u = np.where(other == GROUND, u, (u - voltage[other]) / math.sqrt(3))
            value = kind.measure(u, amperes[current] * self._kv[place], self._kv[place])[0]
            if kind.unit == "deg":
                value = np.where(np.abs(u) > _DEAD_PU, value, np.nan)
            values[rows] = sum_by(rows, value, self._count)[rows]
        return values

    def sizes(self, in_amperes: bool) -> Floats:
        """The amperes or the kVA through each channel's conductors."""
        flows = self._branches.currents() if in_amperes else self._branches.powers()
        total = np.zeros(self._count, complex)
        for _, (rows, _, _, current) in self._terms:
            np.add.at(total, rows, flows[current])
        return np.abs(total)
