"""The search's verdicts as findings, in words and as OpenDSS edits."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from helics_mase.audit.history import History, conductor
from helics_mase.audit.screening import Stuck
from helics_mase.audit.search import ConnectionVerdict
from helics_mase.audit.wiring import Connection, Pair, Taps, Wiring, group_rows
from helics_mase.network.model import GROUND

_WORTH_A_WORD = 0.02  # the chance from which another explanation is mentioned
_LETTERS = {"1": "A", "2": "B", "3": "C"}


@dataclass(frozen=True)
class Edit:
    """One OpenDSS command. Only `verb` and the properties' names are ours; the rest is text."""

    verb: Literal["Edit", "SetkVBase"]
    settings: tuple[tuple[str, str | float], ...]  # an empty property name is a bare value


@dataclass(frozen=True)
class AuditFinding:
    kind: Literal["tap", "phase", "biased_meter", "stuck_meter"]
    element: str  # such as "Transformer.t1", or a meter's location
    certainty: float  # the chance that it is wrong in this way
    filed: str
    found: str
    evidence: str
    edits: tuple[Edit, ...] = ()


class Writer:
    """Words the findings whose chance is at least `least`."""

    def __init__(self, wiring: Wiring, history: History, least: float, tap_step: float) -> None:
        self._network, self._history = wiring.network, history
        self._least, self._tap_step = least, tap_step
        self._bus = self._network.node_bus[history.meter_nodes[:, 0]]

    def findings(self, verdict: ConnectionVerdict) -> Iterator[AuditFinding]:
        if verdict.connection.members:
            for member in verdict.members if verdict.choice else ():
                if member.choice == verdict.choice and 1 - member.chance[0] >= self._least:
                    yield self._phase(member, verdict.connection)
            return
        if verdict.choice and 1 - verdict.chance[0] >= self._least:
            yield self._phase(verdict, verdict.connection)
        if not verdict.evidence.offsets:
            return
        # An offset that is surely a fault is listed, even if its cause is in doubt.
        tap, biased = verdict.wrong_tap, verdict.biased
        if tap > 0.5 and tap + biased.min() >= self._least:
            yield self._tap(verdict)
        doubt = tap if tap <= 0.5 and biased.min() > tap else 0.0
        named = np.flatnonzero((biased > 0.5) & (biased + doubt >= self._least))
        for rows in group_rows(self._bus[verdict.evidence.meters[named]]).values():
            if len(rows):
                yield self._bias(verdict, named[rows])

    def stuck(self, stuck: Stuck) -> AuditFinding:
        if stuck.run:
            evidence = (
                f"It reads exactly {stuck.value:g} pu {stuck.run:,} times running, out of "
                f"{stuck.readings:,}, while other meters keep changing."
            )
        else:
            evidence = (
                f"Its {stuck.readings:,} readings stay near {stuck.value:.4f} pu, and do not "
                "follow the swings that the other meters show."
            )
        name, found = str(self._history.meters[stuck.meter]), f"{stuck.value:.4f} pu"
        return AuditFinding("stuck_meter", name, stuck.chance, "", found, evidence)

    def _phase(self, verdict: ConnectionVerdict, moved: Connection) -> AuditFinding:
        connection, evidence, choice = verdict.connection, verdict.evidence, verdict.choice
        filed, found = moved.options[0], moved.options[choice]
        was, now = self._letters(filed), self._letters(found)
        words = f"Over {evidence.readings:,} times its voltage follows phase {now}"
        if moved.dead:
            words += f". The file has it on phase {was}, which does not reach its bus."
        else:
            words += (
                f", not {was}: it scatters {evidence.scatter[choice]:.3%} about {now} and "
                f"{evidence.scatter[0]:.3%} about {was}"
            )
            if evidence.offsets and verdict.wrong_tap < 0.5:
                words += f". Its level is off by {evidence.level[choice]:+.2%} on {now}"
                words += f" and by {evidence.level[0]:+.2%} on {was}"
            words += "."
        for option, chance in enumerate(verdict.chance.tolist()):
            if option not in (0, choice) and chance >= _WORTH_A_WORD:
                words += f" It may instead be on {self._letters(moved.options[option])}"
                words += f" ({chance:.0%})."
        if moved is not connection:
            words += f" So does all of its lateral, and the edit moves {moved.name}."
        elif self._network.node_bus[filed[0]] != self._network.node_bus[found[0]]:
            words += f" The file has no phase {now} at its bus, so check where it is connected."
        if moved.branch < 0 and not moved.elements:
            words += " No one customer is filed here, so check the meter's label."
        places = self._place(filed), self._place(found)
        certainty, edits = float(1 - verdict.chance[0]), self._reconnect(moved, found)
        return AuditFinding("phase", connection.name, certainty, *places, _spaced(words), edits)

    def _reconnect(self, connection: Connection, pair: Pair) -> tuple[Edit, ...]:
        network, branch, place = self._network, connection.branch, self._place(pair)
        if branch < 0:
            names = network.injections.names[list(connection.elements)].tolist()
            return tuple(Edit("Edit", (("", name), ("bus1", place))) for name in names)
        name, end = str(network.branches.names[branch]), connection.terminal + 1
        if connection.kind != "transformer":
            return (Edit("Edit", (("", name), (f"bus{end}", place))),)
        edits = [Edit("Edit", (("", name), ("wdg", end), ("bus", place)))]
        if connection.dead:  # OpenDSS gave its dead secondary an arbitrary base
            nodes = [
                *network.branches.nodes_of(branch),
                *self._history.meter_nodes[connection.meters, 0],
            ]
            kv = {network.node_bus[n]: network.base_kv[n] for n in nodes if n != GROUND}
            del kv[network.node_bus[pair[0]]]
            edits += [
                Edit("SetkVBase", (("bus", str(network.buses[bus])), ("kVLN", float(base))))
                for bus, base in kv.items()
            ]
        return tuple(edits)

    def _tap(self, verdict: ConnectionVerdict) -> AuditFinding:
        connection, evidence, taps = verdict.connection, verdict.evidence, verdict.taps
        offsets, sigma = evidence.offsets[verdict.choice], evidence.level_sigma[verdict.choice]
        meters = len(set(self._bus[evidence.meters[verdict.biased < 0.5]].tolist()))
        size = _offset(offsets.shared, sigma)
        words = f"Its {meters} meters all read {size}" if meters > 1 else f"Its meter reads {size}"
        if offsets.setting >= 0:
            steps = round(max(np.abs(np.subtract(taps, connection.taps))) / self._tap_step)
            words += (
                f", which fits {steps} tap step{'s' * (steps > 1)} of {100 * self._tap_step:g}%."
            )
        else:
            words += ", which is no whole tap step, so check its rated voltages too."
        if meters <= 1:
            words += " With one meter behind it, the readings cannot tell this from a biased meter."
        changed = [
            setting
            for winding, (old, new) in enumerate(zip(connection.taps, taps, strict=True), 1)
            if old != new
            for setting in (("wdg", winding), ("tap", new))
        ]
        return AuditFinding(
            "tap",
            connection.name,
            verdict.wrong_tap,
            _listed(connection.taps),
            _listed(taps),
            _spaced(words),
            (Edit("Edit", (("", connection.name), *changed)),),
        )

    def _bias(self, verdict: ConnectionVerdict, rows: np.ndarray) -> AuditFinding:
        connection, evidence = verdict.connection, verdict.evidence
        bias = float(evidence.offsets[verdict.choice].bias[rows].mean())
        first, *more = self._history.meters[evidence.meters[rows]].tolist()
        words = f"It reads {_offset(bias, evidence.level_sigma[verdict.choice])}"
        words += f", as does {' and '.join(more)}." if more else "."
        if connection.kind != "transformer":
            words += " No service transformer lies between it and the other meters."
        elif (verdict.biased < 0.5).any():
            words += " Other readings behind its transformer do not share this."
        elif verdict.wrong_tap >= _WORTH_A_WORD:
            words += f" Its transformer's ratio may be wrong instead ({verdict.wrong_tap:.0%})."
        else:
            words += (
                " That is no whole tap step, but the readings cannot tell it from a wrong ratio."
            )
        certainty, found = float(verdict.biased[rows].max()), f"{100 * np.expm1(bias):+.2f} %"
        return AuditFinding("biased_meter", first, certainty, "", found, _spaced(words))

    def _place(self, pair: Pair) -> str:
        name = str(self._network.nodes[pair[0]])
        return name if pair[1] == GROUND else f"{name}.{conductor(self._network, pair[1])}"

    def _letters(self, pair: Pair) -> str:
        numbers = [conductor(self._network, node) for node in pair]
        return "".join(_LETTERS.get(number, "") for number in numbers) or numbers[0]


def _offset(logarithm: float, sigma: float) -> str:
    way = "above" if logarithm > 0 else "below"
    return f"{abs(np.expm1(logarithm)):.2%} ± {sigma:.2%} {way} what the file and other meters give"


def _listed(taps: Taps) -> str:
    return " ".join(f"{tap:g}" for tap in taps)


def _spaced(words: str) -> str:
    return words.replace("%", " %")
