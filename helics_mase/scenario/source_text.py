"""A scenario as it was typed: `tomllib` gives its values, and this says where each one stands."""

from __future__ import annotations

import re
import tomllib
from pathlib import Path
from typing import Any

from helics_mase.errors import InputError

KeyPath = tuple[str | int, ...]

_TOKEN = re.compile(
    r'''"""(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\[^\n]|[^"\\\n])*"|'[^'\n]*'|'''
    r"""\#[^\n]*|[^\s"'\#\[\]{}=,]+|\s|.""",
    re.DOTALL,
)
_HINTS = (
    (r"\\", "write a path with / or between single quotes, as \\ starts an escape"),
    (r"[“”„‘’]", "use straight quotes"),
    (r"=\s*-?\d+,\d", "write numbers with a decimal point and without separators"),
    (r"=\s*\d{1,2}:\d\d", 'put a time of day in quotes, as in "06:30"'),
    (r"=\s*[^\W\d]", "put text in quotes"),
)


class SourceText:
    """Lower-cases the keys of a TOML text, and remembers the line of each."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self._rows = path, text.split("\n")
        self._lines: dict[KeyPath, int] = {}
        self._repeats: dict[KeyPath, int] = {}
        self._plain = self._scan(text)

    def parse(self) -> dict[str, Any]:
        try:
            return tomllib.loads(self._plain)
        except (ValueError, RecursionError) as error:
            cause, _, place = str(error).partition(" (at ")
            number = re.match(r"line (\d+)", place)
            line = int(number[1]) if number else len(self._rows)
            row = self._rows[line - 1].strip()
            hint = next((hint for sign, hint in _HINTS if re.search(sign, row)), None)
            if cause.startswith(("Cannot overwrite", "Cannot declare")):
                hint = "a key or a [table] may appear only once"
            cause = f"cannot read {row[:80]!r}: {cause[:200].lower()}"
            raise InputError(f"{cause}; {hint}" if hint else cause, self.path, line) from None

    def error(self, cause: str, *where: str | int) -> InputError:
        keys = tuple(part.lower() if isinstance(part, str) else part for part in where)
        known = next((n for n in range(len(keys), 0, -1) if keys[:n] in self._lines), 0)
        line = self._lines.get(keys[:known])
        if known < len(keys) and isinstance(keys[-1], str):
            quoted = re.compile(rf"""^[^#]*["']\s*{re.escape(keys[-1])}\s*["']""", re.IGNORECASE)
            below = list(enumerate(self._rows, 1))[(line or 1) - 1 :]
            line = next((number for number, row in below if quoted.search(row)), line)
        return InputError(cause, self.path, line)

    def _scan(self, text: str) -> str:
        plain: list[str] = []
        table: KeyPath = ()
        name, line, depth, brackets = "", 1, 0, 0
        in_value = False
        tokens = _TOKEN.findall(text)
        for token, following in zip(tokens, [*tokens[1:], ""], strict=False):
            if token == "\n" and not depth:
                name, brackets, in_value = "", 0, False
            elif token.isspace() and token != "\n":
                token = "\t" if token == "\t" else " "  # web pages paste non-breaking spaces
            elif token.startswith("#"):
                token = ""
            elif in_value:
                depth = max(0, depth + (token in ("[", "{")) - (token in ("]", "}")))
                token = token.lower() if token.lower() in ("true", "false") else token
            elif token == "[":
                brackets += 1
            elif token == "]":
                if following != "]":
                    table = self._enter(name, brackets, line)
            elif token == "=":
                self._record((*table, *name.split(".")), line)
                in_value = True
            else:
                token = token.lower()
                name += token.strip("\"'")
            line += token.count("\n")
            plain.append(token)
        return "".join(plain)

    def _enter(self, name: str, brackets: int, line: int) -> KeyPath:
        table: KeyPath = tuple(name.split("."))
        if brackets > 1:
            self._repeats[table] = self._repeats.get(table, -1) + 1
            table = (*table, self._repeats[table])
        self._record(table, line)
        return table

    def _record(self, keys: KeyPath, line: int) -> None:
        for length in range(1, min(len(keys), 4) + 1):
            self._lines.setdefault(keys[:length], line)
