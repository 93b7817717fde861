"""A feeder as typed arrays.

Voltages are in per unit of each bus's line-to-neutral base and powers in kVA, so a current is in
kVA per pu and an admittance in kVA per pu². Node index -1 is ground.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints, Names

GROUND = -1
LIVE_PU = 0.3  # below it a node is dead, a neutral, or an open phase that its neighbours induce
USUAL_TAPS = (0.9, 1.1, 0.2 / 32)  # OpenDSS's lowest ratio, highest ratio and step
WIDEST_TAPS = (0.8, 1.2)  # the ratios that an estimate may reach where no range is trusted


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The concatenation of `arange(start, start + length)`."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(lengths.sum())


def offsets(lengths: Ints) -> Ints:
    """Where each of several runs starts when they are laid end to end, and where the last ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def index_of(names: Names) -> dict[str, int]:
    return {name.lower(): row for row, name in enumerate(names.tolist())}


@dataclass(frozen=True, eq=False)
class Branches:
    """Everything with a fixed admittance: lines, transformers, capacitors, reactors, sources.

    Branch `b` has `size[b]` conductor ends, terminal by terminal. A line or capacitor also has a
    matrix for each number of steps in service, from 1 to `steps[b]`, after the one in the file.
    A transformer has a second matrix: the part of the first that its tap leaves alone.
    """

    names: Names  # (B,) such as "Line.l1"
    size: Ints  # (B,)
    terminals: Ints  # (B,)
    node: Ints  # (Σ size,)
    matrices: Ints  # (B,) how many size × size matrices the branch has in `y`
    y: Complexes  # (Σ matrices · size²,)
    tap: Floats  # (B,) ratio of the regulated winding in the file; NaN unless a transformer
    tap_terminal: Ints  # (B,) which winding that is, from 0
    tap_low: Floats  # (B,) its lowest ratio; NaN unless a transformer, as are the next two
    tap_high: Floats  # (B,)
    tap_step: Floats  # (B,) 0 for a winding that has no taps
    regulated: Bools  # (B,) whether a regulator control moves it
    switched: Bools  # (B,) whether it is a capacitor with a control
    steps: Ints  # (B,) 1 for a line, the number of steps of a capacitor, else 0
    closed: Ints  # (B,) steps in service in the file; -1 when only some conductors are
    is_switch: Bools  # (B,)
    length_km: Floats  # (B,) 0 where unknown

    @cached_property
    def index(self) -> dict[str, int]:
        return index_of(self.names)

    @cached_property
    def node_start(self) -> Ints:
        return offsets(self.size)

    @cached_property
    def y_start(self) -> Ints:
        return offsets(self.matrices * self.size**2)

    def nodes_of(self, branch: int) -> Ints:
        return self.node[self.node_start[branch] : self.node_start[branch + 1]]

    def on_tap_winding(self, branch: int) -> Bools:
        conductors = self.size[branch] // self.terminals[branch]
        return np.arange(self.size[branch]) // conductors == self.tap_terminal[branch]

    def admittance(self, branch: int, position: float | None = None) -> Complexes:
        """The branch's matrix at a tap ratio or a number of steps closed; by default, as filed."""
        size = self.size[branch]
        stored = self.y[self.y_start[branch] : self.y_start[branch + 1]].reshape(-1, size, size)
        if position is None:
            return stored[0]
        if not np.isnan(self.tap[branch]):
            scale = np.where(self.on_tap_winding(branch), self.tap[branch] / position, 1.0)
            return stored[0] + (stored[0] - stored[1]) * (scale[:, None] * scale - 1)
        if position == self.closed[branch]:
            return stored[0]
        return stored[int(position)] if position else np.zeros_like(stored[0])

    def entries(self) -> tuple[Ints, Ints, Complexes]:
        """Row node, column node and value of every entry as filed, branch by branch."""
        count = self.size**2
        within = ranges(np.zeros_like(count), count)
        size, first = np.repeat(self.size, count), np.repeat(self.node_start[:-1], count)
        values = self.y[np.repeat(self.y_start[:-1], count) + within]
        return self.node[first + within // size], self.node[first + within % size], values


@dataclass(frozen=True, eq=False)
class Injections:
    """Loads, generators, PV systems and batteries: the elements whose (p, q) is the state.

    An element's power is shared among its legs, each between two nodes of its bus. The shares are
    equal, except in a load that is opened or rated for another voltage.
    """

    names: Names  # (E,) such as "Load.a"
    sign: Floats  # (E,) +1 where positive kW is delivered, -1 where it is consumed
    rated: Floats  # (E, 2) kW and kvar in the file, with the sign of the element's own property
    nameplate: Floats  # (E, 2) kW and kVA that a generator, PV system or battery can reach, else 0
    legs: Ints  # (E,)
    leg_nodes: Ints  # (Σ legs, 2)
    # (Σ legs,) what each draws, over its equal part of the file's kW; empty where all are 1
    leg_weight: Floats = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def index(self) -> dict[str, int]:
        return index_of(self.names)

    @cached_property
    def leg_element(self) -> Ints:
        return np.repeat(np.arange(len(self.names)), self.legs)

    @cached_property
    def drawn(self) -> Floats:
        """(E,) `rated` over the power that the file gives the element."""
        if not len(self.leg_weight):
            return np.ones(len(self.names))
        return np.bincount(self.leg_element, self.leg_weight) / self.legs

    @cached_property
    def leg_share(self) -> Floats:
        equal, drawn = 1 / self.legs[self.leg_element], self.drawn[self.leg_element]
        if not len(self.leg_weight):
            return equal
        return equal * np.divide(self.leg_weight, drawn, out=np.ones_like(drawn), where=drawn > 0)

    @cached_property
    def stores(self) -> Bools:
        return self.of_class("Storage")

    def of_class(self, name: str) -> Bools:
        return np.char.startswith(self.names, name + ".")


@dataclass(frozen=True, eq=False)
class Regulators:
    """The laws of the regulator controls that may move their taps.

    A relay sees |V[sensed[0]] - V[sensed[1]] + compensation · I|, where I flows into its branch at
    `conductor`. The control rests when that is within `target` ± `band` / 2, or at a tap limit.
    """

    branch: Ints  # (R,)
    sensed: Ints  # (R, 2) nodes; the second is ground for a grounded wye
    conductor: Ints  # (R,) among the branch's conductor ends
    compensation: Complexes  # (R,) pu of voltage for each unit of current
    target: Floats  # (R,)
    band: Floats  # (R,) full width

    @classmethod
    def none(cls) -> Regulators:
        rows, pairs = np.zeros(0, np.int64), np.zeros((0, 2), np.int64)
        return cls(rows, pairs, rows, np.zeros(0, complex), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Network:
    """A feeder of N nodes on U buses, with E elements and B branches.

    A node is one conductor of a bus. An element is a load, generator, PV system or battery, whose
    power is estimated. A branch is a line, transformer, capacitor, reactor or source. Get a network
    from `load_feeder`, and treat its arrays as read-only.

    Attributes:
        name: The circuit's name in OpenDSS.
        nodes: The names of the nodes, in lower case, such as `"701.1"`. Shape (N,). Every array by
            node is in this order.
        node_index: The place in `nodes` of each lower-case name.
        node_bus: The place in `buses` of each node's bus. Shape (N,).
        base_kv: Each node's base voltage, in kV line to neutral. Shape (N,).
        primary: Whether a node is on the primary, where errors are scored: it is energised and has
            a base of 1 to 40 kV. If fewer than six are, every energised node counts. Shape (N,).
        energised: Whether a node is connected to a source, with the switches as in the feeder file.
            Shape (N,).
        source_current: The Norton current that the sources inject at each node, as a phasor in kVA
            per pu of voltage. Shape (N,).
        buses: The names of the buses. Shape (U,).
        bus_index: The place in `buses` of each lower-case name.
        bus_xy: Each bus's coordinates as in the feeder file, or NaN if it has none. Shape (U, 2).
        branches: The branches. `branches.names` has their names, such as `"Line.799_701"`, with
            shape (B,). Its other fields are not public.
        injections: The elements. `injections.names` has their names, such as `"Load.701ab"`, with
            shape (E,), and `injections.rated` their kW and kvar in the feeder file, with shape
            (E, 2). Its other fields are not public.
        regulators: The settings of the regulator controls. Its fields are not public.
    """

    name: str
    nodes: Names
    node_bus: Ints
    base_kv: Floats
    primary: Bools
    energised: Bools
    source_current: Complexes
    buses: Names
    bus_xy: Floats
    branches: Branches
    injections: Injections
    regulators: Regulators

    @cached_property
    def node_index(self) -> dict[str, int]:
        return index_of(self.nodes)

    @cached_property
    def bus_index(self) -> dict[str, int]:
        return index_of(self.buses)
