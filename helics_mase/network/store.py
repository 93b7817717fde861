"""Networks, areas and layouts as `.npz` files, which open without OpenDSS or pickle."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import numpy as np

from helics_mase.errors import InputError
from helics_mase.files.output import replacing
from helics_mase.network.model import USUAL_TAPS, Regulators

FORMAT = 2
_Record = TypeVar("_Record")


def save(path: Path, record: Any) -> None:
    """Write a dataclass of arrays, numbers, text and other such dataclasses."""
    with replacing(path, binary=True) as stream:
        np.savez(stream, format=FORMAT, **_flatten(record, ""))


def load(path: Path, kind: type[_Record]) -> _Record:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            if arrays["format"] == 1:
                return _assemble(kind, _from_format_1(arrays), "")
            if arrays["format"] != FORMAT:
                raise InputError(f"format {arrays['format']} needs a newer helics-mase", path)
            return _assemble(kind, arrays, "")
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot be read ({error}); run `helics-mase build`", path) from error


def _from_format_1(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Give each network in a file what format 1 lacks: tap ranges and controls."""
    arrays = dict(stored)
    for prefix in [n.removesuffix("branches.tap") for n in stored if n.endswith("branches.tap")]:
        fixed = np.isnan(arrays[f"{prefix}branches.tap"])
        for name, usual in zip(("tap_low", "tap_high", "tap_step"), USUAL_TAPS, strict=True):
            arrays[f"{prefix}branches.{name}"] = np.where(fixed, np.nan, usual)
        arrays[f"{prefix}branches.switched"] = np.zeros(len(fixed), bool)
        arrays |= _flatten(Regulators.none(), f"{prefix}regulators.")
    return arrays


def _key(field: Field[Any]) -> str:
    """A field that is renamed gives its old name as `stored_as`, so that older files open."""
    return field.metadata.get("stored_as", field.name)


def _flatten(record: Any, prefix: str) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for field in fields(record):
        value, name = getattr(record, field.name), prefix + _key(field)
        flat |= _flatten(value, name + ".") if is_dataclass(value) else {name: value}
    return flat


def _assemble(kind: Any, arrays: Mapping[str, Any], prefix: str) -> Any:
    """A field that is newer than the file takes its default, if it has one."""
    values, hints = {}, get_type_hints(kind)
    for field in fields(kind):
        name, hint = _key(field), hints[field.name]
        required = field.default is MISSING and field.default_factory is MISSING
        if not required and not any(f"{key}.".startswith(f"{prefix}{name}.") for key in arrays):
            continue
        if is_dataclass(hint):
            values[field.name] = _assemble(hint, arrays, f"{prefix}{name}.")
        else:
            value = arrays[prefix + name]
            values[field.name] = value.item() if value.ndim == 0 else value
    return kind(**values)
