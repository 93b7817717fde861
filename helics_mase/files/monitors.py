"""An export of an OpenDSS monitor, as a wide table of magnitudes, angles, kW and kvar."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from helics_mase.errors import InputError
from helics_mase.files.numbers import Numbers
from helics_mase.files.tables import Block, OpenTable

_UNITS = {"V": "V", "I": "A", "VAngle": "deg", "IAngle": "deg"}  # the other headings give theirs
_TIME = {"hour", "t(sec)"}
_CHANNEL = re.compile(r"\|?[vipqs]\|?(angle)?\d+(\.re|\.im|ang| \(\w+\))?|ang\d+")
_Columns = dict[str, NDArray[np.float64]]


def is_monitor(table: OpenTable) -> bool:
    return _TIME.issubset(map(str.lower, table.layout.names))


class MonitorTable(OpenTable):
    """Polar or rectangular, it has the same columns; `P (kW)` and `Q (kvar)` add the conductors."""

    def __init__(self, table: OpenTable) -> None:
        self.path, self._table = table.path, table
        names = dict(enumerate(map(str.lower, table.layout.names)))
        known = [name for name in names.values() if name in _TIME or _CHANNEL.fullmatch(name)]
        self._channels = {name: table.place(names, name) or 0 for name in known}
        self._others = [index for index, name in names.items() if name not in known]
        derived = self._derived(dict.fromkeys(known, np.zeros(0)))
        headings = (*derived, *(table.layout.names[index] for index in self._others))
        units = tuple(_UNITS.get(name.rstrip("0123456789"), "") for name in derived)
        self.layout = replace(table.layout, names=headings, units=units)

    def blocks(self) -> Iterator[Block]:
        numbers = Numbers(self.path, self.layout.delimiter)
        for block in self._table.blocks():
            cells = {name: block.columns[index] for name, index in self._channels.items()}
            derived = self._derived(numbers.read(cells, block.lines)).values()
            columns = [[f"{number:.12g}" for number in each.tolist()] for each in derived]
            yield Block(block.lines, [*columns, *(block.columns[index] for index in self._others)])

    def _derived(self, given: _Columns) -> _Columns:
        found = {"time": 3600 * given["hour"] + given["t(sec)"]}
        for name in given:
            if part := re.fullmatch(r"([vi])(\d+)\.re", name):
                if (imaginary := name.replace(".re", ".im")) not in given:
                    cause = f"the monitor's column {imaginary!r} is missing"
                    raise InputError(cause, self.path, self._table.layout.start)
                phasor, letter = given[name] + 1j * given[imaginary], part[1].upper()
                found[letter + part[2]] = np.abs(phasor)
                found[f"{letter}Angle{part[2]}"] = np.angle(phasor, deg=True)
            elif (part := re.fullmatch(r"s(\d+) \(kva\)", name)) and f"ang{part[1]}" in given:
                power = given[name] * np.exp(1j * np.radians(given[f"ang{part[1]}"]))
                found[f"P{part[1]} (kW)"], found[f"Q{part[1]} (kvar)"] = power.real, power.imag
            elif name not in _TIME and not re.fullmatch(r"[vi]\d+\.im|ang\d+", name):
                spelled = re.sub(r"^\|?.a?", lambda start: start[0].upper(), name)
                found[spelled.replace("(kw)", "(kW)")] = given[name]
        for total in ("P (kW)", "Q (kvar)"):
            if parts := [found[name] for name in found if re.sub(r"\d", "", name) == total]:
                found[total] = np.sum(parts, axis=0)
        return found
