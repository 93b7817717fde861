"""A HELICS broker inside this process, so that it is never orphaned, and what it can tell."""

from __future__ import annotations

import json
import os
import threading
import time
from contextlib import suppress
from typing import Any

from helics_mase.errors import RunError
from helics_mase.federates import helics as api
from helics_mase.federates.manifest import Manifest
from helics_mase.supervision.connection import broker_options
from helics_mase.supervision.ports import check_broker_port

_ANSWER_SECONDS = 2.0


class Broker:
    def __init__(self, manifest: Manifest) -> None:
        check_broker_port(manifest)
        for name in ("ADDRESS", "PORT", "KEY"):  # left in a shell, they would make it a sub-broker
            os.environ.pop(f"HELICS_BROKER_{name}", None)
        self.errors: list[str] = []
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

    def members(self) -> dict[str, tuple[str, str]] | None:
        """Each federate that has joined, with its state and its core's name."""
        answer = self.ask(["root"], "current_state").get("root")
        if not isinstance(answer, dict) or "cores" not in answer:
            return None
        cores = {core["attributes"]["id"]: core["attributes"]["name"] for core in answer["cores"]}
        return {
            one["attributes"]["name"]: (one["state"], cores.get(one["attributes"]["parent"], ""))
            for one in answer["federates"]
        }

    def unready(self) -> list[str]:
        """Federates that keep the rest from initializing. Only their cores' states tell."""
        answer = self.ask(["root"], "current_state").get("root", {})
        if answer.get("state", "operating") == "operating":
            return []
        cores = [c["attributes"]["id"] for c in answer["cores"] if c["state"] == "connected"]
        federates = [one["attributes"] for one in answer["federates"]]
        return [one["name"] for one in federates if one["parent"] in cores]

    def ask(self, targets: list[str], question: str) -> dict[str, Any]:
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
        deadline = time.monotonic() + _ANSWER_SECONDS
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
