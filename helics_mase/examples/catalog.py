"""Which files each example has, and writing them beside a user's own."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path

from helics_mase.errors import InputError
from helics_mase.files.output import replacing

HERE = Path(__file__).resolve().parent
_FEEDER = ("feeder.dss", "buscoords.csv")


def write_example(name: str, folder: Path) -> list[str]:
    """Write an example's files into `folder`, and return their names.

    If one of them is there already with other content, nothing is written.
    """
    files = EXAMPLES[name]()
    missing = [file for file in files if not os.path.lexists(folder / file)]
    for file, text in files.items():
        path = folder / file
        if file not in missing and not (path.is_file() and path.read_bytes() == text.encode()):
            raise InputError("exists, and would be overwritten; choose another --out", path)
    for file in missing:
        with replacing(folder / file) as stream:
            stream.write(files[file])
    return list(files)


def _stored(*names: str) -> dict[str, str]:
    return {name: (HERE / name).read_text(encoding="utf-8") for name in names}


def _meter_exports() -> dict[str, str]:
    from helics_mase.examples.meter_exports import simulate_exports  # it loads OpenDSS

    stored = _stored(*_FEEDER, "map.csv")
    return stored | simulate_exports(stored | _stored("true_day.toml"))


def _controller() -> dict[str, str]:
    return _stored(*_FEEDER, "scenario.toml")


EXAMPLES: dict[str, Callable[[], dict[str, str]]] = {
    "meter-exports": _meter_exports,
    "controller": _controller,
}
