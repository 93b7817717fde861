"""Our OEDISI component and `wls_federate`, in one federation and on the same sensors.

OEDISI_EXAMPLE and OEDISI_IEEE123 name clones of openEDI/oedisi-example and openEDI/oedisi-ieee123,
and OEDISI_PYTHON a Python with the former's requirements. docs/benchmarks.md has the commands.
"""

import json
import os
import re
import shutil
import sys
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil
from commands import rows_of

from helics_mase.supervision.ports import free_port

VARIABLES = "OEDISI_EXAMPLE", "OEDISI_IEEE123", "OEDISI_PYTHON"
CASES = {  # whether the admittance is sparse, and the noise of voltages and of powers
    "exact, dense": (False, 0, 0),
    "exact, sparse": (True, 0, 0),
    "noisy, sparse": (True, 0.005, 0.02),
}
MODULES = {  # of each type of component: its folder and its module
    "LocalFeeder": ("LocalFeeder", "sender_cosim"),
    "MeasurementComponent": ("measuring_federate", "measuring_federate"),
    "Recorder": ("recorder", "record_subscription"),
    "StateEstimatorComponent": ("wls_federate", "state_estimator_federate"),
}
# Run as scripts, the example's components all take HELICS's default port, which may be in use.
LAUNCH = """
import sys, {module} as component
from oedisi.types.common import BrokerConfig
component.run_simulator(BrokerConfig(broker_ip="127.0.0.1", broker_port=int(sys.argv[1])))
"""
RECORDED = {  # a recorder's name, and its topic
    "real": "feeder/voltages_real",
    "imag": "feeder/voltages_imag",
    "wls_federate": "state_estimator/voltage_mag",
    "helics-mase": "mase/voltage_mag",
}
LONGEST_SECONDS = 1800


def components(example, ieee123, folder, sparse, voltage_noise, power_noise):
    """By name: the type, static inputs and links of the example's scenario, with ours beside it."""
    system = json.loads((example / "scenarios" / "docker_system.json").read_text())
    found = {
        one["name"]: (one["type"], one["parameters"], {})
        for one in system["components"]
        if one["type"] != "Recorder"
    }
    for link in system["links"]:
        if link["target"] in found:
            topic = f"{link['source']}/{link['source_port']}"
            found[link["target"]][2][link["target_port"]] = topic
    for name, (kind, static, _) in found.items():
        if kind == "LocalFeeder":
            static["existing_feeder_file"] = str(ieee123 / "qsts" / "master.dss")
            static["topology_output"] = str(folder / "topology.json")
            static["use_sparse_admittance"] = sparse
        elif kind == "MeasurementComponent":
            static["measurement_file"] = str(ieee123 / "sensors.json")
            noise = voltage_noise if "voltage" in name else power_noise
            static["multiplicative_noise_stddev"] = noise
    found["mase"] = ("ours", *found["state_estimator"][1:])
    sensors = {port: topic for port, topic in found["mase"][2].items() if port != "topology"}
    for name, topic in (RECORDED | sensors).items():
        files = {f"{form}_filename": str(folder / f"{name}.{form}") for form in ("csv", "feather")}
        found[f"record_{name}"] = "Recorder", files, {"subscription": topic}
    return found


def federate(found, example, python, folder):
    """Run a broker and every component, each in a folder of its own with its log."""
    port, running = free_port(len(found)), {}
    broker = shutil.which("helics_broker", path=Path(python).parent)
    commands = {"broker": ([broker, "-f", len(found), "--port", port], os.environ)}
    (folder / "broker").mkdir()
    for name, (kind, static, links) in found.items():
        (folder / name).mkdir()
        static = static | {"name": name}
        if kind == "ours":
            static["broker"] = {"host": "127.0.0.1", "port": port}
            commands[name] = [sys.executable, "-m", "helics_mase.oedisi"], os.environ
        else:
            home, module = MODULES[kind]
            environment = os.environ | {"PYTHONPATH": str(example / home)}
            commands[name] = [python, "-c", LAUNCH.format(module=module), port], environment
        (folder / name / "static_inputs.json").write_text(json.dumps(static))
        (folder / name / "input_mapping.json").write_text(json.dumps(links))
    started = time.monotonic()
    try:
        for name, (words, environment) in commands.items():
            with (folder / name / "log").open("w") as log:
                running[name] = psutil.Popen(
                    list(map(str, words)),
                    cwd=folder / name,
                    env=environment,
                    stdout=log,
                    stderr=log,
                )
        while True:
            statuses = {name: process.poll() for name, process in running.items()}
            for name in filter(statuses.get, statuses):
                raise RuntimeError(f"{name} failed:\n{(folder / name / 'log').read_text()[-2000:]}")
            if None not in statuses.values():
                return
            if time.monotonic() - started > LONGEST_SECONDS:
                raise RuntimeError("the federation did not end")
            time.sleep(0.5)
    finally:
        for process in running.values():
            with suppress(psutil.NoSuchProcess):
                for member in (*process.children(recursive=True), process):
                    member.kill()


