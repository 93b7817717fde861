"""A federate's link through HELICS."""

from __future__ import annotations

import json
from typing import Any

import helics as h
import numpy as np
from helics._build import ffi, lib  # the wrappers copy every vector element by element

from helics_mase.errors import InputError, RunError
from helics_mase.federates.manifest import Manifest


class FederationStopped(RunError):
    """HELICS has ended the federation, for a cause that lies elsewhere."""


class HelicsLink:
    """What is published before `join` goes out at time 0, so a model can load before joining."""

    def __init__(self, name: str, manifest: Manifest) -> None:
        self.name, self._manifest = name, manifest
        self._federate: Any = None
        self._first_values: dict[str, Any] = {}
        self._early = False

    def join(self) -> None:
        """Connect, and wait until the whole federation has."""
        path = self._manifest.config(self.name)
        try:
            config = json.loads(path.read_bytes())
        except (OSError, ValueError) as error:
            raise InputError(f"cannot be read ({error}); run `helics-mase build`", path) from None
        # As text, because HELICS cannot open every path that Python can.
        federate = self._federate = h.helicsCreateCombinationFederateFromConfig(json.dumps(config))
        self._endpoints = {
            item["name"].partition("/")[2]: h.helicsFederateGetEndpoint(federate, item["name"])
            for item in config["endpoints"]
        }
        self._publications = {
            item["key"].partition("/")[2]: h.helicsFederateGetPublication(federate, item["key"])
            for item in config["publications"]
        }
        self._inputs = {
            item["key"]: (h.helicsFederateGetInputByIndex(federate, index), item["type"])
            for index, item in enumerate(config["subscriptions"])
        }
        h.helicsFederateEnterInitializingMode(federate)
        self._check_topics()
        for topic, value in self._first_values.items():
            self.publish(topic, value)
        h.helicsFederateEnterExecutingMode(federate)

    def _check_topics(self) -> None:
        """HELICS itself only warns of a mistyped subscription, which then reads -1e49 for ever."""
        for topic, (handle, _) in self._inputs.items():
            if not h.helicsInputGetOption(handle, h.HELICS_HANDLE_OPTION_CONNECTIONS):
                raise InputError(f"no federate publishes the topic {topic!r}")

    def advance(self, time: float) -> None:
        if self._early:
            self._early, granted = False, h.helicsFederateRequestTimeComplete(self._federate)
        else:
            granted = h.helicsFederateRequestTime(self._federate, time)
        if granted >= h.HELICS_TIME_MAXTIME:
            raise FederationStopped("HELICS ended the federation early")

    def request_early(self, time: float) -> None:
        h.helicsFederateRequestTimeAsync(self._federate, time)
        self._early = True

    def send(self, endpoint: str, to: str, data: bytes, at: float | None = None) -> None:
        source, target = self._endpoints[endpoint], f"{to}/{endpoint}"
        if at is None:
            h.helicsEndpointSendBytesTo(source, data, target)
        else:
            h.helicsEndpointSendBytesToAt(source, data, target, at)

    def receive(self, endpoint: str) -> list[bytes]:
        handle, arrived = self._endpoints[endpoint].handle, []
        while lib.helicsEndpointHasMessage(handle):
            message = lib.helicsEndpointGetMessage(handle)
            size = lib.helicsMessageGetByteCount(message)
            arrived.append(
                ffi.buffer(lib.helicsMessageGetBytesPointer(message), size)[:] if size else b""
            )
        if arrived:  # all at once, since freeing a single message can spoil a later one
            lib.helicsFederateClearMessages(self._federate.handle)
        return arrived

    def publish(self, topic: str, value: Any) -> None:
        if self._federate is None:
            self._first_values[topic] = value
        elif isinstance(value, str):
            h.helicsPublicationPublishString(self._publications[topic], value)
        elif isinstance(value, float):
            h.helicsPublicationPublishDouble(self._publications[topic], value)
        else:
            vector = ffi.from_buffer("double[]", np.ascontiguousarray(value, float))
            h.helicsPublicationPublishVector(self._publications[topic], vector)

    def read(self, topic: str) -> Any:
        handle, kind = self._inputs[topic]
        if not h.helicsInputIsUpdated(handle):
            return None
        getters = {"complex": h.helicsInputGetComplex, "vector": h.helicsInputGetVector}
        return getters.get(kind, h.helicsInputGetDouble)(handle)

    def abort(self, message: str) -> None:
        """Stop everyone. Merely leaving would let the others go on with stale values."""
        if self._federate is not None:
            h.helicsFederateGlobalError(self._federate, 1, message)

    def leave(self) -> None:
        h.helicsFederateDisconnect(self._federate)
