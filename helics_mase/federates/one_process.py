"""All our federates in one process, where a loop carries their messages.

They act at the same times as over HELICS, so the numbers are the same. With a link to HELICS they
join it as one federate that has all their topics.
"""

from __future__ import annotations

import heapq
import itertools
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from helics_mase.errors import FederateError, HelicsError, InputError, MaseError
from helics_mase.federates import roles
from helics_mase.federates.link import Acting
from helics_mase.federates.manifest import Manifest

if TYPE_CHECKING:
    from helics_mase.federates.helics_link import HelicsLink
    from helics_mase.federates.subscriptions import Check, Subscription

_HALF_NANOSECOND = 5e-10  # HELICS counts time in nanoseconds


class _Exchange:
    def __init__(self, outside: HelicsLink | None) -> None:
        self.now = self.granted = 0.0
        self.mail: dict[tuple[str, str], list[tuple[float, int, bytes]]] = defaultdict(list)
        self.order = itertools.count()
        self.outside = outside
        self.readers: set[str] = set()  # of topics, which each reads at its first turn in a step

    def catch_up(self) -> HelicsLink:
        """HELICS is asked for a time only when a topic is read or published then."""
        assert self.outside is not None
        if self.granted < self.now:
            self.granted = self.now
            self.outside.advance(self.now)
        return self.outside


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

    def heard(self) -> Collection[str]:
        outside = self._exchange.outside
        return outside.heard(self.name) if outside else ()

    def publish(self, topic: str, value: Any) -> None:
        if self._exchange.outside:
            self._exchange.catch_up().publish(topic, value, self.name)

    def subscription(self, topic: str, check: Check) -> Subscription:
        assert self._exchange.outside is not None
        self._exchange.readers.add(self.name)
        return self._exchange.outside.subscription(topic, check)

    def request_early(self, time: float) -> None:
        """Nothing of ours runs at the same time here."""


def act(outside: HelicsLink | None, manifest: Manifest) -> Acting:
    """Yields time 0, and then the first time in each step at which one of them acts."""
    exchange = _Exchange(outside)
    federates = {
        name: roles.start_federate(_LocalLink(name, exchange), manifest) for name in manifest.ours
    }
    name = None  # whose turn it is
    try:
        for name in sorted(federates):
            next(federates[name])
        name = None
        yield 0.0
        queue, step, unread = [(0.0, name) for name in sorted(federates)], 0, set[str]()
        while queue:
            if (now := queue[0][0]) >= (step + 1) * manifest.step_seconds:
                name, step, exchange.granted = None, step + 1, now
                unread = set(exchange.readers)
                yield now
            exchange.now, name = heapq.heappop(queue)
            if name in unread:
                unread.remove(name)
                exchange.catch_up()
            if (wake := next(federates[name], None)) is not None:
                heapq.heappush(queue, (wake, name))
    except BaseException as error:
        failure = _blamed(name, error)
        for acting in federates.values():  # so that the recorder writes down why
            with suppress(BaseException):
                acting.throw(failure)
        raise failure from error.__cause__ if isinstance(error, MaseError) else error


def _blamed(name: str | None, error: BaseException) -> BaseException:
    if (
        name is None
        or isinstance(error, InputError | HelicsError)
        or not isinstance(error, Exception)
    ):
        return error
    return FederateError(f"{name} failed: {error if isinstance(error, MaseError) else repr(error)}")


def run_in_process(manifest: Manifest, on_step: Callable[[int], object]) -> None:
    """Without HELICS."""
    if manifest.foreign or manifest.controls or manifest.readings_from == "sources":
        raise InputError(
            "[[federate]], [[control]] and [[source]] need HELICS; run without --in-process "
            "(processes = 1 in [federation] still keeps the estimators in one process)",
            manifest.home_folder / "scenario.toml",
        )
    acting = act(None, manifest)
    try:
        for step, _ in enumerate(acting):
            on_step(step)
    except BaseException as error:  # such as an interrupt between two steps
        acting.throw(error)
