"""Someone else's federate: it publishes what `<name>.plan.json` says, and notes what it reads."""

import json
import sys
import time
from pathlib import Path

import helics as h

name = sys.argv[1]
plan = json.loads(Path(f"{name}.plan.json").read_text())
config = {"name": name, "uninterruptible": True} | plan["timing"]
federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
inputs = {topic: federate.register_subscription(topic) for topic in plan["reads"]}
outputs = {
    topic: federate.register_global_publication(
        topic, "string" if any(isinstance(value, str) for _, value in values) else "double"
    )
    for topic, values in plan["writes"].items()
}
getters = {
    "string": lambda handle: json.loads(h.helicsInputGetString(handle)),
    "double": h.helicsInputGetDouble,
    "double_vector": h.helicsInputGetVector,
    "vector": h.helicsInputGetVector,
}
federate.enter_initializing_mode()
started = time.monotonic()  # nobody's clock can have started yet
federate.enter_executing_mode()
now, seen = 0.0, []
while True:
    news = {
        topic: getters[h.helicsInputGetPublicationType(handle)](handle)
        for topic, handle in inputs.items()
        if handle.is_updated()
    }
    seen.append({"time": now, "wall": time.monotonic() - started, "news": news})
    for topic, values in plan["writes"].items():
        for value in (value for at, value in values if abs(at - now) < 1e-9):
            outputs[topic].publish(value)
    if now >= plan["until"] - 1e-9:
        break
    now = h.helicsFederateRequestNextStep(federate)
types = {topic: h.helicsInputGetPublicationType(handle) for topic, handle in inputs.items()}
Path(f"{name}.seen.json").write_text(json.dumps({"types": types, "seen": seen}))
federate.disconnect()
