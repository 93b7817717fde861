"""Run the command line and `helics run` as real processes, each within a time limit."""

import os
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

import psutil

from helics_mase.building.build import build
from helics_mase.building.create import create

MASE = [sys.executable, "-m", "helics_mase"]
HELICS_RUN = [sys.executable, "-m", "helics.cli", "run", "--path"]


def start(command, **options):
    """A process with this environment's scripts on its PATH, as if it were activated."""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")])
    options.setdefault("env", os.environ | {"PATH": path})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([str(word) for word in command], **pipes | options)


def finish(process, timeout):
    """Wait for it. If it overruns, end it and all that it started, and raise."""
    try:
        out, err = process.communicate(timeout=timeout)
    except BaseException:
        end_tree(process)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def end_tree(process):
    if process.poll() is None:
        for member in psutil.Process(process.pid).children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.kill()
    process.wait()


def mase(*args, timeout=120, **options):
    return finish(start([*MASE, *args], **options), timeout)


def helics_run(folder, timeout=120, **options):
    return finish(start([*HELICS_RUN, Path(folder, "federation.json")], **options), timeout)


def new_run(folder, feeder, extra_toml="", **init_options):
    """`init` on a free port, with more tables at the scenario's end. Returns the built folder."""
    folder = Path(folder)
    create(str(feeder), folder, **init_options)
    if extra_toml:
        with (folder / "scenario.toml").open("a", encoding="utf-8") as scenario:
            scenario.write(f"\n{extra_toml}\n")
        build(folder)
    return folder


def edit_scenario(folder, old, new):
    """Replace the first `old`. It does not build."""
    path = Path(folder, "scenario.toml")
    text = path.read_text(encoding="utf-8")
    assert old in text, f"{old!r} is not in {path}"
    path.write_text(text.replace(old, new, 1), encoding="utf-8")
