"""A HELICS broker inside this process, so that it is never orphaned, and what it can tell."""

from __future__ import annotations

import json
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from helics_mase.errors import RunError
from helics_mase.federates import helics as api
from helics_mase.federates.manifest import Manifest
from helics_mase.supervision.connection import broker_options
from helics_mase.supervision.ports import PortProbe, check_broker_port


class Broker:
    def __init__(self, manifest: Manifest) -> None:
        check_broker_port(manifest)
        for name in ("ADDRESS", "PORT", "KEY"):  # left in a shell, they would make it a sub-broker
            os.environ.pop(f"HELICS_BROKER_{name}", None)
        self.errors: list[str] = []
        # Federates' names, as of the last `refresh`.
        self.joined: list[str] = []
        self.present: list[str] = []  # those that have not left
        self.failed: list[str] = []
        self.unready: list[str] = []  # those that keep the rest from initializing
        self._cores: dict[str, str] = {}
        self._ports: dict[str, PortProbe | None] = {}
        # Without the delay it would be gone before it can be asked whose error it was.
        options = f"{broker_options(manifest)} --errordelay=3s"
        try:
            self._handle = api.create_broker(b"zmq", b"", options.encode())
            if not api.broker_is_connected(self._handle):
                raise RunError(f"cannot listen on port {manifest.port}")
        except RunError:
            check_broker_port(manifest)  # another took it at the same moment
            raise
        self._logger = api.Logger(self._log)
        api.broker_set_logger(self._handle, self._logger, None)

    def has_ended(self, wait_seconds: float) -> bool:
        return bool(api.broker_wait_for_disconnect(self._handle, int(1000 * wait_seconds)))

    def refresh(self) -> None:
        answer = self._ask(["root"], "current_state").get("root")
        if not isinstance(answer, dict) or "cores" not in answer:
            return
        cores = {core["attributes"]["id"]: core for core in answer["cores"]}
        starting = answer.get("state", "operating") != "operating"
        self.joined, self.present, self.failed, self.unready = [], [], [], []
        for federate in answer["federates"]:
            name, core = federate["attributes"]["name"], cores.get(federate["attributes"]["parent"])
            self._cores[name] = core["attributes"]["name"] if core else ""
            self.joined.append(name)
            if federate["state"] != "disconnected":
                self.present.append(name)
            if federate["state"] == "error":
                self.failed.append(name)
            if starting and core and core["state"] == "connected":  # only its core's state tells
                self.unready.append(name)

    def probe_ports(self, wanted: Callable[[str], bool]) -> None:
        """Begin to follow the ports of those members, for `vanished`."""
        for name in filter(wanted, set(self.present) - set(self._ports)):
            core = self._cores[name]
            address = str(self._ask([core], "address").get(core))
            host, _, port = address.removeprefix("tcp://").rpartition(":")
            self._ports[name] = PortProbe(host, int(port)) if port.isdecimal() else None

    def vanished(self) -> str:
        """A member whose port has closed, though it has neither left nor failed."""
        for name, port in self._ports.items():
            if port and port.has_closed and name in self.present:
                time.sleep(0.1)  # its farewell may be on the way
                self.refresh()
                if name in self.present and name not in self.failed and not self.has_ended(0.001):
                    return name
        return ""

    def granted(self, names: list[str]) -> dict[str, float]:
        answers = self._ask(names, "current_time", seconds=0.7)
        return {name: answers.get(name, {}).get("granted_time", 0.0) for name in names}

    def silent_and_granted(self) -> tuple[list[str], list[str]]:
        """The members that do not answer, and those that have a time and request no other."""
        answers = self._ask(self.present, "global_time_debugging")
        silent = [name for name in self.present if name not in answers]
        return silent, [name for name in self.present if answers.get(name, {}).get("granted_mode")]

    def _ask(self, targets: list[str], question: str, seconds: float = 2.0) -> dict[str, Any]:
        """The answers that come in time. A frozen process never gives one."""
        answers: dict[str, Any] = {}

        def ask_one(target: str) -> None:
            query = api.create_query(target.encode(), question.encode())
            with suppress(api.HelicsError, ValueError):
                answers[target] = json.loads(api.text(api.broker_query(query, self._handle)))
            api.free_query(query)

        threads = [threading.Thread(target=ask_one, args=[one], daemon=True) for one in targets]
        for thread in threads:
            thread.start()
        deadline = time.monotonic() + seconds
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))
        return dict(answers)

    def abort(self, message: str) -> None:
        api.broker_global_error(self._handle, 1, message.encode(errors="replace"))
        self.has_ended(0.1)  # for the message to leave

    def disconnect(self) -> None:
        api.broker_disconnect(self._handle)

    def _log(self, level: int, source: bytes, message: bytes, data: object) -> None:
        if message != b"logging callback activated":  # which comes at the level of an error
            self.errors.append(api.text(message))
