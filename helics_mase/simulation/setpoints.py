"""Commanded values: checked, limited, and put in place of what the element would have done."""

from __future__ import annotations

import math
import warnings

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.errors import MaseWarning
from helics_mase.limits import UNSET
from helics_mase.network.model import Network
from helics_mase.simulation.batch import Batch
from helics_mase.simulation.engine import Engine
from helics_mase.simulation.positions import Positions
from helics_mase.simulation.targets import Target, controllers

_LEAST_PF = 0.1


class SetPoints:
    """A set-point holds until the next one for the same element and quantity."""

    def __init__(self, engine: Engine, network: Network, positions: Positions) -> None:
        self._engine, self._network, self._positions = engine, network, positions
        self._controllers = controllers(engine.circuit, network)
        self._is_pv = network.injections.of_class("PVSystem")
        # Commanded kW, kvar and kvar per kW of each element; NaN where there is none.
        self._commanded = np.full((len(self._is_pv), 3), np.nan)
        self.rows = np.empty(0, np.int64)  # the elements that have any
        self._warned: set[tuple[str, str]] = set()

    def give(self, target: Target, value: float, ends: tuple[int, ...] = (1, 2)) -> None:
        if math.isnan(value) or -math.inf < value < UNSET:
            self._warn(target, "ignored", "is unset or not a number, and is ignored")
            return
        limited = min(max(value, target.low), target.high)
        if target.quantity == "pf":
            limited = math.copysign(max(abs(limited), _LEAST_PF), limited)
        if not math.isclose(limited, value, rel_tol=1e-9):
            self._warn(target, "limited", f"is out of range; {value:g} is limited to {limited:g}")
        if target.step:
            limited = target.low + target.step * round((limited - target.low) / target.step)
        setting = target.offset + target.scale * limited
        if target.is_position:
            self._move(target, setting, ends)
        else:
            self._hold(target, setting)

    def follow(self, power: Floats) -> Floats:
        """`power`, (E, 2), changed in place to follow the set-points. A PV system's kW is a cap."""
        if len(self.rows):
            kw, kvar, ratio = self._commanded[self.rows].T
            free_kw, free_kvar = power[self.rows].T
            kw = np.where(self._is_pv[self.rows] | np.isnan(kw), np.fmin(kw, free_kw), kw)
            # Without a set-point of its own, kvar keeps the power factor.
            kept = np.divide(kw, free_kw, out=np.ones_like(kw), where=free_kw != 0) * free_kvar
            kvar = np.where(np.isnan(kvar), np.where(np.isnan(ratio), kept, ratio * kw), kvar)
            power[self.rows] = np.column_stack([kw, kvar])
        return power

    def sets_kvar(self) -> np.ndarray:
        """The elements whose reactive power is commanded."""
        return self.rows[~np.isnan(self._commanded[self.rows, 1:]).all(axis=1)]

    def _hold(self, target: Target, setting: float) -> None:
        row, name = target.row, str(self._network.injections.names[target.row])
        commanded = self._commanded[row]
        if np.isnan(commanded).all():
            self.rows = np.append(self.rows, row)
        if target.quantity == "kw":
            if self._is_pv[row] and setting != commanded[0]:
                pv = Batch(self._engine.circuit, [name])
                pv.set({"%Pmpp": 100 * setting / np.maximum(pv.get("Pmpp"), 1e-12)})
            commanded[0] = setting
            return
        if name.startswith("Generator.") and np.isnan(commanded[1:]).all():
            Batch(self._engine.circuit, [name]).choose("Model", 1)  # it may have held a voltage
        if target.quantity == "kvar":
            commanded[1:] = setting, np.nan
        else:
            commanded[1:] = np.nan, math.copysign(math.tan(math.acos(abs(setting))), setting)

    def _move(self, target: Target, position: float, ends: tuple[int, ...]) -> None:
        self._release(target.row)
        if not math.isclose(self._positions.read(target.row), position, rel_tol=1e-12):
            self._positions.move(target.row, position, ends)
            if self._network.branches.names[target.row].startswith("Line."):
                self._engine.restart()

    def _release(self, branch: int) -> None:
        """Take a tap or a capacitor from its local control, for the rest of the run."""
        dss = self._engine.circuit.dss
        for name in [name for name, row in self._controllers.items() if row == branch]:
            del self._controllers[name]
            kind, _, short = name.partition(".")
            if kind in ("RegControl", "CapControl"):
                controls = dss.RegControls if kind == "RegControl" else dss.CapControls
                controls.Name(short)
                controls.Reset()  # or an action that is already waiting would still be taken
                dss.Circuit.SetActiveElement(name)
                dss.CktElement.Enabled(False)
                self._engine.restart()

    def _warn(self, target: Target, topic: str, cause: str) -> None:
        if (target.label, topic) not in self._warned:
            self._warned.add((target.label, topic))
            message = f"the set-point for {target.label} {cause} (said only once)"
            warnings.warn(message, MaseWarning, stacklevel=2)
