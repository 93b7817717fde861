"""What a federate needs of its transport, which is HELICS or a loop in one process.

A federate is a generator: it yields the time at which it next wants to act.
"""

from __future__ import annotations

from collections.abc import Collection, Generator
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:  # a run in one process does not load HELICS
    from helics_mase.federates.subscriptions import Check, Subscription

Acting = Generator[float, None, None]
# Each federate has the first endpoint. The second carries results, so that a filter on the first
# disturbs the estimator and not the record of how it did.
LINK, RECORD = "link", "record"


class Link(Protocol):
    name: str

    def send(self, endpoint: str, to: str, data: bytes, at: float | None = None) -> None:
        """From this federate's `endpoint` to the one of the same name of federate `to`."""

    def receive(self, endpoint: str) -> list[bytes]:
        """The messages that have arrived since the last call."""

    def heard(self) -> Collection[str]:
        """This federate's topics to which anyone subscribes, and which are worth publishing."""

    def publish(self, topic: str, value: Any) -> None:
        """Publish text, a number or an array on `<name>/<topic>`.

        A topic that the federate's config lacks, as an earlier release's may, is skipped.
        """

    def subscription(self, topic: str, check: Check) -> Subscription:
        """A reader of someone else's topic, which gets each new value once.

        Ask for it before time 0. `check` is called once the publication's type and unit are known.
        """

    def request_early(self, time: float) -> None:
        """Say that `time` will be yielded next, so that the others need not wait until it is."""
