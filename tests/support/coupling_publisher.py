"""Someone else's federate: it publishes each topic of `<name>.topics.json` once, and leaves."""

import json
import sys
from pathlib import Path

import helics as h

name = sys.argv[1]
topics = json.loads(Path(f"{name}.topics.json").read_text())
federate = h.helicsCreateValueFederateFromConfig(json.dumps({"name": name}))
handles = {
    topic: h.helicsFederateRegisterGlobalTypePublication(federate, topic, kind, unit)
    for topic, (kind, unit, _) in topics.items()
}
federate.enter_executing_mode()
for topic, (_, _, value) in topics.items():
    if isinstance(value, dict):
        h.helicsPublicationPublishComplex(handles[topic], complex(*value["complex"]))
    elif isinstance(value, list):
        h.helicsPublicationPublishVector(handles[topic], value)
    elif isinstance(value, bool):
        h.helicsPublicationPublishBoolean(handles[topic], value)
    else:
        handles[topic].publish(value)
federate.request_time(0.5)
federate.disconnect()
