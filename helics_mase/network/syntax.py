"""OpenDSS's script language: lines, parameters, and the abbreviations it allows."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from helics_mase.network.engine import new_engine
from helics_mase.network.opendss import DSSException

_QUOTES = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_TOKEN = re.compile(
    r"""[ \t]*( "[^"]*"? | '[^']*'? | \([^)]*\)? | \[[^\]]*\]? | \{[^}]*\}?
              | (?:[^ \t,=!/]|/(?!/))* ) [ \t]*([,=]?)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Parameter:
    """`name=value`, or a bare value with an empty name. `raw` is the value with its quotes."""

    name: str
    raw: str

    @property
    def value(self) -> str:
        close = _QUOTES.get(self.raw[:1])
        return self.raw[1:].removesuffix(close) if close else self.raw

    def __str__(self) -> str:
        return f"{self.name}={self.raw}" if self.name else self.raw


def statements(text: str) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither empty nor comments."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line and not line.startswith(("!", "//")):
            yield number, line


def parameters(line: str) -> list[Parameter]:
    """Split a line as the engine does, which stops at a comment or an empty value."""
    found, name = [], None
    for token in _TOKEN.finditer(line):
        raw, delimiter = token.groups()
        if delimiter == "=" and name is None:
            name = raw
            continue
        parameter, name = Parameter(name or "", raw), None
        if not parameter.value:
            break
        found.append(parameter)
    return found


def join(items: Iterable[Parameter]) -> str:
    return " ".join(map(str, items))


class Vocabulary:
    """Names in the engine's order. An abbreviation means the first name that it begins."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = [name.lower() for name in names]
        self.meaning = {
            name[:end]: name for name in reversed(self.names) for end in range(1, len(name))
        } | {name: name for name in self.names}

    def spell_out(self, items: Iterable[Parameter]) -> Iterator[Parameter]:
        """Give each parameter its full name. A bare value belongs to the name after the last."""
        following = dict(zip(["", *self.names], self.names, strict=False))
        name = ""
        for item in items:
            given = item.name.lower()
            name = self.meaning.get(given, given) if given else following.get(name, "?")
            if name != "?":  # the engine ignores values beyond the last property
                yield Parameter(name, item.raw)


@functools.cache
def commands_and_options() -> tuple[Vocabulary, Vocabulary]:
    executive = new_engine().Executive
    return (
        Vocabulary(executive.Command(i + 1) for i in range(executive.NumCommands())),
        Vocabulary(executive.Option(i + 1) for i in range(executive.NumOptions())),
    )


@functools.cache
def properties(class_name: str) -> Vocabulary:
    engine = new_engine()
    engine.Text.Command("new circuit.probe")
    with suppress(DSSException):  # a control complains that it has no element, but is made
        engine.Text.Command(f"new {class_name}.probe")
    return Vocabulary(engine.Element.AllPropertyNames())
