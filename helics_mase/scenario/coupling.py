"""The tables that describe the federation, and other people's federates in it."""

from __future__ import annotations

import re
import shlex
from typing import Literal

from helics_mase.scenario.table import Kind, Period, Positive, Seconds, Share, Table, Text, key

SKIP = "-"  # in a source's locations, a value that is not used
_QUOTED_OR_ESCAPED = re.compile(r"""'[^']*'|"(?:\\.|[^"\\])*"|\\\W""")
_QUOTED_SHARE = re.compile(r'"\\\\\w[^"\\]*\\\w')  # "\\server\share"
Unit = Literal[
    "pu", "V", "kV", "deg", "rad", "W", "kW", "MW", "var", "kvar", "Mvar", "VA", "kVA", "A", "step"
]


class Federation(Table):
    port: int = key("The broker's port; about 100 above it are used too.", 23404, ge=1024, le=65535)
    realtime: bool = key("Pace the steps by the wall clock.", False)
    stall_seconds: Period = key("Stop when no step ends for this long.", 60.0)
    start_seconds: Period = key("Stop when a federate has not joined after this long.", 120.0)
    publish: Literal["primary", "all"] | tuple[Text, ...] = key(
        "The nodes in `dso/nodes`: a choice, or a list of names.", "primary"
    )
    private: bool = key("Each area sends only its equivalent, totals, and `publish`.", False)
    publish_extremes: bool = key("A private area also gives its lowest and highest voltage.", False)
    processes: Literal["separate", 1] = key("1 runs all our federates in one process.", "separate")
    meter_federates: int = key("How many measurement federates there are.", 1, ge=1, le=64)
    broker_address: Text = key("Where the federates find the broker.", "127.0.0.1")
    broker_key: Text | None = key("A key that every federate must present.", None)
    portable: bool = key("Keep absolute paths out of the built files.", False)


class Federate(Table):
    name: Text = key("Its name in HELICS and in `federation.json`.")
    exec: Text = key("The command that starts it, without a shell.")
    directory: Text = key("Where the command runs.", ".")
    host: Text | None = key("The `[[host]]` that runs it.", None)

    @property
    def command_line(self) -> str:
        """`exec` for `helics run`, which splits it as a POSIX shell does, on Windows too.

        A backslash that would vanish shows a Windows path, and then every one is kept.
        """
        if "\\" in _QUOTED_OR_ESCAPED.sub("", self.exec) or _QUOTED_SHARE.search(self.exec):
            words = shlex.shlex(self.exec, posix=True)
            words.whitespace_split, words.commenters, words.escape = True, "", ""
            return shlex.join(words)
        return self.exec


class Control(Table):
    topic: Text = key("A publication of a number.")
    element: Text = key("The element that it commands, such as `PVSystem.pv1`.")
    property: Text = key("The property that it sets, such as `kvar`.")


class Host(Table):
    name: Text = key("Names the host's folder.")
    address: Text = key("The address at which the other hosts reach it.")
    federates: tuple[Text, ...] = key("The federates that run there; `broker` is one.", ())


class Source(Table):
    topic: Text = key("A publication of someone else's grid.")
    type: Literal["double", "complex", "vector"] = key("Its HELICS type.", "double")
    kind: Kind = key("The kind of reading that it gives.")
    location: Text | None = key("Where a double or a complex value is measured.", None)
    locations: tuple[Text, ...] = key("Where each value of a vector is measured.", ())
    unit: Unit | None = key("Its unit; by default the kind's own.", None)
    sign: Literal[1, -1] = key("-1 where its sign is the opposite of ours.", 1)
    sigma: Positive | None = key("Standard deviation, in the kind's own unit.", None)
    pairs: bool = key("The vector holds pairs of real and imaginary parts.", False)

    @property
    def places(self) -> tuple[str, ...]:
        return (self.location,) if self.location else self.locations

    @property
    def is_phasor(self) -> bool:
        return self.type == "complex" or self.pairs

    @property
    def length(self) -> int:
        """How many real numbers the topic holds."""
        return len(self.places) * (1 + self.is_phasor)


class Replay(Table):
    readings: Text | tuple[Text, ...] = key("The readings that replace the grid and the noise.")
    meters: Text | None = key("A meter map for them.", None)
    every: Text | Period | None = key("Gather them onto times this far apart.", None)

    @property
    def files(self) -> tuple[str, ...]:
        return (self.readings,) if isinstance(self.readings, str) else self.readings


class NetworkFaults(Table):
    drop: Share = key("Probability that a message is lost.", 0.0)
    delay: Share = key("Probability that a message is late.", 0.0)
    delay_seconds: Seconds = key("How late it is.", 0.0)
    applies_to: Literal["all", "rounds", "readings"] = key("Which messages suffer.", "all")


class Silence(Table):
    federate: Text = key("An AMS or a measurement federate.")
    start: Seconds = key("When it falls silent.")
    end: Seconds = key("When it returns.")
