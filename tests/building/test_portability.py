"""Commands and paths in built files, as other machines and other systems take them."""

import json
import shlex
import shutil

import pytest

from helics_mase import InputError, open_results
from helics_mase.building.build import build
from helics_mase.federates.manifest import load_manifest
from helics_mase.supervision.inputs import check_current
from helics_mase.supervision.ports import free_port
from tests.support.coupling import built
from tests.support.paths import DATA, ROOT
from tests.support.running import helics_run


@pytest.mark.parametrize(
    "line, words",
    [
        (r"C:\tools\ctl.exe --gain 2", [r"C:\tools\ctl.exe", "--gain", "2"]),
        (r"..\.venv\Scripts\python out\ #1", [r"..\.venv\Scripts\python", "out\\", "#1"]),
        (r'"C:\My Tools\ctl.exe" "D:\out\"', [r"C:\My Tools\ctl.exe", "D:\\out\\"]),
        (r"\\server\share\ctl.exe", [r"\\server\share\ctl.exe"]),
        (r'"\\my server\share\ctl.exe"', [r"\\my server\share\ctl.exe"]),
        # As release 0.1.0 read them.
        (r"python my\ script.py '\d+' \"a", ["python", "my script.py", r"\d+", '"a']),
        (r"C:\\tools\\ctl.exe", [r"C:\tools\ctl.exe"]),
    ],
)
def test_the_runner_splits_a_command_into_the_words_that_were_meant(tmp_path, line, words):
    federate = f'[[federate]]\nname = "ctl"\nexec = {json.dumps(line)}\n'
    built(tmp_path, f'feeder = "ieee37-1ph"\nareas = 0\n{federate}')
    entry = json.loads((tmp_path / "federation.json").read_text())["federates"][-1]
    assert shlex.split(entry["exec"]) == words


@pytest.mark.parametrize("feeder", ["ieee37", "../feeders/tie.dss"])
def test_a_portable_build_has_no_absolute_path_and_runs_when_moved(tmp_path, feeder):
    first, moved = tmp_path / "first", tmp_path / "moved"
    (first / "feeders").mkdir(parents=True)
    shutil.copy(DATA / "feeders" / "tie.dss", first / "feeders")
    federation = f"federation = {{port = {free_port()}, portable = true, processes = 1}}"
    built(first / "run", f'feeder = "{feeder}"\nareas = 1\nsteps = 2\n{federation}')
    roots = [spelt for root in (tmp_path, ROOT) for spelt in (str(root), root.as_posix())]
    for path in filter(lambda path: path.is_file(), first.rglob("*")):
        for root in roots:
            for encoding in ("utf-8", "utf-32-le"):  # the second is NumPy's
                assert root.encode(encoding) not in path.read_bytes(), path
    first.rename(moved)
    assert helics_run(moved / "run").returncode == 0
    assert open_results(moved / "run").summary["complete"]


def test_a_portable_build_still_notices_an_edited_feeder(tmp_path):
    feeder = shutil.copy(DATA / "feeders" / "tie.dss", tmp_path / "tie.dss")
    built(tmp_path / "run", 'feeder = "../tie.dss"\nareas = 0\nfederation = {portable = true}')
    with feeder.open("a") as script:
        script.write("Load.a9.kW=1\n")
    with pytest.raises(InputError, match="tie.dss: has changed"):
        check_current(load_manifest(tmp_path / "run"))
    check_current(build(tmp_path / "run")[0])
