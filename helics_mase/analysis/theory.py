"""The paper's theory: R and X, observability (Appendix A) and convergence (Appendix B).

Beside the paper's convergence bounds stand those that hold in their place. `docs/method/theory.md`
has the derivations.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh, svd

from helics_mase.analysis.linear import Linearisation, meters_at, sort_readings
from helics_mase.arrays import Bools, Complexes, Floats
from helics_mase.channels import Channels
from helics_mase.errors import InputError, RunError
from helics_mase.estimation import kinds
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.settings import Settings
from helics_mase.network.model import Network

# In default meter sigmas per sigma of state: above rounding, and far below any real meter's reach.
RANK_TOLERANCE = 1e-7
# Losses tie every load faintly to every other, so none is ever seen quite alone.
_PINNED_SHARE = 0.99
_MOST_ENTRIES = 200_000_000
_BISECTIONS = 40


def r_and_x(
    network: Network, rows: Sequence[str] | None = None, columns: Sequence[str] | None = None
) -> tuple[Floats, Floats]:
    """Work out the paper's R and X: how each squared voltage changes with each injection.

    The injections are from ground into a node, at no load. Both matrices are dense, so on a large
    feeder name the rows and columns that you need.

    Args:
        network: The feeder.
        rows: The names of the nodes whose voltage changes. `None` means all of `Network.nodes`.
        columns: The names of the nodes at which power is injected. `None` means all of them.

    Returns:
        R in pu² per kW, and X in pu² per kvar. Each has shape (rows, columns).

    Raises:
        InputError: A name is not a node of the feeder.
    """
    rows = network.nodes.tolist() if rows is None else rows
    injected: ArrayLike = np.arange(len(network.nodes))
    if columns is not None:
        injected = [kinds.node(network, name).row for name in columns]
    linear, meters = Linearisation(network), meters_at(network, rows)
    h = linear.node_sensitivity(meters, np.asarray(injected, np.int64))
    h *= 2 * meters.measure(linear.voltage)[0][:, None]
    return h[:, 0::2], h[:, 1::2]


@dataclass(frozen=True)
class Observability:
    """How many of the states the readings determine.

    Attributes:
        states: The number of states: a kW and a kvar for each energised element.
        rank: How many independent combinations of them the readings determine. It is the rank of H,
            the derivative of the readings by the states.
        index_pct: The paper's observability index, `rank` over `states`, in per cent.
        undetermined: The names of the elements whose kW or kvar the readings do not determine.
    """

    states: int
    rank: int
    index_pct: float
    undetermined: tuple[str, ...]


def observability(
    network: Network, channels: Channels, value: ArrayLike, *, pseudo: bool = False
) -> Observability:
    """Find how many of the elements' kW and kvar a set of M readings determines.

    This says whether a power is seen, and not how accurately. The feeder is linearised at a power
    flow on the power readings and the ratings.

    Args:
        network: The feeder.
        channels: The kind and location of each reading.
        value: The readings, each in the unit of its kind. Shape (M,). NaN is no reading.
        pseudo: Whether to count the pseudo-measurements of the elements that have no reading.

    Returns:
        The observability index, and the elements that are not determined.

    Raises:
        InputError: A kind or location is unknown, or a value is not valid.
        RunError: The meters times the unread states come to more than 200 million.
    """
    inputs = sort_readings(network, channels, value)
    live = np.repeat(Linearisation(network, inputs.positions).live, 2)
    direct = np.full(len(live), pseudo)
    direct[inputs.power_state] = True
    # A state that is read directly adds one to the rank, and drops out of the meters' rows.
    unknown = live & ~direct
    rank, states = int((live & direct).sum()), int(live.sum())
    if unknown.any() and inputs.meter_usable.any():
        _, singular, basis = svd(_meter_rows(network, inputs, unknown), False, overwrite_a=True)
        seen = basis[singular > RANK_TOLERANCE]
        rank += len(seen)
        unknown[unknown] = (seen**2).sum(axis=0) < _PINNED_SHARE
    names = network.injections.names[unknown.reshape(-1, 2).any(axis=1)]
    index = 100 * rank / states if states else 100.0
    return Observability(states, rank, index, tuple(names.tolist()))


def _meter_rows(network: Network, inputs: Readings, unknown: Bools) -> Floats:
    """H in sigmas. They are the defaults, so that the rank does not depend on the readings' own."""
    meters, states = inputs.meters, np.flatnonzero(unknown)
    if meters.count * len(states) > _MOST_ENTRIES:
        raise RunError(
            f"{meters.count:,} meters by {len(states):,} unread states are too many for a rank; "
            f"the limit is {_MOST_ENTRIES:,} entries"
        )
    linear = Linearisation.at_power_flow(network, inputs.prior.pseudo, inputs.positions)
    default_sigma = meters.sigmas(np.zeros(meters.count), np.full(meters.count, np.nan))
    weight = (inputs.meter_usable & linear.energised(meters)) / default_sigma
    h = linear.sensitivity(meters, states)
    h *= weight[:, None]
    h *= np.sqrt(inputs.default.variance.ravel()[states])
    return h


