"""Federations to break, and a controller that misbehaves on request."""

import json
import time
from contextlib import contextmanager, suppress

import psutil

from helics_mase.building.build import build
from tests.support.running import HELICS_RUN, MASE, edit_scenario, end_tree, start
from tests.support.running import new_run as plain_run

ENDLESS = 500_000  # steps
CONTROLLER = """
import itertools, subprocess, sys, time
import helics as h

mode = sys.argv[1]
if mode == "absent":
    time.sleep(600)
if mode == "parent":
    for apart in (False, True):
        sleeper = [sys.executable, "-S", "-c", "import time; time.sleep(600)"]
        subprocess.Popen(sleeper, start_new_session=apart)
federate = h.helicsCreateValueFederate("ctl", h.helicsCreateFederateInfo())
h.helicsFederateSetFlagOption(federate, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
h.helicsFederateRegisterSubscription(federate, "dso/v_min_pu", "")
out = h.helicsFederateRegisterGlobalTypePublication(federate, "ctl/kvar", "double", "")
h.helicsFederateEnterExecutingMode(federate)
for step in itertools.count(1):
    h.helicsFederateRequestTime(federate, step + 0.5)
    h.helicsPublicationPublishDouble(out, 20.0 + step % 2)
    if step == 5 and mode == "leave":
        break
    if step == 5 and mode == "raise":
        raise ValueError("the gain is wrong")
    if step == 5 and mode == "error":
        h.helicsFederateGlobalError(federate, 7, "the gain is wrong")
    if step == 5 and mode == "hang":
        time.sleep(600)
h.helicsFederateDisconnect(federate)
"""
JOINED = """
[[federate]]
name = "ctl"
exec = "python ctl.py {mode}"

[[control]]
topic = "{topic}"
element = "Load.701ca"
property = "kvar"
"""


def small_run(folder, steps=ENDLESS, controller=None, topic="ctl/kvar", areas=1, **federation):
    extra = JOINED.format(mode=controller, topic=topic) if controller else ""
    plain_run(folder, "ieee37", extra, areas=areas, steps=steps)
    (folder / "ctl.py").write_text(CONTROLLER)
    if federation:
        settings = "".join(f"{key} = {json.dumps(value)}\n" for key, value in federation.items())
        edit_scenario(folder, "[federation]\n", f"[federation]\n{settings}")
        build(folder)
    return folder


def edit_entry(folder, name, command):
    """Give an entry another command, or with None, remove it."""
    path = folder / "federation.json"
    runner = json.loads(path.read_text())
    entries = [e | {"exec": command} if e["name"] == name else e for e in runner["federates"]]
    path.write_text(json.dumps(runner | {"federates": [e for e in entries if e["exec"]]}))


def summary(folder):
    return json.loads((folder / "results" / "summary.json").read_text())


def log(folder, name):
    return (folder / f"{name}.log").read_text()


def wait_until(condition, what, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


def named(family, name):
    word = "ctl.py" if name == "ctl" else name
    (process,) = [one for one in family if word in one.cmdline()]
    return process


@contextmanager
def under_way(folder, plain=False, *options):
    """Yields the runner and all that it started, once some steps are on disk."""
    command = [*HELICS_RUN, folder / "federation.json"] if plain else [*MASE, "run", folder]
    runner, family = start([*command, *options]), []

    def stepping():
        assert runner.poll() is None, runner.communicate()
        return (folder / "results" / "summary.json").exists() and summary(folder)["steps"] > 3

    try:
        wait_until(stepping, "the first steps")
        family += psutil.Process(runner.pid).children(recursive=True)
        yield runner, family
    finally:
        end_tree(runner)
        for process in alive(family):
            process.kill()
