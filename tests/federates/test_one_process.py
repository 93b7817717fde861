"""`processes = 1`: all our federates in one process, which other people's still join."""

import json

import numpy as np
import pytest

from helics_mase import InputError, open_results
from helics_mase.supervision.ports import free_port
from tests.support.coupling import built, finished, recorded
from tests.support.running import helics_run, mase
from tests.support.worlds import TINY

STEPS = 12
# It notes every value that reaches it, with the time at which it was published.
CONTROLLER = f"""
import json, pathlib, helics as h
config = {{"name": "ctl", "period": 1, "offset": 0.5, "uninterruptible": True}}
federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
configs = [json.loads(path.read_text()) for path in pathlib.Path("config").glob("*.json")]
types = {{item["key"]: item["type"] for one in configs for item in one["publications"]}}
inputs = {{topic: federate.register_subscription(topic) for topic in sorted(types)}}
kvar = federate.register_global_publication("ctl/kvar", "double")
federate.enter_executing_mode()
heard = []
for step in range(1, {STEPS} + 1):
    federate.request_time(step + 0.5)
    for topic, value in inputs.items():
        if value.is_updated():
            heard.append([step, topic, value.get_last_update_time(), getattr(value, types[topic])])
    kvar.publish(3000 * (1 - inputs["dso/v_min_pu"].double) * (-1) ** step)
pathlib.Path("heard.json").write_text(json.dumps(heard))
federate.disconnect()
"""
CONTROLLED = """
[[federate]]
name = "ctl"
exec = "python ctl.py"
[[control]]
topic = "ctl/kvar"
element = "Load.738ab"
property = "kvar"
"""


def scenario(processes, more=""):
    return f"""feeder = "ieee37"
areas = 2
steps = {STEPS}
estimator = {{iterations_per_step = 1, uncertainty = true}}
federation = {{port = {free_port()}, processes = {json.dumps(processes)}}}
{more}"""


def both_ways(tmp_path, more, files):
    for processes in ("separate", 1):
        folder = tmp_path / str(processes)
        built(folder, scenario(processes, more))
        for name, text in files.items():
            (folder / name).write_text(text)
        helics_run(folder)
        yield finished(folder)


def test_a_controller_hears_and_does_the_same_as_with_separate_processes(tmp_path):
    apart, together = both_ways(tmp_path, CONTROLLED, {"ctl.py": CONTROLLER})
    runner = json.loads((tmp_path / "1" / "federation.json").read_text())
    assert [entry["name"] for entry in runner["federates"]] == ["broker", "dso", "ctl"]
    for what in ("truth", "voltage", "sigma_pu"):
        assert np.array_equal(recorded(apart, what), recorded(together, what))
    swing = np.abs(np.diff(recorded(together, "truth"), axis=0)).max(axis=1)
    assert swing.min() > 1e-3  # the set-points do act
    heard = [json.loads((tmp_path / name / "heard.json").read_text()) for name in ("separate", "1")]
    assert heard[0] == heard[1]
    last = {topic for step, topic, *_ in heard[1] if step == STEPS}
    assert last >= {"grid/v_pu", "ams1/p_kw", "ams2/sigma_pu", "dso/v_pu", "dso/model"}


def test_several_areas_read_one_topic_of_someone_elses_grid(tmp_path):
    more = """
[[federate]]
name = "feeder"
exec = "helics_player feeder.txt"
[[source]]
topic = "feeder/v"
type = "vector"
kind = "v_pu"
locations = ["701.1.2", "724.2.3", "741.1.2", "731.2.3"]
sigma = 0.002
"""
    rows = [f"{t} feeder/v vector [1.01,{1 - t / 1e3},{0.98 - t / 1e3},0.99]" for t in range(1, 13)]
    apart, together = both_ways(tmp_path, more, {"feeder.txt": "\n".join(rows)})
    assert np.array_equal(recorded(apart), recorded(together))
    assert np.abs(recorded(together)[-1] - recorded(together)[0]).max() > 3e-3
    readers = [
        path.stem
        for path in (tmp_path / "separate" / "config").iterdir()
        if json.loads(path.read_text())["subscriptions"]
    ]
    assert len(readers) > 1


@pytest.mark.parametrize("processes", [1, "separate"])
def test_a_failure_names_the_federate_and_keeps_the_steps_before_it(tmp_path, processes):
    stiff = f'redirect "{TINY / "tie.dss"}"\nbatchedit Load..* vminpu=0 vlowpu=0\n'
    (tmp_path / "stiff.dss").write_text(stiff)
    (tmp_path / "load.csv").write_text("1\n" * 9 + "60\n" * 9)
    profile = '[[profile]]\nfile = "load.csv"\nelements = ["Load.*"]\n'
    profile += 'interval_seconds = 1\nstart = "12:00"\nvalues = "multiplier"'
    built(tmp_path, scenario(processes, profile).replace('"ieee37"', '"stiff.dss"'))
    done = mase("run", tmp_path)
    assert done.returncode == 1 and "Error: grid failed: step 9" in done.stderr
    assert open_results(tmp_path).summary["steps"] == 8


def test_a_host_takes_all_our_federates_or_none(tmp_path):
    hosts = """
[[host]]
name = "a"
address = "127.0.0.1"
[[host]]
name = "b"
address = "127.0.0.2"
federates = ["%s"]
"""
    with pytest.raises(InputError, match="ams1 runs in the process named dso"):
        built(tmp_path, scenario(1, hosts % "ams1"))
    built(tmp_path, scenario(1, hosts % "dso"))
    models = {path.stem for path in (tmp_path / "hosts" / "b" / "model").glob("*.npz")}
    assert models >= {"network", "meters", "dso", "ams1", "ams2"}
    assert not list((tmp_path / "hosts" / "a" / "model").glob("*.npz"))


@pytest.mark.parametrize("value", [0, 2, "one"])
def test_another_number_of_processes_is_refused(tmp_path, value):
    with pytest.raises(InputError, match=r"scenario.toml.*5.*processes.*separate"):
        built(tmp_path, scenario(value))
