"""The paper's observability index (Appendix A): the rank of H over the number of states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import svd

from helics_mase.analysis.linear import Linearisation
from helics_mase.analysis.readings import sort_readings
from helics_mase.arrays import Bools, Floats
from helics_mase.channels import Channels
from helics_mase.errors import RunError
from helics_mase.estimation.readings import Readings
from helics_mase.network.model import Network

# In default meter sigmas per sigma of state: above rounding, and far below any real meter's reach.
RANK_TOLERANCE = 1e-7
# Losses tie every load faintly to every other, so none is ever seen quite alone.
_PINNED_SHARE = 0.99
_MOST_ENTRIES = 200_000_000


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
