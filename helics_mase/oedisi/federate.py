"""The HELICS federate, with `wls_federate`'s timing: an estimate for each voltage message."""

from __future__ import annotations

import json
import logging
import time
from pathlib import Path
from typing import Any

import helics as h
from oedisi.types.common import BrokerConfig
from oedisi.types.data_types import PowersImaginary, PowersReal, Topology, VoltagesMagnitude
from oedisi.types.helics_config import HELICSBrokerConfig, HELICSFederateConfig

from helics_mase.errors import InputError, RunError
from helics_mase.estimation.estimate import Estimate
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
    federate = _join(parse(HELICSFederateConfig, json.dumps(static), _STATIC))
    # The rest is checked after joining, as a federate that never joins leaves the others waiting.
    try:
        given = json.dumps(static.get("algorithm_parameters", {}))
        parameters = parse(Parameters, given, f"{_STATIC}, algorithm_parameters")
        _serve(federate, _read_object(folder / _MAPPING), parameters)
    except BaseException as error:
        if not isinstance(error, h.HelicsException):
            h.helicsFederateGlobalError(federate, 1, f"{federate.name}: {error}")
        raise
    finally:
        h.helicsCloseLibrary()


def _join(config: HELICSFederateConfig) -> h.HelicsValueFederate:
    info, default = h.helicsCreateFederateInfo(), BrokerConfig()
    info.core_name, info.core_type, info.core_init = config.name, "zmq", "--federates=1"
    if config.core_type in (None, "zmq") and config.broker is None:
        config = config.model_copy(update={"broker": HELICSBrokerConfig.from_rest_config(default)})
    config.apply_to_federate_info(info)
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_DELTA, _TIME_DELTA)
    return h.helicsCreateValueFederate(config.name, info)


def _serve(federate: h.HelicsValueFederate, links: dict[str, Any], parameters: Parameters) -> None:
    for port in _INPUTS:
        if not isinstance(links.get(port), str):
            raise InputError(f"nothing is linked to the input {port!r}", _MAPPING)
    inputs = {port: federate.register_subscription(links[port], "") for port in _INPUTS}
    magnitude, angle = (
        federate.register_publication(port, h.HELICS_DATA_TYPE_STRING, "")
        for port in ("voltage_mag", "voltage_angle")
    )

    def news(port: str, kind: type[Message]) -> Message | None:
        return parse(kind, inputs[port].string, port) if inputs[port].is_updated() else None

    estimator = real = imaginary = None
    steps = failures = 0
    federate.enter_executing_mode()
    while (now := federate.request_time(h.HELICS_TIME_MAXTIME)) < h.HELICS_TIME_MAXTIME:
        fresh = [inputs[port].is_updated() for port in _INPUTS[1:]]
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
        magnitude.publish(volts.model_dump_json())
        angle.publish(radians.model_dump_json())
        failures += not estimate.converged
        _report(estimate, voltages, time.perf_counter() - started)
    h.helicsFederateDisconnect(federate)
    _log.info("%d of %d steps converged", steps - failures, steps)
    if failures == steps:
        raise RunError("no step converged" if steps else f"{links[_INPUTS[1]]} sent nothing")


def _wait_a_moment(federate: h.HelicsValueFederate, now: float) -> None:
    """HELICS may grant one step's sensors times that are a nanosecond apart."""
    h.helicsFederateSetTimeProperty(federate, h.HELICS_PROPERTY_TIME_DELTA, _MOMENT)
    federate.request_time(now + _MOMENT)
    h.helicsFederateSetTimeProperty(federate, h.HELICS_PROPERTY_TIME_DELTA, _TIME_DELTA)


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
