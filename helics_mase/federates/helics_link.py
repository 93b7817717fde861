"""A federate's link through HELICS."""

from __future__ import annotations

import ctypes
import json
from collections import defaultdict
from typing import Any

import numpy as np

from helics_mase.errors import InputError, RunError
from helics_mase.federates import helics as api
from helics_mase.federates import versions
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.subscriptions import Check, Subscription, Subscriptions


class HelicsLink:
    """What is published before `join` goes out at time 0, so a model can load before joining."""

    def __init__(self, name: str, manifest: Manifest) -> None:
        self.name, self._manifest = name, manifest
        self.time = 0.0  # the last that was granted
        self._federate: Any = None
        self._core: Any = None
        self._first_values: list[tuple[str, Any, str | None]] = []
        self._early = False
        self._subscriptions = Subscriptions()

    def join(self, port: int | None) -> None:
        """Connect, listening on `port` or where the broker says, and wait until all have."""
        config = self._config()
        config["subscriptions"] = Subscriptions.untyped(config["subscriptions"])
        if port is not None:
            config["coreInitString"] += f" --localport={port}"
        try:
            # As text, because HELICS cannot open every path that Python can.
            federate = self._federate = api.create_federate(json.dumps(config).encode())
        except api.HelicsError as error:
            raise RunError(f"cannot join the federation: {error}") from None
        self._core = api.get_core(federate)
        self._endpoints = {
            item["name"].partition("/")[2]: api.get_endpoint(federate, item["name"].encode())
            for item in config["endpoints"]
        }
        self._publications: dict[str, dict[str, Any]] = defaultdict(dict)  # by federate and topic
        for item in config["publications"]:
            owner, _, topic = item["key"].partition("/")
            self._publications[owner][topic] = api.get_publication(federate, item["key"].encode())
        credentials = versions.credentials(self._manifest)
        api.set_global(federate, versions.key(self.name).encode(), credentials.encode())
        api.enter_initializing(federate)
        versions.check(self.name, credentials, self._global_values(), self._manifest)
        self._subscriptions.connect(federate, config["subscriptions"])
        if self.name == "dso" and self._manifest.foreign:
            self._subscriptions.warn_of_unpublished()
        for first in self._first_values:
            self.publish(*first)
        api.enter_executing(federate)

    def _config(self) -> dict[str, Any]:
        path = self._manifest.config(self.name)
        try:
            return dict(json.loads(path.read_bytes()))
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot be read ({error}); run `helics-mase build`", path) from None

    def _global_values(self) -> dict[str, str]:
        query = api.create_query(b"global_value", b"all")
        values = json.loads(api.text(api.federate_query(query, self._federate)))
        api.free_query(query)
        if versions.key(self.name) not in values:  # the federation has ended
            raise api.HelicsError(f"HELICS gave no global values: {values}")
        return dict(values)

    def advance(self, time: float) -> None:
        if self._early:
            self._early, granted = False, api.request_time_complete(self._federate)
        else:
            granted = api.request_time(self._federate, time)
        if granted >= api.MAX_TIME:
            raise api.HelicsError("HELICS ended the federation early")
        self.time = granted

    def request_early(self, time: float) -> None:
        api.request_time_async(self._federate, time)
        self._early = True

    def send(self, endpoint: str, to: str, data: bytes, at: float | None = None) -> None:
        source, target = self._endpoints[endpoint], f"{to}/{endpoint}".encode()
        if at is None:
            api.send(source, data, len(data), target)
        else:
            api.send_at(source, data, len(data), target, at)

    def receive(self, endpoint: str) -> list[bytes]:
        handle, arrived = self._endpoints[endpoint], []
        while message := api.get_message(handle):
            size = api.message_size(message)
            arrived.append(ctypes.string_at(api.message_bytes(message), size) if size else b"")
        if arrived:  # all at once, since freeing a single message can spoil a later one
            api.clear_messages(self._federate)
        return arrived

    def heard(self, owner: str | None = None) -> list[str]:
        """`owner` is the federate that is meant, where this link carries several."""
        return [
            topic
            for topic, handle in self._publications[owner or self.name].items()
            if api.publication_option(handle, api.OPTION_CONNECTIONS)
        ]

    def publish(self, topic: str, value: Any, owner: str | None = None) -> None:
        if self._federate is None:
            self._first_values.append((topic, value, owner))
        elif (handle := self._publications[owner or self.name].get(topic)) is None:
            return
        elif isinstance(value, str):
            api.publish_string(handle, value.encode())
        elif isinstance(value, float):
            api.publish_double(handle, value)
        else:
            vector = np.ascontiguousarray(value, float)
            api.publish_vector(handle, vector.ctypes.data, len(vector))

    def subscription(self, topic: str, check: Check) -> Subscription:
        return self._subscriptions.add(topic, check)

    def abort(self, message: str) -> None:
        """Stop everyone, from any thread. Merely leaving would let them go on with stale values."""
        if self._core is not None:
            api.core_global_error(self._core, 1, message.encode(errors="replace"))
            api.core_wait_for_disconnect(self._core, 100)  # for the message to leave

    def leave(self) -> None:
        api.disconnect(self._federate)
        api.core_wait_for_disconnect(self._core, 5000)