@dataclass(frozen=True)
class Constants:
    """The constants of the paper's convergence theory, and the bounds that follow from them.

    A distance is Euclidean, over all the states. It is in kW and kvar, and a step size in kW². If
    the `LinearProblem` is `scaled`, a distance is in sigmas and a step size is a pure number.

    Attributes:
        monotonicity: The paper's M, the least eigenvalue of the cost's Hessian.
        lipschitz: The paper's L, its greatest eigenvalue.
        step_bound: 2/L. Every step size below it converges.
        paper_step_bound: 2M/L², the paper's bound on the step size. It is L/M times smaller.
    """

    monotonicity: float
    lipschitz: float

    @property
    def step_bound(self) -> float:
        return 2 / self.lipschitz

    @property
    def paper_step_bound(self) -> float:
        return 2 * self.monotonicity / self.lipschitz**2

    def contraction(self, step: float) -> float:
        """Find how fast the gradient method converges.

        Args:
            step: The step size ε.

        Returns:
            The largest share of the distance to the optimum that an iteration can leave. The method
            converges if it is below 1.
        """
        return max(abs(1 - step * self.monotonicity), abs(1 - step * self.lipschitz))

    def paper_contraction(self, step: float) -> float:
        """Find the paper's looser bound on `contraction`.

        Args:
            step: The step size ε.

        Returns:
            √(1 − 2εM + ε²L²).
        """
        return math.sqrt(1 - self._paper_gain(step))

    def radius(self, step: float, drift: float = 0.0, mismatch: float = 0.0) -> float:
        """Find how close the gradient method stays to an optimum that moves.

        Args:
            step: The step size ε.
            drift: The paper's Δ₁: the greatest distance that the optimum moves between two
                iterations.
            mismatch: The paper's Δ₂: the greatest squared error that nonlinear feedback puts into
                the gradient, as from `LinearProblem.mismatch`.

        Returns:
            A bound on the distance to the optimum in the long run; infinite if the step is too
            long.
        """
        gain = min(step * self.monotonicity, 2 - step * self.lipschitz)  # 1 - contraction
        return (drift + step * math.sqrt(mismatch)) / gain if gain > 0 else math.inf

    def paper_radius(self, step: float, drift: float = 0.0, mismatch: float = 0.0) -> float:
        """Find what the paper gives for `radius`. The true distance can be greater.

        Args:
            step: The step size ε.
            drift: The paper's Δ₁, as for `radius`.
            mismatch: The paper's Δ₂, as for `radius`.

        Returns:
            The square root of the limit in Theorem 2, or with no drift of that in Corollary 1;
            infinite if the step is not below `paper_step_bound`.
        """
        gain = self._paper_gain(step)
        return math.sqrt((drift + step**2 * mismatch) / gain) if gain > 0 else math.inf

    def _paper_gain(self, step: float) -> float:
        return min(1.0, step * (2 * self.monotonicity - step * self.lipschitz**2))


