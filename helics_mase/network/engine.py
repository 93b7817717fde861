"""Private OpenDSS engines, and the few settings that all engines in a process share."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from helics_mase.network.opendss import DSSException, OpenDSSDirect, new_context, shared

# With AllowChangeDir on, merely making an engine changes the working directory.
_SETTINGS = (
    (shared.Basic.AllowChangeDir, False),
    (shared.Basic.AllowEditor, False),
    (shared.Basic.AllowForms, False),
    (shared.Error.UseExceptions, True),
)
_LOCK = threading.RLock()
_CONTROLS_UNSETTLED = 485  # the engine's error number
_TOLERANCES = (1e-8, 1e-6, 1e-4)  # rounding keeps an ungrounded section from meeting the first
_MORE_ITERATIONS = 60


@contextmanager
def contained() -> Iterator[None]:
    """Keep OpenDSS from touching the process, then give the caller's settings back."""
    with _LOCK:
        changed = [(setting, value) for setting, value in _SETTINGS if setting() != value]
        for setting, value in changed:
            setting(value)
        try:
            yield
        finally:
            for setting, value in changed:
                setting(not value)


def new_engine() -> OpenDSSDirect:
    """An engine of its own, whose memory is freed once nothing refers to it."""
    with contained():
        return new_context()


def solve(dss: OpenDSSDirect) -> None:
    """Solve a snapshot. Controls that keep hunting are left where they are."""
    try:
        dss.Solution.Solve()
    except DSSException as error:
        if error.args[0] != _CONTROLS_UNSETTLED:
            raise
        dss.Text.Command("// any command lifts the engine's abort flag")


def refine(dss: OpenDSSDirect) -> float | None:
    """Solve again, more exactly and with the controls still. Gives the tolerance that was met."""
    solution = dss.Solution
    kept = solution.Convergence(), solution.MaxIterations()
    try:
        if not solution.Converged():
            return None
        for tolerance in _TOLERANCES:
            solution.Convergence(tolerance)
            solution.MaxIterations(_MORE_ITERATIONS)
            solution.SolveNoControl()
            if solution.Converged():
                return tolerance
        return None
    finally:
        solution.Convergence(kept[0])
        solution.MaxIterations(kept[1])


def message(error: DSSException) -> str:
    """The engine's complaint, on one line."""
    return " ".join(error.args[1].split())[:400]
