"""The optimality system of the linearised problem, which is as sparse as the network.

With J the power-flow Jacobian, Q = B σ² Bᵀ over the states off their bounds, meters of variance Σ
and other unknowns u of variance S, the changes of V, λ, ν and u satisfy

    ⎡  0   Jᵀ  -Cᵀ   0   ⎤
    ⎢  J   Q    0    G   ⎥   with G = ∂g/∂u and F = ∂h/∂u.
    ⎢ -C   0    Σ   -F   ⎥
    ⎣  0   Gᵀ  -Fᵀ  -S⁻¹ ⎦

Each meter, tap, bank and source is a node of its own, eliminated just after the nodes it touches.
The common unknowns touch all, and lie on the boundary. No gain matrix CᵀWC is formed, so neither a
precise meter nor a flow through a tiny impedance costs any digits.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from helics_mase.arrays import Complexes, Floats, Ints, sum_by
from helics_mase.estimation.block_lu import Entries, Pattern
from helics_mase.estimation.boundary import AnyOf, Solving, Sums
from helics_mase.estimation.jacobian import System, couplings

if TYPE_CHECKING:
    from helics_mase.estimation.area import AreaState

_NEAR = 1.3  # a variance within this factor of the factored one hardly slows the iterations
_TAP_MOVE = 0.004  # a little over half a step
_WORN = 0.4  # a real-time step leaves about this share of its error to the next, at worst


class Solution(NamedTuple):
    voltage: Complexes
    multiplier: Complexes  # λ
    nu: Floats
    unknowns: Floats

    def copy(self) -> Solution:
        return Solution(self.voltage.copy(), self.multiplier.copy(), self.nu.copy(), self.unknowns)


class Variances(NamedTuple):
    """What the system's inverse says, given the readings."""

    voltage: Floats  # of each own node's magnitude
    nu: Floats  # of each meter's multiplier
    pull: Floats  # (E, 2) of α and β
    unknowns: Floats


class Wear(NamedTuple):
    """How far a problem has moved from the one that was factored."""

    unfit: AnyOf  # for a meter's sigma, another unknown's, or a position
    variance: Sums  # (2,) of all the elements then, and how much it has changed
    cost: Sums  # (2,) likewise their part of χ², which soon shows a step that overshoots
    reach: Sums  # (2, common unknowns) the kW and kvar that each level moves, then and now

    @property
    def worn(self) -> bool:
        """One element's sigma may change many times over, and hardly matter."""
        then, now = self.reach**2
        return bool(
            self.unfit
            or self.variance[1] > _WORN * self.variance[0]
            or self.cost[1] > _WORN * (self.cost[0] + 1)
            or (abs(now - then) > _WORN * (then + self.variance[0])).any()
        )


