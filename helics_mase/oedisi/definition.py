"""The component's definition, for `oedisi build`."""

from __future__ import annotations

import json
import shlex
import sys
from pathlib import Path

from helics_mase.errors import InputError
from helics_mase.files.output import replacing

SHIPPED = Path(__file__).with_name("component") / "component_definition.json"


def write_definition(folder: Path) -> Path:
    """Write one that names this Python, so the other components may live in another."""
    definition, path = json.loads(SHIPPED.read_text()), folder / SHIPPED.name
    module = definition["execute_function"].removeprefix("python")
    if path.is_file() and module.encode() not in path.read_bytes():
        raise InputError("this defines another component; choose a folder of its own", path)
    definition["execute_function"] = shlex.quote(sys.executable) + module
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make this folder: {error.strerror}", folder) from None
    with replacing(path) as stream:
        stream.write(json.dumps(definition, indent=2) + "\n")
    return path
