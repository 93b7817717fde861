"""The HELICS federate, with `wls_federate`'s timing: an estimate for each voltage message."""

from __future__ import annotations

import json
import logging
import time
from pathlib import Path
from typing import Any

from oedisi.types.common import BrokerConfig
from oedisi.types.data_types import PowersImaginary, PowersReal, Topology, VoltagesMagnitude
from oedisi.types.helics_config import HELICSBrokerConfig, HELICSFederateConfig

from helics_mase.errors import InputError, RunError
from helics_mase.estimation.estimate import Estimate
from helics_mase.federates import helics as api
from helics_mase.files.text import read_text
from helics_mase.oedisi.messages import Message, estimate_messages, parse
from helics_mase.oedisi.settings import Parameters
from helics_mase.oedisi.stream import StreamEstimator

_log = logging.getLogger(__name__)
_STATIC, _MAPPING = "static_inputs.json", "input_mapping.json"
_INPUTS = "topology", "voltages_magnitude", "powers_real", "powers_imaginary"
_TIME_DELTA = 0.1
_MOMENT = 1e-6


def run(folder: Path) -> None:
    """Join the federation that `oedisi build` described in `folder`, and estimate to its end."""
    static = _read_object(folder / _STATIC)
    config = parse(HELICSFederateConfig, json.dumps(static), _STATIC)
    federate = _join(config)
    # The rest is checked after joining, as a federate that never joins leaves the others waiting.
    try:
        given = json.dumps(static.get("algorithm_parameters", {}))
        parameters = parse(Parameters, given, f"{_STATIC}, algorithm_parameters")
        _serve(federate, _read_object(folder / _MAPPING), parameters)
    except BaseException as error:
        if not isinstance(error, api.HelicsError):
            api.global_error(federate, 1, f"{config.name}: {error}".encode(errors="replace"))
        raise
    finally:
        api.close_library()


def _join(config: HELICSFederateConfig) -> Any:
    core_type, broker = config.core_type or "zmq", config.broker
    if core_type == "zmq" and broker is None:
        broker = HELICSBrokerConfig.from_rest_config(BrokerConfig())
    settings: dict[str, Any] = {
        "name": config.name,
        "coreType": core_type,
        "coreName": config.core_name or config.name,
        "coreInitString": "--federates=1" if config.core_init is None else config.core_init,
    }
    if broker is not None:
        given = {"broker": broker.host, "brokerPort": broker.port, "brokerKey": broker.key}
        settings |= {key: value for key, value in given.items() if value is not None}
    federate = api.create_value_federate(json.dumps(settings).encode())
    api.set_time_property(federate, api.PROPERTY_TIME_DELTA, _TIME_DELTA)
    return federate


def _serve(federate: Any, links: dict[str, Any], parameters: Parameters) -> None:
    for port in _INPUTS:
        if not isinstance(links.get(port), str):
            raise InputError(f"nothing is linked to the input {port!r}", _MAPPING)
    inputs = {port: api.subscribe(federate, links[port].encode(), b"") for port in _INPUTS}
    magnitude, angle = (
        api.register_publication(federate, port.encode(), b"string", b"")
        for port in ("voltage_mag", "voltage_angle")
    )

    def news(port: str, kind: type[Message]) -> Message | None:
        handle = inputs[port]
        return parse(kind, api.input_string(handle), port) if api.is_updated(handle) else None

    estimator = real = imaginary = None
    steps = failures = 0
    api.enter_executing(federate)
    while (now := api.request_time(federate, api.MAX_TIME)) < api.MAX_TIME:
        fresh = [api.is_updated(inputs[port]) for port in _INPUTS[1:]]
        if fresh[0] and not all(fresh):
            _wait_a_moment(federate, now)
        started = time.perf_counter()
        if topology := news("topology", Topology):
            estimator = StreamEstimator(topology, parameters)
        real = news("powers_real", PowersReal) or real
        imaginary = news("powers_imaginary", PowersImaginary) or imaginary
        if not (voltages := news("voltages_magnitude", VoltagesMagnitude)):
            continue
        steps += 1
        if estimator is None:
            failures += 1
            _log.warning(
                "%s: no estimate, as %s has sent nothing", voltages.time, links["topology"]
            )
            continue
        estimate = estimator.estimate(voltages, real, imaginary)
        volts, radians = estimate_messages(estimator.grid, estimate, voltages)
        api.publish_string(magnitude, volts.model_dump_json().encode())
        api.publish_string(angle, radians.model_dump_json().encode())
        failures += not estimate.converged
        _report(estimate, voltages, time.perf_counter() - started)
    api.disconnect(federate)
    _log.info("%d of %d steps converged", steps - failures, steps)
    if failures == steps:
        raise RunError("no step converged" if steps else f"{links[_INPUTS[1]]} sent nothing")


def _wait_a_moment(federate: Any, now: float) -> None:
    """HELICS may grant one step's sensors times that are a nanosecond apart."""
    api.set_time_property(federate, api.PROPERTY_TIME_DELTA, _MOMENT)
    api.request_time(federate, now + _MOMENT)
    api.set_time_property(federate, api.PROPERTY_TIME_DELTA, _TIME_DELTA)


def _report(estimate: Estimate, readings: VoltagesMagnitude, seconds: float) -> None:
    when = readings.time
    for reading in estimate.rejected:
        _log.warning(
            "%s: rejected %s at %r: %s", when, reading.kind, reading.location, reading.reason
        )
    if estimate.converged:
        _log.info("%s: estimated in %.1f ms", when, 1000 * seconds)
    else:
        _log.warning("%s: not converged, so the last voltages stand: %s", when, estimate.message)


def _read_object(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(error.msg, path, error.lineno) from None
    if not isinstance(content, dict):
        raise InputError("a JSON object is expected", path)
    return content
