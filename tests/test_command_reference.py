"""The manual's reference of the commands says what the parser takes."""

import re
from dataclasses import fields

import click
import pytest

from helics_mase import Design
from helics_mase.cli import main
from tests.support.paths import ROOT

PAGE = (ROOT / "docs" / "reference" / "commands.md").read_text(encoding="utf-8")
SECTIONS = dict(part.split("\n", 1) for part in re.split(r"(?m)^## ", PAGE)[1:])


def leaves(group, prefix=""):
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from leaves(command, f"{prefix}{name} ")
        else:
            yield prefix + name, command


COMMANDS = dict(leaves(main))


def rows(name):
    """Each documented option's placeholder, default and meaning."""
    found = re.findall(r"(?m)^\| `(--[\w-]+) ?(\w*)` \| (.*?) \| (.*) \|$", SECTIONS[name])
    return {flag: rest for flag, *rest in found}


def options(name):
    return {p.opts[0]: p for p in COMMANDS[name].params if isinstance(p, click.Option)}


def test_every_command_has_a_section_and_no_other_has():
    assert [heading for heading in SECTIONS if heading.islower()] == list(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_section_opens_with_the_commands_arguments(name):
    command = COMMANDS[name]
    arguments = command.collect_usage_pieces(click.Context(command))[1:]
    assert SECTIONS[name].lstrip().startswith(f"`{' '.join(['helics-mase', name, *arguments])}`")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_option_is_listed_with_its_default_and_choices(name):
    assert rows(name).keys() == options(name).keys()
    # The parser leaves a study's defaults to `Design`, so that a preset can replace them.
    later = {field.name: field.default for field in fields(Design)} if name == "study" else {}
    for flag, (placeholder, cell, meaning) in rows(name).items():
        option = options(name)[flag]
        default = later.get(option.name, option.to_info_dict()["default"])
        assert bool(placeholder) != option.is_flag, flag
        assert (cell == "required") == option.required, flag
        if option.is_flag:
            assert cell == "off" and not default, flag
        elif default is None:
            assert not cell.startswith("`"), flag
        else:
            assert cell == f"`{default}`", flag
        for choice in getattr(option.type, "choices", ()):
            assert f"`{choice}`" in meaning, flag
