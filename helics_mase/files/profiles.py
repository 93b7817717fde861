"""Read time series: columns of values, with or without a header and a time column."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from helics_mase import limits
from helics_mase.errors import InputError, MaseWarning
from helics_mase.files.numbers import Numbers, is_missing, is_number
from helics_mase.files.tables import (
    ONE_COLUMN,
    OpenTable,
    TableLayout,
    is_filler,
    is_units,
    open_table,
    split,
)
from helics_mase.files.times import Clock, is_stamp, time_cells, time_columns

_ROW_NUMBERS = {"", "#", "id", "index", "row", "no", "no.", "step", "unnamed: 0"}


@dataclass(frozen=True)
class ProfileValues:
    values: NDArray[np.float64]  # (times, columns), in time order
    names: tuple[str, ...]  # of the columns; "1", "2" … without a header
    seconds: NDArray[np.float64] | None  # (times,); dates count from the first day's midnight


def read_profile(path: str | os.PathLike[str]) -> ProfileValues:
    path = Path(path)
    values, seconds, lines = [], [], []
    with _open(path) as table:
        names, headed = table.layout.names, any(table.layout.names)
        if len(names) == 1 and re.search(r"\d[.,]\d", names[0]):
            message = f"{path}, line {table.layout.start}: {names[0]!r} is taken as the header"
            warnings.warn(message, MaseWarning, stacklevel=2)
        timed, unit = time_columns(table)
        numbers = Numbers(path, table.layout.delimiter)
        clock = Clock(path, numbers, unit, lambda: _every_time(path, timed))
        columns: list[int] = []
        for block in table.blocks():
            if not columns:
                timed = timed or [i for i, cells in enumerate(block.columns) if is_stamp(cells[0])]
                columns = _value_columns(table, block.columns, timed)
            cells = {f"column {index + 1}": block.columns[index] for index in columns}
            values.append(np.column_stack(list(numbers.read(cells, block.lines).values())))
            for row, column in np.argwhere(np.isnan(values[-1]))[:1]:
                cause = f"column {columns[column] + 1} has no value; a profile must have no gaps"
                raise InputError(cause, path, int(block.lines[row]))
            if timed:
                seconds.append(clock.seconds(time_cells(block, timed[:2]), block.lines))
            lines.append(block.lines)
    if not values:
        raise InputError("the file holds no numbers", path)

    series, times = np.concatenate(values), None
    if timed:
        times = np.concatenate(seconds) - clock.midnight
    elif not headed and len(columns) > 1 and _evenly_spaced(series[:, 0]):
        message = f"{path}: there is no header; the first column is taken as the time in seconds"
        warnings.warn(message, MaseWarning, stacklevel=2)
        times, series, columns = series[:, 0], series[:, 1:], columns[1:]
    names = tuple(names[index] or str(number) for number, index in enumerate(columns, 1))
    if times is None:
        return ProfileValues(series, names, None)
    order = np.argsort(times, kind="stable")
    for repeat in np.flatnonzero(np.diff(times[order]) == 0)[:1]:
        first, second = np.concatenate(lines)[order[repeat : repeat + 2]].tolist()
        raise InputError(f"the time is the same as on line {first}", path, second)
    return ProfileValues(series[order], names, times[order])


def _open(path: Path) -> AbstractContextManager[OpenTable]:
    return open_table(path, limits.MAX_PROFILE_BYTES, lambda head: _layout(head, path))


def _every_time(path: Path, timed: Sequence[int]) -> Iterator[str]:
    if path.is_file():  # a pipe cannot be read twice
        with _open(path) as table:
            for block in table.blocks():
                yield from time_cells(block, timed[:2])


def _value_columns(table: OpenTable, cells: Sequence[Sequence[str]], timed: list[int]) -> list[int]:
    """The columns that hold numbers, other than times and row numbers."""
    names = table.layout.names
    numeric = [i for i in range(len(names)) if i not in timed and any(map(is_number, cells[i]))]
    if not numeric:
        raise InputError("there is no column of values", table.path)
    return [index for index in numeric if names[index].lower() not in _ROW_NUMBERS] or numeric


def _evenly_spaced(values: NDArray[np.float64]) -> bool:
    steps = np.diff(np.sort(values) / 2)  # halved, so that no difference overflows
    return len(steps) > 1 and steps[0] >= 0.5 and np.allclose(steps, steps[0])


def _layout(head: list[str], path: Path) -> TableLayout:
    """Find the delimiter by the last lines, which are data, and the header just above the data."""
    filled = [(i, line) for i, line in enumerate(head) if not is_filler([line.strip(",;\t")])]
    sample = [re.sub('"[^"]*"', "0", line).strip(" ") for _, line in filled[-50:]]
    sample = sample[len(sample) // 2 :]
    delimiter = next((d for d in "\t;|," if any(d in line for line in sample)), ONE_COLUMN)
    if delimiter in (",", ONE_COLUMN) and sample and all(map(_is_spaced, sample)):
        delimiter = " "
    rows = [(index, split(line, delimiter)) for index, line in filled]
    rows = rows[:1] + [row for row in rows[1:] if not is_units(row[1])]
    numeric = {i for _, cells in rows[-3:] for i, cell in enumerate(cells) if _is_datum(cell)}
    first = next((at for at, (_, cells) in enumerate(rows) if _is_data(cells, numeric)), None)
    if first is None:
        raise InputError("the file holds no numbers", path)
    start, width = rows[first][0], max(len(cells) for _, cells in rows[first : first + 3])
    above = rows[first - 1][1] if first else []
    if len(above) > width and sum(map(bool, above)) > 1 and delimiter != " ":
        width = len(above)
    data = [line.strip() for index, line in filled if index >= start]
    if delimiter == "," and len(above) < 2 and _has_decimal_commas(data, bool(above), path, start):
        delimiter, width = ONE_COLUMN, 1
    used = sum(map(bool, rows[first][1])) if width > 1 else 1
    if above and sum(map(bool, above)) >= used - 1 and len(above) >= used:
        return TableLayout(delimiter, (*above, *[""] * width)[:width], rows[first - 1][0] + 1)
    return TableLayout(delimiter, ("",) * width, start)


def _is_spaced(line: str) -> bool:
    cells = line.split()
    return len(cells) > 1 and all(is_number(cell) and cell[-1] != "," for cell in cells)


def _is_datum(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _is_data(cells: list[str], numeric: set[int]) -> bool:
    """Whether a row is data, damaged or not. Titles and headers may hold numbers too."""
    if not any(map(is_number, cells)):
        return all(map(is_missing, cells))
    return _is_datum(cells[0]) or all(
        _is_datum(cell) or is_missing(cell) for i, cell in enumerate(cells) if i in numeric
    )


def _has_decimal_commas(lines: list[str], headed: bool, path: Path, start: int) -> bool:
    """Whether lines such as 1,5 are one number each, and not two."""
    if not all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", line) for line in lines):
        return False
    if headed or any("," not in line or re.search(r",0\d|^-0,", line) for line in lines):
        return True
    cause = (
        f"{lines[0]!r} is ambiguous: one number with a decimal comma, or two columns; "
        "add a header that names each column"
    )
    raise InputError(cause, path, start + 1)
