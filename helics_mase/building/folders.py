"""Writing a built folder, the run's own or a host's, without touching what a user keeps there."""

from __future__ import annotations

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from helics_mase.building.configs import process_config
from helics_mase.building.hosts import HOSTS, JOINED, HostFolder
from helics_mase.building.runner import is_our_runner, runner_file
from helics_mase.errors import InputError
from helics_mase.federates.link import LINK
from helics_mase.federates.manifest import CONFIG, MODEL, RUNNER, write_json
from helics_mase.federates.roles import role_of
from helics_mase.network import store
from helics_mase.scenario import Scenario

_MODEL = re.compile(
    r"(dso|(ams|meters)\d*|network|feed|operator|description)(\.sources|\.description)?\.npz"
)


def check_ours(folder: Path) -> None:
    """A damaged runner file is replaced, but not a sound one that someone else wrote."""
    with suppress(OSError, ValueError):
        content = json.loads((folder / RUNNER).read_bytes())
        if isinstance(content, dict) and "federates" in content and not is_our_runner(content):
            raise InputError(
                "was not written by helics-mase, and `build` would replace it; keep the scenario "
                "in a folder of its own, and use `build --join` to add to your federation",
                folder / RUNNER,
            )


def clear(folder: Path) -> None:
    """Remove the last build: a host must not keep the model of an area that has moved away."""
    parts = [
        path.parents[1]
        for pattern in (f"{HOSTS}/*", JOINED)
        for path in folder.glob(f"{pattern}/{MODEL}/build.json")
    ]
    for built in [folder, *parts]:
        (built / MODEL / "build.json").unlink(missing_ok=True)
        for path in (built / MODEL).glob("*.npz"):
            if _MODEL.fullmatch(path.name):
                path.unlink()
        for path in (built / CONFIG).glob("*.json"):
            if _is_our_config(path):
                path.unlink()
    for part in parts:
        (part / RUNNER).unlink(missing_ok=True)
        for empty in (part / MODEL, part / CONFIG, part):
            with suppress(OSError):
                empty.rmdir()


def _is_our_config(path: Path) -> bool:
    """By its endpoint or topics, since a user's own grid may well have a `config/grid.json`."""
    if role_of(path.stem) not in ("grid", "meters", "dso", "ams") or not path.is_file():
        return False
    content = path.read_bytes()
    return any(f'"{path.stem}/{name}"'.encode() in content for name in (LINK, "status"))


def write(scenario: Scenario, host_folder: HostFolder, models: dict[str, Any]) -> None:
    manifest = host_folder.manifest
    for name in models if host_folder.is_whole else host_folder.models:
        store.save(manifest.model(name), models[name])
    for name in host_folder.ours:
        config = process_config(manifest, name, models)
        write_json(manifest.config(name), config)
    write_json(manifest.folder / RUNNER, runner_file(scenario, host_folder))
    manifest.save()


def between(start: Path, target: Path) -> str:
    """The relative path from one to the other, if there is one."""
    try:
        return Path(os.path.relpath(target.resolve(), start.resolve())).as_posix()
    except ValueError:  # on another drive
        return target.resolve().as_posix()
