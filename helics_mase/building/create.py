"""`init`: a new run's folder."""

from __future__ import annotations

import hashlib
from contextlib import suppress
from pathlib import Path

from helics_mase.building.build import build, read_feeder
from helics_mase.errors import InputError
from helics_mase.federates.manifest import MODEL, Manifest
from helics_mase.feeders.catalog import resolve
from helics_mase.files.output import replacing
from helics_mase.network.areas import Partition
from helics_mase.network.roots import most_areas
from helics_mase.scenario import FILE_NAME, load_scenario, render
from helics_mase.supervision.ports import free_port

_USUAL_AREAS = 4
_FIELD_STEP_SECONDS = 60.0


def create(
    feeder: str,
    folder: Path,
    *,
    areas: int | None = None,
    steps: int = 60,
    step_seconds: float | None = None,
    seed: int = 0,
    method: str | None = None,
    port: int | None = None,
    field: bool = False,
) -> tuple[Manifest, Partition]:
    """Write a scenario and build it. One that `init` wrote and nobody edited may be replaced."""
    path, stamp = folder / FILE_NAME, folder / MODEL / "init.sha256"
    earlier = path.read_bytes() if path.is_file() else None
    if earlier is not None and not (stamp.is_file() and stamp.read_text() == _digest(earlier)):
        raise InputError(
            "already exists and has been edited; run `helics-mase build` to use it, or choose "
            "another --out",
            path,
        )
    master = resolve(feeder)
    name = master if Path(feeder).is_file() else feeder
    if step_seconds is None:
        step_seconds = _FIELD_STEP_SECONDS if field else 1.0
    method = method or ("newton" if field else "gradient")
    count = _USUAL_AREAS if areas is None else areas
    port = port or free_port(count + 3)

    def write_scenario(areas: int) -> bytes:
        text = render(name, areas, steps, step_seconds, seed, method, port, field).encode()
        _write(path, text)
        return text

    is_new = not folder.exists()
    text = write_scenario(count)
    try:
        # The feeder is read as the scenario has it, and only once, so that it warns only once.
        circuit, network = read_feeder(load_scenario(folder))
        if areas is None and (most := most_areas(network)) < count:
            text = write_scenario(most)
        built = build(folder, feeder=(circuit, network))
    except BaseException:  # Ctrl-C too: a scenario left without its stamp would count as edited
        _write(path, earlier) if earlier is not None else path.unlink()
        if is_new:
            with suppress(OSError):
                folder.rmdir()
        raise
    _write(stamp, _digest(text).encode())
    return built


def _write(path: Path, content: bytes) -> None:
    with replacing(path, binary=True) as stream:
        stream.write(content)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
