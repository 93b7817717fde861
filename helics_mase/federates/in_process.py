"""The federates in one process, without HELICS. The messages and the numbers are the same."""

from __future__ import annotations

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NoReturn

from helics_mase.errors import InputError, MaseError, RunError
from helics_mase.federates import roles
from helics_mase.federates.manifest import Manifest


class _Exchange:
    def __init__(self) -> None:
        self.now = 0.0
        self.mail: dict[tuple[str, str], list[tuple[float, int, bytes]]] = defaultdict(list)
        self.order = itertools.count()


class _LocalLink:
    def __init__(self, name: str, exchange: _Exchange) -> None:
        self.name, self._exchange = name, exchange

    def send(self, endpoint: str, to: str, data: bytes, at: float | None = None) -> None:
        exchange = self._exchange
        heapq.heappush(
            exchange.mail[to, endpoint], (at or exchange.now, next(exchange.order), data)
        )

    def receive(self, endpoint: str) -> list[bytes]:
        box, arrived = self._exchange.mail[self.name, endpoint], []
        while box and box[0][0] <= self._exchange.now + _HALF_NANOSECOND:
            arrived.append(heapq.heappop(box)[2])
        return arrived

    def is_heard(self) -> bool:
        return False

    def publish(self, topic: str, value: Any) -> None:
        """Nobody subscribes here."""

    def subscription(self, topic: str, check: object) -> NoReturn:
        raise InputError(f"the topic {topic!r} needs HELICS; run without --in-process")

    def request_early(self, time: float) -> None:
        """Nothing runs at the same time here."""


_HALF_NANOSECOND = 5e-10  # HELICS counts time in nanoseconds


def run_in_process(manifest: Manifest, on_step: Callable[[int], object]) -> None:
    if manifest.foreign or manifest.controls or manifest.readings_from == "sources":
        raise InputError(
            "[[federate]], [[control]] and [[source]] need HELICS; run without --in-process",
            manifest.home_folder / "scenario.toml",
        )
    exchange = _Exchange()
    federates = {name: roles.start(_LocalLink(name, exchange), manifest) for name in manifest.ours}
    queue = [(0.0, name) for name in sorted(federates)]
    try:
        while queue:
            exchange.now, name = heapq.heappop(queue)
            with suppress(StopIteration):
                heapq.heappush(queue, (next(federates[name]), name))
            on_step(int(exchange.now / manifest.step_seconds))
    except BaseException as error:
        failure = error
        if isinstance(error, Exception) and not isinstance(error, InputError):
            cause = error if isinstance(error, MaseError) else repr(error)
            failure = RunError(f"{name} failed: {cause}")
        for acting in federates.values():  # so that the recorder writes down why
            with suppress(BaseException):
                acting.throw(failure)
        raise failure from error.__cause__
