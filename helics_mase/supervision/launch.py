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
from helics_mase.supervision.children import Child, Children
from helics_mase.supervision.entries import RunnerEntry, read_entries
from helics_mase.supervision.ports import check_broker_port
from helics_mase.supervision.state import BROKER, SUPERVISOR, OwnRecord, State, locked
from helics_mase.supervision.watcher import INTERRUPTED, POLL_SECONDS, SETTLE_SECONDS, Watcher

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
        stack.callback(record.update, born=0.0)  # this process may live on
        stack.enter_context(_interruptible())
        earlier = _identity(results)
        try:
            if in_process:
                from helics_mase.federates.one_process import run_in_process

                run_in_process(manifest, on_step)
            else:
                _Supervisor(manifest, state, record, on_step, on_warning).run()
        except (RunError, KeyboardInterrupt) as error:
            cause = str(error) if isinstance(error, RunError) else INTERRUPTED
            if _identity(results) not in (None, earlier):
                mark_failed(results, cause)
                cause += f"\nThe results so far are in {results}, marked incomplete."
            elif earlier is not None:
                cause += f"\n{results} still holds an earlier run."
            raise RunError(cause) from error.__cause__
        return _identity(results) not in (None, earlier)


class _Supervisor:
    """Starts the runner file's entries, passes on their progress and warnings, and ends them."""

    def __init__(
        self,
        manifest: Manifest,
        state: State,
        record: OwnRecord,
        on_step: Callable[[int], object],
        on_warning: Callable[[str], object],
    ) -> None:
        self._manifest, self._state, self._record = manifest, state, record
        self._on_step, self._on_warning = on_step, on_warning
        self._watcher = Watcher(manifest, state, record, on_warning)
        self._ours: list[Child] = []
        self._warned: set[str] = set()

    def run(self) -> None:
        entries = read_entries(self._manifest.folder)
        if self._manifest.broker_here:
            check_broker_port(self._manifest)
        children = self._watcher.children = Children()
        try:
            self._follow(children, entries)
        except BaseException as error:
            self._record.update(phase="stopped", cause=str(error) or INTERRUPTED)
            raise
        finally:
            _ignore_signals()
            try:
                self._settle()
            finally:
                children.end()

    def _follow(self, children: Children, entries: list[RunnerEntry]) -> None:
        ours = [BROKER] * self._manifest.broker_here + self._manifest.processes
        waiting = [entry for entry in entries if entry.name not in ours]
        for entry in entries:
            if entry.name in ours:
                children.start(entry)
                self._ours.append(children[entry.name])
        over = False
        while not over:
            # Only once the port is known to be ours, or they might join a stranger's broker.
            while waiting and not self._broker_is_starting():
                children.start(waiting.pop(0))
            children.wait(0.02 if waiting else POLL_SECONDS)
            children.trace([child for child in children.values() if child not in self._ours])
            over = not waiting and all(child.status is not None for child in children.values())
            if cause := self._watcher.look():
                raise RunError(cause)
            self._report()
            over = over or self._watcher.only_overstayers_run()

    def _broker_is_starting(self) -> bool:
        record = self._state.read(BROKER)
        is_child = any(child.name == BROKER for child in self._ours)
        return is_child and (record is None or record.phase == "starting")

    def _settle(self) -> None:
        """Give ours the time to write their last, and pass it on."""
        deadline = time.monotonic() + SETTLE_SECONDS
        while time.monotonic() < deadline and any(
            child.status is None and not child.frozen and self._state.read(child.name)
            for child in self._ours
        ):
            time.sleep(0.02)
        self._report()

    def _report(self) -> None:
        for child in self._ours:
            for warning in child.new_warnings():
                if warning not in self._warned:
                    self._warned.add(warning)
                    self._on_warning(warning)
        if step := int(self._watcher.time / self._manifest.step_seconds):
            self._on_step(min(step, self._manifest.steps))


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
