"""The Python reference has every public name, and its docstrings every parameter and field."""

import ast
import dataclasses
import inspect
import pkgutil
import re
from functools import cached_property

import pytest

import helics_mase
from helics_mase.results import plots
from tests.support.paths import ROOT

PAGE = (ROOT / "docs" / "reference" / "python.md").read_text(encoding="utf-8")
# Each directive's path, and the methods that it shows.
SHOWN = {
    path: re.findall(r"\w+", members)
    for path, members in re.findall(r"(?m)^::: (\S+)(?:\n +options: {members: \[(.*)\]})?", PAGE)
}
OBJECTS = [pkgutil.resolve_name(path) for path in SHOWN]
CLASSES = [each for each in OBJECTS if inspect.isclass(each)]
FUNCTIONS = [each for each in OBJECTS if inspect.isfunction(each)] + [
    pkgutil.resolve_name(f"{path}.{method}") for path in SHOWN for method in SHOWN[path]
]
# The package's other modules use these, so they have no underscore.
NOT_PUBLIC = {
    "Channels": {"names", "take"},
    "Settings": {"allows_field", "in_effect"},
    "Estimator": {"write_state"},
    "Results": {"require_steps"},
}


def name_of(each):
    return each.__qualname__


def path_of(each):
    return f"{each.__module__}.{each.__qualname__}"


def section(each, title):
    found = re.search(rf"(?m)^{title}:\n((?: {{4}}.*\n?)+)", inspect.cleandoc(each.__doc__ or ""))
    return found[1] if found else ""


def entries(each, title):
    """The text of each name in a section of a Google-style docstring."""
    found = re.findall(r"(?m)^ {4}(\w+): (\S.*(?:\n {8}.*)*)", section(each, title))
    return {name: " ".join(text.split()) for name, text in found}


def parameters(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


def members(cls, *kinds):
    found = {name for name, each in vars(cls).items() if isinstance(each, kinds)}
    return {name for name in found if name[0] != "_"} - NOT_PUBLIC.get(cls.__name__, set())


def test_the_reference_has_every_public_name_under_its_defining_module():
    public = [getattr(module, name) for module in (helics_mase, plots) for name in module.__all__]
    assert set(map(path_of, public)) <= SHOWN.keys()
    assert list(map(path_of, OBJECTS)) == list(SHOWN)


@pytest.mark.parametrize("function", FUNCTIONS, ids=name_of)
def test_a_function_describes_its_parameters_and_its_result(function):
    assert function.__doc__
    assert list(entries(function, "Args")) == parameters(function)
    result = function.__annotations__["return"]
    assert bool(section(function, "Returns")) == (result != "None")
    for name in re.findall(r"\w+", result):
        returned = function.__globals__.get(name)
        if inspect.isclass(returned) and returned.__module__.startswith("helics_mase"):
            assert returned in CLASSES


@pytest.mark.parametrize("cls", CLASSES, ids=name_of)
def test_a_class_describes_its_fields_and_shows_its_methods(cls):
    assert cls.__doc__
    described = entries(cls, "Attributes").keys()
    fields = inspect.get_annotations(cls).keys() | members(cls, property, cached_property)
    if dataclasses.is_dataclass(cls) or issubclass(cls, tuple):
        assert described == fields
    else:
        assert described >= fields
        given = parameters(cls.__init__) if "__init__" in vars(cls) else []
        assert list(entries(cls, "Args")) == given
    assert set(SHOWN[path_of(cls)]) == members(cls, type(name_of), classmethod, staticmethod)


@pytest.mark.parametrize("cls", [helics_mase.Settings, helics_mase.Design], ids=name_of)
def test_the_stated_defaults_are_the_real_ones(cls):
    described = entries(cls, "Attributes")
    for field in dataclasses.fields(cls):
        if field.default is not dataclasses.MISSING:
            stated = re.search(r"Default: `(.*)`\.$", described[field.name])
            assert stated and ast.literal_eval(stated[1]) == field.default, field.name
