"""A meter map: what each column or meter id of an export measures, and where."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from helics_mase import limits
from helics_mase.errors import InputError, Where, at, unknown, warn
from helics_mase.files.headers import note_lookalikes
from helics_mase.files.meter_lists import node_name
from helics_mase.files.numbers import Numbers
from helics_mase.files.tables import TableLayout, clean, find_header, missing_header, open_table
from helics_mase.files.units import Unit, read_unit

_REQUIRED = ("meter", "kind", "location")
_NUMBERS = ("sigma", "scale", "interval_seconds")
_APPARENT = re.compile(r"(?<![a-z0-9])[km]vah?(?![a-z0-9])|(?<=[(\[])vah?(?=[)\]])", re.IGNORECASE)


class Meter(NamedTuple):
    """One series of readings. `file` and `line` are where its kind and location were given."""

    kind: str
    location: str
    unit: Unit | None
    file: Where
    line: int
    name: str = ""
    sigma: float = math.nan  # in `unit`; if negative, a share of the reading
    scale: float = 1.0
    interval: float = 0.0
    source: int = 0  # which of the tables has its readings


class Heading(NamedTuple):
    """A column of a wide table or an id in a long one, and the unit that the table gives it."""

    name: str
    unit: Unit | None
    file: Where
    line: int
    sure: bool = True  # False for a unit that is only a word in the name
    of_monitor: bool = False

    @property
    def qualified(self) -> str:
        """Its name in a map, where another file has the same heading."""
        return f"{stem(self.file)}:{self.name}"


def stem(file: Where) -> str:
    return Path(os.fspath(file).removesuffix(".gz")).stem


class MeterMap:
    """Without a path it stands for no map, and asks for one."""

    def __init__(self, path: Where | None = None, meters: Sequence[Meter] = ()) -> None:
        self.path = path
        self._named: dict[str, list[Meter]] = {}
        for meter in meters:
            same = self._named.setdefault(meter.name.lower(), [])
            for other in same:
                if not (other.unit and meter.unit and other.unit.of != meter.unit.of):
                    cause = f"meter {meter.name!r} is also on line {other.line}; keep one"
                    raise InputError(cause, meter.file, meter.line)
            same.append(meter)

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._named

    def find(self, heading: Heading) -> Meter | None:
        """None for a meter that is to be skipped."""
        name, unit = heading.name, heading.unit
        if self.path is None:
            raise InputError(
                f"the table does not say what {name!r} measures. Give --meters MAP, a file with a "
                f"row for each meter, such as\n  meter,kind,location,unit\n  {name},p_kw,"
                f"{name if name.lower().startswith('load.') else 'Load.x'},kWh\n"
                "`helics-mase inspect FEEDER --readings FILE` drafts one",
                heading.file,
                heading.line,
            )
        listed = self._named.get(heading.qualified.lower()) or self._named.get(name.lower(), [])
        if unit and (heading.sure or len(listed) > 1):  # an id may have both volts and energy
            listed = [meter for meter in listed if not meter.unit or meter.unit.of == unit.of]
        if not listed:
            return None
        meter = listed[0]
        if len(listed) > 1:
            cause = f"meter {name!r} has several rows, and {heading.file} has no unit to choose by"
            raise InputError(cause, meter.file, listed[1].line)
        if meter.kind in ("tap", "closed") and unit and not heading.sure and unit.name != "step":
            unit = None  # a word of its name, such as a bank's size
        if (
            not (unit or meter.unit)
            and meter.kind.endswith(("kw", "kvar"))
            and (apparent := _APPARENT.search(name))
        ):
            cause = f"meter {name!r} looks to be in {apparent[0]}, which cannot be used"
            raise InputError(f"{cause}; drop its row, or give its unit", meter.file, meter.line)
        if unit and meter.unit and meter.scale == 1 and unit[1:4] != meter.unit[1:4]:
            cause = (
                f"meter {name!r} is in {meter.unit.name} here, but {unit.name} in {heading.file}"
            )
            if heading.sure:
                raise InputError(f"{cause}; leave its unit out here", meter.file, meter.line)
            warn(f"{cause}; it is read as {meter.unit.name}", meter.file, meter.line)
        return meter._replace(unit=meter.unit or unit)


def located(kind: str, location: str, kinds: Collection[str], file: Where, line: int) -> Meter:
    kind, location = clean(kind).lower(), node_name(location, file, line)
    if kind not in kinds:
        cause = unknown("kind", kind[:80], kinds) if kind else "the kind is missing"
        raise InputError(cause, file, line)
    if not location:
        raise InputError("the location is missing", file, line)
    return Meter(kind, location, None, file, line)


def read_numbers(
    numbers: Numbers, cells: Mapping[str, Sequence[str]], lines: NDArray[np.int64], file: Where
) -> dict[str, NDArray[np.float64]]:
    """Columns as floats. A sigma such as `1%` comes back as a negative share."""
    plain, shares = dict(cells), None
    if "%" in "".join(cells.get("sigma", ())):
        shares = np.array([clean(cell).endswith("%") for cell in cells["sigma"]])
        plain["sigma"] = [clean(cell).removesuffix("%").strip() for cell in cells["sigma"]]
    found = numbers.read(plain, lines)
    for name in found.keys() - {"value", "scale"}:
        for row in np.flatnonzero(found[name] < 0)[:1]:
            raise InputError(f"{name} {clean(cells[name][row])} is negative", file, int(lines[row]))
    if shares is not None:
        found["sigma"][shares] /= -100
    return found


def read_meter_map(source: Any, kinds: Collection[str]) -> MeterMap:
    """A row with neither kind nor location names no meter, so a draft can be used as it is."""

    def detect(head: list[str], path: Where) -> TableLayout:
        if layout := find_header(head, _REQUIRED):
            return layout
        raise missing_header(head, _REQUIRED, path)

    meters = []
    with open_table(source, limits.MAX_MAP_BYTES, detect, named=True) as table:
        path, names = table.path, dict(enumerate(table.layout.names))
        if "unit" not in names.values():
            names = {i: "unit" if name in ("units", "uom") else name for i, name in names.items()}
        places = {name: table.place(names, name) for name in (*_REQUIRED, "unit", *_NUMBERS)}
        columns = {name: index for name, index in places.items() if index is not None}
        note_lookalikes(table, list(columns.values()))
        numbers = Numbers(path, table.layout.delimiter)
        for block in table.blocks():
            cells = {name: block.columns[index] for name, index in columns.items()}
            given = {name: cells[name] for name in _NUMBERS if name in cells}
            found = read_numbers(numbers, given, block.lines, path)
            for row, line in enumerate(block.lines.tolist()):
                name, kind, location = (clean(cells[column][row]) for column in _REQUIRED)
                if not kind and not location:
                    continue
                sigma, scale, interval = (
                    float(found[column][row]) if column in found else math.nan
                    for column in _NUMBERS
                )
                if not name or scale == 0:
                    raise InputError(
                        "the scale is 0" if name else "the meter is missing", path, line
                    )
                with at(path, line):
                    unit = read_unit(cells["unit"][row]) if "unit" in cells else None
                meters.append(
                    located(kind, location, kinds, path, line)._replace(
                        name=name,
                        unit=unit,
                        sigma=sigma,
                        scale=1.0 if math.isnan(scale) else scale,
                        interval=0.0 if math.isnan(interval) else interval,
                    )
                )
    if not meters:
        raise InputError("the map gives no meter a kind and a location", path)
    return MeterMap(path, meters)
