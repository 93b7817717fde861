"""The three shapes of a table of readings, and which column is which in each."""

from __future__ import annotations

import difflib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from helics_mase.errors import InputError, Where, warn
from helics_mase.files.numbers import is_number
from helics_mase.files.tables import (
    DELIMITERS,
    OpenTable,
    TableLayout,
    find_header,
    is_filler,
    is_units,
    missing_header,
    split,
)
from helics_mase.files.times import is_stamp, is_time_name, time_columns
from helics_mase.files.units import unit_named, unit_within

INTERVAL = "interval_seconds"
_LOCATED = ("kind", "location", "value")
_METER = re.compile(r"(meter|tag|point|sensor|device)([ _]?(id|name|no\.?|number))?|id|name")
_UNIT = re.compile(r"units?|uom|u/m|unit[ _]?of[ _]?measure(ment)?|eng(ineering)?[ _]?units?")
_VALUE = re.compile(r"(value|reading|usage|consumption|voltage|current|power|energy)\b.*")
_LOOKALIKES = {
    "sigma": ("sigma|std|σ", "sigmas belong in a column 'sigma'"),
    "unit": ("unit|einheit|unidad", "units belong in a column 'unit'"),
    "scale": ("scale|multiplier|factor", "a scale belongs in a meter map"),
}


@dataclass(frozen=True)
class ColumnRoles:
    """`located` rows have a kind and a location, `long` ones a meter, and `wide` ones neither."""

    shape: Literal["located", "long", "wide"]
    time: list[int]
    time_unit: float
    keys: list[int]  # kind and location, or meter; then the unit, if there is one
    values: list[int]
    extras: dict[str, int]  # sigma and the interval


def find_layout(head: list[str], path: Where, is_mapped: Callable[[str], bool]) -> TableLayout:
    """A header names kind, location and value, or stands above times, or names mapped meters."""
    if layout := find_header(head, _LOCATED):
        return layout
    for delimiter in DELIMITERS:
        rows = [(number, split(line, delimiter)) for number, line in enumerate(head, 1)]
        rows = [(number, cells) for number, cells in rows if not is_filler(cells)]
        for turn, (number, names) in enumerate(rows):
            if {"kind", "location"} <= {name.lower() for name in names}:
                raise missing_header(head, _LOCATED, path)
            below = [cells for _, cells in rows[turn + 1 : turn + 3]]
            units = tuple(below.pop(0)) if below and _states_units(below[0]) else ()
            if len(names) < 2 or not below or any(map(is_stamp, names)):
                continue
            if timed := _with_time(names, below[0]):
                return TableLayout(delimiter, timed, number, units)
            if any(map(is_number, below[0])) and (
                any(map(is_mapped, names)) or {"meter", "value"} <= set(map(str.lower, names))
            ):
                return TableLayout(delimiter, tuple(names), number, units)
    error = missing_header(head, _LOCATED, path)
    raise InputError(
        f"{error.cause}; a table of meters needs a column of times, and rows below it",
        path,
        error.line,
    )


def _states_units(cells: Sequence[str]) -> bool:
    if any(is_number(cell) or is_stamp(cell) or is_time_name(cell) for cell in cells):
        return False
    return is_units(cells) or sum(bool(unit_named(c)) for c in cells) >= sum(map(bool, cells)) / 2


def _with_time(names: list[str], first: list[str]) -> tuple[str, ...]:
    """The names, if the row below has a time. A column of stamps may be called anything."""
    if any(
        is_time_name(name) and (is_number(cell) or is_stamp(cell))
        for name, cell in zip(names, first, strict=False)
    ):
        return tuple(names)
    stamps = [index for index, cell in enumerate(first[: len(names)]) if is_stamp(cell)]
    if len(stamps) > 1:
        stamps = [index for index in stamps if "end" in names[index].lower()]
    if len(stamps) != 1 or not any(map(is_number, first)):
        return ()
    starts = re.search("start|begin", names[stamps[0]], re.IGNORECASE)
    return tuple("time" if i == stamps[0] and not starts else n for i, n in enumerate(names))


def find_columns(table: OpenTable) -> ColumnRoles:
    names = dict(enumerate(name.lower() for name in table.layout.names))
    time, time_unit = time_columns(table)
    located = set(_LOCATED) <= set(names.values())
    if not time and not located:
        for name in (name for name in names.values() if re.search("start|begin", name)):
            cause = f"column {name!r} has each interval's start; give its end in a column 'time'"
            raise InputError(cause, table.path, table.layout.start)

    def like(name: str, pattern: re.Pattern[str]) -> int | None:
        near = {index: name for index, text in names.items() if pattern.fullmatch(text)}
        return table.place(names if name in names.values() else near, name)

    keys = [table.place(names, n) for n in _LOCATED[:2]] if located else [like("meter", _METER)]
    others = [index for index, name in names.items() if name and index not in time]
    if keys == [None]:
        if "value" in names.values() and len(others) > 1:
            cause = "beside 'value', the header needs 'meter', or both 'kind' and 'location'"
            raise InputError(cause, table.path, table.layout.start)
        return ColumnRoles("wide", time, time_unit, [], others, {})
    unit, value = like("unit", _UNIT), table.place(names, "value")
    if unit is not None and names[unit] != "unit":
        warn(f"column {names[unit]!r} is taken as 'unit'", table.path, table.layout.start)
    values = [i for i in others if _VALUE.fullmatch(names[i]) or unit_within(names[i])]
    if value is None and not values:
        raise InputError("the header has no column 'value'", table.path, table.layout.start)
    places = {name: table.place(names, name) for name in ("sigma", INTERVAL)}
    columns = ColumnRoles(
        "located" if located else "long",
        time,
        time_unit,
        [index for index in (*keys, unit) if index is not None],
        values if value is None else [value],
        {name: index for name, index in places.items() if index is not None},
    )
    note_lookalikes(table, [*time, *columns.keys, *columns.values, *columns.extras.values()])
    return columns


def note_lookalikes(table: OpenTable, used: Sequence[int]) -> None:
    """Warn of an extra column that was probably meant to count."""
    taken = [table.layout.names[index].lower() for index in used]
    for name in map(str.lower, table.layout.names):
        for meant, (pattern, advice) in _LOOKALIKES.items():
            close = re.match(pattern, name) or difflib.get_close_matches(meant, [name], 1, 0.75)
            if close and name not in taken and meant not in taken:
                warn(f"column {name!r} is ignored; {advice}", table.path, table.layout.start)
