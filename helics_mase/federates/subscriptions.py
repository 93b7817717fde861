"""The topics that a federate reads from other people's."""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

from helics_mase.errors import InputError, unknown, warn
from helics_mase.federates import helics as api
from helics_mase.federates.values import Value, decode


class Subscription:
    """One reader's view of a topic. Its type and unit are known once the federation has formed."""

    def __init__(self, topic: str, owner: Subscriptions) -> None:
        self.topic, self._owner = topic, owner
        self.type = ""  # as the publisher declares it, in HELICS's spelling
        self.unit = ""  # as declared, or as written after the last value
        self._count = 0

    def read(self) -> Value | None:
        """The value, if this reader has not had it yet."""
        source = self._owner.inputs[self.topic]
        if api.is_updated(source.handle):
            source.value, written = decode(api.input_bytes(source.handle), source.type)
            source.written_unit, source.count = written, source.count + 1
        if source.count == self._count:
            return None
        self._count, self.unit = source.count, source.written_unit or source.unit
        return source.value

    def departed_publisher(self, final: bool) -> str:
        """Its name, if it has left. This asks the broker, so it is not for every step.

        One that reads nothing runs ahead and leaves while its values still wait here. So unless
        this is the `final` step, none counts as gone while any value waits.
        """
        owner = self._owner
        return "" if not final and owner.values_wait() else owner.departed(self.topic)


class _Input:
    def __init__(self, handle: Any) -> None:
        self.handle = handle
        self.type = api.text(api.publication_type(handle))
        self.unit = api.text(api.publication_unit(handle))
        self.value: Value = math.nan
        self.written_unit, self.count = "", 0


Check = Callable[[Subscription], object]


class Subscriptions:
    def __init__(self) -> None:
        self.inputs: dict[str, _Input] = {}
        self._readers: list[tuple[Subscription, Check]] = []
        self._federate: Any = None
        self._publishers: dict[str, int] = {}
        self._answers: dict[str, tuple[float, dict[str, Any]]] = {}

    @staticmethod
    def untyped(config: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Earlier builds type their inputs. HELICS then stops on an integer, and names no topic."""
        return [{key: value for key, value in item.items() if key != "type"} for item in config]

    def add(self, topic: str, check: Check) -> Subscription:
        self._readers.append((Subscription(topic, self), check))
        return self._readers[-1][0]

    def connect(self, federate: Any, config: list[dict[str, Any]]) -> None:
        """In initializing mode: find each publication, and let each reader check it."""
        self._federate = federate
        handles = {item["key"]: api.get_input(federate, row) for row, item in enumerate(config)}
        # HELICS itself only warns of a mistyped subscription, which then reads -1e49 for ever.
        if unpublished := [
            repr(topic)
            for topic, handle in handles.items()
            if not api.input_option(handle, api.OPTION_CONNECTIONS)
        ]:
            raise InputError(f"no federate publishes the topic {' or '.join(unpublished)}")
        self.inputs = {topic: _Input(handle) for topic, handle in handles.items()}
        for reader, check in self._readers:
            if reader.topic not in self.inputs:
                cause = f"the config has no subscription to {reader.topic!r}"
                raise InputError(f"{cause}; run `helics-mase build`")
            source = self.inputs[reader.topic]
            reader.type, reader.unit = source.type, source.unit
            check(reader)

    def warn_of_unpublished(self) -> None:
        """Other people's mistyped subscriptions, which HELICS reports only in their logs."""
        topics = self._ask(b"root", "unconnected_interfaces").get("unknown_publications", [])
        for topic in sorted(set(topics)):
            listed = self._ask(b"root", "publication_details").get("publications", [])
            cause = unknown("topic", topic, (each["name"] for each in listed))
            warn(f"a federate subscribes to an {cause}")

    def values_wait(self) -> bool:
        own = self._ask(api.federate_name(self._federate), "global_time_debugging")
        return bool(own.get("granted", 0) < own.get("value", 0) < api.MAX_TIME / 2)

    def departed(self, topic: str) -> str:
        members = self._ask(b"root", "current_state").get("federates", [])
        left = [each["attributes"] for each in members if each.get("state") == "disconnected"]
        if left and not self._publishers:
            listed = self._ask(b"root", "publication_details").get("publications", [])
            self._publishers = {each["name"]: each["parent"] for each in listed}
        return next(
            (each["name"] for each in left if each["id"] == self._publishers.get(topic)), ""
        )

    def _ask(self, target: bytes, question: str) -> dict[str, Any]:
        """Once for each granted time, however many topics ask."""
        now = api.current_time(self._federate)
        if question not in self._answers or self._answers[question][0] != now:
            query = api.create_query(target, question.encode())
            try:
                answer = json.loads(api.text(api.federate_query(query, self._federate)))
            except (ValueError, api.HelicsError):
                answer = {}
            finally:
                api.free_query(query)
            self._answers[question] = now, answer if isinstance(answer, dict) else {}
        return self._answers[question][1]
