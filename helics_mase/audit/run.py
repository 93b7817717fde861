"""The audit from end to end: a feeder and readings files in, findings out."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from helics_mase.arrays import Bools
from helics_mase.audit.findings import AuditFinding, Writer
from helics_mase.audit.history import read_history
from helics_mase.audit.screening import Stuck, screen
from helics_mase.audit.search import ConnectionVerdict, Search
from helics_mase.audit.wiring import Wiring
from helics_mase.errors import MaseWarning
from helics_mase.exports.opening import open_readings
from helics_mase.network.circuit import Circuit
from helics_mase.network.reader import read_network
from helics_mase.network.windings import winding_taps

_ENOUGH_BUSES = 8  # with fewer, a phase is likely to have only one witness
_CLEAR_ODDS = 20  # for the filed phase against each other one, from the readings alone
_CLEAR_STEP = 4  # standard deviations in a tap step
_CLEAR_LEVEL = 0.003  # the standard deviation at which a bias of 1 % shows
_NO_DOUBT = 0.05  # the chance of a fault below which a thing counts as checked
_UNRESPONSIVE = 0.99  # that test gives only a yes or a no


@dataclass(frozen=True)
class Coverage:
    """Of the things that one check applies to, those that the readings cannot settle."""

    check: str  # "tap", "phase" or "bias"
    things: str  # such as "service transformer"
    total: int
    unmetered: list[str]  # with no usable voltage meter
    unclear: list[str]


@dataclass(frozen=True)
class Audit:
    findings: list[AuditFinding]  # most certain first
    times: int
    meters: int
    unused_meters: list[str]
    noise: float  # the median meter's scatter about the mended model, as a share of its reading
    coverage: list[Coverage]


def audit_feeder(
    circuit: Circuit,
    readings: Sequence[Path],
    least: float = 0.75,
    tap_step: float = 0.025,
    meters: Path | None = None,
) -> Audit:
    """List what is wrong with a chance of at least `least`. `tap_step` is a ratio."""
    taps = winding_taps(circuit)
    network = read_network(circuit)
    export = open_readings(readings, network, meters, feeder=circuit.path)
    history = read_history(network, export, ", ".join(map(str, readings)))
    wiring = Wiring(network, history, taps)
    v_pu, stuck = screen(history, wiring)
    search = Search(wiring, history, v_pu, tap_step)
    search.run()
    if len(flat := search.unresponsive()):
        for meter in flat.tolist():
            read = v_pu[meter, np.isfinite(v_pu[meter])]
            stuck.append(Stuck(meter, _UNRESPONSIVE, float(read.mean()), 0, len(read)))
        v_pu[flat] = np.nan
        search = Search(wiring, history, v_pu, tap_step)
        search.run()
    if search.buses < _ENOUGH_BUSES:
        cause = f"only {search.buses} buses have voltage meters, so a finding may blame a neighbour"
        warnings.warn(f"{history.source}: {cause}", MaseWarning, stacklevel=2)

    writer = Writer(wiring, history, least, tap_step)
    findings = [finding for verdict in search.verdicts for finding in writer.findings(verdict)]
    findings += [writer.stuck(meter) for meter in stuck if meter.chance >= least]
    findings.sort(key=lambda finding: (-finding.certainty, finding.element))
    named = {(finding.kind, finding.element) for finding in findings}
    verdicts = {verdict.connection: verdict for verdict in search.verdicts}

    def coverage(check: str, kind: str, things: str) -> Coverage:
        due = [c for c in wiring.connections if c.kind == kind]
        due = [c for c in due if check == "tap" or len(c.options) > 1]
        open_ = [c for c in due if (check, c.name) not in named]
        clear = _phase_is_clear if check == "phase" else lambda v: _tap_is_clear(v, tap_step)
        return Coverage(
            check,
            things,
            len(due),
            [c.name for c in open_ if c not in verdicts],
            [c.name for c in open_ if c in verdicts and not clear(verdicts[c])],
        )

    unsure = history.meters[search.used & ~_bias_is_clear(search, least)]
    set_aside = {meter.meter for meter in stuck}
    return Audit(
        findings=findings,
        times=v_pu.shape[1],
        meters=int(search.used.sum()),
        unused_meters=[
            str(history.meters[meter])
            for meter in np.flatnonzero(~search.used)
            if meter not in set_aside
        ],
        noise=float(np.sqrt(np.median(search.judge.swings.noise[search.used]))),
        coverage=[
            coverage("tap", "transformer", "service transformer"),
            coverage("phase", "transformer", "single-phase transformer"),
            coverage("phase", "customer", "metered single-phase customer"),
            Coverage("bias", "voltage meter", int(search.used.sum()), [], unsure.tolist()),
        ],
    )


def _phase_is_clear(verdict: ConnectionVerdict) -> bool:
    fit = verdict.evidence.log_likelihood
    return bool((fit[0] - fit[1:] > np.log(_CLEAR_ODDS)).all())


def _bias_is_clear(search: Search, least: float) -> Bools:
    """For each meter, whether it is named as biased, or would have been if it were."""
    clear = np.zeros(len(search.used), bool)
    for verdict in search.verdicts:
        if verdict.evidence.offsets and not verdict.connection.members:
            meters, biased = verdict.evidence.meters, verdict.biased
            judged = len(meters) > 1 or verdict.evidence.level_sigma[verdict.choice] < _CLEAR_LEVEL
            clear[meters] |= (biased >= least) | (judged & (biased < _NO_DOUBT))
    return clear


def _tap_is_clear(verdict: ConnectionVerdict, step: float) -> bool:
    if not verdict.evidence.offsets or verdict.wrong_tap > _NO_DOUBT:
        return False
    return bool(_CLEAR_STEP * verdict.evidence.level_sigma[verdict.choice] < step)
