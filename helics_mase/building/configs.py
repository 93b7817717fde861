"""Each federate's HELICS config: its connection, endpoints and topics."""

from __future__ import annotations

from typing import Any

from helics_mase.building.wiring import subscriptions
from helics_mase.federates.link import LINK, RECORD
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.models import SourceTopics
from helics_mase.federates.roles import role_of
from helics_mase.supervision.connection import core_options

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


def federate_config(manifest: Manifest, name: str, sources: SourceTopics | None) -> dict[str, Any]:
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
        "subscriptions": subscriptions(manifest.controls if role == "grid" else [], sources),
    }
    if manifest.realtime and name == manifest.ours[0]:
        # One federate paces the rest. Past its lag, HELICS would grant times out of turn.
        config |= {"realtime": True, "rt_lead": 0.0, "rt_lag": 1e6}
    return config
