"""From a feeder's name or path to its network."""

from __future__ import annotations

import os

from helics_mase.feeders.catalog import resolve
from helics_mase.network.model import Network
from helics_mase.network.reader import load_network


def load_feeder(feeder: str | os.PathLike[str]) -> Network:
    """Read an OpenDSS master file, or a feeder named in `helics-mase feeders list`."""
    return load_network(resolve(os.fspath(feeder)))
