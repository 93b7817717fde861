"""Finding the regulators that have moved since `Topology` was sent; no message reports them."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.channels import Channels
from helics_mase.estimation.estimator import Estimator
from helics_mase.oedisi.fit import Problem

_PROBE = 1e-4
_RANGE = (0.8, 1.25)  # from one end of ±10 % to the other
_SIGNIFICANT = 12.0  # the fall in χ² that a tap must bring; chance gives it once in 2,000
_MOST_ROUNDS = 4


class TapFinder:
    """Keeps its last sensitivities, which show at no cost that nothing has moved."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator
        self._kept: tuple[Channels, Floats, Floats] | None = None

    def follow(self, problem: Problem, taps: Floats, noise_pu: float, residual: Floats) -> Floats:
        """Gauss-Newton on the taps that explain `residual`, the misfit at `taps`, if any do."""

        def misfit(at: Floats) -> Floats:
            return problem.misfit(problem.solve(self._estimator, at, noise_pu), noise_pu)

        if not len(taps) or not residual @ residual > _SIGNIFICANT:
            return taps
        sigma = problem.v_sigma(noise_pu)
        if self._kept is not None:
            channels, kept_sigma, slopes = self._kept
            serves = channels == problem.channels and np.allclose(kept_sigma, sigma, rtol=0.2)
            if serves and not _best_move(slopes, residual, problem.meters).any():
                return taps
        for _ in range(_MOST_ROUNDS):
            residual = misfit(taps)
            probes = taps + _PROBE * np.eye(len(taps))
            slopes = np.column_stack([misfit(probe) - residual for probe in probes]) / _PROBE
            if not np.isfinite(slopes).all():
                break
            self._kept = problem.channels, sigma, slopes
            move = _best_move(slopes, residual, problem.meters)
            taps = np.clip(taps + move, *_RANGE)
            if np.abs(move).max() < _PROBE:
                break
        return taps


def _best_move(slopes: Floats, residual: Floats, meters: int) -> Floats:
    """Fit every tap, then drop the least needed one until all that are left are significant."""
    # A prior as wide as the range holds a tap that no meter sees.
    curvature = slopes.T @ slopes + np.eye(slopes.shape[1]) / 0.1**2
    pull, free = -slopes.T @ residual, np.arange(slopes.shape[1])
    move = np.zeros(len(pull))
    while len(free):
        covariance = np.linalg.inv(curvature[np.ix_(free, free)])
        step = covariance @ pull[free]
        left = (residual + slopes[:, free] @ step)[:meters]
        # What is still unexplained shows the noise, and a lone bad meter is no reason to move.
        noise = max(1.0, float(left @ left) / max(meters - len(free), 1))
        fall = step**2 / covariance.diagonal()
        if fall.min() > max(_SIGNIFICANT * noise, (left**2).max()):
            move[free] = step
            break
        free = np.delete(free, fall.argmin())
    return move
