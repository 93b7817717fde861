"""The units that readings come in, and how exports spell them."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from helics_mase.errors import InputError
from helics_mase.files.tables import clean


class Unit(NamedTuple):
    name: str
    of: str  # the own unit of the kinds that take it
    factor: float = 1.0  # to that unit; for volts to kV, and for energy to kWh or kvarh
    energy: bool = False
    register: bool = False  # a running total of energy
    apparent: bool = False  # VA, which serves both parts of a complex power

    @property
    def is_power(self) -> bool:
        return self.of in ("kW", "kvar") and not self.energy

    @property
    def in_volts(self) -> bool:
        return self.name in ("V", "kV")

    def suits(self, own: str) -> bool:
        """Whether a kind whose own unit is `own` can be given in this one."""
        return own == self.of or (self.name, own) in (("pu", "ratio"), ("step", "steps"))


_PREFIXES = {"": 1e-3, "k": 1.0, "M": 1e3}
UNITS = {
    unit.name: unit
    for unit in (
        Unit("pu", "pu"),
        Unit("V", "pu", 1e-3),
        Unit("kV", "pu"),
        Unit("deg", "deg"),
        Unit("rad", "deg", math.degrees(1)),
        *(
            Unit(prefix + power + hours, "k" + power, factor, bool(hours))
            for hours in ("", "h")
            for power in ("W", "var")
            for prefix, factor in _PREFIXES.items()
        ),
        Unit("A", "A"),
        Unit("kA", "A", 1e3),
        Unit("step", "ratio"),
    )
}
_SPELLINGS = {name.lower(): unit for name, unit in UNITS.items()} | {
    spelling: UNITS[name]
    for name, spellings in {
        "pu": "p.u. p.u",
        "V": "volt volts",
        "A": "amp amps ampere amperes",
        "deg": "° degree degrees",
        "rad": "radians",
        "W": "watt watts",
        "step": "steps",
    }.items()
    for spelling in spellings.split()
}
_NO_UNIT = ("", "1", "none", "unitless", "any", "def", "bool", "boolean", "state", "status", "pf")
_DECLARED = {
    spelling: unit
    for unit, spellings in {
        Unit("%", "%"): "% percent pct",
        UNITS["pu"]: "perunit ratio",
        UNITS["step"]: "tap taps position count",
        UNITS["kV"]: "kilovolt kilovolts",
    }.items()
    for spelling in spellings.split()
}
_SIZES = {"": 1e-3, "milli": 1e-6, "k": 1, "kilo": 1, "m": 1e3, "mega": 1e3, "g": 1e6, "giga": 1e6}
_POWER = re.compile(f"({'|'.join(_SIZES)})(w|watts?|vars?|va|voltamp(?:ere)?s?(?:reactive)?)")


def unit_named(text: str) -> Unit | None:
    """In any letter case, but a milliwatt is no megawatt."""
    text = clean(text).strip("[]()")
    name, register, rest = text.lower().partition(" register")
    unit = None if rest or text.startswith("mW") else _SPELLINGS.get(name)
    if unit and register:
        return unit._replace(name=unit.name + register, register=True) if unit.energy else None
    return unit


def declared_unit(text: str) -> Unit | None:
    """The unit of a HELICS publication, or None if it has none. The error names no place.

    `mW` and `mVA` are thousandths, as in SI. With no capital, as in `mw`, they are what a power
    engineer means: millions.
    """
    word = clean(text).strip("[]()")
    plain = re.sub(r"[\s_-]", "", word.lower())
    if plain in _NO_UNIT:
        return None
    if plain in _DECLARED:
        return _DECLARED[plain]
    if power := _POWER.fullmatch(plain):
        prefix, base = power[1] or "", power[2]
        factor = 1e-6 if prefix == "m" and word[0] == "m" and word != word.lower() else None
        own = "kvar" if base.startswith("var") or base.endswith("reactive") else "kW"
        apparent = own == "kW" and base.startswith("v")
        return Unit(word, own, factor or _SIZES[prefix], apparent=apparent)
    if (unit := unit_named(word)) is None:
        raise InputError(f"unknown unit {word[:60]!r}")
    return unit


def read_unit(cell: str) -> Unit | None:
    """A cell that should hold a unit, or nothing. The error names no place."""
    unit = unit_named(cell)
    if unit is None and clean(cell) not in ("", "-"):
        raise InputError(f"unknown unit {clean(cell)[:60]!r}; write one of {', '.join(UNITS)}")
    return unit


def unit_within(heading: str) -> Unit | None:
    """The unit in `P1 (kW)` or `head_MW`. A lone letter, as in `Load_A`, needs its brackets."""
    words = re.findall(r"[(\[][^()\[\]]*[)\]]|[^\W_]{2,}", heading)
    found = {unit for word in words if (unit := unit_named(word))}
    return found.pop() if len(found) == 1 else unit_named(heading)


def units_for(own: str) -> list[str]:
    return [name for name, unit in UNITS.items() if unit.suits(own)]
