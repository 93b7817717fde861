"""Runs that go wrong, on real processes. The whole matrix is in test_matrix.py."""

import json
import os
import signal
import socket
import sys
import time

import psutil
import pytest

from helics_mase.building.build import build
from helics_mase.federates.manifest import load_manifest
from helics_mase.results.reader import open_results
from helics_mase.supervision.ports import PortProbe
from tests.support.coupling import logs
from tests.support.paths import DATA
from tests.support.running import MASE, edit_scenario, finish, helics_run, mase, new_run, start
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

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")


def test_two_runs_on_neighbouring_ports_do_not_meet_and_say_nothing_but_scores(tmp_path):
    first = small_run(tmp_path / "a", steps=12, areas=0)
    second = small_run(tmp_path / "b", steps=9, areas=0, controller="leave")
    ports = [load_manifest(folder).port for folder in (first, second)]
    edit_scenario(second, f"port = {ports[1]}", f"port = {ports[0] + 2}")
    unactivated = os.environ | {"PATH": os.defpath}
    runners = [start([*MASE, "run", folder], env=unactivated) for folder in (first, second)]
    for done in [finish(runner, 120) for runner in runners]:
        assert (done.returncode, done.stderr) == (0, "")
        assert "Best rival" in done.stdout
    assert [summary(folder)["steps"] for folder in (first, second)] == [12, 9]
    assert [path for path in tmp_path.glob("*/*.log") if path.read_text()] == []


def test_a_failed_start_names_its_cause_and_spares_earlier_results(tmp_path):
    folder = small_run(tmp_path, steps=3)
    assert mase("run", folder, "--in-process", "--max-error", 1e-4).returncode == 1
    earlier = summary(folder)
    assert earlier["complete"]

    def refusal():
        done = mase("run", folder)
        assert done.returncode == 1 and "Traceback" not in done.stderr
        assert summary(folder) == earlier and "still holds an earlier run" in done.stderr
        return done.stderr

    port = load_manifest(folder).port
    with socket.create_server(("127.0.0.1", port)):
        assert f"port {port} is in use" in refusal()
    (folder / "model" / "ams1.npz").write_bytes(b"spoilt")
    assert "ams1 failed" in (message := refusal()) and "ams1.npz" in message
    edit_entry(folder, "meters", "no-such-program --fast")
    assert "meters cannot start: found no command 'no-such-program'" in refusal()


def test_a_stale_federation_refuses_to_start(tmp_path):
    folder = small_run(tmp_path, steps=3, areas=0)
    edit_scenario(folder, "steps = 3", "steps = 4")
    done = helics_run(folder)
    assert done.returncode == 1 and not (folder / "results").exists()
    assert "scenario.toml: has changed" in done.stdout and "helics-mase build" in done.stdout


def test_federates_never_join_a_strangers_broker(tmp_path):
    folder = small_run(tmp_path, steps=3, areas=0)
    with socket.create_server(("127.0.0.1", load_manifest(folder).port)) as stranger:
        meters = start([*MASE, "federate", "meters", "--folder", folder])
        wait_until((folder / ".state" / "meters.json").exists, "the federate")
        broker = mase("federate", "broker", "--folder", folder)
        assert broker.returncode == 1 and "is in use" in broker.stderr
        done = finish(meters, 60)
        assert done.returncode == 1 and "is in use" in done.stderr
        stranger.setblocking(False)
        with pytest.raises(BlockingIOError):
            stranger.accept()


def test_a_topic_that_nobody_publishes_is_named(tmp_path):
    done = mase("run", small_run(tmp_path, 9, "leave", topic="ctl/kvra", areas=0))
    assert done.returncode == 1
    assert "grid failed: no federate publishes the topic 'ctl/kvra'" in done.stderr


@pytest.mark.parametrize("processes", [{}, {"processes": 1}])
def test_a_controllers_mistyped_subscription_is_named(tmp_path, processes):
    folder = small_run(tmp_path, 9, "leave", areas=0, **processes)
    assert "subscribes" not in mase("run", folder).stderr
    script = folder / "ctl.py"
    script.write_text(script.read_text().replace("dso/v_min_pu", "dso/vmin_pu"))
    done = mase("run", folder)
    assert done.returncode == 0
    assert "unknown topic 'dso/vmin_pu'; the nearest is 'dso/v_min_pu'" in done.stderr


def test_a_killed_federate_is_named_and_nothing_is_left(tmp_path):
    folder = small_run(tmp_path, controller="parent")
    with under_way(folder) as (runner, family):
        listening = [
            link.laddr.ip
            for process in family
            for link in process.net_connections()
            if link.status == psutil.CONN_LISTEN
        ]
        assert len(listening) >= 7 and set(listening) == {"127.0.0.1"}
        second = mase("run", folder)
        assert second.returncode == 1 and "is already running" in second.stderr
        named(family, "ams1").kill()
        done = finish(runner, 15)
        assert done.returncode == 1 and "Error: ams1 " in done.stderr
        assert alive(family) == []
    results = open_results(folder).summary
    assert not results["complete"] and results["steps"] > 3 and "ams1" in results["error"]
    assert log(folder, "dso").startswith("dso was stopped: ams1")
    assert len(log(folder, "dso").splitlines()) == 1


