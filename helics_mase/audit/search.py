"""Weigh every connection, mend the model where it is probably wrong, and weigh again."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp, softmax

from helics_mase.arrays import Bools, Floats, Ints
from helics_mase.audit.evidence import Evidence, Judge
from helics_mase.audit.history import FEWEST_TIMES, History
from helics_mase.audit.offsets import TapSettings, tap_settings, tap_shift
from helics_mase.audit.prediction import fill_demand, predict
from helics_mase.audit.wiring import Connection, Taps, Wiring, group_rows
from helics_mase.errors import InputError
from helics_mase.network.model import GROUND

FEWEST_READINGS, _FEWEST_BUSES = FEWEST_TIMES // 2, 3
_MOST_ROUNDS = 6
_SAME_TAP = 0.002  # a smaller change is not worth another round
# The share on a wrong phase is learned for each kind, starting from these as if seen in 50.
_WRONG_PHASE = {"transformer": 0.02, "customer": 0.02, "lateral": 0.005, "meter": 0.002}
_SEEN_BEFORE = 50
_NO_TAPS = TapSettings([], np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass
class ConnectionVerdict:
    """What the readings say of one connection."""

    connection: Connection
    evidence: Evidence
    settings: TapSettings | None
    chance: Floats = field(default_factory=lambda: np.ones(1))  # of each option
    members: list[ConnectionVerdict] = field(default_factory=list)  # of a lateral, over its options

    @property
    def choice(self) -> int:
        return int(self.chance[1:].argmax()) + 1 if self.chance[0] < 0.5 else 0

    @property
    def wrong_tap(self) -> float:
        return float(sum(p * o.wrong_tap for p, o in self._by_option()))

    @property
    def biased(self) -> Floats:
        return sum(
            (p * o.biased for p, o in self._by_option()), np.zeros(len(self.evidence.meters))
        )

    @property
    def taps(self) -> Taps:
        """The likeliest taps, given that those in the file are wrong."""
        assert self.settings is not None
        offsets, taps = self.evidence.offsets[self.choice], list(self.connection.taps)
        if offsets.setting >= 0:
            return self.settings.taps[offsets.setting]
        primary = self.connection.terminal
        taps[primary] = round(taps[primary] / float(np.exp(offsets.shared)), 4)
        return tuple(taps)

    def _by_option(self) -> zip:
        return zip(self.chance, self.evidence.offsets, strict=False)


class Search:
    """After `run`, `verdicts` has every connection whose meters could be weighed."""

    def __init__(self, wiring: Wiring, history: History, v_pu: Floats, tap_step: float) -> None:
        self._wiring, self._history, self._log_v = wiring, history, np.log(v_pu)
        self._demand = fill_demand(wiring.network, history)
        self._settings = {c: tap_settings(c, tap_step) for c in wiring.connections}
        self._choices = {c: int(c.dead and len(c.meters) > 0) for c in wiring.connections}
        self._taps: dict[Connection, Taps] = {}
        pairs = [pair for connection in wiring.connections for pair in connection.options]
        self._pairs = np.array(pairs, np.int64).reshape(-1, 2)
        rows = iter(range(len(v_pu), len(v_pu) + len(pairs)))
        self._rows = {c: np.array([next(rows) for _ in c.options]) for c in wiring.connections}
        self.verdicts: list[ConnectionVerdict] = []

    def run(self) -> None:
        for _ in range(_MOST_ROUNDS):
            self._fit()
            self._weigh()
            if not self._mend():
                break

    def unresponsive(self) -> Ints:
        """The meters whose readings vary as noise alone would, where they should have swung."""
        seen, noise = self.judge.swings.seen, self.judge.swings.noise
        used, flat = np.flatnonzero(seen.any(axis=1)), []
        for meter in used.tolist():
            variance, count = self._log_v[meter, seen[meter]].var(), seen[meter].sum()
            like_noise = variance < np.median(noise[used]) * (1 + 4 * (2 / count) ** 0.5)
            misfits = like_noise and noise[meter] > variance * (1.3 + 20 / count)
            # A regulator that no other meter sees may be what holds it steady.
            if misfits and self.judge.swings.unseen(meter) < noise[meter]:
                flat.append(meter)
        return np.array(flat, np.int64)

    def _fit(self) -> None:
        wiring, history = self._wiring, self._history
        network, meter_nodes = wiring.mended(self._choices, self._taps)
        self._node_service = service = wiring.services(network)
        pairs = np.vstack([meter_nodes, self._pairs])
        prediction = predict(wiring, network, history, self._demand, pairs, service)
        base = np.where(meter_nodes[:, 1:] == GROUND, 0, np.log(3) / 2)
        residual = self._log_v + base - prediction.voltage[: len(meter_nodes)]
        meter_service = wiring.meter_services(service, meter_nodes)
        self._served = group_rows(meter_service)
        legs = group_rows(service[network.injections.leg_nodes].max(axis=1))
        group = np.arange(len(residual))
        for branch, meters in self._served.items():
            if branch >= 0:
                group[meters] = meters[0]
                residual[np.ix_(meters, self._mostly_guessed(legs[branch]))] = np.nan
        residual[meter_service == -2] = np.nan
        self.used = np.isfinite(residual).sum(axis=1) >= FEWEST_READINGS
        residual[~self.used] = np.nan
        bus = network.node_bus[meter_nodes[:, 0]]
        self.buses = len(set(bus[self.used].tolist()))
        if self.buses < _FEWEST_BUSES:
            raise InputError(
                f"too little data: the audit compares meters with one another, and needs "
                f"{_FEWEST_BUSES} live buses or more with {FEWEST_READINGS} voltage readings each "
                f"that are not all alike; there are {self.buses}",
                history.source,
            )
        self.judge = Judge(residual, prediction, group, bus)

    def _mostly_guessed(self, legs: Ints) -> Bools:
        """The times at which most of a service's metered load is in a gap."""
        legs = legs[~self._demand.unmetered[legs]]
        size = np.abs(self._demand.power[legs]).mean(axis=1)
        return size @ self._demand.guessed[legs] > size.sum() / 2

    def _meters(self, connection: Connection) -> Ints:
        is_transformer = connection.kind == "transformer"
        meters = self._served[connection.branch] if is_transformer else connection.meters
        return meters[self.used[meters]]

    def _now(self, connection: Connection) -> int:
        return self._rows[connection][self._choices[connection]]

    def _shift(self, connection: Connection) -> float:
        return tap_shift(connection, self._taps[connection]) if connection in self._taps else 0.0

    def _level_settings(self, connection: Connection) -> TapSettings | None:
        """None where the level depends on a tap that is not this connection's to judge."""
        if connection.kind == "transformer":
            return self._settings[connection] if connection.taps else None
        return _NO_TAPS if self._node_service[connection.options[0][0]] < 0 else None

    def _weigh(self) -> None:
        self.verdicts = []
        carried: set[Connection] = set()  # by a lateral that has moved
        for connection in self._wiring.connections:  # laterals come first
            meters = self._meters(connection)
            if not len(meters):
                continue
            settings, others = self._level_settings(connection), self.judge.without(meters)
            options = self._rows[connection][: 1 if connection in carried else None]
            now = np.full(len(self.used), self._now(connection))
            for member in connection.members:
                if self._choices[member]:
                    now[self._meters(member)] = self._now(member)
            evidence = self.judge.weigh(
                meters, now[meters], options, others, settings, self._shift(connection)
            )
            verdict = ConnectionVerdict(connection, evidence, settings)
            self.verdicts.append(verdict)
            if connection.members:
                verdict.chance = _posterior(verdict, _WRONG_PHASE["lateral"])
                for member in connection.members if verdict.choice else ():
                    if len(own := self._meters(member)):
                        settings = self._level_settings(member)
                        evidence = self.judge.weigh(
                            own, now[own], options, others, settings, self._shift(member)
                        )
                        verdict.members.append(ConnectionVerdict(member, evidence, settings))
                _set_against_members(verdict)
                if self._choices[connection]:
                    carried.update(connection.members)
        for kind in ("transformer", "customer", "meter"):
            _settle([verdict for verdict in self.verdicts if verdict.connection.kind == kind], kind)

    def _mend(self) -> bool:
        """Take the verdicts into the model. Returns whether any changed it."""
        changed, busy = False, np.zeros(len(self.used), bool)

        def gain(verdict: ConnectionVerdict) -> tuple[bool, float]:
            fit = verdict.evidence.log_likelihood
            now = min(self._choices[verdict.connection], len(fit) - 1)
            return bool(verdict.connection.members), fit[verdict.choice] - fit[now]

        # A meter that follows another phase is explained once, by the move that fits it best.
        for verdict in sorted(self.verdicts, key=gain, reverse=True):
            connection, meters = verdict.connection, verdict.evidence.meters
            if busy[meters].any():
                continue
            if verdict.choice != self._choices[connection]:
                self._choices |= dict.fromkeys(connection.members, 0)
                self._choices[connection], busy[meters], changed = verdict.choice, True, True
            if connection.taps:
                before = self._shift(connection)
                self._taps.pop(connection, None)
                if verdict.wrong_tap > 0.5:
                    self._taps[connection] = verdict.taps
                changed |= abs(self._shift(connection) - before) > _SAME_TAP
        return changed


