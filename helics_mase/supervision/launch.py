"""`run`: one run of a folder at a time, with a true outcome and nothing left behind."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from helics_mase.errors import RunError
from helics_mase.federates.manifest import RESULTS, Manifest
from helics_mase.results.folder import DESCRIPTION, mark_failed
from helics_mase.supervision.children import Children
from helics_mase.supervision.entries import read_entries
from helics_mase.supervision.locks import locked
from helics_mase.supervision.ports import check_broker_port
from helics_mase.supervision.state import BROKER, INTERRUPTED, SUPERVISOR, OwnRecord, State
from helics_mase.supervision.supervisor import Supervisor

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]


def launch(
    manifest: Manifest,
    on_step: Callable[[int], object],
    on_warning: Callable[[str], object],
    in_process: bool = False,
) -> bool:
    """Run to the end, or raise the cause. Returns whether this run wrote results on this host."""
    state, results = State(manifest.folder, time.time()), manifest.home_folder / RESULTS
    with ExitStack() as stack:
        stack.enter_context(locked(manifest.folder, "run", wait=False))
        state.refuse_second_run([BROKER, *manifest.processes])
        record = stack.enter_context(closing(OwnRecord(state, SUPERVISOR)))
        stack.callback(record.update, pid=0, born=0.0)  # this process may live on
        stack.enter_context(_interruptible())
        earlier = _identity(results)
        try:
            if in_process:
                from helics_mase.federates.one_process import run_in_process

                run_in_process(manifest, on_step)
            else:
                _supervise(manifest, state, record, on_step, on_warning)
        except (RunError, KeyboardInterrupt) as error:
            cause = str(error) if isinstance(error, RunError) else INTERRUPTED
            if _identity(results) not in (None, earlier):
                mark_failed(results, cause)
                cause += f"\nThe results so far are in {results}, marked incomplete."
            elif earlier is not None:
                cause += f"\n{results} still holds an earlier run."
            raise RunError(cause) from error.__cause__
        return _identity(results) not in (None, earlier)


def _supervise(
    manifest: Manifest,
    state: State,
    record: OwnRecord,
    on_step: Callable[[int], object],
    on_warning: Callable[[str], object],
) -> None:
    entries = read_entries(manifest.folder)
    if manifest.broker_here:
        check_broker_port(manifest)
    children = Children()
    supervisor = Supervisor(manifest, state, children, on_step, on_warning)
    try:
        supervisor.run(entries)
    except BaseException as error:
        record.update(phase="stopped", cause=str(error) or INTERRUPTED)
        raise
    finally:
        _ignore_signals()
        try:
            supervisor.settle()
        finally:
            children.end()


@contextmanager
def _interruptible() -> Iterator[None]:
    """SIGTERM acts as Ctrl-C does. Only the first counts, so that none cuts the clean-up short."""

    def interrupt(*_: object) -> None:
        _ignore_signals()
        raise KeyboardInterrupt

    before = {number: signal.getsignal(number) for number in _SIGNALS}
    for number, handler in before.items():
        if not (number.name == "SIGHUP" and handler == signal.SIG_IGN):  # under nohup
            signal.signal(number, interrupt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _ignore_signals() -> None:
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _identity(results: Path) -> tuple[int, int] | None:
    """Tells this run's results from an earlier run's, which stay in place until the first step."""
    try:
        status = (results / DESCRIPTION).stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns
