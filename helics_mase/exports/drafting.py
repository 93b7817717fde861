"""Meters that no map names: a monitor's are known from the feeder, and others can be guessed."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from helics_mase.errors import InputError
from helics_mase.estimation.kinds import KINDS
from helics_mase.files.meter_map import Heading, Meter, MeterMap, stem
from helics_mase.files.output import cell, replacing
from helics_mase.files.units import UNITS, Unit, unit_named, unit_within
from helics_mase.network.model import Network
from helics_mase.network.monitors import Monitor

_POWER_SIGMA = 0.01  # a power's default is a pseudo-measurement's, far too rough for a meter
_SEQUENCE, _TOTAL = 16, 64  # in a monitor's mode
_WORDS = {
    **{kind: kind for kind in KINDS},
    **dict.fromkeys(("v", "voltage"), "v_pu"),
    **dict.fromkeys(("i", "current"), "current_a"),
    **dict.fromkeys(("status", "state"), "closed"),
    "angle": "angle_deg",
    "p": "p_kw",
    "q": "q_kvar",
}
_Guess = tuple[Heading, Meter | None, str]  # and a note


class Monitors(MeterMap):
    """Stands in for a map where the tables are exports of the feeder's own monitors."""

    def __init__(self, network: Network, monitors: Callable[[], dict[str, Monitor]]) -> None:
        super().__init__()
        self._network, self._read = network, monitors

    @cached_property
    def _monitors(self) -> dict[str, Monitor]:
        return self._read()

    def find(self, heading: Heading) -> Meter | None:
        monitor = self._monitor_of(heading)
        return self._channel(monitor, heading) if monitor else super().find(heading)

    def _monitor_of(self, heading: Heading) -> Monitor | None:
        """OpenDSS names the file `<circuit>_Mon_<monitor>_1.csv`."""
        if not heading.of_monitor:
            return None
        name = stem(heading.file).lower().split("_mon_", 1)[-1]
        monitor = self._monitors.get(re.sub(r"_\d*$", "", name)) or self._monitors.get(name)
        if monitor is None:
            return None
        what = monitor.mode % _SEQUENCE
        garbled = monitor.mode & _TOTAL and (what != 1 or monitor.polar_power)
        if what > 2 or monitor.mode & _SEQUENCE or garbled:
            cause = f"a monitor in mode {monitor.mode} has no readings by phase; use mode 0, 1 or 2"
            raise InputError(cause, heading.file)
        return monitor

    def _channel(self, monitor: Monitor, heading: Heading) -> Meter | None:
        found = re.match(r"\|?(VAngle|Tap|[VIPQ](?!A))\|?(\d*)", heading.name)
        if not found or int(found[2] or 0) > len(monitor.nodes):
            return None
        quantity, number, network = found[1], found[2], self._network
        element, scale = network.injections.index.get(monitor.element.lower()), 1.0
        end = f"{monitor.element}@{monitor.terminal}".removesuffix("@1")
        if quantity == "Tap":
            row = network.branches.index[monitor.element.lower()]
            if network.branches.tap_terminal[row] + 1 != monitor.terminal:
                return None
            kind, location = "tap", monitor.element
        elif quantity in ("V", "VAngle"):
            kind, location = ("v_pu", "angle_deg")[quantity != "V"], monitor.nodes[int(number) - 1]
            if location.rpartition(".")[2] not in ("1", "2", "3"):
                return None
        elif element is not None:  # its conductors are not its legs, so only the total will do
            if number or quantity == "I":
                return None
            kind, location = _WORDS[quantity.lower()], monitor.element
            scale = -float(network.injections.sign[element])
        else:
            if bool(number) == bool(monitor.mode & _TOTAL):
                return None
            kind = {"I": "current_a", "P": "flow_kw", "Q": "flow_kvar"}[quantity]
            location = f"{end}.{number}" if number else end
        return self._meter(heading, kind, location, heading.unit, scale)

    def _meter(
        self, heading: Heading, kind: str, location: str, unit: Unit | None, scale: float = 1.0
    ) -> Meter | None:
        """None if the feeder has no such place for the kind."""
        with suppress(InputError):
            KINDS[kind].locate(self._network, location)
            meter = Meter(
                kind, location, unit, heading.file, heading.line, heading.name, scale=scale
            )
            return meter._replace(sigma=-_POWER_SIGMA) if KINDS[kind].role == "power" else meter
        return None


class Draft(Monitors):
    """Guesses each meter from its name, and keeps the guesses to be written as a map."""

    def __init__(self, network: Network, monitors: Callable[[], dict[str, Monitor]]) -> None:
        super().__init__(network, monitors)
        self.guesses: list[_Guess] = []

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._network.injections.index

    def find(self, heading: Heading) -> Meter | None:
        if monitor := self._monitor_of(heading):
            if meter := self._channel(monitor, heading):
                self.guesses.append((heading, meter, ""))
            return meter
        self.guesses.append((heading, *self._guess(heading)))
        return self.guesses[-1][1]

    @cached_property
    def _places(self) -> dict[str, list[str]]:
        """Elements, branches and nodes by their words, with and without their class."""
        network, places = self._network, dict[str, list[str]]()
        for name in [*network.injections.names.tolist(), *network.branches.names.tolist()]:
            for spelling in (name, name.partition(".")[2]):
                places.setdefault(" ".join(_words(spelling)), []).append(name)
        for node in network.nodes.tolist():
            places.setdefault(" ".join(_words(node)), []).append(node)
        return places

    def _guess(self, heading: Heading) -> tuple[Meter | None, str]:
        name, kinds = heading.name, []
        for kind in KINDS:
            if "_" in kind and kind in name.lower():
                name, kinds = re.sub(kind, " ", name, flags=re.IGNORECASE), [kind]
        words, unit, note = _words(name), heading.unit, ""
        # The longest run of words that names a place, if the others only say what is measured.
        spans = sorted(
            itertools.combinations(range(len(words[:12]) + 1), 2), key=lambda s: s[0] - s[1]
        )
        for start, stop in spans:
            places = self._places.get(" ".join(words[start:stop]))
            part = re.match(r"(@\d+ )?(\d\b)?", " ".join([*words[stop:], ""]))
            assert part is not None
            rest = words[:start] + words[stop + len(part[0].split()) :]
            if places and all(word in _WORDS or unit_named(word) for word in rest):
                break
        else:
            return None, "no element or node has this name; fill in the kind and the location"
        suffix = (part[1] or "").strip() + (f".{part[2]}" if part[2] else "")
        kinds = kinds or [_WORDS[word] for word in rest if word in _WORDS][:1]
        kinds += ["flow" + kind[1:] for kind in kinds if kind in ("p_kw", "q_kvar")]
        if unit is None and "v" in rest:
            unit = UNITS["V"]
        named = unit_within(stem(heading.file))
        if named and not unit and (not kinds or named.suits(KINDS[kinds[0]].unit)):
            unit, note = named, "the unit is from the file's name"
        if not kinds:
            kinds = [k for k, about in KINDS.items() if unit.suits(about.unit)] if unit else []
            kinds = [kind for kind in kinds or ["p_kw", "v_pu"] if KINDS[kind].role != "forecast"]
        if unit and not unit.suits(KINDS[kinds[0]].unit):
            unit = None
        found = [
            meter
            for kind in kinds
            for place in places
            if (meter := self._meter(heading, kind, place + suffix, unit))
        ]
        found = [meter for meter in found if meter.kind == found[0].kind]
        if not found and kinds == ["v_pu"]:  # the name is that of a line or a load
            return None, "a voltmeter needs a bus and a phase; fill in the kind and the location"
        if len(found) != 1:
            return None, f"it may be at {' or '.join(places)}; fill in the kind and the location"
        if unit is None and (own := UNITS.get(KINDS[found[0].kind].unit)):
            return found[0]._replace(unit=own), f"the unit is a guess: nothing says {own.name}"
        return found[0], note

    def text(self) -> str:
        """A heading that means different things in two files is named with its file."""
        rows: dict[tuple[str, ...], list[Heading]] = {}
        for heading, meter, note in self.guesses:
            unit = meter.unit if meter else heading.unit
            cells = (
                heading.name,
                meter.kind if meter else "",
                meter.location if meter else "",
                unit.name if unit else "",
                f"{-meter.sigma:.0%}" if meter and meter.sigma < 0 else "",
                f"{meter.scale:g}" if meter and meter.scale != 1 else "",
                note,
            )
            rows.setdefault(cells, []).append(heading)
        meanings = Counter(cells[0].lower() for cells in rows)
        lines = ["meter,kind,location,unit,sigma,scale,note"]
        for (name, *rest), headings in rows.items():
            apart = headings[0].of_monitor or meanings[name.lower()] > 1
            names = dict.fromkeys(each.qualified if apart else name for each in headings)
            lines += [",".join(map(cell, (each, *rest))) for each in names]
        return "\n".join(lines) + "\n"

    def write(self, path: Path | None) -> Path:
        """To `path`, or else under the first free name here. No file is ever replaced."""
        text, name = self.text(), f"{stem(self.guesses[0][0].file)}.meters"
        numbered = (Path(f"{name}{f'-{n}' * (n > 1)}.csv") for n in itertools.count(1))
        for target in [path] if path else numbered:
            if not (target.exists() or target.is_symlink()):
                with replacing(target) as stream:
                    stream.write(text)
                return target
            alike = target.is_file() and target.stat().st_size == len(text.encode())
            if alike and target.read_bytes() == text.encode():
                return target
        raise InputError("exists, and would be overwritten; choose another --draft", path)


def _words(name: str) -> list[str]:
    return re.findall(r"@\d+|[^\W_]+", name.lower())
