"""The entries of `federation.json`, read as `helics run` reads them."""

from __future__ import annotations

import json
import os
import shlex
import shutil
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from helics_mase.errors import InputError, RunError
from helics_mase.federates.manifest import RUNNER


@dataclass(frozen=True)
class RunnerEntry:
    name: str
    command: list[str]
    directory: Path
    environment: dict[str, str]
    log: Path


def read_entries(folder: Path) -> list[RunnerEntry]:
    folder = folder.resolve()
    try:
        runner = json.loads((folder / RUNNER).read_bytes())
        logs = folder / runner.get("logging_path", ".")
        entries = [
            _entry(
                item["name"], item["exec"], folder / item["directory"], item.get("env", {}), logs
            )
            for item in runner["federates"]
        ]
        if len({entry.name for entry in entries}) < len(entries):
            raise ValueError("two entries share a name")
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"no {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"is damaged ({cause}); run `helics-mase build`", folder / RUNNER
        ) from None
    return entries


def _entry(name: str, line: str, directory: Path, extra: dict[str, str], logs: Path) -> RunnerEntry:
    # As if our environment were activated, so that `python` has `helics`.
    path = [sysconfig.get_path("scripts"), str(Path(sys.executable).parent), os.getenv("PATH", "")]
    environment = {**os.environ, "PATH": os.pathsep.join(path), "PYTHONUNBUFFERED": "1"}
    environment.setdefault("PYTHONIOENCODING", "utf-8:backslashreplace")  # as the logs are read
    environment |= {key: str(value) for key, value in extra.items()}
    program, *arguments = shlex.split(line)
    if not directory.is_dir():
        raise RunError(f"{name} cannot start: there is no folder {directory}")
    wanted = program if Path(program).name == program else str(directory / program)
    found = shutil.which(wanted, path=environment["PATH"])
    if found is None and program not in ("python", "python3"):
        raise RunError(f"{name} cannot start: found no command {program!r} that can be run")
    command = [str(Path(found or sys.executable).absolute()), *arguments]
    return RunnerEntry(name, command, directory, environment, logs / f"{name}.log")
