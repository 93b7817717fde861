"""What earlier steps say of the slack's voltage, which in most federations never moves."""

from __future__ import annotations

from collections import deque

import numpy as np

from helics_mase.arrays import Floats

_KEPT = 50  # steps
_FEWEST = 3
_WELL_KNOWN_PU = 1e-4
_JUMP = 3.5  # sigmas


class SlackHistory:
    def __init__(self) -> None:
        self._seen: deque[Floats] = deque(maxlen=_KEPT)

    def prior(self, v_pu: Floats, sigma_pu: Floats) -> Floats | None:
        """Note what this step alone gives, and return the earlier steps' mean and sigma, (2, S).

        The sigma is the part of their scatter that noise does not explain, so it is wide for a
        source that does move. There is no prior if this step needs none, or contradicts it.
        """
        earlier = np.array(self._seen)
        self._seen.append(v_pu)
        if len(earlier) < _FEWEST or sigma_pu.max() < _WELL_KNOWN_PU:
            return None
        mean, noise = earlier.mean(axis=0), sigma_pu**2
        variance = np.maximum(earlier.var(axis=0, ddof=1) - noise, 0) + noise / len(earlier)
        if ((v_pu - mean) ** 2 > _JUMP**2 * (variance + noise)).any():
            return None
        return np.array([mean, np.sqrt(variance)])
