"""A published value, from its bytes.

HELICS's own getters convert without a word: a complex value or a vector read as a double is its
magnitude. The bytes say what was sent, even where the publication declares no type.
"""

from __future__ import annotations

import cmath
import json
import math
import re
import struct

import numpy as np

from helics_mase.arrays import Complexes, Floats

Value = bool | float | complex | Floats | Complexes
# A value of each declared type, with which a reader tries the type out. Others may hold anything.
EXAMPLES: dict[str, Value] = {
    "double": 1.0,
    "int64": 1.0,
    "named_point": 1.0,
    "bool": True,
    "complex": 1 + 1j,
    "double_vector": np.ones(1),
    "complex_vector": np.full(1, 1 + 1j),
}
_HEADER = struct.Struct(">II")  # a type's code in the first byte; a count
_DOUBLE, _INTEGER, _COMPLEX, _STRING, _VECTOR, _NAMED_POINT, _COMPLEX_VECTOR = (
    code << 24 for code in (0xB0, 0x50, 0x12, 0x0E, 0x6C, 0xAE, 0x62)
)
_NUMBER = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)"
_SCALAR = re.compile(
    rf"([+-]?{_NUMBER})(?:([ij])\b|\s*([+-]\s*{_NUMBER})([ijdr])\b)?\s*([a-z%°][a-z.]*)?", re.I
)
_LIST = re.compile(r"([vc]?)\d*\[(.*)\]", re.S)
_STATES = {"true": True, "on": True, "closed": True, "false": False, "off": False, "open": False}


def decode(raw: bytes, declared: str) -> tuple[Value, str]:
    """The value, NaN if it is none, and any unit that is written after it, as GridLAB-D does."""
    code, count = _HEADER.unpack_from(raw) if len(raw) >= 8 else (0, 0)
    size = len(raw) - 8
    if code == _DOUBLE and size == 8:
        return struct.unpack_from("<d", raw, 8)[0], ""
    if code == _INTEGER and size == 8:
        return float(struct.unpack_from("<q", raw, 8)[0]), ""
    if code == _COMPLEX and size == 16:
        return complex(*struct.unpack_from("<2d", raw, 8)), ""
    if code == _VECTOR and size == 8 * count:
        return np.frombuffer(raw, "<f8", offset=8), ""
    if code == _COMPLEX_VECTOR and size == 16 * count:
        return np.frombuffer(raw, "<c16", offset=8), ""
    if code == _NAMED_POINT and size == 8 + count:
        if not math.isnan(number := struct.unpack_from("<d", raw, 8)[0]):
            return number, ""
        raw = raw[16:]  # HELICS keeps text as the name of a NaN
    elif code == _STRING:
        raw = raw[8:]
    text = raw.decode(errors="replace").strip("\0 \t\r\n")
    if declared == "bool":
        return text != "0", ""
    return (_from_json(text), "") if text.startswith("{") else _from_text(text)


def describe(value: Value) -> str:
    if isinstance(value, np.ndarray):
        return "a complex vector" if np.iscomplexobj(value) else "a vector"
    if isinstance(value, bool):
        return "a boolean"
    return "a complex value" if isinstance(value, complex) else "a real number"


def _from_text(text: str) -> tuple[Value, str]:
    if (state := _STATES.get(text.lower())) is not None:
        return state, ""
    if listed := _LIST.fullmatch(text):
        items = re.split("[,;]", listed[2]) if listed[2].strip() else []
        numbers = np.array([_scalar(item.strip())[0] for item in items])
        return numbers.astype(complex) if listed[1] == "c" else numbers, ""
    return _scalar(text)


def _scalar(text: str) -> tuple[float | complex, str]:
    if not (found := _SCALAR.fullmatch(text)):
        return math.nan, ""
    first, unit = float(found[1]), found[5] or ""
    if not found[3]:
        return complex(0, first) if found[2] else first, unit
    second, form = float("".join(found[3].split())), found[4].lower()
    if form in "ij":
        return complex(first, second), unit
    angle = math.radians(second) if form == "d" else second
    return cmath.rect(first, angle) if math.isfinite(angle) else math.nan, unit


def _from_json(text: str) -> Value:
    """HELICS's type `json`, and its named points as text."""
    try:
        fields = json.loads(text)
        kind, value = fields.get("type"), fields["value"]
        if isinstance(value, str):
            return _from_text(value)[0]
        if not isinstance(value, list):
            return value if isinstance(value, bool) else float(value)
        numbers = np.array(value, float).ravel()
        if kind == "complex":
            return complex(*numbers)
        return numbers.view(complex) if kind == "complex_vector" else numbers
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return math.nan
