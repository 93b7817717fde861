"""An export of an OpenDSS monitor, as a wide table of magnitudes, angles, kW and kvar."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from helics_mase.errors import InputError
from helics_mase.files.numbers import Numbers
from helics_mase.files.tables import Block, Table

_UNITS = {"V": "V", "I": "A", "VAngle": "deg", "IAngle": "deg"}  # the other headings give theirs
_Columns = dict[str, NDArray[np.float64]]


def is_monitor(table: Table) -> bool:
    return [name.lower() for name in table.layout.names[:2]] == ["hour", "t(sec)"]


class MonitorTable(Table):
    """Polar or rectangular, it has the same columns; `P (kW)` and `Q (kvar)` add the conductors."""

    def __init__(self, table: Table) -> None:
        self.path, self._table = table.path, table
        empty = self._derived({name: np.zeros(0) for name in table.layout.names if name})
        units = tuple(_UNITS.get(name.rstrip("0123456789"), "") for name in empty)
        self.layout = replace(table.layout, names=tuple(empty), units=units)

    def blocks(self) -> Iterator[Block]:
        numbers = Numbers(self.path, self.layout.delimiter)
        for block in self._table.blocks():
            cells = {
                n: c for n, c in zip(self._table.layout.names, block.columns, strict=True) if n
            }
            derived = self._derived(numbers.read(cells, block.lines)).values()
            yield Block(block.lines, [[f"{x:.12g}" for x in each.tolist()] for each in derived])

    def _derived(self, given: _Columns) -> _Columns:
        hour, second, *names = given
        found = {"time": 3600 * given[hour] + given[second]}
        try:
            for name in names:
                if part := re.fullmatch(r"([VI])(\d+)\.re", name):
                    phasor = given[name] + 1j * given[name.replace(".re", ".im")]
                    found[part[1] + part[2]] = np.abs(phasor)
                    found[f"{part[1]}Angle{part[2]}"] = np.angle(phasor, deg=True)
                elif (part := re.fullmatch(r"S(\d+) \(kVA\)", name)) and f"Ang{part[1]}" in given:
                    power = given[name] * np.exp(1j * np.radians(given[f"Ang{part[1]}"]))
                    found[f"P{part[1]} (kW)"], found[f"Q{part[1]} (kvar)"] = power.real, power.imag
                elif not re.fullmatch(r"[VI]\d+\.im|Ang\d+", name):
                    found[name] = given[name]
        except KeyError as error:
            raise InputError(f"the monitor's column {error} is missing", self.path, 1) from None
        for total in ("P (kW)", "Q (kvar)"):
            if parts := [found[name] for name in found if re.sub(r"\d", "", name) == total]:
                found[total] = np.sum(parts, axis=0)
        return found
