"""What earlier fits showed of an area's sources, the common unknowns, and its taps and banks."""

from __future__ import annotations

import numpy as np

from helics_mase.arrays import Bools, Floats
from helics_mase.estimation import unknowns as common
from helics_mase.estimation.learning.records import Records
from helics_mase.estimation.unknowns import Unknowns

_CARRIED = [common.KVAR, common.IMPEDANCE, common.LOAD, common.PHASE_COS, common.PHASE_SIN]
_FITS_KEPT, _FITS_NEEDED = 500, 20
_CONTRADICTED = 4.0  # sigmas
SETTLED = 12  # a position that was sure to be at one step this often is held there


def names_of(unknowns: Unknowns) -> list[str]:
    return unknowns.names + [f"common {number}" for number in range(len(unknowns.common))]


class Carried(Records):
    """Each fit says what its readings alone make of an unknown. Their history is the next prior.

    The part of a fit's variance that never shows as scatter from one fit to the next is an error
    that lasts. The prior keeps it threefold, so that the next fit, which has it too, is not misled.
    """

    def __init__(self, unknowns: Unknowns) -> None:
        super().__init__(names_of(unknowns))
        self._unknowns, count = unknowns, unknowns.count
        self._carried = np.arange(count) >= len(unknowns.branches)
        self._carried[unknowns.own :] = np.isin(np.arange(len(unknowns.common)), _CARRIED)
        self.fits, self.seconds, self.mean, self.scatter, self.noise = np.zeros((5, count))
        self.step, self.sure = np.full(count, np.nan), np.zeros(count)
        self.doubt = np.zeros((2, count))  # the log odds that it has gone a step down, and up

    def _variance(self) -> Floats:
        moves, lasts = self.scatter - self.noise, self.noise - self.scatter
        variance = 2 * np.maximum(moves, 0) + 3 * np.maximum(lasts, self.noise / 10)
        variance += self.scatter * 30 / np.maximum(self.fits, 1)
        return np.where(self.fits >= _FITS_NEEDED, variance + 1e-11, np.inf)

    def sharpen(self, mean: Floats, variance: Floats) -> None:
        """Turn the usual priors into ours."""
        gain = variance / (variance + self._variance()) * (variance > common.HELD)
        mean += gain * (self.mean - mean)
        variance *= 1 - gain

    def pass_time(self, seconds: float) -> None:
        """A history says nothing of a gap that is as long as itself."""
        self.forget(seconds > self.seconds * self.fits / 4)
        self.seconds += (seconds - self.seconds) / np.maximum(self.fits, 1)

    def forget(self, which: Bools | bool = True) -> None:
        self.fits[which & (self.fits >= _FITS_NEEDED)] = 0

    def _shown(self, variance: Floats) -> tuple[Bools, Floats, Floats]:
        """A fit without its prior."""
        unknowns = self._unknowns
        gain = 1 - variance / unknowns.variance
        seen = self._carried & unknowns.free & (gain > 0.02) & (variance > 0)
        gain = np.where(seen, gain, 1)
        return seen, unknowns.mean + (unknowns.value - unknowns.mean) / gain, variance / gain

    def contradicted(self, variance: Floats) -> int:
        seen, shown, noise = self._shown(variance)
        wrong = seen & ((shown - self.mean) ** 2 > _CONTRADICTED**2 * (self._variance() + noise))
        self.forget(wrong)
        return int(np.count_nonzero(wrong))

    def learn(self, variance: Floats) -> None:
        seen, shown, noise = self._shown(variance)
        weight = np.where(self.fits > 0, np.minimum(2 * self.noise / noise, 1), 1)[seen]
        self.fits[seen] = fits = np.minimum(self.fits[seen] + weight, _FITS_KEPT)
        rate, off = weight / fits, (shown - self.mean)[seen]
        self.mean[seen] += rate * off
        self.scatter[seen] = (1 - rate) * (self.scatter[seen] + rate * off**2)
        self.noise[seen] += np.minimum(2 * rate, 1) * (noise - self.noise)[seen]

    # Taps and banks that no one reports.

    def settled(self) -> dict[int, float]:
        pairs = zip(self._unknowns.branches, self.step.tolist(), self.sure, strict=False)
        return {branch: step for branch, step, sure in pairs if sure >= SETTLED}

    def note_step(self, number: int, step: float, is_sure: bool) -> None:
        same = step == self.step[number]
        self.sure[number] = max(same * self.sure[number] + (1 if is_sure else -2), 0)
        self.step[number], self.doubt[:, number] = step, 0

    def has_moved(self, number: int, moves: Floats, pull: float, information: float) -> bool:
        """Page's test of a settled position. `moves` lead to the steps beside it, or are zero."""
        evidence = moves * pull - information * moves**2 / 2
        self.doubt[:, number] = np.maximum(self.doubt[:, number] + evidence, 0)
        moved = bool(self.doubt[:, number].max() > np.log(min(self.sure[number], 200)))
        self.sure[number] = 0 if moved else self.sure[number] + 1
        return moved
