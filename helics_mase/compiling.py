"""Numba's decorators, as this package uses them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from helics_mase.errors import warn
from helics_mase.temporary import private_folder

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}

inlined: Callable[[Any], Any] = numba.njit(forceinline=True, **_OPTIONS)


def compiled(function: Any) -> Any:
    """Compile it at its first call, and keep the result for later runs."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    if dispatcher is function:  # NUMBA_DISABLE_JIT
        return function
    if not _cache(dispatcher) and not _cache_temporarily(dispatcher):
        _warn_uncached()
    return dispatcher


def _cache(dispatcher: Any) -> bool:
    """False if Numba finds no folder to write to."""
    try:
        with suppress(ImportError, AttributeError, TypeError):  # a Numba with other internals
            from helics_mase.code_cache import attach

            attach(dispatcher)
            return True
        dispatcher.enable_caching()
    except RuntimeError:
        return False
    return True


def _cache_temporarily(dispatcher: Any) -> bool:
    if (folder := private_folder()) is None:
        return False
    config: Any = numba.config
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(folder / "numba")
    try:
        return _cache(dispatcher)
    finally:
        config.CACHE_DIR = theirs


@functools.cache
def _warn_uncached() -> None:
    warn(
        "no folder can keep the compiled code, so every run compiles it again; "
        "set NUMBA_CACHE_DIR to a writable folder"
    )
