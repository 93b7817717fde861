"""Which area each reading belongs to."""

from __future__ import annotations

import math
from collections import defaultdict
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike

from helics_mase.arrays import Floats, Ints
from helics_mase.channels import Channels
from helics_mase.errors import InputError, unknown
from helics_mase.estimation.kinds import KINDS, Site
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import Partition
from helics_mase.network.model import Network

_LIKE_A_RATIO = (0.5, 1.5)  # a tap reading outside it is in another unit, such as steps
_LARGEST = 1e30


class ReadingError(InputError):
    """A wrong reading. `row` lets the caller name the file and line that it came from."""

    def __init__(self, cause: str, row: int) -> None:
        super().__init__(cause)
        self.row = row


def locate(network: Network, channels: Channels) -> list[Site]:
    found = []
    for row, (kind, location) in enumerate(zip(channels.kinds, channels.locations, strict=True)):
        try:
            if kind not in KINDS:
                raise InputError(unknown("kind", kind, KINDS))
            found.append(KINDS[kind].locate(network, location))
        except InputError as error:
            raise ReadingError(error.cause, row) from None
    return found


class Router:
    """Checks readings against the whole feeder. `rows` has the rows that each area reads."""

    def __init__(self, parts: Partition, channels: Channels, settings: Settings) -> None:
        self._network, self._channels = parts.network, channels
        owners = {
            "node": parts.layout.node_area,
            "branch": parts.branch_area,
            "element": parts.layout.element_area,
        }
        sites = locate(parts.network, channels)
        area = np.array([owners[site.table][site.row] for site in sites])
        self.rows = [np.flatnonzero(area == number) for number in range(len(parts.areas))]
        self._positions = [
            (row, sites[row].row)
            for row, kind in enumerate(channels.kinds)
            if KINDS[kind].role == "position"
        ]
        at_no_load = settings.feedback == "linear" or settings.sensitivities == "no_load"
        if at_no_load and "current_a" in channels.kinds:
            cause = "a current's magnitude has no sensitivity at no load; use the default feedback"
            raise ReadingError(cause + " and sensitivities", channels.kinds.index("current_a"))

    def serves(self, channels: Channels) -> bool:
        return channels is self._channels or channels == self._channels

    def check(self, value: ArrayLike, sigma: ArrayLike | None) -> tuple[Floats, Floats]:
        try:
            values, count = np.asarray(value, float), len(self._channels)
            sigmas = np.full(count, np.nan) if sigma is None else np.asarray(sigma, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"values and sigmas must be numbers: {error}") from None
        if values.shape != (count,) or sigmas.shape != (count,):
            raise InputError(
                f"{count} channels need as many values and sigmas, not {values.shape} and "
                f"{sigmas.shape}"
            )
        for row in np.flatnonzero((sigmas < 0) | (sigmas > _LARGEST)).tolist():
            raise ReadingError(f"sigma must be from 0 to {_LARGEST:g}, not {sigmas[row]:g}", row)
        for row, branch in self._positions:
            value = float(values[row])
            if math.isfinite(value) and (fault := position_fault(self._network, branch, value)):
                raise ReadingError(fault, row)
        return values, sigmas


class Roster:
    """Every channel that has been seen so far, and each area's among them."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[str, str]] = {}
        self._areas: dict[int, dict[str, tuple[str, str]]] = defaultdict(dict)

    @property
    def channels(self) -> Channels:
        return _channels(self._seen)

    def enter(self, channels: Channels, rows: list[Ints]) -> tuple[list[Channels], list[Ints]]:
        """Each area's channels, and their rows in these; -1 for one that is not among them."""
        names, pairs = channels.names(), zip(channels.kinds, channels.locations, strict=True)
        for name, pair in zip(names, pairs, strict=True):
            self._seen.setdefault(name, pair)
        row_of, found = {name: row for row, name in enumerate(names)}, []
        for area, its_rows in enumerate(rows):
            own = self._areas[area]
            own.update((names[row], self._seen[names[row]]) for row in its_rows.tolist())
            found.append(np.array([row_of.get(name, -1) for name in own], np.int64))
        return [_channels(own) for own in self._areas.values()], found


def _channels(pairs: dict[str, tuple[str, str]]) -> Channels:
    return Channels([kind for kind, _ in pairs.values()], [place for _, place in pairs.values()])


def on_feeder(network: Network, channels: Channels) -> Channels:
    """Those that have a place on the feeder."""
    rows = []
    for row, (kind, location) in enumerate(zip(channels.kinds, channels.locations, strict=True)):
        with suppress(InputError):
            KINDS[kind].locate(network, location)
            rows.append(row)
    return channels.take(rows)


def position_fault(network: Network, branch: int, value: float) -> str | None:
    """Why `value` cannot be the tap or the switch state of `branch`, if it cannot."""
    name, steps = network.branches.names[branch], network.branches.steps[branch]
    if steps and value not in range(steps + 1):
        return f"closed must be a whole number from 0 to {steps} for {name}, not {value:g}"
    if not steps and not _LIKE_A_RATIO[0] <= value <= _LIKE_A_RATIO[1]:
        cause = f"the tap of {name} must be a ratio near 1, such as 1.0125, not {value:g}"
        return f"{cause}; a step number needs the unit `step`"
    return None
