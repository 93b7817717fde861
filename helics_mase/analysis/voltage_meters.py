"""Voltage meters from a list of their nodes."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from helics_mase.arrays import Ints
from helics_mase.channels import Channels
from helics_mase.errors import InputError
from helics_mase.estimation.measurements import Measurements
from helics_mase.estimation.routing import ReadingError, locate
from helics_mase.network.model import Network


def meters_at(network: Network, nodes: Sequence[str]) -> Measurements:
    """A name may also be a pair of conductors, such as `701.1.2`."""
    channels = Channels(("v_pu",) * len(nodes), tuple(nodes))
    return Measurements(network, channels.kinds, locate(network, channels))


@contextmanager
def from_lines(path: str | os.PathLike[str] | None, lines: Sequence[int] | Ints) -> Iterator[None]:
    """Give a wrong reading's error the file and line that it came from."""
    try:
        yield
    except ReadingError as error:
        if path is None:
            raise
        raise InputError(error.cause, path, int(lines[error.row])) from None
