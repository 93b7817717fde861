"""Take the examples from a page of the manual, and run its commands."""

import re
import shlex

from click.testing import CliRunner

from helics_mase.cli import main


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def mase(line):
    done = CliRunner().invoke(main, shlex.split(line, comments=True)[1:], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output
