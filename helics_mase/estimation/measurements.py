"""An area's meters as functions of its voltages: the paper's h, and its derivative C."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np

from helics_mase.arrays import Complexes, Floats, sum_by
from helics_mase.estimation.kinds import KINDS, Site
from helics_mase.network.model import GROUND, Network

_MOST_PRECISE = 1e-4  # of the kind's default: what a sigma of zero stands for


class Measurements:
    """Meters, grouped by kind. Each sums terms, and a term weighs a few nodes: its entries.

    A term has a voltage u = Σ across · V and a current i = Σ through · V.
    """

    def __init__(self, network: Network, kinds: Sequence[str], sites: Sequence[Site]) -> None:
        self._network, self.count = network, len(kinds)
        terms = [
            (meter, site.row, part) if site.table == "branch" else (meter, -1, -1)
            for meter, site in enumerate(sites)
            for part in (site.parts if site.table == "branch" else (0,))
        ]
        nodes: list[int] = []
        across: list[float] = []
        starts = []
        self._flows: list[tuple[int, int, np.ndarray, slice]] = []
        for meter, branch, conductor in terms:
            starts.append(len(nodes))
            if branch < 0:
                site = sites[meter]
                nodes += [site.row, *site.parts]
                across += [3**-0.5, -(3**-0.5)] if site.parts else [1.0]
            else:
                ends = network.branches.nodes_of(branch)
                used = np.flatnonzero(ends != GROUND)
                nodes += ends[used].tolist()
                across += (used == conductor).tolist()
                self._flows.append((branch, conductor, used, slice(starts[-1], len(nodes))))
        self.node = np.array(nodes, np.int64)
        self._across, self._through = np.array(across, float), np.zeros(len(nodes), complex)
        self._start = np.array(starts, np.int64)
        self._term = np.repeat(np.arange(len(terms)), np.diff([*starts, len(nodes)]))
        self._term_meter = np.array([term[0] for term in terms], np.int64)
        self.meter = self._term_meter[self._term]  # of each entry
        self._kv = network.base_kv[self.node[self._start]]
        self._groups, first = [], 0
        for kind, run in groupby(kinds[meter] for meter in self._term_meter):
            count = len(list(run))
            self._groups.append((KINDS[kind], slice(first, first + count)))
            first += count
        table = [KINDS[kind] for kind in kinds]
        self._sigma = np.array([kind.sigma for kind in table])
        self._relative_sigma = np.array([kind.relative_sigma for kind in table])
        self._cyclic = np.flatnonzero([kind.period < math.inf for kind in table])
        self._period = np.array([table[meter].period for meter in self._cyclic])
        self._last: tuple[Complexes, tuple[Floats, Complexes]] | None = None
        self.gross = np.array([kind.gross for kind in table])
        self.is_current = np.array([kind.unit == "A" for kind in table], bool)
        self.is_magnitude = np.array([kind == "v_pu" for kind in kinds], bool)

    def follow(self, positions: Mapping[int, float]) -> None:
        """Take the metered branches' admittances at these taps and switch states."""
        self._last = None
        for branch, conductor, used, entries in self._flows:
            admittance = self._network.branches.admittance(branch, positions.get(branch))
            self._through[entries] = admittance[conductor, used]

    def sigmas(self, value: Floats, sigma: Floats) -> Floats:
        """`sigma` with the kinds' defaults where it is empty, and never zero."""
        default = np.fmax(self._sigma, self._relative_sigma * np.abs(value))
        return np.where(np.isnan(sigma), default, np.maximum(sigma, _MOST_PRECISE * self._sigma))

    def measure(self, voltage: Complexes) -> tuple[Floats, Complexes]:
        """Each meter's value, and each entry's coefficient c in dh = Σ Re(conj(c) dV)."""
        if (
            self._last is None or self._last[0] is not voltage
        ):  # iterates are never changed in place
            self._last = voltage, self._measure(voltage)
        return self._last[1]

    def _measure(self, voltage: Complexes) -> tuple[Floats, Complexes]:
        if not self.count:
            return np.zeros(0), np.zeros(0, complex)
        at = voltage[self.node]
        u = np.add.reduceat(self._across * at, self._start)
        i = np.add.reduceat(self._through * at, self._start) if self._flows else u
        value, by_u, by_i = np.empty(len(u)), np.empty_like(u), np.empty_like(u)
        for kind, terms in self._groups:
            assert kind.measure is not None
            value[terms], by_u[terms], by_i[terms] = kind.measure(
                u[terms], i[terms], self._kv[terms]
            )
        coefficient = by_u[self._term] * self._across
        if self._flows:
            coefficient += by_i[self._term] * self._through.conj()
            return sum_by(self._term_meter, value, self.count), coefficient
        return value, coefficient

    def difference(self, one: Floats, other: Floats) -> Floats:
        """`one - other`, the short way round for angles."""
        difference = one - other
        if len(self._cyclic):
            difference[self._cyclic] -= self._period * np.round(
                difference[self._cyclic] / self._period
            )
        return difference

    def respond(self, coefficient: Complexes, change: Complexes) -> Floats:
        """C dV."""
        return sum_by(self.meter, (coefficient.conj() * change[self.node]).real, self.count)

    def spread(self, out: Complexes, coefficient: Complexes, weight: Floats) -> Complexes:
        """Add Cᵀ weight to `out`."""
        np.add.at(out, self.node, coefficient * weight[self.meter])
        return out
