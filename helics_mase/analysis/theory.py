"""The paper's convergence theory (Appendix B), and the bounds that hold in its place.

Distances are Euclidean, over the states. They are in kW and kvar for the paper's single step, and
in sigmas for `step = "scaled"`. `docs/method/theory.md` has the derivations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigvalsh

from helics_mase.analysis.linear import Linearisation
from helics_mase.analysis.readings import sort_readings
from helics_mase.arrays import Complexes, Floats
from helics_mase.channels import Channels
from helics_mase.errors import InputError
from helics_mase.estimation.settings import Settings
from helics_mase.network.model import Network

_BISECTIONS = 40


@dataclass(frozen=True)
class Constants:
    """`drift` is the paper's Δ₁, a distance; `mismatch` is its Δ₂, a squared gradient error."""

    monotonicity: float  # M, the cost's least curvature
    lipschitz: float  # L, its greatest

    @property
    def step_bound(self) -> float:
        """Every shorter step converges."""
        return 2 / self.lipschitz

    @property
    def paper_step_bound(self) -> float:
        return 2 * self.monotonicity / self.lipschitz**2

    def contraction(self, step: float) -> float:
        """Each iteration leaves at most this share of the distance to the optimum."""
        return max(abs(1 - step * self.monotonicity), abs(1 - step * self.lipschitz))

    def paper_contraction(self, step: float) -> float:
        return math.sqrt(1 - self._paper_gain(step))

    def radius(self, step: float, drift: float = 0.0, mismatch: float = 0.0) -> float:
        """In the long run the iterate stays this close to the optimum."""
        gain = min(step * self.monotonicity, 2 - step * self.lipschitz)  # 1 - contraction
        return (drift + step * math.sqrt(mismatch)) / gain if gain > 0 else math.inf

    def paper_radius(self, step: float, drift: float = 0.0, mismatch: float = 0.0) -> float:
        """The root of Theorem 2's limit, or with no drift Corollary 1's. It is not a bound."""
        gain = self._paper_gain(step)
        return math.sqrt((drift + step**2 * mismatch) / gain) if gain > 0 else math.inf

    def _paper_gain(self, step: float) -> float:
        return min(1.0, step * (2 * self.monotonicity - step * self.lipschitz**2))


class LinearProblem:
    """The WLS problem on the linear model: what `feedback = "linear"` solves for these readings.

    With `scaled`, states are counted in their pseudo-measurements' sigmas. `power` is (E, 2) kW
    and kvar, as in an `Estimate`.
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
        """M and L: the extreme eigenvalues of Σ⁻¹ + Hᵀ W H, which is never formed."""
        diagonal = self._unit**2 / self._variance
        rows = (np.sqrt(self._weight) * self._scale)[:, None] * self._h * self._unit
        if len(rows) > len(diagonal):
            rows = np.linalg.qr(rows, "r")
        return Constants(_eigenvalue(diagonal, rows, 1), _eigenvalue(diagonal, rows, len(diagonal)))

    def distance(self, power: Floats, other: Floats) -> float:
        return float(np.linalg.norm((power - other).ravel()[self._live] / self._unit))

    def mismatch(self, power: Floats, voltage: Complexes) -> float:
        """A2's |f̃ - f|² at `power`, whose nonlinear power flow is `voltage`."""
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
