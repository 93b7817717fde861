"""Private OpenDSS engines, and the few settings that all engines in a process share."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

from dss import DSS, IDSS, DSSException
from dss_python_backend.events import EventCallbackManager

# With AllowChangeDir on, merely making an engine changes the working directory.
_SETTINGS = (
    (DSS, "AllowChangeDir", False),
    (DSS, "AllowEditor", False),
    (DSS, "AllowForms", False),
    (DSS.Error, "UseExceptions", True),
)
_LOCK = threading.RLock()
_CONTROLS_UNSETTLED = 485  # the engine's error number
_TOLERANCES = (1e-8, 1e-6, 1e-4)  # rounding keeps an ungrounded section from meeting the first
_MORE_ITERATIONS = 60


@contextmanager
def contained() -> Iterator[None]:
    """Keep OpenDSS from touching the process, then give the caller's settings back."""
    with _LOCK:
        changed = [
            (owner, name, value)
            for owner, name, value in _SETTINGS
            if getattr(owner, name) != value
        ]
        for owner, name, value in changed:
            setattr(owner, name, value)
        try:
            yield
        finally:
            for owner, name, value in changed:
                setattr(owner, name, not value)


def new_engine() -> IDSS:
    """An engine of its own, whose memory is freed once nothing refers to it."""
    with contained():
        engine = DSS.NewContext()
    # dss-python lists every context in three weak dictionaries whose values hold their keys, so
    # none would ever be freed. The lists serve only callbacks, which are not used here.
    api = engine._api_util
    api._allow_complex = False  # inherited from the caller; its public setter is process-wide
    api.unregister_callbacks()
    api.unregister_callbacks = lambda: None  # its destructor would list the context again
    for contexts in (IDSS._ctx_to_dss, api._ctx_to_util, EventCallbackManager._ctx_to_manager):
        del contexts[api.ctx]
    # The function table refers to itself, and the collector cannot see the memory behind it.
    weakref.finalize(api, vars(api.lib).clear).atexit = False
    return engine


def solve(dss: IDSS) -> None:
    """Solve a snapshot. Controls that keep hunting are left where they are."""
    try:
        dss.ActiveCircuit.Solution.Solve()
    except DSSException as error:
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise
        dss.Text.Command = "// any command lifts the engine's abort flag"


def refine(dss: IDSS) -> float | None:
    """Solve again, more exactly and with the controls still. Gives the tolerance that was met."""
    solution = dss.ActiveCircuit.Solution
    kept = solution.Tolerance, solution.MaxIterations
    try:
        if not solution.Converged:
            return None
        for tolerance in _TOLERANCES:
            solution.Tolerance, solution.MaxIterations = tolerance, _MORE_ITERATIONS
            solution.SolveNoControl()
            if solution.Converged:
                return tolerance
        return None
    finally:
        solution.Tolerance, solution.MaxIterations = kept


def message(error: DSSException) -> str:
    """The engine's complaint, on one line."""
    return " ".join(error.args[1].split())[:400]
