"""Read `scenario.toml`, and say exactly where it is wrong."""

from __future__ import annotations

import dataclasses
import os
import re
from functools import cache
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from pydantic import ValidationError

from helics_mase.errors import InputError, unknown
from helics_mase.files.text import read_text
from helics_mase.scenario.checks import check
from helics_mase.scenario.schema import FORMAT, Scenario
from helics_mase.scenario.source_text import KeyPath, SourceText
from helics_mase.scenario.table import Table

FILE_NAME = "scenario.toml"


def load_scenario(folder: str | os.PathLike[str]) -> Scenario:
    """Read and check the scenario in a folder. Names in the feeder are checked when it is built."""
    path = Path(folder).absolute() / FILE_NAME
    if not os.path.lexists(path):
        advice = "name the folder that holds it, or write one with `helics-mase init`"
        raise InputError(f"there is no such file; {advice}", path)
    text = SourceText(path, read_text(path))
    data = text.parse()
    if isinstance(data.get("format"), int | float) and data["format"] > FORMAT:
        cause = f"format {data['format']} needs a newer helics-mase; this one reads format {FORMAT}"
        raise text.error(cause, "format")
    data = _tidy(data, Scenario, (), text)
    try:
        scenario = Scenario.model_validate(data)
    except ValidationError as error:
        raise _explain(error, text) from None
    except InputError as error:  # the estimator's settings check themselves
        named = [word for word in re.findall(r"\w+", error.cause) if word in data["estimator"]]
        raise text.error(error.cause, "estimator", *named[:1]) from None
    scenario._text = text
    check(scenario)
    return scenario


@cache
def keys_of(table: Any) -> dict[str, Any]:
    """The type of each key of a table."""
    if dataclasses.is_dataclass(table):
        return get_type_hints(table)
    return {name: field.annotation for name, field in table.model_fields.items()}


def tables() -> dict[str, Any]:
    """Each table that a scenario may hold, by name."""
    found = {}
    for name, hint in keys_of(Scenario).items():
        options = [get_args(o)[0] if get_origin(o) is tuple else o for o in _options(hint)]
        if _is_table(options[0]):
            found[name] = options[0]
    return found


def _is_table(hint: Any) -> bool:
    return dataclasses.is_dataclass(hint) or (isinstance(hint, type) and Table in hint.__mro__)


def _options(hint: Any) -> list[Any]:
    if get_origin(hint) is Annotated:
        return _options(get_args(hint)[0])
    if get_origin(hint) in (Union, UnionType):
        return [option for part in get_args(hint) for option in _options(part)]
    return [] if hint is NoneType else [hint]


def _tidy(value: Any, hint: Any, where: KeyPath, text: SourceText) -> Any:
    """Spell keys and choices as the schema does, and refuse those that it does not know."""
    options = _options(hint)
    name = next((part for part in reversed(where) if isinstance(part, str)), "")
    listed = next((get_args(option)[0] for option in options if get_origin(option) is tuple), None)
    if listed is not None and (isinstance(value, list) or len(options) == 1):
        items = value if isinstance(value, list) else [value]
        if isinstance(value, dict):
            raise text.error(f"write [[{name}]], with two brackets, as there may be many", *where)
        return [_tidy(item, listed, (*where, row), text) for row, item in enumerate(items)]
    if _is_table(options[0]):
        if not isinstance(value, dict):
            header = f"[[{name}]]" if isinstance(where[-1], int) else f"[{name}]"
            raise text.error(f"{name} should be a table, under the heading {header}", *where)
        return _tidy_table(value, options[0], where, text)
    if isinstance(value, bool) and bool not in options:
        raise text.error(f"{name} cannot be true or false", *where)
    if isinstance(value, int) and options == [str]:
        value = str(value)  # a bus such as 701
    if isinstance(value, float) and options == [str]:
        raise text.error(f'{name} is text; write it in quotes, as in "{value}"', *where)
    if isinstance(value, str):
        value = value.strip()
        if re.search(r"[\x00-\x1f]", value):
            cause = f"{name} holds a control character; write a path with / or in single quotes"
            raise text.error(cause, *where)
    if get_origin(options[0]) is Literal:
        choices = {str(choice).lower(): choice for choice in get_args(options[0])}
        if str(value).lower() not in choices:
            raise text.error(unknown(name, str(value), map(str, choices.values())), *where)
        return choices[str(value).lower()]
    return value


def _tidy_table(given: dict[str, Any], table: Any, where: KeyPath, text: SourceText) -> Any:
    keys, tidy = keys_of(table), {}
    for spelled, value in given.items():
        name = spelled.lower()
        if name in tidy:
            raise text.error(f"{name} is given twice", *where)
        if name not in keys:
            cause = unknown("key", name, keys)
            if homes := [home for home, other in tables().items() if name in keys_of(other)]:
                cause += f"; {name} is a key of the table {' or '.join(homes)}"
            if name in keys_of(Scenario) and name not in tables():
                cause += f"; {name} belongs at the top of the file, above every table"
            raise text.error(cause, *where, name)
        tidy[name] = _tidy(value, keys[name], (*where, name), text)
    return tidy


def _explain(error: ValidationError, text: SourceText) -> InputError:
    problems = error.errors()
    # A key that takes either of two types fails as both; the list's complaint suits a list.
    first = problems[0]
    if isinstance(first["input"], list | tuple):
        first = next((p for p in problems[:2] if "tuple[" in str(p["loc"])), first)
    known = set(keys_of(Scenario)).union(*map(keys_of, tables().values()))
    where = [part for part in first["loc"] if isinstance(part, int) or part in known]
    name = next(part for part in reversed(where) if isinstance(part, str))
    if first["type"] == "missing":
        return text.error(f"the key {name} is missing", *where[:-1])
    cause = re.sub(r"^(Input|String|Tuple|Value error,) | after validation.*", "", first["msg"])
    return text.error(f"{name} {cause}; it is {str(first['input'])[:80]!r}", *where)