class LinearProblem:
    """The weighted least-squares problem of M readings, on the feeder linearised at no load.

    This is the problem of the paper's convergence theory, and the one that
    `Settings(feedback="linear")` solves. Its states are each energised element's kW and kvar.

    Args:
        network: The feeder.
        channels: The kind and location of each reading.
        value: The readings, each in the unit of its kind. Shape (M,). NaN is no reading.
        sigma: Their standard deviations, as for `Estimator.estimate`.
        scaled: Whether to count each state in sigmas of its pseudo-measurement, as
            `Settings(step="scaled")` does, and not in kW and kvar.

    Raises:
        InputError: A reading is not valid, or the feeder has no energised load or generator.
    """

    def __init__(
        self,
        network: Network,
        channels: Channels,
        value: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        scaled: bool = False,
    ) -> None:
        inputs = sort_readings(network, channels, value, sigma, Settings(feedback="linear"))
        linear, meters = Linearisation(network, inputs.positions), inputs.meters
        self._live = np.flatnonzero(np.repeat(linear.live, 2))
        if not len(self._live):
            raise InputError(f"feeder {network.name!r} has no energised load or generator")
        self._meters, self._reading = meters, np.nan_to_num(inputs.meter_value)
        self._h = linear.sensitivity(meters, self._live)
        usable = inputs.meter_usable & linear.energised(meters)
        self._weight = np.where(usable, inputs.meter_sigma**-2.0, 0)
        # The model is linear in the squared magnitude, so a voltage's residual is (v² - z²) / 2z.
        no_load, squared = meters.measure(linear.voltage)[0], meters.is_magnitude
        squared = squared & (self._reading > 0)
        self._scale = np.divide(no_load, self._reading, np.ones(meters.count), where=squared)
        self._offset = meters.difference(no_load, self._reading) * (1 + self._scale) / 2
        self._variance = inputs.prior.variance.ravel()[self._live]
        metric = np.maximum(self._variance, inputs.default.variance.ravel()[self._live])
        self._unit = np.sqrt(metric) if scaled else np.ones(len(self._live))

    def constants(self) -> Constants:
        """Find the extreme eigenvalues of the cost's Hessian, Σ⁻¹ + Hᵀ W H, without forming it.

        Returns:
            The paper's M and L, with the bounds that follow from them.
        """
        diagonal = self._unit**2 / self._variance
        rows = (np.sqrt(self._weight) * self._scale)[:, None] * self._h * self._unit
        if len(rows) > len(diagonal):
            rows = np.linalg.qr(rows, "r")
        return Constants(_eigenvalue(diagonal, rows, 1), _eigenvalue(diagonal, rows, len(diagonal)))

    def distance(self, power: Floats, other: Floats) -> float:
        """Measure how far apart two states of the feeder are.

        Args:
            power: Each element's kW and kvar, as in `Estimate.power`. Shape (E, 2).
            other: The powers to compare them with, in the same form.

        Returns:
            The Euclidean distance, in kW and kvar, or in sigmas if the problem is `scaled`.
        """
        return float(np.linalg.norm((power - other).ravel()[self._live] / self._unit))

    def mismatch(self, power: Floats, voltage: Complexes) -> float:
        """Measure the error that nonlinear feedback puts into the gradient, at one state.

        Args:
            power: Each element's kW and kvar, as in `Estimate.power`. Shape (E, 2).
            voltage: The phasors of the nonlinear power flow at those powers, in pu. Shape (N,).

        Returns:
            The squared length of that error, which the paper's Δ₂ bounds. It is in 1/kW², or a pure
            number if the problem is `scaled`.
        """
        linear = self._offset + self._scale * (self._h @ power.ravel()[self._live])
        fed_back = self._meters.difference(self._meters.measure(voltage)[0], self._reading)
        error = self._unit * (self._h.T @ (self._weight * (fed_back - self._scale * linear)))
        return float(error @ error)


def _eigenvalue(diagonal: Floats, rows: Floats, rank: int) -> float:
    """The `rank`-th smallest of diag + rowsᵀ rows.

    Many equal loads make a cluster that stalls Lanczos. Bisection does not mind: by Sylvester's
    law of inertia, a matrix as small as the meters counts the eigenvalues below any value.
    """
    # The margin keeps every midpoint off the diagonal's own values.
    low, high = diagonal.min() / math.pi, math.e * (diagonal.max() + np.vdot(rows, rows))
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low * high)
        small = np.eye(len(rows)) + rows / (diagonal - middle) @ rows.T
        below = (diagonal < middle).sum() - ((eigvalsh(small) < 0).sum() if len(rows) else 0)
        low, high = (low, middle) if below >= rank else (middle, high)
    return math.sqrt(low * high)
