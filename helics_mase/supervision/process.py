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

from helics_mase.errors import InputError, MaseError, RunError, unknown
from helics_mase.federates import roles
from helics_mase.federates.helics import HelicsError
from helics_mase.federates.link import Acting
from helics_mase.federates.manifest import Manifest
from helics_mase.supervision.inputs import check_current
from helics_mase.supervision.ports import core_port, is_listening
from helics_mase.supervision.state import BROKER, SUPERVISOR, OwnRecord, State
from helics_mase.supervision.watchdog import Watchdog, start_note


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
        self._name, self._manifest, self._state = name, manifest, State(manifest.folder)
        self._state.refuse_second_run([name, SUPERVISOR])
        self._record = OwnRecord(self._state, name)
        self._dog = Watchdog(name, manifest, self._state, self._record)
        self._acting: Acting | None = None
        self._abort: Callable[[str], None] | None = None
        self._clock: Callable[[], float] = lambda: 0.0
        self._ending = threading.Lock()  # never released: the first thread to take it exits
        self._dog.start(lambda: self._clock(), self.stop)

    def be_broker(self) -> None:
        from helics_mase.supervision.broker import Broker
        from helics_mase.supervision.referee import Referee

        check_current(self._manifest)
        broker = Broker(self._manifest)
        referee = Referee(broker, self._manifest, self._state, self._record, self._dog)
        self._abort, self._clock = broker.abort, lambda: referee.time
        self._record.update(phase="running")
        if cause := referee.follow():
            self.stop(self._dog.known_cause() or cause)

    def be_federate(self) -> None:
        gc.disable()  # imports make many objects and no garbage
        from helics_mase.federates.helics_link import HelicsLink

        if not self._manifest.broker_here:
            check_current(self._manifest)
        link = HelicsLink(self._name, self._manifest)
        self._abort, self._clock = link.abort, lambda: link.time
        acting = roles.start(link, self._manifest)
        next(acting)
        gc.freeze()
        gc.enable()
        self._await_broker()
        link.join(core_port(self._manifest))
        self._acting = acting
        self._record.update(phase="running")
        for moment in acting:
            link.advance(moment)
        if not self._ending.locked():  # or the watchdog has closed the generator
            self._record.update(phase="done")
            link.leave()

    def _await_broker(self) -> None:
        """Ours says when it accepts. Whatever else listens on its port is a stranger's."""
        manifest = self._manifest
        while self._dog.idle <= manifest.start_seconds:
            if manifest.broker_here:
                if (broker := self._state.read(BROKER)) and broker.phase == "running":
                    return
            elif is_listening(manifest.broker_address, manifest.port):
                return
            time.sleep(0.02 if manifest.broker_here else 0.1)
        place = f"{manifest.broker_address}:{manifest.port}"
        self.stop(f"the broker at {place} never started {start_note(manifest)}")

    def await_cause(self) -> str:
        """HELICS tells a victim little. The broker is about to find out more."""
        deadline = time.monotonic() + self._manifest.broker_here
        while not (cause := self._dog.known_cause()) and time.monotonic() < deadline:
            time.sleep(0.02)
        return cause

    def finish(self) -> NoReturn:
        self._ending.acquire()
        self._record.update(phase="done")
        _exit(0)

    def fail(self, error: Exception) -> NoReturn:
        if earlier := self._dog.known_cause():  # and this error only follows from it
            self.stop(earlier)
        self._ending.acquire()
        if self._name != BROKER:
            try:
                check_current(self._manifest)
            except InputError as stale:  # which explains any other error
                error = stale
        expected = isinstance(error, MaseError | OSError)
        detail = str(error) if expected else f"{type(error).__name__}: {error}"
        cause = f"{self._name} failed: {detail}"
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