class Optimality:
    """Vectors are complex, (nodes + ground + meters + unknowns, 2): V and λ, or a real unknown."""

    def __init__(self, state: AreaState) -> None:
        self._state = state
        self._lay_out()

    def _lay_out(self) -> None:
        state = self._state
        area, elements, self._blocks = state.area, state.elements, state.common_blocks
        meters, unknowns, size = state.meters, state.unknowns, state.size
        self._first, count = size + 1, meters.count + unknowns.own
        extra = self._first + np.arange(count)
        common = self._first + count + np.arange((unknowns.count - unknowns.own) // 4)
        self._length = self._first + count + len(common)
        reader = np.concatenate([meters.meter, meters.count + unknowns.unknown]).astype(np.int64)
        read = np.concatenate([meters.node, unknowns.node])
        after = np.full(count, -1)
        np.maximum.at(after, reader, np.minimum(read, area.interior - 1))
        turn = np.argsort(np.concatenate([np.arange(size), after + 0.5]), kind="stable")
        touched = np.concatenate([np.arange(size), extra[: meters.count]])
        links = [
            couplings(state.admittance, elements),
            (extra[reader], read),
            (extra[meters.count + unknowns.of_meter], extra[unknowns.meter]),
            (np.repeat(common[: self._blocks], len(touched)), np.tile(touched, self._blocks)),
        ]
        pattern = Pattern(
            np.append(np.concatenate([np.arange(size), extra])[turn], common),
            area.interior + count,
            *map(np.concatenate, zip(*links, strict=True)),
        )
        self.system = System("optimality", state.admittance, elements, pattern, block=4)
        matrix, ends = self.system.matrix, elements.end_node
        self._pair_at = Entries(matrix, ends[elements.pair_one], ends[elements.pair_other]).flat(
            2, 2
        )
        by_node = Entries(matrix, *links[1])
        self._entry_at, self._across_at = np.hsplit(
            by_node.flat().reshape(-1, 4)[: len(meters.node)], 2
        )
        self._column_at = by_node.flat(0, 2).reshape(-1, 4)[len(meters.node) :, :2]
        self._direct_at = Entries(matrix, *links[2]).flat()[::4]
        # Where each common unknown's row starts, in its block with each node and meter.
        corner = Entries(matrix, *links[3]).flat()[::4].reshape(self._blocks, 1, len(touched))
        self._common_at = (corner + 4 * np.arange(4)[:, None]).reshape(-1, len(touched) or 1)
        self._extra_at = self._diagonal_at(extra)[:, 0]
        own_diagonal = (self._diagonal_at(common)[:, :1] + 5 * np.arange(4)).ravel()
        self._unknown_at = np.append(self._extra_at[meters.count :], own_diagonal)
        self._unknown_columns = pattern.towards_boundary(extra[meters.count :])
        self.voltage: Complexes | None = None  # where it was factored
        self._unknown_variances: Floats | None = None
        self._variances: Variances | None = None

    def _diagonal_at(self, nodes: Ints) -> Ints:
        """Where the 2 × 2 voltage part of each node's diagonal block lies."""
        return Entries(self.system.matrix, nodes, nodes).flat().reshape(-1, 4)

    def factor(self, power: Floats, freedom: Floats, held_too: bool = False) -> None:
        """`freedom` is each state's σ², or zero at a bound. `held_too` lets held taps be tested."""
        state = self._state
        if state.common_blocks > self._blocks:
            self._lay_out()
        elements, meters, unknowns = state.elements, state.meters, state.unknowns
        matrix, values = self.system.matrix, self.system.matrix.values
        self.voltage, self.freedom, self.weight = state.voltage, freedom, state.weight
        self.slopes, used = elements.slopes(state.voltage, power), state.weight > 0
        self.coefficient = state.measure()[1] * used[meters.meter]
        self.variance = 1 / np.where(used, state.weight, 1)
        self._variances = self._unknown_variances = None
        self._unknowns = unknowns.variance, unknowns.value[: len(unknowns.branches)], held_too
        self._reach = state.reach

        # Half the matrix is stamped; its mirror image completes it.
        self.system.stamp(self.slopes)
        by_p, by_q = self._pair_products(state.voltage)
        p, q = freedom[elements.end_element[elements.pair_one]].T / 2
        np.add.at(values, self._pair_at, (p[:, None] * by_p + q[:, None] * by_q).ravel())
        np.add.at(values, self._entry_at, -self.coefficient.view(float).reshape(-1, 2))
        values[self._extra_at[: meters.count]] = self.variance / 2
        values[self._extra_at[:, None] + np.array([5, 10, 15])] = 0.5  # three spare unknowns each
        if state.field and meters.is_current.any():
            self._bend_ammeters()
        values[self._unknown_at] = -0.5 / unknowns.variance * state.counted_unknowns
        columns = unknowns.columns(state.admittance, state.voltage, held_too)
        np.add.at(values, self._column_at, columns.by_node.view(float).reshape(-1, 2))
        values[self._direct_at] = -(columns.by_position * used)[unknowns.meter]
        for at, (by_node, direct) in zip(
            self._common_at, state.common_columns(columns), strict=False
        ):
            if by_node is not None:  # each row's two λ columns make one complex number
                values.view(complex)[at[: state.size] // 2 + 1] = by_node[:-1]
            values[at[state.size :]] = -direct * used
        diagonal = values[: 16 * matrix.pattern.size].reshape(-1, 4, 4)
        diagonal += diagonal.transpose(0, 2, 1).copy()
        self.system.factor()

    def _bend_ammeters(self) -> None:
        """|I| curves by 1 / |I| across the current. Without that, steps circle a small one.

        It goes in a spare row of the meter, as a reading of no change in that direction.
        """
        state, meters, values = self._state, self._state.meters, self.system.matrix.values
        bent = meters.is_current & (state.weight > 0) & (state.nu > 0)
        size = meters.measure(state.voltage)[0]
        variance = np.maximum(size[bent] / state.nu[bent], self.variance[bent])
        values[self._extra_at[: meters.count][bent] + 5] = variance / 2
        across = 1j * self.coefficient * bent[meters.meter]
        np.add.at(values, self._across_at, -across.view(float).reshape(-1, 2))

    def serves_meters(self) -> bool:
        weight = self._state.weight
        return self.voltage is not None and bool(
            (abs(self.weight - weight) <= self.weight / 8).all()
        )

    def serves(self) -> bool:
        """Whether the factor is near enough to the present problem, without bounds."""
        state = self._state
        if not self.serves_meters() or state.common_blocks > self._blocks:
            return False
        variance, positions, held_too = self._unknowns
        ratio = np.append(self.freedom / state.prior.variance, variance / state.unknowns.variance)
        return bool(
            ratio.min() > 1 / _NEAR
            and ratio.max() < _NEAR
            and held_too == state.settings.learn
            and (positions == state.unknowns.value[: len(positions)]).all()
        )

    def wear(self) -> Wear:
        """For real time, where the next step makes up for what an old factor leaves."""
        state, (variance, positions, _) = self._state, self._unknowns
        meters = (self.weight + 1e-30) / (state.weight + 1e-30)
        ratio = np.append(meters, state.unknowns.variance / variance)
        is_bank = state.network.branches.steps[state.unknowns.branches] > 0
        moves = abs(positions - state.unknowns.value[: len(positions)])
        unfit = abs(ratio - 1).max() > _WORN or (moves > np.where(is_bank, _WORN, _TAP_MOVE)).any()
        parts = np.array([self.freedom, abs(state.prior.variance - self.freedom)]).reshape(2, -1)
        pull = state.elements.alpha_beta(state.voltage, state.multiplier).reshape(-1)
        return Wear(
            bool(unfit or state.common_blocks > self._blocks),
            parts.sum(axis=1),
            parts @ pull**2,
            np.array([self._reach, state.reach]),
        )

    def solve_change(self, power: Floats, held_too: bool = False) -> Solving[Solution]:
        """The Gauss-Newton step from the iterate, where `power` is what its λ asks for.

        The right-hand side is the problem's own residual, so an old or inexact factor only slows
        the iterations, and does not change where they end.
        """
        state = self._state
        elements, unknowns, voltage = state.elements, state.unknowns, state.voltage
        multiplier, nu = state.multiplier, state.nu * (state.weight > 0)
        residual, coefficient = state.measure()
        flowing, adjoint, along_lines = state.admittance.multiply(voltage, multiplier)
        adjoint = elements.add_adjoint(-adjoint, voltage, state.power, multiplier)
        x = self.vector(
            state.meters.spread(adjoint, coefficient, nu),
            elements.inject(state.source_current - flowing, voltage, power),
            residual - nu / np.where(state.weight > 0, state.weight, 1),
        )
        columns = unknowns.columns(state.admittance, voltage, held_too)
        pull = state.unknowns_pull(columns, multiplier, nu, along_lines)
        pull += (unknowns.value - unknowns.mean) / unknowns.variance * state.counted_unknowns
        own = self._first + len(nu)
        x[own : own + unknowns.own, 0] = pull[: unknowns.own]
        x[own + unknowns.own :] = pull[unknowns.own :].view(complex).reshape(-1, 2)
        origin, edge = unknowns.common, slice(state.area.interior, state.size)
        if edge.start < edge.stop:
            origin = np.append(
                np.column_stack([voltage[edge], multiplier[edge]]).view(float), origin
            )
        yield from self.system.solve(x, reusable=True, origin=origin)
        change = self.split(x)
        return Solution(
            voltage + change.voltage,
            multiplier + change.multiplier,
            nu + change.nu,
            change.unknowns * (held_too | unknowns.free),
        )

    def unknown_variances(self, boundary_inverse: Floats) -> Floats:
        """That part of `variances` alone, at a fraction of the cost."""
        if self._unknown_variances is None:
            inverse = self.system.matrix.inverse_on_pattern(boundary_inverse, self._unknown_columns)
            self._unknown_variances = -inverse[self._unknown_at]
        return self._unknown_variances

    def variances(self, boundary_inverse: Floats) -> Variances:
        """Takahashi's recursion, once for each factor."""
        if self._variances is None:
            state, elements = self._state, self._state.elements
            assert self.voltage is not None
            inverse = self.system.matrix.inverse_on_pattern(boundary_inverse)
            rr, ri, ir, ii = -inverse[self._diagonal_at(state.area.owned)].T
            voltage = self.voltage[state.area.owned]
            u = voltage / np.where(voltage == 0, 1, np.abs(voltage))
            along = rr * u.real**2 + (ri + ir) * u.real * u.imag + ii * u.imag**2
            blocks = inverse[self._pair_at].reshape(-1, 4)
            owner = elements.end_element[elements.pair_one]
            pull = [
                sum_by(owner, (blocks * product).sum(axis=1), elements.count)
                for product in self._pair_products(self.voltage)
            ]
            self._variances = Variances(
                np.maximum(along, 0),
                inverse[self._extra_at[: state.meters.count]],
                np.column_stack(pull),
                -inverse[self._unknown_at],
            )
        return self._variances

    def spread(
        self,
        inverse: Floats,
        by_node: tuple[Ints, Ints, Complexes, Complexes],
        by_common: Floats,
        by_position: tuple[Ints, Floats] | None = None,
    ) -> Floats:
        """-wᵀ K⁻¹ w for each of many w: the variance of a linear function of V and u.

        `by_node` has, for each term, its w and its node, and its weights on V and on λ. All of one
        w's nodes must be joined. `by_position` has the w and the weight for each tap and bank.
        """
        state, count = self._state, len(by_common)
        taps, weight = by_position or (np.zeros(0, np.int64), np.zeros(0))
        first, blocks = self._first + state.meters.count, self._blocks
        common = first + state.unknowns.own + np.arange(blocks)
        which = np.concatenate([by_node[0], taps, np.repeat(np.arange(count), blocks)])
        node = np.concatenate([by_node[1], first + np.arange(len(taps)), np.tile(common, count)])
        weights = [
            np.column_stack(np.broadcast_arrays(*by_node[1:])[1:]).astype(complex).view(float),
            np.outer(weight, [1, 0, 0, 0]),
            by_common[:, : 4 * blocks].reshape(-1, 4),
        ]
        return -self.system.matrix.quadratic_forms(inverse, which, node, np.vstack(weights), count)

    def _pair_products(self, voltage: Complexes) -> tuple[Floats, Floats]:
        """For each pair of an element's ends, the outer products of B's p and of its q columns."""
        elements = self._state.elements
        gains = elements.gains(voltage)
        a, b = gains[elements.pair_one], gains[elements.pair_other]
        rr, ri, ir, ii = a.real * b.real, a.real * b.imag, a.imag * b.real, a.imag * b.imag
        return np.column_stack([rr, ri, ir, ii]), np.column_stack([ii, -ir, -ri, rr])

    def vector(self, adjoint: Complexes, currents: Complexes, misfit: Floats) -> Complexes:
        x = np.empty((self._length, 2), complex)
        x[: self._first, 0], x[: self._first, 1], x[self._first :] = adjoint, currents, 0
        x[self._first : self._first + len(misfit), 0] = misfit
        return x

    def split(self, x: Complexes) -> Solution:
        """Into views, which must be copied before compiled code gets them."""
        nodes, own = x[: self._first], self._first + self._state.meters.count
        common = own + self._state.unknowns.own
        unknowns = np.concatenate([x[own:common, 0].real, x[common:].view(float).reshape(-1)])
        return Solution(nodes[:, 0], nodes[:, 1], x[self._first : own, 0].real, unknowns)

    def respond(self, currents: Complexes) -> Solving[Solution]:
        """How the linearised optimum moves when these currents are injected too."""
        x = self.vector(self._state.zeros(), currents, np.zeros(0))
        yield from self.system.solve(x)
        return self.split(x).copy()
