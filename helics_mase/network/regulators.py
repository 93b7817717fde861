"""OpenDSS's regulator controls as laws in per unit. See `Regulators` for the form."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from helics_mase.network.circuit import Circuit
from helics_mase.network.model import GROUND, Network, Regulators
from helics_mase.network.opendss import ControlModes, DSSJSONFlags

# Allowances where the form is not exact, as shares of the set point or of the CT's rating.
_VOLTAGE_UNBALANCE = 0.025
_CURRENT_UNBALANCE = 0.3
_REMOTE_DROP = 0.05


@dataclass(frozen=True)
class _Control:
    """A RegControl's settings. Voltages are the relay's, on its 120 V scale."""

    transformer: str
    winding: int  # the sensed one, from 0
    tap_winding: int
    phase: str  # a number from 1, "max" or "min"
    remote: list[int]  # the two nodes of a remote PT, if there is one
    pt_ratio: float
    remote_pt_ratio: float
    ct_amperes: float
    drop: complex  # at the CT's rated current
    centre: float
    band: float
    limit: float  # on the winding's own voltage; 0 for none
    cogen: tuple[float, float, complex] | None  # centre, band and drop while power flows back


class _Winding(NamedTuple):
    ends: list[tuple[int, int]]  # each phase lies between these conductor ends of the branch
    delta: bool
    volts: float  # rated, across one phase


class _Law(NamedTuple):
    branch: int
    sensed: tuple[int, int]
    conductor: int
    compensation: complex
    target: float
    band: float


def read_regulators(circuit: Circuit, network: Network) -> Regulators:
    """One row for each enabled control that may move its tap, and whose law fits the form."""
    dss = circuit.dss
    if dss.Solution.ControlMode() == ControlModes.Off:
        return Regulators.none()
    may_reverse = _may_reverse(network)
    controls = [_control(dss, may_reverse) for _ in dss.RegControls]
    laws = [law for control in controls if control and (law := _law(dss, network, control))]
    if not laws:
        return Regulators.none()
    return Regulators(*(np.array(column) for column in zip(*laws, strict=True)))


def _may_reverse(network: Network) -> bool:
    """Whether anything in the feeder could send power back through a regulator."""
    branches, injections = network.branches, network.injections
    return bool(
        (injections.sign > 0).any()
        or (injections.rated[:, 0] < 0).any()
        or len(set(network.node_bus[np.abs(network.source_current) > 1e-20].tolist())) > 1
        or (np.char.startswith(branches.names, "Line.") & (branches.closed == 0)).any()
    )


def _control(dss: Any, may_reverse: bool) -> _Control | None:
    """The active RegControl, unless its tap is held or its law is of another kind."""
    control, element = dss.RegControls, dss.CktElement

    def text(name: str) -> str:
        return str(dss.Properties.Value(name)).lower()

    remote = (np.asarray(element.NodeRef()) - 1).tolist() if control.MonitoredBus() else []
    cogen = text("Cogen") == "yes"
    # With a remote PT, OpenDSS neither compensates nor looks at the direction of the power.
    reverses = (control.IsReversible() or cogen) and may_reverse and not remote
    if control.MaxTapChange() == 0 or (float(text("LDC_Z")) and not remote):
        return None
    if reverses and (not cogen or text("RevNeutral") == "yes" or float(text("Rev_Z"))):
        return None
    back = (
        control.ReverseVreg(),
        control.ReverseBand(),
        complex(control.ReverseR(), control.ReverseX()),
    )
    return _Control(
        transformer=control.Transformer().lower(),
        winding=control.Winding() - 1,
        tap_winding=control.TapWinding() - 1,
        phase=text("PTPhase"),
        remote=remote,
        pt_ratio=control.PTRatio(),
        remote_pt_ratio=float(text("RemotePTRatio")),
        ct_amperes=control.CTPrimary(),
        drop=0j if remote else complex(control.ForwardR(), control.ForwardX()),
        centre=control.ForwardVreg(),
        band=control.ForwardBand(),
        limit=control.VoltageLimit(),
        cogen=back if reverses else None,
    )


def _law(dss: Any, network: Network, control: _Control) -> _Law | None:
    branches = network.branches
    names = (f"{kind}.{control.transformer}" for kind in ("transformer", "autotrans"))
    branch = next((branches.index[name] for name in names if name in branches.index), None)
    if branch is None or control.tap_winding != branches.tap_terminal[branch]:
        return None
    winding = _winding(dss, str(branches.names[branch]), control)
    if winding is None or not branches.tap_step[branch] > 0:
        return None

    nodes = branches.nodes_of(branch).tolist()
    conductor, other = winding.ends[_phase(dss, control, winding, nodes)]
    if nodes[conductor] == GROUND:  # wired backwards, so voltage and current both change sign
        conductor, other = other, conductor
    sensed, ratio = (nodes[conductor], nodes[other]), control.pt_ratio
    if control.remote:
        # A remote PT has one phase, between its first two conductors if the winding is a delta.
        backwards = winding.delta and winding.ends[0][1] != winding.ends[0][0] + 1
        if backwards or control.phase not in ("1", "max", "min"):
            return None
        sensed = control.remote[0], control.remote[1] if winding.delta else GROUND
        ratio = control.remote_pt_ratio
    if GROUND in (sensed[0], nodes[conductor]) or min(ratio, control.pt_ratio) <= 0:
        return None

    step = branches.tap_step[branch] * winding.volts / control.pt_ratio
    low, high = _resting(control, step, len(winding.ends), sensed[0] not in nodes)
    per_volt = ratio / (1000 * network.base_kv[sensed[0]])
    rated_current = control.ct_amperes * network.base_kv[nodes[conductor]]
    compensation = per_volt * control.drop / rated_current if control.drop else 0j
    target, band = per_volt * (low + high) / 2, per_volt * (high - low)
    return _Law(branch, sensed, conductor, compensation, target, band)


def _winding(dss: Any, name: str, control: _Control) -> _Winding | None:
    dss.Circuit.SetActiveElement(name)
    element, listed = (
        dss.CktElement,
        json.loads(dss.Element.ToJSON(DSSJSONFlags.Full)),
    )
    phases, first = element.NumPhases(), control.winding * element.NumConductors()
    connections, kv = [c.lower() for c in listed["Conn"]], listed["kV"]
    delta = connections[control.winding] == "delta"
    # An autotransformer's relay sees currents and series voltages that its terminals do not.
    if name.startswith("AutoTrans.") and (control.drop or connections[control.winding] != "wye"):
        return None
    volts = 1000 * kv[control.winding] / (math.sqrt(3) if phases > 1 and not delta else 1)
    if not delta:
        return _Winding([(first + n, first + phases) for n in range(phases)], delta, volts)
    turn = 1
    if connections[0] != connections[1]:  # then the delta is wound to give the asked phase shift
        high_is_delta = connections[0 if kv[0] >= kv[1] else 1] == "delta"
        turn = 1 if high_is_delta == (listed["LeadLag"].lower() in ("lead", "euro")) else -1
    corners = 2 if phases == 1 else 3
    return _Winding(
        [(first + n, first + (n + turn) % corners) for n in range(phases)], delta, volts
    )


def _phase(dss: Any, control: _Control, winding: _Winding, nodes: list[int]) -> int:
    """The sensed phase, from 0. The highest or lowest is the one at the file's own load."""
    if control.remote:
        return 0
    if control.phase not in ("max", "min"):
        return min(int(control.phase), len(winding.ends)) - 1
    volts = np.append(np.asarray(dss.Circuit.YNodeVArray()).view(complex), 0)[nodes]
    across = [abs(volts[one] - volts[other]) for one, other in winding.ends]
    return int(np.argmax(across) if control.phase == "max" else np.argmin(across))


def _resting(control: _Control, step: float, phases: int, far: bool) -> tuple[float, float]:
    """The lowest and highest relay voltage at which the control may be at rest."""
    half = max(control.band, step) / 2  # a change of under half a step is rounded to none
    low, high = control.centre - half, control.centre + half
    if control.cogen:
        centre, band, drop = control.cogen
        half = max(band, step) / 2 + abs(drop - control.drop)
        low, high = min(low, centre - half), max(high, centre + half)
    if control.limit > 0:  # it can stop the tap before the far voltage has reached the band
        low = min(low, control.limit - abs(control.drop) - far * _REMOTE_DROP * control.centre)
    if control.phase in ("max", "min") and phases > 1 and not control.remote:
        either_way = _CURRENT_UNBALANCE * abs(control.drop)
        one_way = _VOLTAGE_UNBALANCE * control.centre
        low -= either_way + one_way * (control.phase == "max")
        high += either_way + one_way * (control.phase == "min")
    return low, high
