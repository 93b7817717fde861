"""A table's time column: seconds, times of day, or dates as ISO 8601 or a spreadsheet has them."""

from __future__ import annotations

import difflib
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
from numpy.typing import NDArray

from helics_mase.errors import InputError, Where, unknown, warn
from helics_mase.files.numbers import Numbers, is_missing, is_number
from helics_mase.files.tables import Block, OpenTable, clean

DAY = 86_400.0

_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hour", "hours"), 3600.0),
    "ms": 1e-3,
}
_NAME = re.compile(r"(?:time[ _]?stamp|date[ _/]?time|time|t\b|t_)[ _(\[]*([a-z]*)[)\]]?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>[^:]*?)(?:(?:^|,? |t|_)"
    r"(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)?"
)
_SERIAL = re.compile(r"4[0-7]\d{3}([.,]\d*[1-9])?[.,]?0*")  # the years 2009 to 2031
_YEAR_FIRST = re.compile(r"(\d{4})[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)\b")
_DAY_NAME = re.compile(r"(?P<d>\d\d?)\.?[- /]?(?P<m>[a-z]{3,9})\.?,?[- /]?(?P<y>\d{4}|\d\d)")
_NAME_DAY = re.compile(r"(?P<m>[a-z]{3,9})\.?[- ](?P<d>\d\d?)(?:st|nd|rd|th)?,?[- ](?P<y>\d{4})")


def is_stamp(text: str) -> bool:
    """Whether a cell is shaped like a date or a time of day."""
    found = _STAMP.fullmatch(_tidy(text))
    if not found or not found["date"]:
        return bool(found and found["hour"])
    dates = (_YEAR_FIRST, _YEAR_LAST, _DAY_NAME, _NAME_DAY)
    return any(date.fullmatch(found["date"]) for date in dates)


def _meaning(name: str) -> tuple[str, float]:
    """What a column of this name says about the time, if anything, and its unit in s."""
    found = _NAME.fullmatch(name := name.lower())
    if found and found[1] in ("", "utc", "local", *_UNITS):
        return "time", _UNITS.get(found[1], 1.0)
    if name in _UNITS and len(name) > 3:
        return "count", _UNITS[name]
    return "date" * (name == "date"), 1.0


def is_time_name(name: str) -> bool:
    return bool(_meaning(name)[0])


def duration(text: str | float | timedelta) -> float:
    """Seconds, from a number of them or from text such as `15min`."""
    if isinstance(text, timedelta):
        text = text.total_seconds()
    units = _UNITS | {"": 1.0, "m": 60.0, "mins": 60.0} | dict.fromkeys(("d", "day", "days"), DAY)
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+|) ?([a-z]*)", str(text).strip().lower())
    if found and found[0] and found[2] in units:
        seconds = float(found[1] or 1) * units[found[2]]
        if 1e-3 <= seconds <= 1e9:
            return seconds
    raise InputError(f"--every needs a length of time such as 30s, 15min or 1h, not {text!r}")


def duration_text(seconds: float) -> str:
    """As `duration` reads it."""
    size, name = next(
        u for u in ((3600, "h"), (60, "min"), (1, "s")) if u[0] == 1 or not seconds % u[0]
    )
    return f"{seconds / size:g}{name}"


def time_columns(table: OpenTable) -> tuple[list[int], float]:
    """The columns that give the time (one, none, or date and time of day), and its unit in s."""
    names, meanings, units = table.layout.names, {}, {}
    for index, name in enumerate(names):
        meanings[index], units[index] = _meaning(name)
    exact = {index: "time" for index, name in enumerate(names) if name.lower() == "time"}
    time = table.place(exact or meanings, "time")
    time = table.place(meanings, "count") if time is None else time
    columns = [index for index in (table.place(meanings, "date"), time) if index is not None]
    if not columns:  # taking it for an extra column would merge all the times into one
        for name in (name.lower()[:99] for name in names):
            if re.search(r"(^|[ _])time(?! ?_?zone)", name) or difflib.get_close_matches(
                "time", [name], 1, 0.75
            ):
                raise InputError(unknown("column", name, ["time"]), table.path, table.layout.start)
    return columns, 1.0 if time is None else units[time]


def time_cells(block: Block, columns: Sequence[int]) -> Sequence[str]:
    """Each row's time. A date column counts only beside a bare time of day."""
    cells = block.columns[columns[-1]]
    if len(columns) == 1 or not re.match(r"\d\d?:", clean(cells[0])):
        return cells
    dates = block.columns[columns[0]]
    return [f"{clean(date)} {clean(time)}" for date, time in zip(dates, cells, strict=True)]


def _tidy(text: str) -> str:
    return " ".join(clean(text)[:200].lower().split())


