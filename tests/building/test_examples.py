"""The ready federations under `federations/`."""

import ast
import json
import re
import sys

import pytest

from helics_mase.building.build import build
from helics_mase.supervision.ports import free_port
from tests.support.coupling import finished, in_process, logs
from tests.support.federations import EXAMPLES, clone, port_of
from tests.support.running import edit_scenario, helics_run

NAMES = sorted(path.parent.name for path in EXAMPLES.glob("*/scenario.toml"))


def built_files(folder):
    paths = [folder / "federation.json", *folder.glob("config/*")]
    return {path.name: path.read_text() for path in paths}


@pytest.mark.parametrize("name", NAMES)
def test_the_committed_files_are_what_build_writes(name, tmp_path, request, monkeypatch):
    if name == "combined-day":
        monkeypatch.setenv("HELICS_MASE_DATA", str(request.getfixturevalue("data")))
        monkeypatch.setenv("HELICS_MASE_CACHE", str(tmp_path / "cache"))
    folder = clone(name, tmp_path)
    committed = built_files(folder)
    build(folder)
    assert built_files(folder) == committed, f"run `helics-mase build federations/{name}`"
    for entry in json.loads(committed["federation.json"])["federates"]:
        assert not re.search(r"(^|\s)['\"]?(/|\w:)", f"{entry['directory']} {entry['exec']}")


def test_the_examples_ports_are_far_apart_and_listed():
    ports = sorted(map(port_of, NAMES))
    assert min(high - low for low, high in zip(ports, ports[1:], strict=False)) >= 100
    listed = re.findall(r"^\| `(.+?)` .* (\d+) \|$", (EXAMPLES / "README.md").read_text(), re.M)
    assert sorted(listed) == [(name, str(port_of(name))) for name in NAMES]


def test_the_papers_plain_method_converges(tmp_path):
    text = (EXAMPLES / "ieee37-paper" / "scenario.toml").read_text()
    in_process(tmp_path, text.replace("steps = 10", "steps = 1"))
    assert finished(tmp_path).summary["mean_error_pct"] < 0.35


def test_the_controller_is_short_and_imports_only_helics():
    text = (EXAMPLES / "voltvar" / "voltvar.py").read_text()
    imports = [n for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Import | ast.ImportFrom)]
    names = {getattr(node, "module", None) or one.name for node in imports for one in node.names}
    assert names - sys.stdlib_module_names == {"helics"}
    assert len(text.splitlines()) < 100


def test_a_clone_starts_and_volt_var_lowers_the_true_over_voltage(tmp_path):
    folder, port = clone("voltvar", tmp_path), str(free_port())
    for path in (folder / "scenario.toml", folder / "federation.json", *folder.glob("config/*")):
        text = path.read_text().replace(str(port_of("voltvar")), port)
        path.write_text(text.replace("--steps 600", "--steps 30"))
    edit_scenario(folder, "steps = 600", "steps = 30")
    assert helics_run(folder).returncode == 0, logs(folder)
    controlled = finished(folder).scores["true_v_max_pu"]

    scenario = (folder / "scenario.toml").read_text().partition("[[federate]]")[0]
    free = in_process(clone("voltvar", tmp_path / "free"), scenario).scores["true_v_max_pu"]
    assert controlled[0] == pytest.approx(free[0])  # the same day
    assert free.min() > 1.06 and controlled[10:].max() < 1.05
