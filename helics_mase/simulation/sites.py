"""Where a scenario's meters can stand, and which elements its patterns name."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import InputError, unknown
from helics_mase.estimation.kinds import KINDS
from helics_mase.network.model import GROUND, Network, offsets
from helics_mase.scenario import Scenario

_LEAST_KVA = 0.01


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


def matching(
    scenario: Scenario, names: Sequence[str], patterns: Sequence[str], *where: str | int
) -> list[int]:
    """The rows of the names that the `elements` of a table match; `*` stands for any text."""
    rows: dict[int, None] = {}
    for pattern in patterns:
        wanted = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))), re.IGNORECASE)
        matches = [row for row, name in enumerate(names) if wanted.fullmatch(name)]
        if not matches:
            raise scenario.error(unknown("element", pattern, names), *where, "elements", pattern)
        rows |= dict.fromkeys(matches)
    return list(rows)


def element_sites(network: Network, kind: str, rows: list[int]) -> list[str]:
    """The elements themselves, or the voltages across their phases, each once."""
    injections = network.injections
    if KINDS[kind].role == "power":
        return injections.names[rows].tolist()
    first, sites = offsets(injections.legs), []
    for row in rows:
        for leg in injections.leg_nodes[first[row] : first[row + 1]].tolist():
            ends = [str(network.nodes[node]) for node in leg if node != GROUND]
            if kind == "v_pu" and len(ends) == 2:
                ends[0] += "." + ends[1].rpartition(".")[2]
            sites += ends[:1]
    return list(dict.fromkeys(sites))


def element_kva(network: Network) -> Floats:
    """Each injection element's rating."""
    rated, nameplate = network.injections.rated, network.injections.nameplate
    return np.maximum(np.maximum(np.hypot(*rated.T), nameplate[:, 1]), _LEAST_KVA)
