"""With private areas: what the DSO's records cover, and what each AMS records for itself."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from helics_mase.arrays import Bools
from helics_mase.errors import InputError
from helics_mase.network.areas import Area
from helics_mase.network.tree import bus_tree
from helics_mase.results.description import RunDescription


def describe_known(run: RunDescription, known: Bools, watch_named: bool) -> RunDescription:
    """Only the nodes whose voltages the DSO has are scored and watched."""
    hidden = run.watch[~known[run.watch]]
    if watch_named and len(hidden):
        raise InputError(
            f"{run.nodes[hidden[0]]!s} lies in a private area; list it in `publish` of "
            "[federation] too"
        )
    return replace(
        run,
        primary=run.primary & known,
        watch=run.watch[known[run.watch]],
        private_nodes=int(np.count_nonzero(~known)),
    )


def describe_area(run: RunDescription, area: Area, root: str) -> RunDescription:
    """From the whole feeder's. It holds nothing of another area."""
    network, own = area.network, np.flatnonzero(run.areas[run.node_area] == area.name)
    return replace(
        run,
        feeder=f"{run.feeder}, {area.name}",
        areas=np.array([area.name]),
        nodes=run.nodes[own],
        node_area=np.zeros(len(own), np.int64),
        node_bus=network.node_bus[area.owned],
        primary=run.primary[own],
        meter_nodes=np.flatnonzero(np.isin(own, run.meter_nodes)),
        watch=np.flatnonzero(np.isin(own, run.watch)),
        bus_xy=network.bus_xy,
        tree=bus_tree(network, network.bus_index[root]),
    )
