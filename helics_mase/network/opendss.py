"""The package's one way to OpenDSS: OpenDSSDirect.py, and the C library behind its contexts."""

from __future__ import annotations

import importlib
import importlib.util
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class _Deferred(ModuleType):
    """Stands for a module, which is imported when it is first used."""

    def __getattr__(self, name: str) -> Any:
        self.withdraw()
        return getattr(importlib.import_module(self.__name__), name)

    def withdraw(self) -> None:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]


@contextmanager
def _deferring(name: str) -> Iterator[None]:
    stand_in = _Deferred(name)
    if name not in sys.modules and importlib.util.find_spec(name):
        sys.modules[name] = stand_in
    try:
        yield
    finally:
        stand_in.withdraw()


# OpenDSSDirect.py imports pandas for its tables, which takes longer than loading most feeders.
with _deferring("pandas"):
    import opendssdirect
    from dss import IDSS
    from dss_python_backend.events import EventCallbackManager
    from opendssdirect import DSSException
    from opendssdirect.enums import (
        ControlModes,
        DSSJSONFlags,
        SolutionAlgorithms,
        SolutionLoadModels,
    )
    from opendssdirect.OpenDSSDirect import OpenDSSDirect

__all__ = [
    "ControlModes",
    "DSSException",
    "DSSJSONFlags",
    "OpenDSSDirect",
    "SolutionAlgorithms",
    "SolutionLoadModels",
    "context_of",
    "ffi",
    "lib",
    "new_context",
    "shared",
]

shared = opendssdirect.dss  # the caller's own engine, which holds the process-wide settings
ffi, lib = shared.dss_ffi, shared._api_util.lib_unpatched  # for batches and raw pointers


def context_of(engine: OpenDSSDirect) -> Any:
    """The first argument of the C library's `ctx_` functions."""
    return engine._api_util.ctx


def new_context() -> OpenDSSDirect:
    """An engine that gives arrays, and whose memory is freed once nothing refers to it."""
    listing = opendssdirect.NewContext()
    api = listing._api_util
    api._allow_complex = False  # inherited from the caller; its public setter is process-wide
    engine = OpenDSSDirect(api, prefer_lists=False)
    for wrapper in (listing, engine):
        object.__delattr__(wrapper, "dss")  # itself, so it would wait for the collector
    # Every context is listed in weak dictionaries whose values hold their keys, so none would
    # ever be freed. The lists serve only callbacks, which are not used here.
    api.unregister_callbacks()
    api.unregister_callbacks = lambda: None  # its destructor would list the context again
    for contexts in (
        OpenDSSDirect._ctx_to_dss,
        IDSS._ctx_to_dss,
        api._ctx_to_util,
        EventCallbackManager._ctx_to_manager,
    ):
        contexts.pop(api.ctx, None)
    # The function table refers to itself, and the collector cannot see the memory behind it.
    weakref.finalize(api, vars(api.lib).clear).atexit = False
    return engine
