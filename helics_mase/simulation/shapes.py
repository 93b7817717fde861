"""Which curve each element follows: built in, the feeder's own, or from a user's file."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, replace

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import unknown
from helics_mase.files.profiles import read_profile
from helics_mase.network.circuit import Circuit
from helics_mase.network.elements import FIXED_KVAR
from helics_mase.network.model import Network
from helics_mase.network.switching import is_closed
from helics_mase.scenario import Scenario
from helics_mase.scenario.table import seconds_of
from helics_mase.simulation import builtin
from helics_mase.simulation.curves import FLAT, Curve
from helics_mase.simulation.noise import Stream, generator
from helics_mase.simulation.own_shapes import OwnShapes, Shape
from helics_mase.simulation.sites import matching

_HABIT_SECONDS = 1800  # a customer's day is up to this much earlier or later than its class's
_CLOUD_SECONDS = 120  # a cloud takes this long to cross the feeder
_STARTS_LATER = {("Generator", "duty"), ("PVSystem", "duty"), ("PVSystem", "yearly")}  # DutyStart


@dataclass(frozen=True)
class PowerCurves:
    """An element's kW is `kw` times a curve, and its kvar `kvar` times another."""

    kw: float
    kvar: float
    true: tuple[Curve, Curve] = (FLAT, FLAT)
    forecast: tuple[Curve, Curve] = (FLAT, FLAT)
    ahead: float = 0.0  # seconds, for both
    true_ahead: float = 0.0  # seconds more, that the forecast does not know of
    foreseen: tuple[float, float] | None = None  # kW and kvar for the forecast, if it has its own

    def along(self, true: Curve, forecast: Curve) -> PowerCurves:
        return replace(self, true=(true, true), forecast=(forecast, forecast))

    def per_kw(self) -> PowerCurves:
        """For a curve that is in kW, at the same power factor."""
        return replace(self, kw=1.0, kvar=self.kvar / self.kw if self.kw else 0.0)


def assign_shapes(
    scenario: Scenario, circuit: Circuit, network: Network, place: Floats, records: bool = True
) -> list[PowerCurves]:
    """`place` runs from 0 to 1 along the feeder.

    Without `records`, the feeder's shapes and the profiles give way to the built-in ones.
    """
    injections = network.injections
    names = injections.names.tolist()
    is_pv = injections.of_class("PVSystem")
    powers = [PowerCurves(*rated) for rated in injections.rated.tolist()]
    full = list(powers)  # what a curve's 1 stands for, where that is not the power as filed
    steady_kvar = []
    for row in np.flatnonzero(~injections.of_class("Load")).tolist():
        circuit.dss.Circuit.SetActiveElement(names[row])
        if is_pv[row]:
            pmpp, sun, pf = (
                float(circuit.dss.Properties.Value(n)) for n in ("Pmpp", "Irradiance", "PF")
            )
            ratio = _kvar_per_kw(pf)
            full[row] = PowerCurves(pmpp, pmpp * ratio)
            powers[row] = PowerCurves(pmpp * sun, pmpp * sun * ratio)
            if "kvar" in json.loads(circuit.dss.Element.ToJSON()):
                steady_kvar.append(row)
        elif names[row].startswith("Storage."):
            full[row] = PowerCurves(injections.nameplate[row, 0], 0.0)

    built_in = ("builtin",) if records else ("builtin", "daily", "yearly", "duty")
    if scenario.loads.shape in built_in:
        _builtin_loads(scenario, network, powers)
    if scenario.pv.shape in built_in and is_pv.any():
        clear, cloudy = builtin.sun(scenario.seed, scenario.pv.clouds)
        for row in np.flatnonzero(is_pv).tolist():
            late = -_CLOUD_SECONDS * place[row]
            powers[row] = replace(full[row].along(cloudy, clear), ahead=late)
    for table, members in (("loads", ~is_pv), ("pv", is_pv)):
        if getattr(scenario, table).shape not in (*built_in, "flat") and members.any():
            rows = np.flatnonzero(members).tolist()
            steady_kvar += _own_shapes(scenario, table, circuit, network, rows, powers)
    for index in range(len(scenario.profile) if records else 0):
        _profile(scenario, index, names, powers, full)
    for row in steady_kvar:
        item = powers[row]
        true, forecast = (item.true[0], FLAT), (item.forecast[0], FLAT)
        powers[row] = replace(item, kvar=injections.rated[row, 1], true=true, forecast=forecast)
    return powers


def _builtin_loads(scenario: Scenario, network: Network, powers: list[PowerCurves]) -> None:
    injections = network.injections
    draws = generator(scenario.seed, Stream.CUSTOMERS, 1).uniform(-1, 1, (len(powers), 2)).tolist()
    for row in np.flatnonzero(injections.of_class("Load")).tolist():
        trade, habit = draws[row]
        curve = builtin.RESIDENTIAL
        if injections.legs[row] > 1:
            curve = builtin.COMMERCIAL if trade < 0.4 else builtin.INDUSTRIAL
        pair, kw, kvar = (curve, curve), powers[row].kw, powers[row].kvar
        powers[row] = PowerCurves(kw, kvar, pair, pair, true_ahead=_HABIT_SECONDS * habit)


