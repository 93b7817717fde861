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
from helics_mase.network.model import Network
from helics_mase.scenario import Scenario
from helics_mase.scenario.table import seconds_of
from helics_mase.simulation import builtin
from helics_mase.simulation.curves import FLAT, Curve
from helics_mase.simulation.noise import Stream, generator
from helics_mase.simulation.sites import matching

_HABIT_SECONDS = 1800  # a customer's day is up to this much earlier or later than its class's
_CLOUD_SECONDS = 120  # a cloud takes this long to cross the feeder
_FORECAST_SECONDS = 3600


@dataclass(frozen=True)
class Follows:
    """An element's kW is `kw` times a curve, and its kvar `kvar` times another."""

    kw: float
    kvar: float
    true: tuple[Curve, Curve] = (FLAT, FLAT)
    forecast: tuple[Curve, Curve] = (FLAT, FLAT)
    ahead: float = 0.0  # seconds, for both
    true_ahead: float = 0.0  # seconds more, that the forecast does not know of

    def along(self, true: Curve, forecast: Curve) -> Follows:
        return replace(self, true=(true, true), forecast=(forecast, forecast))

    def per_kw(self) -> Follows:
        """For a curve that is in kW, at the same power factor."""
        return replace(self, kw=1.0, kvar=self.kvar / self.kw if self.kw else 0.0)


def assign_shapes(
    scenario: Scenario, circuit: Circuit, network: Network, place: Floats, records: bool = True
) -> list[Follows]:
    """`place` runs from 0 to 1 along the feeder.

    Without `records`, the feeder's shapes and the profiles give way to the built-in ones.
    """
    injections = network.injections
    names = injections.names.tolist()
    is_pv = injections.of_class("PVSystem")
    follows = [Follows(*rated) for rated in injections.rated.tolist()]
    full = list(follows)  # what a curve's 1 stands for, where that is not the power as filed
    steady_kvar = []
    element = circuit.dss.ActiveCircuit.ActiveCktElement
    for row in np.flatnonzero(~injections.of_class("Load")).tolist():
        circuit.dss.ActiveCircuit.SetActiveElement(names[row])
        if is_pv[row]:
            pmpp, sun, pf = (float(element.Properties[n].Val) for n in ("Pmpp", "Irradiance", "PF"))
            ratio = math.copysign(math.tan(math.acos(min(abs(pf), 1))), pf) if pf else 0.0
            full[row] = Follows(pmpp, pmpp * ratio)
            follows[row] = Follows(pmpp * sun, pmpp * sun * ratio)
            if "kvar" in json.loads(circuit.dss.ActiveCircuit.ActiveDSSElement.ToJSON()):
                steady_kvar.append(row)
        elif names[row].startswith("Storage."):
            full[row] = Follows(injections.nameplate[row, 0], 0.0)

    built_in = ("builtin",) if records else ("builtin", "daily", "yearly", "duty")
    if scenario.loads.shape in built_in:
        _builtin_loads(scenario, network, follows)
    if scenario.pv.shape in built_in and is_pv.any():
        clear, cloudy = builtin.sun(scenario.seed, scenario.pv.clouds)
        for row in np.flatnonzero(is_pv).tolist():
            late = -_CLOUD_SECONDS * place[row]
            follows[row] = replace(full[row].along(cloudy, clear), ahead=late)
    for table, members in (("loads", ~is_pv), ("pv", is_pv)):
        if getattr(scenario, table).shape not in (*built_in, "flat") and members.any():
            own = {names[row]: row for row in np.flatnonzero(members).tolist()}
            _own_shapes(scenario, table, circuit, own, follows, full)
    for index in range(len(scenario.profile) if records else 0):
        _profile(scenario, index, names, follows, full)
    for row in steady_kvar:
        item = follows[row]
        true, forecast = (item.true[0], FLAT), (item.forecast[0], FLAT)
        follows[row] = replace(item, kvar=injections.rated[row, 1], true=true, forecast=forecast)
    return follows


def _builtin_loads(scenario: Scenario, network: Network, follows: list[Follows]) -> None:
    injections = network.injections
    draws = generator(scenario.seed, Stream.CUSTOMERS, 1).uniform(-1, 1, (len(follows), 2)).tolist()
    for row in np.flatnonzero(injections.of_class("Load")).tolist():
        trade, habit = draws[row]
        curve = builtin.RESIDENTIAL
        if injections.legs[row] > 1:
            curve = builtin.COMMERCIAL if trade < 0.4 else builtin.INDUSTRIAL
        pair, kw, kvar = (curve, curve), follows[row].kw, follows[row].kvar
        follows[row] = Follows(kw, kvar, pair, pair, true_ahead=_HABIT_SECONDS * habit)


def _own_shapes(
    scenario: Scenario,
    table: str,
    circuit: Circuit,
    rows: dict[str, int],
    follows: list[Follows],
    full: list[Follows],
) -> None:
    """Follow the feeder's load shapes. As in OpenDSS, `daily` stands in for a missing one."""
    dss, mode = circuit.dss.ActiveCircuit, getattr(scenario, table).shape
    element, shapes = dss.ActiveCktElement, dss.LoadShapes
    origin = scenario.clock_seconds if mode == "duty" else 0.0
    known: dict[str, tuple[tuple[Curve, Curve], tuple[Curve, Curve]]] = {}
    for name, row in rows.items():
        dss.SetActiveElement(name)
        shape = element.Properties[mode].Val or element.Properties["daily"].Val
        can_be_fixed = name.startswith(("Load.", "Generator."))
        if not shape or (can_be_fixed and element.Properties["status"].Val.lower() == "fixed"):
            continue
        shapes.Name = shape
        if not shapes.Npts:
            continue
        if shape not in known:
            p, q = np.array(shapes.Pmult), np.array(shapes.Qmult)
            times = shapes.SInterval * np.arange(1, len(p) + 1)
            times = origin + (times if shapes.SInterval else 3600 * np.array(shapes.TimeArray))
            if (np.diff(times) <= 0).any():
                raise scenario.error(f"the hours of LoadShape.{shape} do not rise", table, "shape")
            true = [Curve.through(times, values) for values in (p, q) if len(values) == len(p)]
            true = true if q.any() else true[:1]
            recent = [curve.forecast(_FORECAST_SECONDS) for curve in true]
            known[shape] = (true[0], true[-1]), (recent[0], recent[-1])
        base = full[row] if name.startswith("Storage.") else follows[row]
        curves, forecasts = known[shape]
        if shapes.UseActual and can_be_fixed:
            base = base.per_kw() if curves[0] is curves[1] else Follows(1.0, 1.0)
        follows[row] = replace(base, true=curves, forecast=forecasts)
    if not known:
        cause = f'no element of [{table}] has a {mode} shape in the feeder; use "builtin" or "flat"'
        raise scenario.error(cause, table, "shape")


def _profile(
    scenario: Scenario, index: int, names: list[str], follows: list[Follows], full: list[Follows]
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
        follows[row] = replace(base, ahead=profile.stagger_seconds * ahead[row])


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
