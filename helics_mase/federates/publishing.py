"""An estimate as values on the topics of the DSO or of an AMS. Only what is heard is worked out."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from helics_mase.arrays import Ints
from helics_mase.estimation.estimate import Estimate
from helics_mase.federates.area_agent import AreaAgent, Extremes
from helics_mase.federates.link import Link

_Topics = dict[str, Callable[[], Any]]


def publish_area(link: Link, time: float, agent: AreaAgent) -> None:
    if heard := link.heard():
        estimate, state = agent.estimate, agent.ams.model.state
        topics = _topics(time, estimate, agent.model.published, agent.extremes, agent.private)
        if estimate.converged and not agent.private:
            topics["p_kw"] = lambda: state.delivered[:, 0]
            topics["q_kvar"] = lambda: state.delivered[:, 1]
        _publish(link, {topic: make for topic, make in topics.items() if topic in heard})


def publish_feeder(
    link: Link, time: float, estimate: Estimate, nodes: Ints, extremes: Callable[[], Extremes]
) -> None:
    if heard := link.heard():
        topics = _topics(time, estimate, nodes, extremes, private=False)
        topics["model"] = lambda: _model_json(time, estimate)
        _publish(link, {topic: make for topic, make in topics.items() if topic in heard})


def _topics(
    time: float, estimate: Estimate, nodes: Ints, extremes: Callable[[], Extremes], private: bool
) -> _Topics:
    """An estimate that did not converge is announced in `status`, and the last one stands."""
    topics: _Topics = {}
    if estimate.converged:
        topics["v_pu"] = lambda: np.abs(estimate.voltage[nodes])
        topics["angle_deg"] = lambda: np.angle(estimate.voltage[nodes] + 0.0, deg=True)
        topics["v_min_pu"] = lambda: min(extremes(), default=None)
        topics["v_max_pu"] = lambda: max(extremes(), default=None)
        if (sigma := estimate.sigma_pu) is not None:
            topics["sigma_pu"] = lambda: sigma[nodes]
    topics["status"] = lambda: _status_json(time, estimate, private)
    return topics


def _publish(link: Link, topics: _Topics) -> None:
    for topic, make in topics.items():
        if (value := make()) is not None:
            link.publish(topic, value)


def _status_json(time: float, estimate: Estimate, private: bool) -> str:
    rejected = [
        {"kind": bad.kind, "location": bad.location, "value": bad.value, "reason": bad.reason}
        for bad in estimate.rejected
    ]
    status = {
        "time": time,
        "converged": estimate.converged,
        "iterations": estimate.iterations,
        "message": estimate.message,
        "stale_areas": list(estimate.stale_areas),
        "rejected": None if private else rejected,
    }
    return json.dumps(status)


def _model_json(time: float, estimate: Estimate) -> str:
    found = [
        vars(finding) | {"sigma": finding.sigma if math.isfinite(finding.sigma) else None}
        for finding in estimate.model
    ]
    model = "field" if estimate.field_model else "exact"
    return json.dumps({"time": time, "model": model, "found": found})
