"""`federation.json`: the commands with which `helics run` starts a federation."""

from __future__ import annotations

import re
import shlex
import sys
from typing import Any

from helics_mase.building.hosts import LOOPBACK, HostFolder
from helics_mase.federates.manifest import FORMAT, Manifest
from helics_mase.scenario import Scenario
from helics_mase.threads import ONE_THREAD

_NAME = "helics-mase"
_OUR_COMMAND = re.compile(r"helics[-_]mase federate ")


def runner_file(scenario: Scenario, host_folder: HostFolder) -> dict[str, Any]:
    """The broker is an entry of its own: the runner's automatic one takes no options."""
    manifest, portable = host_folder.manifest, scenario.federation.portable
    program = "helics-mase federate"
    if not (portable or host_folder.travels):  # then the environment need not be activated
        program = f"{shlex.quote(sys.executable)} -m helics_mase federate"
    options = " --prepare" * (portable and host_folder.is_whole)
    entries = [
        {"name": name, "directory": ".", "exec": f"{program} {name}{options}", "env": ONE_THREAD}
        for name in ["broker"] * manifest.broker_here + host_folder.ours
    ]
    entries += [
        {
            "name": other.name,
            "directory": host_folder.from_here(other.directory),
            "exec": other.command_line,
            "env": _environment(manifest),
        }
        for other in scenario.federate
        if other.name in host_folder.names
    ]
    return {"name": _NAME, "format": FORMAT, "broker": False, "federates": entries}


def is_our_entry(entry: Any) -> bool:
    return isinstance(entry, dict) and bool(_OUR_COMMAND.search(str(entry.get("exec"))))


def is_our_runner(content: dict[str, Any]) -> bool:
    return content.get("name") == _NAME and "format" in content


def _environment(manifest: Manifest) -> dict[str, str]:
    """For other people's federates. HELICS reads these itself, unless they set the same."""
    environment = {"HELICS_BROKER_PORT": str(manifest.port)}
    if manifest.broker_key:
        environment["HELICS_BROKER_KEY"] = manifest.broker_key
    if {manifest.address, manifest.broker_address} != {LOOPBACK}:
        environment["HELICS_BROKER_ADDRESS"] = manifest.broker_address
        environment["HELICS_CORE_INIT_STRING"] = f"--local_interface={manifest.address}"
    return environment