def _own_shapes(
    scenario: Scenario,
    table: str,
    circuit: Circuit,
    network: Network,
    rows: list[int],
    powers: list[PowerCurves],
) -> list[int]:
    """Follow the feeder's load shapes as OpenDSS does. Returns the rows whose kvar stays."""
    steady_kvar = []
    dss, mode = circuit.dss, getattr(scenario, table).shape
    shapes, injections = OwnShapes(scenario, circuit, table), network.injections

    def text(name: str) -> str:
        return str(dss.Properties.Value(name)).lower()

    for row in rows:
        name, base = str(injections.names[row]), powers[row]
        kind = name.partition(".")[0]
        dss.Circuit.SetActiveElement(name)
        status = text("Status") if kind in ("Load", "Generator") else ""
        if kind == "Generator" and float(text("DispValue")):  # it may be off as filed
            kw = float(text("kW")) * (1 if status == "fixed" else dss.Solution.GenMult())
            base = PowerCurves(kw, kw * _kvar_per_kw(float(text("PF"))))
        elif status == "exempt" and mode == "yearly":  # exempt in the other modes only
            base = PowerCurves(
                base.kw * dss.Solution.LoadMult(), base.kvar * dss.Solution.LoadMult()
            )
        if (kind, mode) == ("Load", "yearly") and text("CVRCurve") and text("Model") == "4":
            shapes.cannot_follow(f"the CVRCurve of {name}")
        if (kind, mode) in _STARTS_LATER and (mode == "duty" or text("Yearly")) and text(mode):
            base = replace(base, ahead=3600 * float(text("DutyStart")))
        if kind == "Load" and injections.drawn[row] and not is_closed(dss.CktElement):
            shapes.cannot_follow(f"{name}, which is open on some conductors")
        if status and int(text("Model")) in FIXED_KVAR[kind]:
            steady_kvar.append(row)
        powers[row] = base
        if status == "fixed" or not (shape := shapes.of(name, mode)):
            continue
        ratio = None
        if shape.actual and status:
            base = replace(base, kw=injections.drawn[row], kvar=injections.drawn[row])
            ratio = _kvar_per_kw(_stated_pf(circuit, name, mode, shape) if kind == "Load" else 1)
        true, forecast = shapes.curves(shape, mode, ratio, with_kvar=bool(status))
        if kind != "Storage":
            powers[row] = replace(base, true=true, forecast=forecast)
        elif text("DispMode") == "follow":  # OpenDSS moves a battery, so the truth stays unset
            powers[row] = replace(
                base, forecast=forecast, foreseen=(injections.nameplate[row, 0], 0)
            )
    shapes.warn()
    others = dss.Vsources.AllNames(), dss.Isource.AllNames() if dss.Isource.Count() else []
    for kind, names in zip(("Vsource", "Isource"), others, strict=True):
        for source in names if table == "loads" else []:
            shapes.of(f"{kind}.{source}", mode)
    if not shapes.found and not any(injections.stores[rows]):
        cause = f'no element of [{table}] has a {mode} shape in the feeder; use "builtin" or "flat"'
        raise scenario.error(cause, table, "shape")
    return steady_kvar


def _kvar_per_kw(pf: float) -> float:
    return math.copysign(math.tan(math.acos(min(abs(pf), 1))), pf) if pf else 0.0


def _stated_pf(circuit: Circuit, name: str, mode: str, shape: Shape) -> float:
    """The power factor that the file gave a load, else 1. Only taking a shape shows which it is."""
    dss = circuit.dss
    dss.Circuit.SetActiveElement(name)
    dss.Properties.Value(mode, shape.name)
    return float(json.loads(dss.Element.ToJSON()).get("PF", 1))


def _profile(
    scenario: Scenario,
    index: int,
    names: list[str],
    powers: list[PowerCurves],
    full: list[PowerCurves],
) -> None:
    profile, curves = scenario.profile[index], _read_curves(scenario, index)
    rows = matching(scenario, names, profile.elements, "profile", index)
    ahead = generator(scenario.seed, Stream.STAGGER, index).random(len(names))
    forecasts: dict[Curve, Curve] = {}
    columns = list(curves.values())
    for turn, row in enumerate(rows):
        curve = curves.get(names[row].lower()) or columns[turn % len(columns)]
        if curve not in forecasts:
            forecasts[curve] = curve.forecast(profile.forecast_seconds)
        base = full[row].per_kw() if profile.values == "kw" else full[row]
        base = base.along(curve, forecasts[curve])
        powers[row] = replace(base, ahead=profile.stagger_seconds * ahead[row])


def _read_curves(scenario: Scenario, index: int) -> dict[str, Curve]:
    """A profile's columns, by their names in lower case."""
    profile, where = scenario.profile[index], ("profile", index)
    table = read_profile(scenario.profile_path(index))
    names = [name.lower() for name in table.names]
    columns = list(range(len(names)))
    if profile.column is not None:
        by_name = {str(n + 1): n for n in columns} | {name: n for n, name in enumerate(names)}
        if profile.column.lower() not in by_name:
            raise scenario.error(unknown("column", profile.column, table.names), *where, "column")
        columns = [by_name[profile.column.lower()]]
    if table.seconds is not None and profile.interval_seconds is None:
        seconds = table.seconds
    elif table.seconds is None and profile.interval_seconds is not None:
        seconds = np.arange(len(table.values), dtype=np.float64) * profile.interval_seconds
    else:
        cause = "give interval_seconds if, and only if, the file has no time column"
        raise scenario.error(cause, *where, "interval_seconds")
    curves = {}
    for column in columns:
        values = table.values[:, column]
        if profile.values == "peak" and values.any():
            values = values / np.abs(values).max()
        name = names[column] if names[column] not in curves else f"{column} "
        curves[name] = Curve.through(seconds + seconds_of(profile.start), values)
    return curves
