"""The true value of each meter's channel, taken from OpenDSS's solution."""

from __future__ import annotations

import math

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.channels import Channels
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network, offsets
from helics_mase.simulation.batch import Batch
from helics_mase.simulation.sites import BRANCH_KINDS, Site, find_site

_DEAD_PU = 1e-6  # below it a voltage has no angle


class Probes:
    """Reads voltages, injections, flows and currents; other channels are left NaN."""

    def __init__(self, circuit: Circuit, network: Network, channels: Channels) -> None:
        self._count = len(channels)
        groups: dict[str, dict[int, Site]] = {}
        for row, (kind, location) in enumerate(
            zip(channels.kinds, channels.locations, strict=True)
        ):
            site = find_site(network, kind, location)
            between = kind == "v_pu" and site.part is not None
            groups.setdefault("between" if between else kind, {})[row] = site
        branches = network.branches
        metered = sorted({s.row for kind in BRANCH_KINDS for s in groups.get(kind, {}).values()})
        self._branches = Batch(circuit, branches.names[metered].tolist())
        first = dict(zip(metered, offsets(branches.size[metered]).tolist(), strict=False))

        # For each group: its channels, the entries that they read, and how those are combined.
        self._groups: dict[str, tuple[Ints, Ints, Ints]] = {}
        for kind, sites in groups.items():
            entries = [site.row for site in sites.values()]
            extra = [site.part or 0 for site in sites.values()]
            if kind in BRANCH_KINDS:
                entries, extra = [], []
                for site in sites.values():
                    conductors = branches.size[site.row] // branches.terminals[site.row]
                    extra.append(len(entries))
                    parts = range(conductors) if site.part is None else [site.part]
                    entries += [first[site.row] + part for part in parts]
            self._groups[kind] = np.array(list(sites)), np.array(entries), np.array(extra)

    def read(self, voltage: Complexes, power: Floats) -> Floats:
        """`power` is (E, 2), as the elements really draw or deliver it."""
        values = np.full(self._count, np.nan)
        for kind, (rows, entries, extra) in self._groups.items():
            match kind:
                case "v_pu":
                    values[rows] = np.abs(voltage[entries])
                case "between":
                    values[rows] = np.abs(voltage[entries] - voltage[extra]) / math.sqrt(3)
                case "angle_deg":
                    live = np.abs(voltage[entries]) > _DEAD_PU
                    values[rows] = np.where(live, np.angle(voltage[entries], deg=True), np.nan)
                case "p_kw" | "q_kvar":
                    values[rows] = power[entries, int(kind == "q_kvar")]
                case "flow_kw" | "flow_kvar":
                    flow = np.add.reduceat(self._branches.powers()[entries], extra)
                    values[rows] = flow.real if kind == "flow_kw" else flow.imag
                case "current_a":
                    values[rows] = np.abs(self._branches.currents()[entries])
        return values
