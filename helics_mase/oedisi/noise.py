"""The voltage meters' noise, learnt from their residuals. OEDISI's sensors do not state it."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Floats

FIRST_PU = 0.01
LEAST_PU = 1e-5  # about what a feeder's own power flow is solved to
_MEDIAN_SIGMAS = 0.6745
_KEPT = 400  # residuals; their median gives the noise to 6 %
_FEWEST = 5
_ENOUGH = 20  # these give it to a quarter


class Noise:
    """Residuals are in per unit, each scaled to the meter's own variance."""

    def __init__(self) -> None:
        self._kept: Floats = np.zeros(0)

    @property
    def sigma_pu(self) -> float:
        return _spread(self._kept, FIRST_PU)

    @property
    def learnt(self) -> bool:
        return len(self._kept) >= _ENOUGH

    def given(self, residuals: Floats, assumed_pu: float) -> float:
        """The noise with these residuals too. If they are far larger, they alone count."""
        pooled = _spread(np.append(self._kept, residuals), assumed_pu)
        return max(pooled, _spread(residuals, 0.0) / 1.5)

    def keep(self, residuals: Floats) -> None:
        self._kept = np.append(self._kept, residuals)[-max(_KEPT, len(residuals)) :]


def _spread(residuals: Floats, default: float) -> float:
    if len(residuals) < _FEWEST:
        return default
    return max(float(np.median(np.abs(residuals))) / _MEDIAN_SIGMAS, LEAST_PU)
