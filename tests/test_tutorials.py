"""Each tutorial, followed in an empty folder, gives what its page shows."""

import configparser

import pytest
from click.testing import CliRunner

from helics_mase.cli import main
from helics_mase.examples.catalog import HERE
from tests.support.paths import ROOT
from tests.support.tutorials import PAGES, PICTURES, first_difference, follow


@pytest.mark.parametrize("name", PICTURES)
def test_a_tutorial_gives_what_it_shows(name, tmp_path):
    markdown = (PAGES / f"{name}.md").read_text(encoding="utf-8")
    picture, source = PICTURES[name]
    assert (follow(markdown, tmp_path) / source).is_file()
    assert f"](../images/{picture})" in markdown


@pytest.mark.parametrize(
    ("shown", "actual", "agrees"),
    [
        ("ridge.2 at 1.065 pu", "ridge.2  at 1.066 pu", True),
        ("ridge.2 at 1.065 pu", "ridge.2 at 1.067 pu", False),
        ("ridge.2 at 1.065 pu", "ridge.3 at 1.065 pu", False),
        ("a,1.0649329379", "a,1.0649331111", True),
        ("Rejected 4 readings", "Rejected 5 readings", False),
        ("Speed: 51.2 ms a step", "Speed: 1.3 s a step", True),
        ("Took 4.1 s. In a", "Took 1 min 2 s. In a", True),
        ("Took 4.1 s. In a", "Took 4.1 s. In b", False),
        ("a\n...\nb\nc", "a\nb\nx\nb\nc", True),
        ("...\nb\n...\na\n...", "a\nb", False),
        ("a", "a\nWarning: b", False),
    ],
)
def test_a_listing_may_differ_only_in_rounding_and_timings(shown, actual, agrees):
    assert (first_difference(shown, actual) is None) == agrees


@pytest.mark.parametrize(
    ("ending", "complaint"),
    [("```text\n2\n```\n", "the reader gets"), ("", "does not show this output")],
)
def test_a_page_with_wrong_or_missing_output_fails(ending, complaint, tmp_path):
    page = "Save this as `a.py`:\n```python\nprint(1)\n```\n```sh\npython a.py\n```\n"
    with pytest.raises(AssertionError, match=complaint):
        follow(page + ending, tmp_path)


def test_an_example_can_be_written_again_but_overwrites_nothing(tmp_path):
    command = ["example", "controller", "--out", str(tmp_path)]
    assert [CliRunner().invoke(main, command).exit_code for _ in range(2)] == [0, 0]
    (tmp_path / "scenario.toml").write_text("mine")
    (tmp_path / "feeder.dss").unlink()
    refused = CliRunner().invoke(main, command)
    assert refused.exit_code == 2
    assert "scenario.toml: exists" in refused.output
    assert (tmp_path / "scenario.toml").read_text() == "mine"
    assert not (tmp_path / "feeder.dss").exists()


def test_a_wheel_is_told_to_hold_the_examples_files():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg", encoding="utf-8")
    assert "helics_mase.examples" in setup["options"]["packages"].split()
    patterns = setup["options.package_data"]["helics_mase.examples"].split(", ")
    packaged = {path for pattern in ["*.py", *patterns] for path in HERE.glob(pattern)}
    assert packaged == {path for path in HERE.iterdir() if path.is_file()}
