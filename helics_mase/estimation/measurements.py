"""An area's meters as functions of its voltages: the paper's h, and its derivative C."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np

from helics_mase.arrays import Bools, Complexes, Floats, Ints, sum_by
from helics_mase.compiling import compiled
from helics_mase.estimation.admittance import Admittance
from helics_mase.estimation.kinds import KINDS, RELAY, TINY, Site
from helics_mase.network.model import GROUND, Network, offsets

_MOST_PRECISE = 1e-4  # of the kind's default: what a sigma of zero stands for


class Measurements:
    """Meters, grouped by kind. Each sums terms, and a term weighs a few nodes: its entries.

    A term has a voltage u = Σ across · V and a current i = Σ through · V. With `relays`, the
    voltage that each regulator's control holds within its band follows the meters as one more.
    """

    def __init__(
        self, network: Network, kinds: Sequence[str], sites: Sequence[Site], relays: bool = False
    ) -> None:
        branches, first_entry = network.branches, offsets(network.branches.size**2)
        entries: list[tuple[int, float, int, complex]] = []  # node, across, entry of Y, its weight
        terms: list[tuple[int, int, int, int]] = []  # meter, first entry, branch, its own node

        def add_current(branch: int, conductor: int, across: float, weight: complex) -> None:
            ends = branches.nodes_of(branch).tolist()
            row = int(first_entry[branch]) + conductor * len(ends)
            for end, node in enumerate(ends):
                if node != GROUND:
                    entries.append((node, across * (end == conductor), row + end, weight))

        for meter, site in enumerate(sites):
            for part in site.parts if site.table == "branch" else (-1,):
                if part >= 0:
                    terms.append((meter, len(entries), site.row, branches.nodes_of(site.row)[part]))
                    add_current(site.row, part, 1.0, 1.0)
                    continue
                terms.append((meter, len(entries), -1, site.row))
                if site.parts:
                    entries += [(site.row, 3**-0.5, 0, 0), (site.parts[0], -(3**-0.5), 0, 0)]
                else:
                    entries.append((site.row, 1.0, 0, 0))
        table, laws = [KINDS[kind] for kind in kinds], network.regulators
        for law, branch in enumerate(laws.branch.tolist() if relays else ()):
            terms.append((len(table), len(entries), branch, int(laws.sensed[law, 0])))
            table.append(RELAY)
            add_current(branch, int(laws.conductor[law]), 0.0, laws.compensation[law])
            sensed = zip(laws.sensed[law].tolist(), (1.0, -1.0), strict=True)
            entries += [(node, sign, 0, 0) for node, sign in sensed if node != GROUND]

        self.count = len(table)
        node, across, entry, self._weight = np.array(entries, complex).reshape(-1, 4).T.copy()
        self.node, self._entry = node.real.astype(np.int64), entry.real.astype(np.int64)
        self._across = across.real.copy()
        self._term_meter, self._start, branch_of, at = (
            np.array(terms, np.int64).reshape(-1, 4).T.copy()
        )
        self._term = np.repeat(np.arange(len(terms)), np.diff([*self._start, len(entries)]))
        self.meter = self._term_meter[self._term]  # of each entry
        self.branch = np.full(self.count, -1)  # the one whose current a meter reads
        self.branch[self._term_meter] = branch_of
        self.has_flows = bool(self._weight.any())
        self._kv = network.base_kv[at]
        self._groups, first = [], 0
        for kind, run in groupby(table[meter] for meter in self._term_meter):
            count = len(list(run))
            self._groups.append((kind, slice(first, first + count)))
            first += count
        self.default_sigma = np.array([kind.sigma for kind in table])
        self._relative_sigma = np.array([kind.relative_sigma for kind in table])
        self._cyclic = np.flatnonzero([kind.period < math.inf for kind in table])
        self._period = np.array([table[meter].period for meter in self._cyclic])
        self._through, self._by_current = np.zeros(len(entries), complex), np.zeros(0, complex)
        self._last: tuple[Complexes, tuple[Floats, Complexes]] | None = None
        self.gross = np.array([kind.gross for kind in table])
        self.is_current = np.array([kind.unit == "A" for kind in table], bool)
        self.is_angle = np.array([kind.unit == "deg" for kind in table], bool)
        self.is_magnitude = np.array([kind is KINDS["v_pu"] for kind in table], bool)
        self.is_pair = self.is_magnitude & (np.bincount(self.meter, minlength=self.count) == 2)
        self._only_magnitudes = bool(self.is_magnitude.all())
        self._live: tuple[Complexes, Bools] | None = None

    def follow(self, admittance: Admittance) -> None:
        """Take the metered branches' admittances as they now stand."""
        if self.has_flows:
            self._last, y = None, admittance.y[self._entry]
            if admittance.line_scale != 1:
                y += (admittance.line_scale - 1) * admittance.series[self._entry]
            self._through = self._weight * y

    def sigmas(self, value: Floats, sigma: Floats) -> Floats:
        """`sigma` with the kinds' defaults where it is empty, and never zero."""
        return _sigmas(self.default_sigma, self._relative_sigma, value, sigma)

    def measure(self, voltage: Complexes) -> tuple[Floats, Complexes]:
        """Each meter's value, and each entry's coefficient c in dh = Σ Re(conj(c) dV)."""
        if self._last is None or self._last[0] is not voltage:  # iterates never change in place
            self._last = voltage, self._measure(voltage)
        return self._last[1]

    def _measure(self, voltage: Complexes) -> tuple[Floats, Complexes]:
        if self._only_magnitudes:  # the paper's case
            return _magnitudes(self.meter, self.node, self._across, voltage, self.count)
        at = voltage[self.node]
        u = np.add.reduceat(self._across * at, self._start)
        i = np.add.reduceat(self._through * at, self._start) if self.has_flows else 0 * u
        value, by_u, by_i = np.empty(len(u)), np.empty_like(u), np.empty_like(u)
        for kind, terms in self._groups:
            assert kind.measure is not None
            value[terms], by_u[terms], by_i[terms] = kind.measure(
                u[terms], i[terms], self._kv[terms]
            )
        coefficient, self._by_current = by_u[self._term] * self._across, by_i
        if self.has_flows:
            coefficient += by_i[self._term] * self._through.conj()
            return sum_by(self._term_meter, value, self.count), coefficient
        return value, coefficient

    def by_admittance(self, voltage: Complexes, change: Complexes) -> Floats:
        """What each meter's value gains, at these voltages, if Y's entries gain `change`."""
        if not self.has_flows:
            return np.zeros(self.count)
        self.measure(voltage)
        current = self._weight * change[self._entry] * voltage[self.node]
        return sum_by(self.meter, (self._by_current[self._term].conj() * current).real, self.count)

    def difference(self, one: Floats, other: Floats) -> Floats:
        """`one - other`, the short way round for angles."""
        difference = one - other
        if len(self._cyclic):
            difference[self._cyclic] -= self._period * np.round(
                difference[self._cyclic] / self._period
            )
        return difference

    def live(self, no_load_voltage: Complexes) -> Bools:
        """Which meters have a node that a source reaches."""
        if self._live is None or self._live[0] is not no_load_voltage:
            reached = np.bincount(self.meter, no_load_voltage[self.node] != 0, self.count)
            self._live = no_load_voltage, reached > 0
        return self._live[1]

    def respond(self, coefficient: Complexes, change: Complexes) -> Floats:
        """C dV."""
        return sum_by(self.meter, (coefficient.conj() * change[self.node]).real, self.count)

    def spread(self, out: Complexes, coefficient: Complexes, weight: Floats) -> Complexes:
        """Add Cᵀ weight to `out`."""
        _spread(out, self.meter, self.node, coefficient, weight)
        return out


