"""Numba's cache of machine code, made quick to load and aware of what a function calls.

This leans on Numba's internals. Where they differ, `compiling` uses Numba's own cache.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from llvmlite.binding import address_of_symbol
from numba.core import caching
from numba.core.environment import Environment
from numba.core.runtime import rtsys
from numba.extending import is_jitted

_Base: Any = caching.FunctionCache
_Storage: Any = caching.CompileResultCacheImpl


class _WithSymbols(_Storage):
    """Numba sets up its whole compiler before it loads any code, which takes a third of a second.

    Loading needs only its runtime, and the symbols that the code links to.
    """

    def reduce(self, result: Any) -> Any:
        symbols = None
        with suppress(AttributeError):
            module = result.library._final_module
            declared = [
                v for v in (*module.functions, *module.global_variables) if v.is_declaration
            ]
            # The others are LLVM's own, or are compiled with the runtime.
            symbols = [each.name for each in declared if address_of_symbol(each.name)]
        return symbols, _without_imports(super().reduce(result))

    def rebuild(self, context: Any, stored: Any) -> Any:
        symbols, code = stored
        try:
            rtsys.initialize(context)
            ready = symbols is not None and all(map(address_of_symbol, symbols))
        except (AttributeError, TypeError):
            ready = False
        if not ready:
            context.refresh()
        return super().rebuild(context, code)


class _BuiltInEnvironment:
    """That of one of Numba's own functions, stored without its module.

    Machine code never reads the module's globals, and the one that has `sum` imports scipy.linalg.
    """

    def __init__(self, environment: Any) -> None:
        self._environment = environment

    def __reduce__(self) -> Any:
        rebuild, arguments, *rest = self._environment.__reduce__()
        if arguments and isinstance(arguments[0], str) and arguments[0].startswith("numba."):
            arguments = "numba", *arguments[1:]
        return rebuild, arguments, *rest


def _without_imports(stored: Any) -> Any:
    if type(stored) in (tuple, list):
        return type(stored)(map(_without_imports, stored))
    return _BuiltInEnvironment(stored) if isinstance(stored, Environment) else stored


class _Cache(_Base):
    _impl_class = _WithSymbols

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return self._load_overload(signature, context)
        except Exception:  # damaged, or it names a class that is gone: compile afresh
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk costs only time
            super().save_overload(signature, result)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """Numba minds only the function's own file, though callees and constants are built in."""
        parts = sorted(set(_built_in(self._py_func, set()))) + list(_fields(signature))
        digest = hashlib.sha256("\n".join(parts).encode()).hexdigest()
        return super()._index_key(signature, codegen), digest


def attach(dispatcher: Any) -> None:
    """Give a compiled function this cache. An AttributeError means that Numba has changed."""
    cache = _Cache(dispatcher.py_func)
    for owner, names in (
        (dispatcher, ["_cache"]),
        (cache, ["_py_func", "_impl"]),
        (_Base, ["_load_overload", "_index_key", "load_overload", "save_overload", "flush"]),
        (_Storage, ["reduce", "rebuild"]),
    ):
        for name in names:
            getattr(owner, name)
    dispatcher._cache = cache


def _built_in(function: Any, seen: set[Any]) -> Iterator[str]:
    """Its source file's digest and the globals that it uses; and those of all that it calls."""
    seen.add(function)
    yield _file_digest(function.__code__.co_filename)
    names, scope = set(_names(function.__code__)), function.__globals__
    used = [(name, scope[name]) for name in names if name in scope]
    package = function.__module__.partition(".")[0]
    for _, module in list(used):
        if isinstance(module, ModuleType) and module.__name__.startswith(package):
            used += [(name, vars(module)[name]) for name in names if name in vars(module)]
    for name, value in used:
        if is_jitted(value) and value.py_func not in seen:
            yield from _built_in(value.py_func, seen)
        elif isinstance(value, np.ndarray):
            yield f"{name} {value.tolist()}"
        elif isinstance(value, int | float | complex | str | tuple | np.generic):
            yield f"{name} {value!r}"
        elif isinstance(value, type):
            yield f"{name} {getattr(value, '_fields', '')}"


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _fields(types: Any) -> Iterator[str]:
    """Those of each named tuple among the arguments: compiled code knows them by position."""
    for each in types:
        yield str(getattr(each, "fields", ""))
        yield from _fields(getattr(each, "types", ()))


@functools.cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # in an archive
        return path
