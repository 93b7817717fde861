"""Conductors near 0 V: the neutrals that elements return through, and open phases."""

from __future__ import annotations

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from helics_mase.arrays import Complexes, complex_sum_by
from helics_mase.errors import InputError, MaseWarning, some
from helics_mase.network.model import GROUND, LIVE_PU, Network
from helics_mase.network.no_load import islands, reached
from helics_mase.network.opendss import OpenDSSDirect
from helics_mase.network.ungrounded import anchors

_SOLID_OHMS = 1e-6  # what OpenDSS takes Rneut=0 for
_TRACE = 1e-30
_OPEN_PU = 1e-4  # OpenDSS leaves 1e-12 S on an open conductor


def ground_neutrals(dss: OpenDSSDirect, path: Path) -> None:
    """Put a reactor where a load's Rneut grounds its neutral node.

    OpenDSS has Rneut in its matrix and cancels it with a current. So it holds a neutral that is
    solidly grounded, or wired to nothing else, only because the iteration stops early.
    """
    element = dss.CktElement
    grounded = [
        (
            load.Name(),
            _node(element.BusNames()[0], load.Phases()),
            complex(load.Rneut(), load.Xneut()),
        )
        for load in dss.Loads
        if load.Rneut() >= 0 and not load.IsDelta()
    ]
    if not any(node for _, node, _ in grounded):
        return
    wired, more = set[str](), dss.PDElements.First()
    while more:
        for bus, *numbers in (terminal.lower().split(".") for terminal in element.BusNames()):
            wired.update(f"{bus}.{number}" for number in numbers or "123")
        more = dss.PDElements.Next()
    grounded = [(n, at, ohms) for n, at, ohms in grounded if at and not (ohms and at in wired)]
    for name, node, ohms in grounded:
        dss.Text.Command(
            f'new "Reactor.{name}_neutral" phases=1 bus1="{node}" '
            f"z=[{ohms.real or _SOLID_OHMS} {ohms.imag}]"
        )
        dss.Text.Command(f'edit "Load.{name}" rneut=-1')
    if soft := [f"Load.{name}" for name, _, ohms in grounded if ohms]:
        cause = f"the neutral of {', '.join(soft[:5])} is grounded through its Rneut and Xneut"
        warnings.warn(f"{path}: {cause}; OpenDSS lets it drift", MaseWarning, stacklevel=2)


def _node(terminal: str, phases: int) -> str:
    """A wye element's neutral node; empty for ground."""
    bus, *numbers = terminal.lower().split(".")
    return f"{bus}.{numbers[phases]}" if numbers[phases : phases + 1] not in ([], ["0"]) else ""


def energise(network: Network, path: Path) -> Network:
    """Mark what the sources reach, and the neutrals that only elements connect to them.

    A node is taken for dead when its no-load voltage is exactly zero, so such a neutral gets a
    trace of source current.
    """
    branches, injections = network.branches, network.injections
    live = np.append(reached(network), False)
    legs = injections.leg_nodes
    wired = np.isin(legs, branches.node) | (legs == GROUND)
    for leg, end in np.argwhere(~wired & live[legs[:, ::-1]]):
        raise InputError(
            f"{injections.names[injections.leg_element[leg]]} returns its current through node "
            f"{network.nodes[legs[leg, end]]}, which no line, transformer or reactor reaches; "
            "ground that node (conductor 0) or connect the element in delta",
            path,
        )
    returns = legs[(legs != GROUND) & ~live[legs] & live[legs[:, ::-1]]]
    if not len(returns):
        return replace(network, energised=live[:-1])
    row, column, y = branches.entries()
    count = len(network.nodes)
    island = islands(count, row[y != 0], column[y != 0])
    branch = np.repeat(np.arange(len(branches.names)), branches.size)
    to_earth = np.isin(branch, branch[branches.node == GROUND]) & (branches.node != GROUND)
    to_earth &= np.isnan(branches.tap)[branch] & ~np.char.startswith(branches.names, "Cap")[branch]
    earthed = np.isin(island, island[branches.node[to_earth]])
    current = network.source_current.copy()
    current[returns[earthed[returns]]] = _TRACE
    network = replace(network, source_current=current)
    return replace(network, energised=reached(network))


def load_open_phases(network: Network, voltage: Complexes, leg_admittance: Complexes) -> Network:
    """Let the loads on an open phase hold it near 0 V, as the impedances that they then are.

    A dead leg draws nothing here, so the phase would float on its neighbours' field. The admittance
    goes into the open contact's matrix as filed, and so leaves when that closes.
    """
    branches, legs = network.branches, network.injections.leg_nodes
    low = (np.abs(voltage) < LIVE_PU) & np.append(network.energised, False)
    dead = low[legs[:, 0]] & (low[legs[:, 1]] | (legs[:, 1] == GROUND))
    if not dead.any():
        return network
    row, column, y = branches.entries()
    linked, count = (y != 0) & low[row] & low[column], len(network.nodes)
    island = islands(count, row[linked], column[linked])
    contacts = []
    for branch in np.flatnonzero(branches.closed < 1).tolist():
        nodes, matrix = branches.nodes_of(branch), branches.admittance(branch)
        bare = (np.abs(matrix).max(axis=1) < _OPEN_PU) & (nodes != GROUND)
        opened = bare.reshape(branches.terminals[branch], -1).any(axis=0)
        for end in np.flatnonzero(low[nodes] & np.resize(opened, len(nodes))):
            contacts.append((branches.y_start[branch] + end * (len(nodes) + 1), island[nodes[end]]))
    if not contacts:
        return network
    place, behind = np.array(contacts).T
    total = complex_sum_by(island[legs[dead, 0]], leg_admittance[dead], count)
    values = branches.y.copy()
    values[place] += total[behind] / np.bincount(behind)[behind]
    return replace(network, branches=replace(branches, y=values))


def without_return(network: Network) -> str:
    """Name the elements that are connected to ground where nothing else is, if there are any."""
    injections = network.injections
    floats = np.append(anchors(network) != 0, False)
    buses = np.isin(network.node_bus, network.node_bus[floats[:-1]])
    row, column, y = network.branches.entries()
    lines = np.repeat(np.isnan(network.branches.tap), network.branches.size**2) & (y != 0)
    island = islands(len(network.nodes), row[lines], column[lines])
    floats[:-1] = np.isin(island, island[buses]) & network.energised
    legs = injections.leg_nodes
    wye = np.unique(injections.leg_element[floats[legs].any(axis=1) & (legs == GROUND).any(axis=1)])
    if not len(wye):
        return ""
    names = some(injections.names[wye].tolist(), 10)
    return (
        f"{names} {'is' if len(wye) == 1 else 'are'} connected to ground on an ungrounded winding; "
        "use conn=delta, or ground the winding"
    )