def _posterior(verdict: ConnectionVerdict, wrong: float) -> Floats:
    fit = verdict.evidence.log_likelihood
    prior = np.full(len(fit), wrong / max(len(fit) - 1, 1))
    prior[0] = 1e-300 if verdict.connection.dead else 1 - wrong
    return softmax(fit + np.log(prior))


def _settle(verdicts: list[ConnectionVerdict], kind: str) -> None:
    """Give each its chances, with the share on a wrong phase that they show together."""
    wrong = _WRONG_PHASE[kind]
    movable = [verdict for verdict in verdicts if len(verdict.evidence.log_likelihood) > 1]
    for _ in range(4):
        for verdict in movable:
            verdict.chance = _posterior(verdict, wrong)
        found = sum(1 - verdict.chance[0] for verdict in movable)
        wrong = (found + _SEEN_BEFORE * _WRONG_PHASE[kind]) / (len(movable) + _SEEN_BEFORE)


def _set_against_members(lateral: ConnectionVerdict) -> None:
    """A lateral has moved only if that fits better than some of its members having moved alone."""
    if not lateral.members:
        return
    fits = np.array([member.evidence.log_likelihood for member in lateral.members])
    wrong = _WRONG_PHASE["transformer"]
    alone = [1 - wrong, *[wrong / (fits.shape[1] - 1)] * (fits.shape[1] - 1)]
    together = fits.sum(axis=0) - logsumexp(fits, b=alone, axis=1).sum()
    # The members' errors are not independent, so their sum may not outweigh their average's fit.
    whole = lateral.evidence.log_likelihood - lateral.evidence.log_likelihood[0]
    whole[1:] = np.minimum(whole, together)[1:]
    lateral.evidence = lateral.evidence._replace(log_likelihood=whole)
    lateral.chance = _posterior(lateral, _WRONG_PHASE["lateral"])
    for member in lateral.members:
        member.chance = lateral.chance[0] * _posterior(member, wrong)
        member.chance[1:] += lateral.chance[1:]