def recorded(folder, name):
    """By time, each node's value."""
    rows = rows_of(folder / f"{name}.csv")
    return {row.pop("time"): {node: float(value) for node, value in row.items()} for row in rows}


def replayed(folder, *ports):
    """Our estimate and its sigma by time, in volts, from the recorded readings of these ports."""
    from oedisi.types import data_types

    from helics_mase.oedisi.messages import estimate_messages
    from helics_mase.oedisi.settings import Parameters
    from helics_mase.oedisi.stream import StreamEstimator

    topology = data_types.Topology.model_validate_json((folder / "topology.json").read_text())
    estimator, found = StreamEstimator(topology, Parameters(tol=1e-5)), {}
    readings = {port: recorded(folder, port) for port in ports}
    for when in recorded(folder, "helics-mase"):

        def message(kind, port, when=when):
            values = readings[port][when] if port in ports else {}
            more = {} if "voltages" in port else {"equipment_ids": [""] * len(values)}
            return kind(ids=list(values), values=list(values.values()), time=when, **more)

        voltages = message(data_types.VoltagesMagnitude, "voltages_magnitude")
        real = message(data_types.PowersReal, "powers_real")
        imaginary = message(data_types.PowersImaginary, "powers_imaginary")
        estimate = estimator.estimate(voltages, real, imaginary)
        volts = estimate_messages(estimator.grid, estimate, voltages)[0]
        sigma = volts.accuracy or [np.nan] * len(volts.ids)
        found[when] = dict(zip(volts.ids, zip(volts.values, sigma, strict=True), strict=True))
    return found


def errors(folder):
    real, imag = recorded(folder, "real"), recorded(folder, "imag")
    estimates = {name: recorded(folder, name) for name in ("wls_federate", "helics-mase")}
    times = sorted(set(real).intersection(*estimates.values()))
    nodes = list(real[times[0]])

    def table(by_time):
        return np.array([[by_time[when][node] for node in nodes] for when in times])

    truth, powers = np.hypot(table(real), table(imag)), ("powers_real", "powers_imaginary")
    volts = {
        "no meters": table(replayed(folder))[..., 0],
        "powers only": table(replayed(folder, *powers))[..., 0],
    } | {name: table(by_time) for name, by_time in estimates.items()}
    yield "steps and nodes", truth.shape
    for name, values in volts.items():
        error = 100 * np.abs(values / truth - 1)
        yield f"error, {name}", f"{error.mean():.3g} / {error.max(axis=1).mean():.3g} %"
    # The example's recorder drops `accuracy`, so the sigmas are those of the same estimate again.
    again, sigma = np.moveaxis(table(replayed(folder, "voltages_magnitude", *powers)), -1, 0)
    np.testing.assert_allclose(again, volts["helics-mase"], rtol=1e-5)
    yield "error bars cover", f"{100 * np.mean(np.abs(again - truth) <= 1.96 * sigma):.1f} %"


def step_times(folder):
    """The mean wall time from reading a step's messages to publishing, by each one's own log."""
    log = (folder / "state_estimator" / "log").read_text()
    starts, ends = (
        [datetime.fromisoformat(stamp) for stamp in re.findall(rf"(?m)^{word} time: (.*)", log)]
        for word in ("start", "end")
    )
    theirs = np.mean([1000 * (b - a).total_seconds() for a, b in zip(starts, ends, strict=True)])
    log = (folder / "mase" / "log").read_text()
    ours = np.mean([float(ms) for ms in re.findall(r"estimated in (\S+) ms", log)])
    return f"wls_federate {theirs:.0f} ms / helics-mase {ours:.0f} ms = {theirs / ours:.1f}"


def measure(folder):
    if not all(map(os.environ.get, VARIABLES)):
        yield "skipped", f"set {', '.join(VARIABLES)}, as docs/benchmarks.md describes"
        return
    example, ieee123, python = (Path(os.environ[name]).absolute() for name in VARIABLES)
    for number, (name, case) in enumerate(CASES.items()):
        home = folder / str(number)
        home.mkdir()
        federate(components(example, ieee123, home, *case), example, python, home)
        yield from ((f"{name}, {what}", figure) for what, figure in errors(home))
        yield f"{name}, a step", step_times(home)
