"""The JSON files that HELICS reads: the runner's, and one for each federate."""

from __future__ import annotations

import shlex
import sys
from typing import Any

from helics_mase.federates.link import LINK, RECORD
from helics_mase.federates.manifest import FORMAT, Manifest
from helics_mase.federates.roles import role_of
from helics_mase.federation.connection import core_options
from helics_mase.scenario import Scenario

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
    "dso": _ESTIMATE,
    "ams": _ESTIMATE | {"elements": "string", "p_kw": "vector", "q_kvar": "vector"},
}
# Several federates share each core, and BLAS threads would only fight over them.
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def runner_file(scenario: Scenario, manifest: Manifest) -> dict[str, Any]:
    """The broker is an entry of its own: the runner's automatic one takes no options."""
    program = "helics-mase federate"
    if not scenario.federation.portable:  # then it also works without the environment activated
        program = f"{shlex.quote(sys.executable)} -m helics_mase federate"
    options = " --prepare" * scenario.federation.portable
    entries = [
        {"name": name, "directory": ".", "exec": f"{program} {name}{options}", "env": _ONE_THREAD}
        for name in ["broker", *manifest.ours]
    ]
    environment = {"HELICS_BROKER_PORT": str(manifest.port)}
    if manifest.broker_key:
        environment["HELICS_BROKER_KEY"] = manifest.broker_key
    entries += [
        {"name": other.name, "directory": other.directory, "exec": other.exec, "env": environment}
        for other in scenario.federate
    ]
    return {"name": "helics-mase", "format": FORMAT, "broker": False, "federates": entries}


def federate_config(scenario: Scenario, manifest: Manifest, name: str) -> dict[str, Any]:
    role, topics = role_of(name), dict(_TOPICS[role_of(name)])
    if manifest.settings.uncertainty and name in manifest.areas:
        topics["sigma_pu"] = "vector"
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
        "subscriptions": [
            {"key": topic, "type": "double"}
            for topic in dict.fromkeys(manifest.controls)
            if role == "grid"
        ],
    }
    if scenario.federation.realtime and name == manifest.ours[0]:
        # One federate paces the rest. Past its lag, HELICS would grant times out of turn.
        config |= {"realtime": True, "rt_lead": 0.0, "rt_lag": 1e6}
    return config
