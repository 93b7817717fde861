"""The feeder's own load shapes as curves."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import MaseWarning
from helics_mase.network.circuit import Circuit
from helics_mase.scenario import Scenario
from helics_mase.simulation.curves import Curve

_FORECAST_SECONDS = 3600
_Pair = tuple[Curve, Curve]  # of kW and of kvar


@dataclass(frozen=True, eq=False)
class Shape:
    name: str
    p: Floats
    q: Floats | None
    seconds: Floats
    even: bool
    actual: bool  # in kW and kvar, or in kV


class OwnShapes:
    """Reads each shape once. Errors point at the `shape` key of the scenario's `table`."""

    def __init__(self, scenario: Scenario, circuit: Circuit, table: str = "loads") -> None:
        self._scenario, self._circuit, self._table = scenario, circuit, table
        self.found: dict[str, Shape] = {}
        self._curves: dict[tuple[str, float | None, bool], tuple[_Pair, _Pair]] = {}
        self._unfollowed: list[str] = []

    def of(self, element: str, mode: str) -> Shape | None:
        """An element's shape, which it leaves active. As a rule `daily` fills a gap."""
        dss = self._circuit.dss
        dss.Circuit.SetActiveElement(element)
        properties = dss.Properties
        name = properties.Value(mode)
        if not name and not (mode == "yearly" and element.startswith("Generator.")):
            name = properties.Value("daily")
        if name and name not in self.found:
            self._read(name)
            dss.Circuit.SetActiveElement(element)
        return self.found.get(name)

    def curves(
        self, shape: Shape, mode: str, kvar_per_kw: float | None, with_kvar: bool
    ) -> tuple[_Pair, _Pair]:
        """The true curves and their forecasts. `kvar_per_kw` fills in where a shape has no kvar."""
        key = shape.name, kvar_per_kw, with_kvar
        if key not in self._curves:
            q = shape.q if with_kvar else None
            if kvar_per_kw is not None:
                q = kvar_per_kw * shape.p if q is None else np.where(q, q, kvar_per_kw * shape.p)
            true = [
                self.curve(shape, values, mode) for values in (shape.p, q) if values is not None
            ]
            recent = [curve.forecast(_FORECAST_SECONDS) for curve in true]
            self._curves[key] = (true[0], true[-1]), (recent[0], recent[-1])
        return self._curves[key]

    def curve(self, shape: Shape, values: Floats, mode: str) -> Curve:
        origin = self._scenario.clock_seconds if mode == "duty" else 0.0
        seconds = shape.seconds
        if shape.even or len(values) == 1:
            return Curve.through(origin + seconds, values)
        # It repeats from its last hour, which is also hour 0 of the next round.
        if seconds[0] > 0:
            seconds, values = np.append(0, seconds), np.append(values[-1], values)
        interval = np.gcd.reduce(np.rint(1000 * np.diff(seconds)).astype(np.int64)) / 1000
        whole = Curve.through(origin + seconds, values, interval)
        latest = None if whole.latest is None else whole.latest[1:]
        first = whole.first + whole.interval
        return replace(whole, values=whole.values[1:], first=first, latest=latest)

    def cannot_follow(self, what: str) -> None:
        self._unfollowed.append(what)

    def warn(self) -> None:
        if listed := self._unfollowed:
            more = f", and {len(listed) - 5:,} more" * (len(listed) > 5)
            cause = f"unlike OpenDSS, the simulation does not follow {', '.join(listed[:5])}{more}"
            warnings.warn(f"{self._circuit.path}: {cause}", MaseWarning, stacklevel=2)

    def _read(self, name: str) -> None:
        dss = self._circuit.dss
        shapes = dss.LoadShape
        shapes.Name(name)
        if not shapes.Npts():
            return
        p, q, even = np.array(shapes.PMult()), np.array(shapes.QMult()), shapes.SInterval() > 0
        properties = dss.Properties
        # A missing qmult reads as one zero.
        has_q = len(q) == len(p) and (len(q) > 1 or bool(properties.Value("QMult").strip("[] ")))
        if properties.Value("Interpolation").lower() == "edge" and len(p) > 1:
            self.cannot_follow(f"Interpolation=Edge of LoadShape.{name}")
        steps = np.arange(1, len(p) + 1)
        seconds = shapes.SInterval() * steps if even else 3600 * np.array(shapes.TimeArray())
        if len(seconds) != len(p) or (np.diff(seconds) <= 0).any():
            cause = f"the hours of LoadShape.{name} do not rise"
            raise self._scenario.error(cause, self._table, "shape")
        self.found[name] = Shape(name, p, q if has_q else None, seconds, even, shapes.UseActual())
