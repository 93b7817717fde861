"""One process of a federation, from its start to its exit: the broker, or one of our federates."""

from __future__ import annotations

import gc
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from helics_mase.errors import FederateError, InputError, MaseError, RunError, unknown
from helics_mase.federates import roles
from helics_mase.federates.helics import HelicsError
from helics_mase.federates.link import Acting
from helics_mase.federates.manifest import Manifest
from helics_mase.supervision.inputs import check_current
from helics_mase.supervision.ports import core_port
from helics_mase.supervision.siblings import Siblings
from helics_mase.supervision.state import BROKER, SUPERVISOR, OwnRecord, State
from helics_mase.supervision.watcher import INTERRUPTED, POLL_SECONDS, Watcher


def run_process(name: str, manifest: Manifest) -> NoReturn:
    if name not in (BROKER, *manifest.processes):
        raise InputError(unknown("federate", name, [BROKER, *manifest.processes]))
    process = _Process(name, manifest)
    try:
        process.be_broker() if name == BROKER else process.be_federate()
    except HelicsError as error:
        process.stop(process.await_cause() or str(error))
    except Exception as error:
        process.fail(error)
    process.finish()


class _Process:
    def __init__(self, name: str, manifest: Manifest) -> None:
        self._name, self._manifest, state = name, manifest, State(manifest.folder)
        state.refuse_second_run([name, SUPERVISOR])
        self._record = OwnRecord(state, name)
        self._acting: Acting | None = None
        self._abort: Callable[[str], None] | None = None
        self._ending = threading.Lock()  # never released: the first thread to take it exits
        self._watcher = Watcher(manifest, state, self._record, lambda s: _say(f"Warning: {s}"))
        others = [other for other in (BROKER, *manifest.processes) if other != name]
        siblings = self._watcher.siblings = Siblings(state, others)
        threading.Thread(target=self._watch, args=[siblings], daemon=True).start()

    def _watch(self, siblings: Siblings) -> NoReturn:
        cause = ""
        while not cause:
            cause = INTERRUPTED if siblings.told_to_stop(POLL_SECONDS) else self._watcher.look()
        self.stop(self._watcher.known_cause() or cause)

    def be_broker(self) -> None:
        from helics_mase.supervision.broker import Broker

        check_current(self._manifest)
        broker = Broker(self._manifest)
        self._record.update(phase="running")
        self._abort, self._watcher.broker = broker.abort, broker
        while not broker.has_ended(60):
            pass
        if cause := self._watcher.brokers_last_error(broker):
            self.stop(self._watcher.known_cause() or cause)

    def be_federate(self) -> None:
        gc.disable()  # imports make many objects and no garbage
        from helics_mase.federates.helics_link import HelicsLink

        if not self._manifest.broker_here:
            check_current(self._manifest)
        link = HelicsLink(self._name, self._manifest)
        self._abort, self._watcher.clock = link.abort, lambda: link.time
        if self._name not in self._manifest.areas:
            self._watcher.steps_a_wake = self._manifest.look_ahead
        acting = roles.start(link, self._manifest)
        next(acting)
        gc.freeze()
        gc.enable()
        if cause := self._watcher.await_broker():
            self.stop(cause)
        link.join(core_port(self._manifest))
        self._acting = acting
        self._record.update(phase="running")
        for moment in acting:
            link.advance(moment)
        if not self._ending.locked():  # or the watching thread has closed the generator
            self._record.update(phase="done")
            link.leave()

    def await_cause(self) -> str:
        """HELICS tells a victim little. The broker is about to find out more."""
        deadline = time.monotonic() + self._manifest.broker_here
        while not (cause := self._watcher.known_cause()) and time.monotonic() < deadline:
            time.sleep(0.02)
        return cause

    def finish(self) -> NoReturn:
        self._ending.acquire()
        self._record.update(phase="done")
        _exit(0)

    def fail(self, error: Exception) -> NoReturn:
        if earlier := self._watcher.known_cause():  # and this error only follows from it
            self.stop(earlier)
        self._ending.acquire()
        if self._name != BROKER:
            try:
                check_current(self._manifest)
            except InputError as stale:  # which explains any other error
                error = stale
        expected = isinstance(error, MaseError | OSError)
        detail = str(error) if expected else f"{type(error).__name__}: {error}"
        cause = detail if isinstance(error, FederateError) else f"{self._name} failed: {detail}"
        self._record.update(phase="failed", cause=cause)
        _say(("" if expected else "".join(traceback.format_exception(error))) + f"Error: {cause}")
        self._close(cause, tell=True)
        _exit(error.exit_status if isinstance(error, MaseError) else 1)

    def stop(self, cause: str) -> NoReturn:
        """End for a cause that lies elsewhere. Either thread may call it."""
        self._ending.acquire()
        self._record.update(phase="stopped", cause=cause)
        _say(f"{self._name} was stopped: {cause}")
        self._close(cause, tell=self._name == BROKER or not self._manifest.broker_here)
        _exit(1)

    def _close(self, cause: str, tell: bool) -> None:
        """Let the recorder write down the cause, and tell those who cannot read our record."""
        deadline = time.monotonic() + 2
        while self._acting and time.monotonic() < deadline:
            try:
                self._acting.throw(RunError(cause))
            except ValueError:  # the main thread is inside it
                time.sleep(0.001)
            except Exception:
                break
        if tell and self._abort:
            with suppress(HelicsError):
                self._abort(cause)


def _say(text: str) -> None:
    with suppress(OSError):  # the log may be on the disk that is full
        print(text, file=sys.stderr)


def _exit(status: int) -> NoReturn:
    """At once: all is written, and taking Numba and HELICS apart would be slow or hang."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)
