"""Readings files, merged by time into one table of voltages and one of powers."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from helics_mase.arrays import Floats, Ints, Names
from helics_mase.errors import InputError, MaseWarning
from helics_mase.estimation.kinds import KINDS, Site
from helics_mase.estimation.routing import position_fault
from helics_mase.exports.opening import Export
from helics_mase.files.readings import ReadingsAtTime
from helics_mase.network.model import GROUND, Network, offsets

FEWEST_TIMES = 24
_MOST_TIMES = 1500  # more are averaged over intervals, which bounds the memory
_INTERVALS = (2, 5, 15, 60, 300, 900, 1800, *(3600 * 2**n for n in range(40)))  # seconds
_PLAUSIBLE_PU = (0.5, 1.5)  # outside this a voltage is an outage or a fill value


@dataclass(frozen=True, eq=False)
class History:
    """M voltage meters and the L legs of all loads and generators, at T times. NaN is a gap."""

    meters: Names  # (M,) locations, such as "bus.1" or "bus.1.2"
    meter_nodes: Ints  # (M, 2)
    v_pu: Floats  # (M, T)
    kw: Floats  # (L, T) with the sign of the readings
    kvar: Floats  # (L, T)
    positions: dict[int, Floats]  # (T,) tap or steps closed, for each branch that reports them
    source: str  # the files' names, for messages


def read_history(network: Network, export: Export, source: str) -> History:
    """Keep the times that have voltages and most of the powers."""
    files = _Files(network, export)
    grid, reach = _time_grid(files, source)
    table, reports = _tabulate(files, grid, reach)
    kw, kvar = (_by_leg(network, files, table, kind) for kind in ("p_kw", "q_kvar"))
    if np.isnan(kw).all():
        cause = "the audit needs the customers' powers (p_kw) at the times of their voltages"
        raise InputError(f"{cause}, and there are none", source)
    read = np.isfinite(kw).sum(axis=0)
    kept = read >= read.max() / 2
    if kept.sum() < FEWEST_TIMES:
        raise InputError(
            f"too little data: the audit needs voltages and powers together at {FEWEST_TIMES} "
            f"times or more, and there are {kept.sum()}; two weeks of hourly readings are best",
            source,
        )
    rows = files.rows_of("v_pu")
    nodes = np.array([(site.row, *site.parts, GROUND)[:2] for site in rows.values()])
    names = [
        network.nodes[one] + ("" if other == GROUND else "." + conductor(network, other))
        for one, other in nodes.tolist()
    ]
    positions = {branch: _held(changes, grid[kept]) for branch, changes in reports.items()}
    v_pu = table[list(rows)][:, kept]
    return History(np.array(names), nodes, v_pu, kw[:, kept], kvar[:, kept], positions, source)


def conductor(network: Network, node: int) -> str:
    return "0" if node == GROUND else str(network.nodes[node]).rpartition(".")[2]


class _Files:
    """Gives one row to each kind and place, however the files spell it."""

    def __init__(self, network: Network, export: Export) -> None:
        self.network, self.export = network, export
        self.rows: dict[tuple[str, Site], int] = {}
        self._spellings: dict[tuple[str, str], int] = {}

    def __iter__(self) -> Iterator[tuple[ReadingsAtTime, Ints]]:
        channels, rows = None, np.zeros(0, np.int64)
        for snapshot in self.export:
            if snapshot.channels is not channels:
                channels, rows = snapshot.channels, self._locate(snapshot)
            yield snapshot, rows

    def rows_of(self, *kinds: str) -> dict[int, Site]:
        return {row: site for (kind, site), row in self.rows.items() if kind in kinds}

    def _locate(self, snapshot: ReadingsAtTime) -> Ints:
        pairs = list(zip(snapshot.channels.kinds, snapshot.channels.locations, strict=True))
        for entry, (kind, location) in enumerate(pairs):
            if (kind, location) not in self._spellings:
                try:
                    site = KINDS[kind].locate(self.network, location)
                except InputError as error:
                    raise self.export.error(snapshot, entry, error.cause) from None
                self._spellings[kind, location] = self.rows.setdefault((kind, site), len(self.rows))
        return np.fromiter(map(self._spellings.__getitem__, pairs), np.int64, len(pairs))


def _is_live(v_pu: Floats) -> np.ndarray:
    return (v_pu > _PLAUSIBLE_PU[0]) & (v_pu < _PLAUSIBLE_PU[1])


def _time_grid(files: _Files, source: str) -> tuple[Floats, float]:
    """The times to work at, and how far from one a reading may be."""
    live: Counter[float] = Counter()
    left_out, first = 0, InputError("")
    for snapshot, _ in files:
        given = np.array([kind == "v_pu" for kind in snapshot.channels.kinds])
        given &= ~np.isnan(snapshot.value)
        odd = np.flatnonzero(given & ~_is_live(snapshot.value))
        if len(odd) and not left_out:
            cause = f"{snapshot.value[odd[0]]:g} is not a live voltage in per unit"
            first = files.export.error(snapshot, odd[0], cause)
        left_out += len(odd)
        if given.sum() > len(odd):
            live[snapshot.seconds] += int(given.sum()) - len(odd)
    if left_out > live.total():
        raise InputError(f"{first.cause}, nor are most of the others", first.file, first.line)
    if not live:
        raise InputError("the audit needs the meters' voltages (v_pu), and there are none", source)
    if left_out:
        message = f"{first}; such readings, {left_out:,} in all, are left out"
        warnings.warn(message, MaseWarning, stacklevel=2)
    grid = times = np.array(sorted(live))
    per_meter = live.total() / len(files.rows_of("v_pu"))
    for interval in _INTERVALS:
        # Meters whose clocks differ have few times in common until their readings are pooled.
        if len(grid) <= _MOST_TIMES and (len(grid) <= 2 * per_meter or interval > 3600):
            break
        grid = np.unique(np.floor(times / interval + 0.5)) * interval
    return grid, float(np.median(np.diff(grid))) / 2 if len(grid) > 1 else 0.0


def _tabulate(
    files: _Files, grid: Floats, reach: float
) -> tuple[Floats, dict[int, dict[float, float]]]:
    """Each row's mean at each time of the grid; and each branch's reported positions by time."""
    total, count = np.zeros((2, len(grid), len(files.rows)))
    is_voltage = np.isin(np.arange(len(files.rows)), list(files.rows_of("v_pu")))
    branch = np.full(len(files.rows), -1)
    for row, site in files.rows_of("tap", "closed").items():
        branch[row] = site.row
    reports: dict[int, dict[float, float]] = defaultdict(dict)
    between = (grid[1:] + grid[:-1]) / 2
    for snapshot, rows in files:
        value = snapshot.value
        usable = np.where(is_voltage[rows], _is_live(value), np.isfinite(value))
        for entry in np.flatnonzero(usable & (branch[rows] >= 0)):
            moved, position = int(branch[rows[entry]]), float(value[entry])
            if fault := position_fault(files.network, moved, position):
                raise files.export.error(snapshot, int(entry), fault)
            reports[moved][snapshot.seconds] = position
        nearest = np.searchsorted(between, snapshot.seconds, side="right")
        if abs(snapshot.seconds - grid[nearest]) <= reach:
            np.add.at(total[nearest], rows[usable], value[usable])
            np.add.at(count[nearest], rows[usable], 1)
    return (total / np.where(count > 0, count, np.nan)).T, reports


def _by_leg(network: Network, files: _Files, table: Floats, kind: str) -> Floats:
    """An element's total is shared equally among the legs that have no reading of their own."""
    legs = network.injections.legs
    start = offsets(legs)
    power = np.full((start[-1], table.shape[1]), np.nan)
    for row, site in sorted(files.rows_of(kind).items(), key=lambda item: not item[1].parts):
        own = power[start[site.row] : start[site.row + 1]]
        if site.parts:
            own[site.parts[0]] = table[row]
        else:
            unread = np.isnan(own)
            share = (table[row] - np.nansum(own, axis=0)) / np.maximum(unread.sum(axis=0), 1)
            np.copyto(own, share, where=unread)
    return power


def _held(changes: dict[float, float], grid: Floats) -> Floats:
    """A position holds until the next report. The first report also stands for earlier times."""
    seconds, position = np.array(sorted(changes.items())).T
    return position[np.maximum(np.searchsorted(seconds, grid, side="right") - 1, 0)]
