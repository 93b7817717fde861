"""One step's readings and pseudo-measurements, in the form that an `Estimator` takes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from helics_mase.arrays import Floats, Ints
from helics_mase.channels import Channels
from helics_mase.estimation.estimate import Estimate, Rejection
from helics_mase.estimation.estimator import Estimator
from helics_mase.oedisi.model import TopologyModel
from helics_mase.oedisi.noise import LEAST_PU
from helics_mase.oedisi.readings import StepReadings
from helics_mase.oedisi.settings import Parameters

LEAST_KW = 1e-3
_POWERS = "p_kw", "q_kvar"
_LEAST_READING = 0.1  # of a rating: the least that a reading's sigma is a share of
_BACKSTOP = 10.0  # ratings
_LEAST_LEFT = 0.2  # a meter that the fit follows more closely says little of its noise


@dataclass(frozen=True, eq=False)
class Problem:
    """The channels: voltages, the elements' and slack nodes' powers, backstops, taps.

    A backstop is a second, vague reading of zero, which is left if the first is rejected.
    """

    channels: Channels
    metered: Ints  # (M,) nodes
    v_pu: Floats  # (M,)
    stated_sigma: Floats  # (M,) NaN where the noise has to be learnt
    power: Floats  # (E + S, 2) delivered by each element, and drawn by each source
    power_sigma: Floats  # (E + S, 2)
    backstop_sigma: Floats  # (E, 2)
    guessed: set[tuple[str, str]]  # the kind and location of each power that no sensor reads

    def v_sigma(self, noise_pu: float) -> Floats:
        return np.where(np.isnan(self.stated_sigma), noise_pu, self.stated_sigma)

    def solve(self, estimator: Estimator, taps: Floats, noise_pu: float) -> Estimate:
        values = self.v_pu, self.power, 0 * self.backstop_sigma, taps
        sigmas = self.v_sigma(noise_pu), self.power_sigma, self.backstop_sigma, np.nan * taps
        return estimator.estimate(
            self.channels, np.concatenate(values, axis=None), np.concatenate(sigmas, axis=None)
        )

    def rejected(self, estimate: Estimate) -> tuple[Rejection, ...]:
        """The sensors' readings that were left out, with the sign that they came with."""
        return tuple(
            replace(each, value=-each.value) if each.kind in _POWERS else each
            for each in estimate.rejected
            if each.kind != "tap" and (each.kind, each.location) not in self.guessed
        )

    def residuals(self, estimate: Estimate, noise_pu: float) -> Floats:
        """Of the meters with no stated sigma, made up for the share that the fit has absorbed."""
        assert estimate.sigma_pu is not None
        left = 1 - (estimate.sigma_pu[self.metered] / noise_pu) ** 2
        telling = np.isnan(self.stated_sigma) & (left > _LEAST_LEFT)
        return (estimate.v_pu[self.metered] - self.v_pu)[telling] / np.sqrt(left[telling])


def pose(
    model: TopologyModel,
    readings: StepReadings,
    mean: Floats,
    variance: Floats,
    parameters: Parameters,
) -> Problem:
    """`mean` and `variance`, (N, 2), are of the listed equipment that no reading includes."""
    read, load = ~np.isnan(readings.power), model.load_kva[:, None]
    given = np.nan_to_num(readings.power)
    size = np.maximum(np.hypot(*given.T)[:, None], _LEAST_READING * load)
    sigma = readings.power_sigma
    sigma = np.where(np.isnan(sigma), parameters.power_sigma_share * size * read, sigma)
    unlisted = ~read & (variance.sum(axis=1, keepdims=True) == 0)
    both = np.sqrt(sigma**2 + variance + unlisted * load**2)

    metered = np.flatnonzero(~np.isnan(readings.v_pu) & model.phases)
    stated = readings.v_sigma[metered]
    stated[np.isnan(stated)] = parameters.voltage_sigma_pu or np.nan
    active, slack, names = model.active, model.slack, model.network.injections.names.tolist()
    return Problem(
        channels=_channels(model, metered),
        metered=metered,
        v_pu=readings.v_pu[metered],
        stated_sigma=np.maximum(stated, LEAST_PU),
        power=np.vstack([-(given + mean)[active], readings.power[slack]]),
        power_sigma=np.maximum(np.vstack([both[active], sigma[slack]]), LEAST_KW),
        backstop_sigma=_BACKSTOP * np.maximum(np.hstack([load, load])[active], 1),
        guessed={(_POWERS[column], names[row]) for row, column in np.argwhere(~read[active])},
    )


def _channels(model: TopologyModel, metered: Ints) -> Channels:
    network = model.network
    pairs = [("v_pu", name) for name in network.nodes[metered].tolist()]
    powers = [(k, name) for name in network.injections.names.tolist() for k in _POWERS]
    heads = [(kind, name) for name in model.heads for kind in ("flow_kw", "flow_kvar")]
    pairs += [*powers, *heads, *powers]
    pairs += [("tap", name) for name in model.regulators]
    return Channels(*zip(*pairs, strict=True))
