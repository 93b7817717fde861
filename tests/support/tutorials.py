"""Follow a tutorial as its reader would, from the Markdown itself.

A fenced block is one of these:

- `sh`: commands to run. A `text` block straight after it is what they print.
- After "Save this as `NAME`:" or "Add this to the end of `NAME`:", text to write.
- After any other sentence that ends in "`NAME`:", what that file holds.

In a listing, a line `...` stands for any lines. `python -m tests.support.tutorials` remakes the
tutorials' pictures, and needs Chromium for the report's.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from dataclasses import dataclass
from pathlib import Path

from helics_mase.supervision.ports import free_port
from tests.support.paths import ROOT
from tests.support.running import MASE, finish, start

PAGES = ROOT / "docs" / "getting-started"
# Each page's picture, and the file that following the page makes it from.
PICTURES = {
    "meter-exports": ("tutorial-report.png", "report.html"),
    "controller": ("tutorial-control.png", "control.png"),
    "paper": ("tutorial-convergence.png", "convergence.png"),
}
_PROGRAMS = {
    "helics-mase": MASE,
    "helics": [sys.executable, "-m", "helics.cli"],
    "python": [sys.executable],
}
_COMMAND_SECONDS = 150
_NUMBER = re.compile(r"(?<![\w.])(-?\d+\.\d+)(?![\w.])")  # not the 2 of the node `ridge.2`
_TIMING = re.compile(r"(?m)^(Speed:|CPU time, s).*|^(Took) .*?(?=\. In )")


@dataclass(frozen=True)
class Block:
    lead: str  # the prose since the last block
    language: str
    text: str


def blocks(markdown):
    found = re.findall(r"(.*?)^```(\w*)\n(.*?)^```$", markdown, re.DOTALL | re.MULTILINE)
    return [Block(" ".join(lead.split()), language, text) for lead, language, text in found]


def follow(markdown, home):
    """Do all that the page says in the empty folder `home`. Returns the folder that it ends in."""
    folder, printed = home, None
    for block in blocks(markdown):
        named = re.search(r"(Save this as |Add this to the end of )?`([\w./-]+)`:$", block.lead)
        if block.language == "sh":
            assert printed is None, f"the page does not show this output:\n{printed}"
            printed = ""
            for line in block.text.splitlines():
                if line.startswith("cd "):
                    folder = folder / line.removeprefix("cd ")
                    _take_a_free_port(folder / "scenario.toml")
                else:
                    printed += _run(line, folder, home)
        elif block.language == "text" and not block.lead and printed is not None:
            _compare(block.text, printed)
            printed = None
        elif named and named[1]:
            is_new = named[1].startswith("Save")
            with (folder / named[2]).open("x" if is_new else "a", encoding="utf-8") as file:
                file.write(block.text)
        else:
            assert named, f"nothing says what this block is:\n{block.text}"
            _compare(block.text, (folder / named[2]).read_text(encoding="utf-8"))
    assert printed is None, f"the page does not show this output:\n{printed}"
    return folder


def first_difference(shown, actual):
    """The first line of the listing `shown` that `actual` lacks at its place, or None."""
    lines = _lines(actual)
    places = {0}  # where in `lines` the listing may have got to
    for wanted in _lines(shown):
        if wanted == "...":
            places = set(range(min(places), len(lines) + 1))
            continue
        places = {at + 1 for at in places if at < len(lines) and _alike(wanted, lines[at])}
        if not places:
            return wanted
    return None if len(lines) in places else "(the listing's end)"


def _lines(text):
    return [" ".join(line.split()) for line in _TIMING.sub(r"\1\2", text).splitlines()]


def _alike(shown, actual):
    """Words and whole numbers agree exactly, and decimals to their last place or five figures."""
    ours, theirs = _NUMBER.split(shown), _NUMBER.split(actual)
    return ours[::2] == theirs[::2] and all(map(_close, ours[1::2], theirs[1::2]))


def _close(shown, actual):
    last_place = 10.0 ** -len(shown.partition(".")[2])
    allowed = max(1.01 * last_place, 1e-4 * abs(float(shown)))
    return abs(float(shown) - float(actual)) <= allowed


def _compare(shown, actual):
    line = first_difference(shown, actual)
    assert line is None, f"the page shows\n{line}\nbut the reader gets\n{actual[:4000]}"


def _run(line, folder, home):
    assert re.fullmatch(r"[\w ./-]+", line), f"shells differ in how they read: {line}"
    program, *arguments = shlex.split(line)
    environment = os.environ | {
        "PATH": os.pathsep.join([sysconfig.get_path("scripts"), os.environ.get("PATH", "")]),
        # The reader has no public feeders, and no network to fetch them from.
        "HELICS_MASE_DATA": "",
        "HELICS_MASE_CACHE": str(home / "cache"),
        "HELICS_MASE_MIRROR": str(home),
        "MPLBACKEND": "agg",
    }
    command = [*_PROGRAMS[program], *arguments]
    process = start(command, cwd=folder, env=environment, stderr=subprocess.STDOUT)
    done = finish(process, _COMMAND_SECONDS)
    assert done.returncode == 0, f"{line}\n{done.stdout}"
    printed = re.sub(r"(?m)^Matplotlib is building the font cache.*\n", "", done.stdout)
    return printed.replace(str(home.resolve()), "...").replace("\\", "/")


def _take_a_free_port(scenario):
    if scenario.exists():
        text = re.sub(r"(?m)^port = \d+", f"port = {free_port()}", scenario.read_text("utf-8"))
        scenario.write_text(text, encoding="utf-8")


def _remake_picture(name):
    from PIL import Image  # Matplotlib needs it too

    picture, source = PICTURES[name]
    with tempfile.TemporaryDirectory() as home:
        made = follow((PAGES / f"{name}.md").read_text(encoding="utf-8"), Path(home)) / source
        if made.suffix == ".html":
            page, made = made, made.with_suffix(".png")
            browser = [shutil.which("chromium") or "chrome", "--headless", "--hide-scrollbars"]
            browser += ["--no-sandbox"] * (os.name == "posix" and os.geteuid() == 0)
            browser += ["--window-size=1000,830", f"--screenshot={made}", page.as_uri()]
            subprocess.run(browser, check=True, capture_output=True, timeout=_COMMAND_SECONDS)
        with Image.open(made) as image:
            small = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
        small.save(ROOT / "docs" / "images" / picture, optimize=True)


if __name__ == "__main__":
    for page_name in sys.argv[1:] or PICTURES:
        _remake_picture(page_name)
