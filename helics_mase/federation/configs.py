"""The JSON files that HELICS reads: the runner's, and one for each federate."""

from __future__ import annotations

import re
import shlex
import sys
from typing import Any

from helics_mase.federates.link import LINK, RECORD
from helics_mase.federates.manifest import FORMAT, Manifest
from helics_mase.federates.models import Sources
from helics_mase.federates.roles import role_of
from helics_mase.federation.connection import core_options
from helics_mase.federation.hosts import LOOPBACK, Share
from helics_mase.scenario import Scenario

_NAME = "helics-mase"
_OUR_COMMAND = re.compile(r"helics[-_]mase federate ")
_ESTIMATE = {
    "nodes": "string",
    "v_pu": "vector",
    "angle_deg": "vector",
    "v_min_pu": "double",
    "v_max_pu": "double",
    "status": "string",
}
_TOPICS = {
    "grid": {"v_pu": "vector"},
    "meters": {},
    "dso": _ESTIMATE | {"model": "string"},
    "ams": _ESTIMATE | {"elements": "string", "p_kw": "vector", "q_kvar": "vector"},
}
# Several federates share each core, and BLAS threads would only fight over them.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def runner_file(scenario: Scenario, share: Share) -> dict[str, Any]:
    """The broker is an entry of its own: the runner's automatic one takes no options."""
    manifest, portable = share.manifest, scenario.federation.portable
    program = "helics-mase federate"
    if not (portable or share.travels):  # then it also works without the environment activated
        program = f"{shlex.quote(sys.executable)} -m helics_mase federate"
    options = " --prepare" * (portable and share.is_whole)
    entries = [
        {"name": name, "directory": ".", "exec": f"{program} {name}{options}", "env": _ONE_THREAD}
        for name in ["broker"] * manifest.broker_here + share.ours
    ]
    entries += [
        {
            "name": other.name,
            "directory": share.from_here(other.directory),
            "exec": other.exec,
            "env": _environment(manifest),
        }
        for other in scenario.federate
        if other.name in share.names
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


def federate_config(manifest: Manifest, name: str, sources: Sources | None) -> dict[str, Any]:
    role, topics = role_of(name), dict(_TOPICS[role_of(name)])
    if manifest.settings.uncertainty and name in manifest.areas:
        topics["sigma_pu"] = "vector"
    inputs = dict.fromkeys(manifest.controls if role == "grid" else (), "double")
    if sources is not None:
        # A double is read as a vector of one: asked for a double, HELICS gives a vector's norm.
        kinds = [kind.replace("double", "vector") for kind in sources.types.tolist()]
        inputs = dict(zip(sources.topics.tolist(), kinds, strict=True))
    config = {
        "name": name,
        "coreType": "zmq",
        "coreInitString": core_options(manifest),
        "logLevel": "no_print",  # its errors reach the federate, which says them once
        "uninterruptible": True,
        "endpoints": [
            {"name": f"{name}/{endpoint}", "global": True}
            for endpoint in [LINK] + [RECORD] * (role in ("grid", "dso"))
        ],
        "publications": [
            {"key": f"{name}/{topic}", "type": kind, "global": True}
            for topic, kind in topics.items()
        ],
        "subscriptions": [{"key": topic, "type": kind} for topic, kind in inputs.items()],
    }
    if manifest.realtime and name == manifest.ours[0]:
        # One federate paces the rest. Past its lag, HELICS would grant times out of turn.
        config |= {"realtime": True, "rt_lead": 0.0, "rt_lag": 1e6}
    return config
