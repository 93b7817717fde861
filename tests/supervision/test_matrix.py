"""Kill, freeze or never start each process, with and without a controller in the loop."""

import re
import signal
import sys
import time

import pytest

from tests.support.running import edit_scenario, finish, helics_run, mase
from tests.support.supervised import (
    alive,
    edit_entry,
    log,
    named,
    small_run,
    summary,
    under_way,
    wait_until,
)

pytestmark = [
    pytest.mark.long,
    pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals"),
]
OURS = ["broker", "grid", "meters", "dso", "ams1"]
VICTIMS = [(name, None) for name in OURS] + [(name, "endless") for name in [*OURS, "ctl"]]
every_victim = pytest.mark.parametrize(("victim", "controller"), VICTIMS)
FAULTS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP} if sys.platform != "win32" else {}


def blames(text, victim):
    return re.search(rf"(Error: |stopped: |^)(the )?{victim} ", text)


@every_victim
@pytest.mark.parametrize("fault", FAULTS)
def test_run_names_the_culprit(tmp_path, record_property, fault, victim, controller):
    folder = small_run(tmp_path, controller=controller, stall_seconds=3)
    with under_way(folder) as (runner, family):
        named(family, victim).send_signal(FAULTS[fault])
        began, done = time.monotonic(), finish(runner, 15)
        record_property("seconds", round(time.monotonic() - began, 2))
        assert done.returncode == 1 and blames(done.stderr, victim), done.stderr
        assert alive(family) == []
    assert not summary(folder)["complete"] and blames(summary(folder)["error"], victim)


@every_victim
def test_run_names_one_that_never_starts(tmp_path, victim, controller):
    folder = small_run(tmp_path, controller=controller, start_seconds=12)
    edit_entry(folder, victim, "python ctl.py absent")
    done = mase("run", folder, timeout=40)
    assert done.returncode == 1 and victim in done.stderr and "never" in done.stderr, done.stderr


@pytest.mark.parametrize("victim", ["broker", "ams1", "ctl"])
@pytest.mark.parametrize("fault", FAULTS)
def test_ours_end_by_themselves(tmp_path, fault, victim):
    folder = small_run(tmp_path, controller="endless", stall_seconds=3)
    with under_way(folder, True, "--no-kill-on-error") as (runner, family):
        others = [name for name in OURS if name != victim]
        rest = [named(family, name) for name in others]
        named(family, victim).send_signal(FAULTS[fault])
        wait_until(lambda: not alive(rest), "our federates to end", 15)
        for process in alive(family):
            process.kill()
        done = finish(runner, 15)
    for name in others:
        assert f"Process {name} exited with return code 1" in done.stdout + done.stderr
        assert blames(log(folder, name), victim), log(folder, name)
    assert blames(summary(folder)["error"], victim)


@pytest.mark.parametrize("victim", ["broker", "ams1"])
def test_helics_run_fails_when_an_entry_is_missing(tmp_path, victim):
    folder = small_run(tmp_path, start_seconds=8)
    edit_entry(folder, victim, None)
    done = helics_run(folder, 40)
    assert done.returncode == 1 and re.search(rf"stopped: (the )?{victim} .*never", done.stdout)


@pytest.mark.parametrize("mode", ["raise", "error"])
def test_a_controllers_error_is_passed_on(tmp_path, mode):
    done = mase("run", small_run(tmp_path, controller=mode))
    assert done.returncode == 1 and blames(done.stderr, "ctl"), done.stderr
    assert "the gain is wrong" in done.stderr


def test_a_controller_that_exits_without_joining_is_named(tmp_path):
    folder = small_run(tmp_path, controller="endless")
    edit_entry(folder, "ctl", "python -c pass")
    done = mase("run", folder, timeout=40)
    assert done.returncode == 1 and blames(done.stderr, "ctl") and "never joined" in done.stderr


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_nothing_outlives_the_supervisor(tmp_path, name):
    folder = small_run(tmp_path, controller="parent")
    with under_way(folder) as (runner, family):
        runner.send_signal(getattr(signal, name))
        assert finish(runner, 15).returncode != 0
        wait_until(lambda: not alive(family), "all to end", 15)
    assert not summary(folder)["complete"] and summary(folder)["error"]


def test_an_interrupted_run_in_one_process_keeps_its_results(tmp_path):
    folder = small_run(tmp_path)
    with under_way(folder, False, "--in-process") as (runner, _):
        runner.terminate()
        assert finish(runner, 15).returncode == 1
    assert summary(folder)["error"] == "the run was interrupted"


def test_waiting_for_the_wall_clock_is_no_stall(tmp_path):
    folder = small_run(tmp_path, steps=3, realtime=True, stall_seconds=2, start_seconds=20)
    edit_scenario(folder, "step_seconds = 1.0", "step_seconds = 8.0")
    done = mase("run", folder)
    assert done.returncode == 0, done.stderr
