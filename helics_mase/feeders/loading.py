"""From a feeder's name or path to its network."""

from __future__ import annotations

import os

from helics_mase.feeders.catalog import resolve
from helics_mase.network.model import Network
from helics_mase.network.reader import load_network


def load_feeder(feeder: str | os.PathLike[str]) -> Network:
    """Read a feeder with OpenDSS.

    Args:
        feeder: The path of an OpenDSS master file, or a name from `helics-mase feeders list`.

    Returns:
        The feeder, with its taps and capacitors where its own controls leave them at rated load.

    Raises:
        InputError: The feeder is not found, OpenDSS refuses it, or it has an element that cannot be
            modelled.
    """
    return load_network(resolve(os.fspath(feeder)))
