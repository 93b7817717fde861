"""Where a scenario's meters can stand."""

from __future__ import annotations

import numpy as np

from helics_mase.errors import InputError
from helics_mase.estimation.kinds import KINDS
from helics_mase.network.model import Network


def spelled(network: Network, kind: str, location: str) -> str:
    """A location as the network spells it. The InputError for a wrong one names no file."""
    site = KINDS[kind].locate(network, location)
    if site.table == "node":
        return location.lower()
    name = str((network.branches if site.table == "branch" else network.injections).names[site.row])
    if site.table == "element" and len(location) > len(name):
        raise InputError(f"a simulated meter reads all of an element's phases: write {name!r}")
    return name + location[len(name) :]


def possible_sites(network: Network, kind: str) -> list[str]:
    """The locations that meters are drawn from."""
    branches, about = network.branches, KINDS[kind]
    if about.role == "power":
        return network.injections.names.tolist()
    if about.role == "position":
        return branches.names[
            ~np.isnan(branches.tap) if kind == "tap" else branches.steps > 0
        ].tolist()
    if not about.on_branch:
        return network.nodes[network.primary].tolist()
    primary = np.append(network.primary, False)
    lines = np.char.startswith(branches.names, "Line.") & (branches.closed == 1)
    return [
        f"{branches.names[row]}.{conductor + 1}"
        for row in np.flatnonzero(lines).tolist()
        for conductor in np.flatnonzero(primary[branches.nodes_of(row)[: branches.size[row] // 2]])
    ]
