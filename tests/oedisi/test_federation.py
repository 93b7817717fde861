"""The OEDISI component in federations that the real `oedisi build` makes."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from helics_mase.cli import main
from helics_mase.oedisi.definition import SHIPPED
from helics_mase.supervision.ports import free_port
from tests.support.paths import DATA, ROOT
from tests.support.running import end_tree

types = pytest.importorskip("oedisi.types.data_types", reason="needs the oedisi extra")

INPUTS = "topology", "voltages_magnitude", "powers_real", "powers_imaginary"
OUTPUTS = "voltage_mag", "voltage_angle"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])


def federate(folder, definition, parameters, **faults):
    """Start what the build lists, with no runner to end it. Returns each status and log."""
    feeder = {"feeder": str(ROOT / "feeders/ieee37/three_phase.dss"), **faults}
    wires = [("grid", "mase", name) for name in INPUTS] + [("mase", "grid", n) for n in OUTPUTS]
    system = {
        "name": "test",
        "components": [
            {"name": "grid", "type": "Feeder", "parameters": feeder},
            {"name": "mase", "type": "Mase", "parameters": {"algorithm_parameters": parameters}},
        ],
        "links": [
            {"source": one, "source_port": name, "target": other, "target_port": name}
            for one, other, name in wires
        ],
    }
    known = {"Feeder": str(DATA / "oedisi_feeder" / SHIPPED.name), "Mase": str(definition)}
    (folder / "system.json").write_text(json.dumps(system))
    (folder / "components.json").write_text(json.dumps(known))
    env = os.environ | {"PATH": PATH}
    build = ["oedisi", "build", "--helics-port", str(free_port())]
    subprocess.run(build, cwd=folder, env=env, check=True, timeout=60)

    running = {}
    try:
        for entry in json.loads((folder / "build/system_runner.json").read_text())["federates"]:
            with (folder / f"{entry['name']}.log").open("w") as log:
                running[entry["name"]] = subprocess.Popen(
                    shlex.split(entry["exec"]),
                    cwd=folder / "build" / entry["directory"],
                    env=env,
                    stdout=log,
                    stderr=log,
                )
        return {
            name: (process.wait(90), (folder / f"{name}.log").read_text())
            for name, process in running.items()
        }
    finally:
        for process in running.values():
            end_tree(process)


def test_each_step_is_answered_and_a_failed_one_is_reported(tmp_path):
    made = CliRunner().invoke(main, ["oedisi", "--out", str(tmp_path / "my component")])
    parameters = {"tol": 1e-5, "base_power": 100, "areas": 2}
    ended = federate(tmp_path, made.output.strip(), parameters, nan_step=2, impossible_step=3)
    assert [status for status, _ in ended.values()] == [0, 0, 0], ended

    first, second, failed, last = json.loads((tmp_path / "build/grid/steps.json").read_text())
    for step in first, second, last:
        volts = types.VoltagesMagnitude(**step["voltage_mag"])
        angles = types.VoltagesAngle(**step["voltage_angle"])
        assert volts.ids == angles.ids == step["ids"]
        assert volts.time.isoformat() == angles.time.isoformat() == step["time"]
        np.testing.assert_allclose(volts.values, step["volts"], rtol=1e-3)
        turn = np.array(angles.values) - step["radians"] + step["radians"][0]
        assert np.abs(np.exp(1j * turn) - 1).max() < 3e-3
        assert len(volts.accuracy) == len(volts.ids)
    assert failed["voltage_mag"]["values"] == second["voltage_mag"]["values"]
    assert failed["voltage_mag"]["accuracy"] is None
    assert "03:00:00: not converged" in ended["mase"][1]
    assert "3 of 4 steps converged" in ended["mase"][1]


def test_a_wrong_message_ends_the_whole_federation(tmp_path):
    ended = federate(tmp_path, SHIPPED, {}, unknown_node_step=2)
    status, log = ended["mase"]
    assert status == 2
    assert "voltages_magnitude: unknown node 'nowhere.1'" in log
    assert "Traceback" not in log
    assert ended["grid"][0] != 0


def test_the_command_leaves_another_component_alone(tmp_path):
    other = tmp_path / SHIPPED.name
    other.write_text('{"execute_function": "python state_estimator_federate.py"}')
    result = CliRunner().invoke(main, ["oedisi", "--out", str(tmp_path)])
    assert result.exit_code == 2
    assert "state_estimator_federate" in other.read_text()
