"""Each process's HELICS config: its connection, endpoints and topics."""

from __future__ import annotations

from typing import Any

from helics_mase.building.wiring import subscriptions
from helics_mase.federates.link import LINK, RECORD
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.sources import model_name
from helics_mase.supervision.connection import core_options

_ESTIMATE = {
    "nodes": "string",
    "v_pu": "vector",
    "angle_deg": "vector",
    "v_min_pu": "double",
    "v_max_pu": "double",
    "status": "string",
}


def process_config(manifest: Manifest, name: str, models: dict[str, Any]) -> dict[str, Any]:
    """A process that carries all our federates has all their topics, and needs no endpoint."""
    federates = manifest.carried_by(name)
    endpoints = [LINK] + [RECORD] * (name in ("grid", "dso"))
    inputs = {
        item["key"]: item
        for federate in federates
        for item in subscriptions(
            manifest.controls if federate == "grid" else [], models.get(model_name(federate))
        )
    }
    config = {
        "name": name,
        "coreType": "zmq",
        "coreInitString": core_options(manifest),
        "logLevel": "no_print",  # its errors reach the federate, which says them once
        "uninterruptible": True,
        "endpoints": [
            {"name": f"{name}/{endpoint}", "global": True}
            for endpoint in endpoints * (not manifest.one_process)
        ],
        "publications": [
            {"key": f"{federate}/{topic}", "type": kind, "global": True}
            for federate in federates
            for topic, kind in _topics(manifest, federate).items()
        ],
        "subscriptions": list(inputs.values()),
    }
    if manifest.realtime and name == manifest.processes[0]:
        # One federate paces the rest. Past its lag, HELICS would grant times out of turn.
        config |= {"realtime": True, "rt_lead": 0.0, "rt_lag": 1e6}
    return config


def _topics(manifest: Manifest, federate: str) -> dict[str, str]:
    if federate not in manifest.areas:
        return {"v_pu": "vector"} if federate == "grid" else {}
    topics = {
        topic: kind
        for topic, kind in _ESTIMATE.items()
        if manifest.publish_extremes or topic not in ("v_min_pu", "v_max_pu")
    }
    if federate == "dso":
        topics["model"] = "string"
    elif not manifest.private:
        topics |= {"elements": "string", "p_kw": "vector", "q_kvar": "vector"}
    if manifest.settings.uncertainty:
        topics["sigma_pu"] = "vector"
    return topics