class Clock:
    """Turns one file's times into seconds; dates count from 1970 in UTC.

    `everything` yields all of the file's times, in case only a later one tells day from month.
    """

    def __init__(
        self, path: Where, numbers: Numbers, unit: float, everything: Callable[[], Iterator[str]]
    ) -> None:
        self._path, self._numbers, self._unit, self._everything = path, numbers, unit, everything
        self.form = self._example = ""
        self._day_first: bool | None = None
        self._earliest = (math.inf, 0.0)  # seconds, and that stamp's offset from UTC

    @property
    def midnight(self) -> float:
        """The start of the earliest date's day in its own zone, or 0 where there are no dates."""
        seconds, offset = self._earliest
        return 0.0 if math.isinf(seconds) else (seconds + offset) // DAY * DAY - offset

    @property
    def offset(self) -> float:
        """The earliest date's offset from UTC."""
        return self._earliest[1]

    def text(self, seconds: float) -> str:
        """A time that no row has, in the file's own form."""
        if self.form == "a number":
            return f"{seconds:.6f}".rstrip("0").rstrip(".")
        zone = timezone(timedelta(seconds=self.offset))
        stamp = datetime.fromtimestamp(0, zone) + timedelta(seconds=seconds)
        if "without" in self.form:
            stamp = stamp.replace(tzinfo=None)
        if self.form.startswith("a date"):
            return stamp.isoformat("T" if re.search(r"\dT\d", self._example) else " ")
        return f"{int(seconds // 3600):02}{stamp.timetz().isoformat()[2:]}"

    def seconds(self, cells: Sequence[str], lines: NDArray[np.int64]) -> NDArray[np.float64]:
        if not self.form and is_number(cells[0]):
            self.form, self._example = "a number", clean(cells[0])
            self._note_serial_dates(cells, int(lines[0]))
        if self.form == "a number":
            values = self._numbers.read({"time": cells}, lines)["time"]
            values[np.abs(values) > 1e300] = np.nan
            if np.isnan(values).any():
                raise InputError("the time is missing", self._path, int(lines[values.argmax()]))
            return values * self._unit + 0.0  # without a negative zero
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = self._stamp(clean(cell), cells)
            except (ValueError, OverflowError) as error:
                cause = f"time {clean(cell)[:60]!r} {error}"
                cause = "the time is missing" if is_missing(cell) else cause
                raise InputError(cause, self._path, int(lines[row])) from None
        return values

    def _note_serial_dates(self, cells: Sequence[str], line: int) -> None:
        """A spreadsheet may save a date as its count of days since 1900, such as 45306.41667."""
        serials = [_SERIAL.fullmatch(clean(cell)) for cell in cells[:100]]
        if all(serials) and any(found and len(found[1] or "") > 5 for found in serials):
            cause = (
                f"time {self._example!r} is taken as seconds; if it is a spreadsheet's count of "
                "days, format the column as dates"
            )
            warn(cause, self._path, line)

    def _stamp(self, text: str, nearby: Sequence[str]) -> float:
        stamp = None
        if not text[:9].isdigit() and len(text) > 8:  # digits alone are seconds, not a date
            with suppress(ValueError):
                stamp = datetime.fromisoformat(text)
        if stamp:
            zone = stamp.utcoffset()
            local = stamp.replace(tzinfo=UTC).timestamp()
            dated, offset = True, None if zone is None else zone.total_seconds()
        else:
            local, dated, offset = self._spelled(text, nearby)
        form = "a date" if dated else "a time of day"
        form += " without a time zone" if offset is None else " with a time zone"
        if not self.form:
            self.form, self._example = form, text
        if form != self.form:
            raise ValueError(f"is {form}, but {self._example!r} is {self.form}")
        seconds = round(local - (offset or 0.0), 6)
        if dated:
            self._earliest = min(self._earliest, (seconds, offset or 0.0))
        return seconds

    def _spelled(self, text: str, nearby: Sequence[str]) -> tuple[float, bool, float | None]:
        """Local seconds, whether there is a date, and the offset from UTC if one is given."""
        found = _STAMP.fullmatch(_tidy(text))
        if not found or not is_stamp(text):
            if self.form and is_number(text):
                raise ValueError(f"is a number, but {self._example!r} is {self.form}")
            raise ValueError("is neither seconds nor a date such as 2024-01-31T13:00:00")
        hour = int(found["hour"] or 0)
        if found["half"] and hour <= 12:
            hour = hour % 12 + 12 * (found["half"] == "p")
        local = hour * 3600 + int(found["minute"] or 0) * 60
        seconds = local + float((found["second"] or "0").replace(",", "."))
        if found["date"]:
            if seconds > DAY:
                raise ValueError("has an hour beyond the end of the day")
            seconds += self._date(found["date"], nearby)
        offset = 0.0 if found["utc"] else None
        if found["sign"]:
            offset = int(found["hours"]) * 3600.0 + int(found["minutes"] or 0) * 60
            offset = -offset if found["sign"] == "-" else offset
        return seconds, bool(found["date"]), offset

    def _date(self, text: str, nearby: Sequence[str]) -> float:
        hint = ""
        if found := _YEAR_FIRST.fullmatch(text):
            year, month, day = map(int, found.groups())
        elif found := _YEAR_LAST.fullmatch(text):
            day, month, year = int(found[1]), int(found[3]), int(found[4])
            if found[2] != "." and day != month:  # with dots, the day always comes first
                if not self._is_day_first(nearby):
                    day, month = month, day
                hint = f"; other dates here have the {'day' if self._day_first else 'month'} first"
        else:
            found = _DAY_NAME.fullmatch(text) or _NAME_DAY.fullmatch(text)
            if not found or found["m"][:3] not in _MONTHS:
                raise ValueError("has no English month; write dates as 2024-01-31")
            year, month, day = int(found["y"]), _MONTHS.index(found["m"][:3]) + 1, int(found["d"])
        if year < 100:
            year += 2000 if year < 69 else 1900
        try:
            return datetime(year, month, day, tzinfo=UTC).timestamp()
        except ValueError:
            raise ValueError(f"is not in the calendar{hint}") from None

    def _is_day_first(self, nearby: Iterable[str]) -> bool:
        if self._day_first is None:
            for text in itertools.chain(nearby, self._everything()):
                found = _YEAR_LAST.search(text)
                if found and not _YEAR_FIRST.search(text) and max(map(int, found.group(1, 3))) > 12:
                    self._day_first = int(found[1]) > 12
                    break
            else:
                raise ValueError(
                    "is ambiguous: no date in the file shows whether the day or the month "
                    "comes first; write dates as 2024-01-31"
                )
        return self._day_first