@compiled
def _sigmas(least: Floats, share: Floats, value: Floats, sigma: Floats) -> Floats:
    found = np.empty(len(sigma))
    for meter in range(len(sigma)):
        if np.isnan(sigma[meter]):
            found[meter] = np.fmax(least[meter], share[meter] * abs(value[meter]))
        else:
            found[meter] = max(sigma[meter], _MOST_PRECISE * least[meter])
    return found


@compiled
def _magnitudes(
    meter: Ints, node: Ints, across: Floats, voltage: Complexes, count: int
) -> tuple[Floats, Complexes]:
    u, size = np.zeros(count, np.complex128), np.empty(count)
    for entry in range(len(node)):
        u[meter[entry]] += across[entry] * voltage[node[entry]]
    for at in range(count):
        size[at] = np.sqrt(u[at].real ** 2 + u[at].imag ** 2)
    coefficient = np.empty(len(node), np.complex128)
    for entry in range(len(node)):
        coefficient[entry] = u[meter[entry]] * (across[entry] / (size[meter[entry]] + TINY))
    return size, coefficient


@compiled
def _spread(
    out: Complexes, meter: Ints, node: Ints, coefficient: Complexes, weight: Floats
) -> None:
    for entry in range(len(node)):
        out[node[entry]] += coefficient[entry] * weight[meter[entry]]
