"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
import shutil
from pathlib import Path

import pytest

import helics_mase
from helics_mase.cli import main
from tests.support.federations import run
from tests.support.manual import blocks, mase
from tests.support.paths import ROOT
from tests.support.running import new_run
from tests.support.worlds import TINY

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "federations" / "README.md"]


# The federates in coupling.md need a broker, and run in test_coupling.py. The tutorials' scripts
# run in test_tutorials.py.
@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if blocks(page, "python")
        and page.name != "coupling.md"
        and page.parent.name != "getting-started"
    ],
    ids=lambda page: page.name,
)
def test_python_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if page.name == "results.md":
        run(new_run(tmp_path / "run", "ieee37", steps=3))
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), {"__name__": "example"})
    assert capsys.readouterr().out


def test_the_figures_of_the_theory_page_are_reproduced(data, tmp_path, monkeypatch):
    monkeypatch.setenv("HELICS_MASE_CACHE", str(tmp_path))
    page = ROOT / "docs" / "method" / "theory.md"
    failed, tried = doctest.testfile(str(page), module_relative=False, encoding="utf-8")
    assert tried and not failed


def test_the_example_readings_are_estimated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("readings.csv").write_text(blocks(ROOT / "docs" / "reference" / "readings.md", "csv")[0])
    assert "Rejected" not in mase("helics-mase estimate ieee37 readings.csv --out voltages.csv")


def test_the_readmes_three_commands_work_on_a_feeder_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(TINY / "tie.dss", "my_feeder.dss")
    block = next(b for b in blocks(ROOT / "README.md", "sh") if "my_feeder.dss --out run" in b)
    for line in block.splitlines():
        mase(line)
    assert Path("run/results/report.html").is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_to_a_file_and_a_heading(page):
    text = re.sub(r"```.*?```|`.*?`", "code", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", text):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page for page in PAGES[1:] if page.relative_to(ROOT).as_posix() not in readme] == []


def test_every_public_name_exists_and_is_described():
    manual = (ROOT / "docs" / "python-api.md").read_text(encoding="utf-8")
    for name in helics_mase.__all__:
        assert getattr(helics_mase, name).__name__ == name
        assert f"`{name}" in manual


@pytest.mark.parametrize("command", main.commands)
def test_every_commands_help_has_an_example(command):
    assert f"helics-mase {command}" in mase(f"helics-mase {command} --help").partition("Example")[2]
