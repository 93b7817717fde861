"""One step's messages as arrays over the nodes.

Values are volts, kW and kvar whatever their `units` say: OEDISI 2 labels volts as kV.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from oedisi.types.data_types import MeasurementArray

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.errors import MaseWarning
from helics_mase.oedisi.topology import TopologyGrid, rows_of, same_length

_MOST_PU = 1.5
_MOST_FEEDERS = 3.0  # no node draws this many times the rating of all the equipment


@dataclass(frozen=True, eq=False)
class StepReadings:
    """NaN is no reading, or no stated accuracy."""

    v_pu: Floats  # (N,)
    v_sigma: Floats  # (N,)
    power: Floats  # (N, 2) kW and kvar consumed
    power_sigma: Floats  # (N, 2)
    unread: Bools  # (R, 2) the equipment that no reading includes


def read_step(
    grid: TopologyGrid,
    voltages: MeasurementArray,
    real: MeasurementArray | None,
    imaginary: MeasurementArray | None,
) -> StepReadings:
    count, equipment = len(grid.ids), grid.equipment
    node, value, sigma = _unpack(grid, voltages, "voltages_magnitude", _MOST_PU * grid.base_v)
    v_pu, v_sigma = _mean(node, value, sigma, count) / grid.base_v
    power, power_sigma = np.full((2, count, 2), np.nan)
    unread = np.ones(equipment.rated.shape, bool)
    limit = np.full(count, _MOST_FEEDERS * np.hypot(*equipment.rated.T).sum() or np.inf)
    for column, (port, message) in enumerate(
        [("powers_real", real), ("powers_imaginary", imaginary)]
    ):
        if message is None:
            continue
        node, value, sigma = _unpack(grid, message, port, limit)
        # A reading is its node's total, unless it names one piece of the equipment there.
        row = _equipment_rows(grid, message, node)
        whole = _mean(node[row < 0], value[row < 0], sigma[row < 0], count)
        part = _mean(row[row >= 0], value[row >= 0], sigma[row >= 0], len(unread))
        read = ~np.isnan(part[0])
        at = equipment.node[read]
        summed = np.isnan(whole[0]) & (np.bincount(at, minlength=count) > 0)
        whole[0, summed] = np.bincount(at, part[0, read], count)[summed]
        whole[1, summed] = np.bincount(at, part[1, read] ** 2, count)[summed] ** 0.5
        power[:, column], power_sigma[:, column] = whole
        unread[:, column] = (np.isnan(whole[0]) | summed)[equipment.node] & ~read
    return StepReadings(v_pu, v_sigma, power, power_sigma, unread)


def _unpack(
    grid: TopologyGrid, message: MeasurementArray, port: str, limit: Floats
) -> tuple[Ints, Floats, Floats]:
    """The node, value and sigma of each entry. A value that cannot be true becomes NaN."""
    optional = {"accuracy": message.accuracy, "bad_data_threshold": message.bad_data_threshold}
    given = {name: values for name, values in optional.items() if values}
    same_length(port, ids=message.ids, values=message.values, **given)
    node = rows_of(grid.index, message.ids, port)
    value = np.array(message.values, float)
    sigma = np.array(message.accuracy or np.full(len(node), np.nan), float)
    threshold = np.array(message.bad_data_threshold or np.inf)
    junk = np.abs(value) > np.fmin(limit[node], threshold)
    if junk.any():
        first = int(junk.argmax())
        warnings.warn(
            f"{port}: left out {junk.sum()} out of range, such as {message.values[first]:g} "
            f"at {message.ids[first]!r}",
            MaseWarning,
            stacklevel=1,
        )
    value[junk | np.isinf(value)] = np.nan
    return node, value, np.where(np.isfinite(sigma) & (sigma >= 0), sigma, np.nan)


def _equipment_rows(grid: TopologyGrid, message: MeasurementArray, node: Ints) -> Ints:
    names = getattr(message, "equipment_ids", [])
    if len(names) != len(node):
        return np.full(len(node), -1)
    keys = zip(grid.equipment.names.tolist(), grid.equipment.node.tolist(), strict=True)
    rows = {key: row for row, key in enumerate(keys) if key[0]}
    pairs = zip(names, node.tolist(), strict=True)
    return np.array([rows.get((name.lower(), at), -1) for name, at in pairs], np.int64)


def _mean(place: Ints, value: Floats, sigma: Floats, count: int) -> Floats:
    """(2, count): the mean of the readings at each place, and its sigma."""
    read = ~np.isnan(value)
    place, value, sigma = place[read], value[read], sigma[read]
    number = np.bincount(place, minlength=count)
    sums = np.array([np.bincount(place, value, count), np.bincount(place, sigma**2, count) ** 0.5])
    return sums / np.where(number > 0, number, np.nan)
