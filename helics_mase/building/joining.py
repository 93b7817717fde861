"""Our entries for a federation that someone else's runner file starts, on their broker."""

from __future__ import annotations

import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from helics_mase.building.folders import between
from helics_mase.building.hosts import JOINED
from helics_mase.building.runner import is_our_entry, is_our_runner
from helics_mase.errors import InputError, MaseWarning
from helics_mase.federates.manifest import RUNNER, Manifest, write_json
from helics_mase.files.text import read_text

_MEMO = Path(JOINED, "with.json")  # so that every later build keeps the entries current
_USUAL_PORT = 23404
_PORT = re.compile(r"--(?:local_?)?port[=\s]+(\d+)", re.IGNORECASE)
_CORE = re.compile(r"(?:--core_?type|--type|--core|\s-t)[=\s]+(\w+)", re.IGNORECASE)


@dataclass(frozen=True)
class Theirs:
    """The user's runner file, which is only ever read."""

    path: Path
    entries: list[dict[str, Any]]
    automatic_broker: bool  # `helics run` then counts the entries itself

    @property
    def ours_path(self) -> Path:
        """Beside theirs, so that each `directory` is right in either file."""
        return self.path.with_name(f"{self.path.stem}.helics-mase.json")


def find_theirs(folder: Path, path: Path | None) -> Theirs | None:
    """The file given, or the one that an earlier build joined."""
    if path is None:
        if not (folder / _MEMO).is_file():
            return None
        try:
            path = folder / json.loads((folder / _MEMO).read_bytes())["federation"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                "is damaged; give --join again, or delete it", folder / _MEMO
            ) from None
        if not path.is_file():
            cause = f"is gone; give --join again, or delete {folder / JOINED} to stop joining it"
            raise InputError(cause, path)
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"is not JSON: {error.msg}", path, error.lineno) from None
    entries = content.get("federates") if isinstance(content, dict) else None
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError('is no runner file: it has no list of "federates"', path)
    if is_our_runner(content) or path.resolve() == (folder / RUNNER).resolve():
        raise InputError("is a file that `build` writes; --join takes your own federation's", path)
    return Theirs(path, entries, bool(content.get("broker")))


def check_fit(theirs: Theirs, manifest: Manifest) -> None:
    """Their federates' names must differ from ours, and their broker be where we look for it."""
    for entry in theirs.entries:
        if entry.get("name") in manifest.processes and not is_our_entry(entry):
            cause = f"has a federate named {entry['name']!r}, as one of ours is; rename yours"
            raise InputError(cause, theirs.path)
    commands = [str(entry.get("exec")) for entry in theirs.entries]
    brokers = [command for command in commands if "helics_broker" in command]
    for command in brokers or [""] * theirs.automatic_broker:
        port = int(given[1]) if (given := _PORT.search(command)) else _USUAL_PORT
        core = given[1].lower() if (given := _CORE.search(command)) else "zmq"
        if (port, core) == (manifest.port, "zmq"):
            return
    if brokers or theirs.automatic_broker:
        message = (
            f"{theirs.path} seems to start a {core} broker on port {port}, and our federates look "
            f"for a zmq one on port {manifest.port}, the port of [federation]"
        )
        warnings.warn(message, MaseWarning, stacklevel=2)


def write_entries(theirs: Theirs, folder: Path, runner: dict[str, Any]) -> None:
    """`runner` is that of `joined/`."""
    entries = [
        entry | {"directory": between(theirs.path.parent, folder / JOINED / entry["directory"])}
        for entry in runner["federates"]
    ]
    write_json(theirs.ours_path, runner | {"federates": entries})
    write_json(folder / _MEMO, {"federation": between(folder, theirs.path)})


def advice(theirs: Theirs, manifest: Manifest) -> str:
    count = len(manifest.processes) + len(manifest.foreign)
    counting = f"add {count} to the broker's count of federates"
    if theirs.automatic_broker:
        counting = f"that adds {count} to the broker's count, which `helics run` makes itself"
    return f"Copy the entries of {theirs.ours_path} into {theirs.path}; {counting}"
