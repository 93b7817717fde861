"""One time's readings, sorted as the central estimator sorts them."""

from __future__ import annotations

from numpy.typing import ArrayLike

from helics_mase.channels import Channels
from helics_mase.estimation.readings import Readings
from helics_mase.estimation.routing import Router
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import partition
from helics_mase.network.model import Network


def sort_readings(
    network: Network,
    channels: Channels,
    value: ArrayLike,
    sigma: ArrayLike | None = None,
    settings: Settings | None = None,
) -> Readings:
    """The meters, prior and positions that these readings give, once they are checked."""
    checked = Router(partition(network), channels, settings or Settings()).check(value, sigma)
    inputs = Readings(network, hold=False)
    inputs.bind(channels)
    inputs.take(*checked)
    return inputs
