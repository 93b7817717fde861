"""Publishes a feeder's readings, and writes the estimates beside the truth in `steps.json`."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import helics as h
import numpy as np
from oedisi.types.helics_config import HELICSFederateConfig
from opendss_feeder import Feeder

static = json.loads(Path("static_inputs.json").read_text())
links = json.loads(Path("input_mapping.json").read_text())
feeder, rng = Feeder(static["feeder"]), np.random.default_rng(0)

info = h.helicsCreateFederateInfo()
HELICSFederateConfig(**static).apply_to_federate_info(info)
federate = h.helicsCreateValueFederate(static["name"], info)
federate.flag[h.HELICS_FLAG_UNINTERRUPTIBLE] = True
topology, *outputs = (
    federate.register_publication(port, h.HELICS_DATA_TYPE_STRING, "")
    for port in ("topology", "voltages_magnitude", "powers_real", "powers_imaginary")
)
inputs = {port: federate.register_subscription(topic, "") for port, topic in links.items()}
federate.enter_executing_mode()
topology.publish(feeder.topology(dense=True).model_dump_json())

steps = []
for step in range(1, 5):
    federate.request_time(step)
    feeder.scramble(rng)
    time = datetime(2020, 1, 1) + timedelta(hours=step)
    messages = feeder.readings(feeder.ids[::2], feeder.ids[::2], time)
    if step == static.get("impossible_step"):
        for powers in messages[1:]:
            powers.values = [5000.0] * len(powers.ids)
    if step == static.get("nan_step"):
        for message in messages:
            message.values[5] = np.nan
    if step == static.get("unknown_node_step"):
        messages[0].ids[0] = "NOWHERE.1"
    for late, (output, message) in enumerate(zip(outputs, messages, strict=True), 1):
        output.publish(message.model_dump_json())
        federate.request_time(step + late * 1e-9)  # as separate sensor federates may be
    federate.request_time(step + 0.5)
    heard = {port: source.json for port, source in inputs.items() if source.is_updated()}
    truth = {"volts": np.abs(feeder.volts()).tolist(), "radians": np.angle(feeder.volts()).tolist()}
    steps.append({"time": time.isoformat(), "ids": feeder.ids, **truth, **heard})
Path("steps.json").write_text(json.dumps(steps))
h.helicsFederateDisconnect(federate)
h.helicsCloseLibrary()
