"""A federation of our shape that computes nothing: what HELICS alone costs a step.

Its federates wake at our ticks and send our messages, each of 200 bytes, through our binding.
Run as a script, this is one of its processes.
"""

import json
import os
import subprocess
import sys
import time

from helics_mase.federates import clock
from helics_mase.federates import helics as api
from helics_mase.supervision.ports import free_port

AREAS = [f"ams{number}" for number in (1, 2, 3, 4)]
WAKES = {  # the ticks at which each wakes, and to whom it then sends
    "grid": {0: ["meters"]},
    "meters": {1: ["dso", *AREAS]},
    "dso": {3: AREAS, 5: AREAS, 7: ["grid", *AREAS]},
    **{area: {tick: ["dso"] for tick in (2, 4, 6)} for area in AREAS},
}
MESSAGE, WARM_UP = bytes(200), 20


def seconds_a_step(steps):
    port = free_port()
    command = [sys.executable, __file__, str(port), str(steps)]
    processes = {
        name: subprocess.Popen([*command, name], stdout=subprocess.PIPE)
        for name in ("broker", *WAKES)
    }
    try:
        return float({n: p.communicate(timeout=300)[0] for n, p in processes.items()}["dso"])
    finally:
        for process in processes.values():
            process.kill()


def be_broker(port):
    broker = api.create_broker(b"zmq", b"", f"--federates={len(WAKES)} --port={port}".encode())
    api.broker_wait_for_disconnect(broker, -1)


def be_federate(port, steps, name):
    config = {
        "name": name,
        "coreInitString": f"--federates=1 --brokerport={port}",
        "uninterruptible": True,
        "endpoints": [{"name": f"{name}/link", "global": True}],
    }
    federate = api.create_federate(json.dumps(config).encode())
    core, endpoint = api.get_core(federate), api.get_endpoint(federate, f"{name}/link".encode())
    api.enter_executing(federate)
    for step in range(1, WARM_UP + steps + 1):
        if step == WARM_UP + 1:
            started = time.perf_counter()
        for tick, targets in WAKES[name].items():
            api.request_time(federate, clock.seconds(step, tick, 1.0))
            while api.get_message(endpoint):
                pass
            api.clear_messages(federate)
            for target in targets:
                api.send(endpoint, MESSAGE, len(MESSAGE), f"{target}/link".encode())
    print((time.perf_counter() - started) / steps, flush=True)
    api.disconnect(federate)
    api.core_wait_for_disconnect(core, 5000)


if __name__ == "__main__":
    port, steps, name = sys.argv[1:]
    be_broker(port) if name == "broker" else be_federate(port, int(steps), name)
    os._exit(0)