def test_under_helics_run_the_rest_end_by_themselves(tmp_path):
    folder = small_run(tmp_path, areas=0)
    with under_way(folder, True) as (runner, family):
        named(family, "dso").kill()
        assert finish(runner, 15).returncode == 1
    assert summary(folder)["error"] == "dso died"


LAUNCHER = """
import pathlib, subprocess, sys, time
folder = pathlib.Path(sys.argv[1])
for name in sys.argv[2:]:
    with (folder / f"{name}.log").open("w") as log:
        command = [sys.executable, "-m", "helics_mase", "federate", name, "--folder", folder]
        print(subprocess.Popen(command, stdout=log, stderr=log).pid, flush=True)
    while not (folder / ".state" / f"{name}.json").exists():
        time.sleep(0.02)
"""


def test_federates_outlive_the_script_that_started_them(tmp_path):
    folder = small_run(tmp_path / "run", steps=20, areas=1)
    port = load_manifest(folder).port
    broker = f"helics_broker -f 4 --port {port}"
    theirs = {"name": "mine", "federates": [{"name": "broker", "directory": ".", "exec": broker}]}
    (tmp_path / "federation.json").write_text(json.dumps(theirs))
    build(folder, tmp_path / "federation.json")
    launcher = [sys.executable, "-c", LAUNCHER, folder / "joined", "grid", "meters", "dso", "ams1"]
    started = [psutil.Process(int(pid)) for pid in finish(start(launcher), 60).stdout.split()]
    try:
        time.sleep(1)  # several looks of their watchers
        assert len(alive(started)) == 4, logs(folder / "joined")
        assert helics_run(tmp_path).returncode == 0
        wait_until(lambda: not alive(started), "the federates' end")
    finally:
        for process in alive(started):
            process.kill()
    assert summary(folder)["complete"] and summary(folder)["steps"] == 20


def test_a_death_is_seen_where_a_refusal_takes_two_seconds(monkeypatch):
    connect = socket.create_connection

    def as_on_windows(address, timeout):
        try:
            return connect(address, timeout)
        except ConnectionRefusedError:
            time.sleep(min(timeout, 2))
            if timeout < 2:
                raise TimeoutError from None
            raise

    monkeypatch.setattr(socket, "create_connection", as_on_windows)
    with socket.create_server(("127.0.0.1", 0)) as server:
        probe = PortProbe(*server.getsockname())
        with server.accept()[0]:
            wait_until(lambda: probe.has_listened, "the probe")
            assert not probe.has_closed
            server.close()
    wait_until(lambda: probe.has_closed, "the refusal", 20)


def test_a_controller_that_hangs_is_named(tmp_path):
    done = mase("run", small_run(tmp_path, controller="hang", areas=0, stall_seconds=2))
    assert done.returncode == 1 and "ctl holds time back" in done.stderr


@pytest.mark.long
def test_a_controller_that_never_stops_does_not_hang_the_run(tmp_path):
    folder = small_run(tmp_path, steps=8, controller="endless", areas=0, stall_seconds=3)
    done = mase("run", folder)
    assert done.returncode == 0 and summary(folder)["complete"]
    assert done.stderr == "Warning: ctl had not left after the last step, and was cut off\n"


@posix
def test_sigterm_stops_everything(tmp_path):
    folder = small_run(tmp_path, areas=0)
    with under_way(folder) as (runner, family):
        runner.send_signal(signal.SIGTERM)
        done = finish(runner, 15)
        assert done.returncode == 1 and "interrupted" in done.stderr and alive(family) == []
    assert summary(folder)["error"] == "the run was interrupted"


@posix
@pytest.mark.long
def test_a_full_disk_is_named(tmp_path):
    import resource

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000))

    folder = small_run(tmp_path, areas=0)
    done = mase("run", folder, preexec_fn=limit)
    assert done.returncode == 1 and "grid failed" in done.stderr
    assert "the disk is full" in done.stderr and not summary(folder)["complete"]


@pytest.mark.long
def test_a_true_power_flow_that_fails_is_named(tmp_path):
    feeder = tmp_path / "stiff.dss"
    tie = DATA / "feeders" / "tie.dss"
    feeder.write_text(f'redirect "{tie}"\nbatchedit Load..* vminpu=0 vlowpu=0\n')
    folder = new_run(tmp_path / "run", feeder, areas=0, steps=5)
    edit_scenario(folder, "\nscale = 1.0", "\nscale = 60.0")
    done = mase("run", folder)
    assert done.returncode == 1 and "grid failed" in done.stderr
    assert "did not converge" in done.stderr and "did not converge" in summary(folder)["error"]


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    folder = small_run(tmp_path, steps=3, areas=0)
    (folder / ".state").write_text("")
    done = mase("run", folder)
    assert done.returncode == 1 and f"{folder}: cannot write in the folder" in done.stderr


def test_init_keeps_an_edited_scenario(tmp_path):
    folder = small_run(tmp_path, steps=3, areas=0)
    edit_scenario(folder, "steps = 3", "steps = 4")
    done = mase("init", "ieee37", "--out", folder)
    assert done.returncode == 2 and "has been edited" in done.stderr
    assert "steps = 4" in (folder / "scenario.toml").read_text()
