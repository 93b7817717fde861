"""Voltages against their limits, over a whole run, in constant memory."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import Any

import numpy as np

from helics_mase.arrays import Floats, Names

LIMITS_PU = (0.95, 1.05)  # unless a scenario sets others
SIGMAS_95 = 1.96
NODE_COLUMNS = ("node", "steps", "time", "v_pu", "sigma_pu", "probability", "true_pu")


class Violations:
    """Extremes and violations of one series of voltages: the estimate, or the truth."""

    def __init__(self, nodes: Names, v_min_pu: float, v_max_pu: float) -> None:
        self._nodes, self._limits = nodes, (v_min_pu, v_max_pu)
        self._lowest: dict[str, Any] | None = None
        self._highest: dict[str, Any] | None = None
        self._steps = 0
        self._node_steps = np.zeros(len(nodes), np.int64)
        self._excess = np.full(len(nodes), -np.inf)  # beyond the nearer limit; negative inside
        self._worst = np.full((4, len(nodes)), np.nan)  # time, voltage, sigma, truth at that excess

    def add(
        self, time: float, v_pu: Floats, sigma_pu: Floats | None, true_pu: Floats | None
    ) -> tuple[float, float, int]:
        """Take one step, NaN at dead nodes. Return its extremes and how many nodes are out."""
        low, high = float(np.fmin.reduce(v_pu)), float(np.fmax.reduce(v_pu))
        if math.isnan(low):
            return low, high, 0
        if self._lowest is None or low < self._lowest["v_pu"]:
            self._lowest = self._extreme(time, v_pu, low)
        if self._highest is None or high > self._highest["v_pu"]:
            self._highest = self._extreme(time, v_pu, high)
        v_min, v_max = self._limits
        if sigma_pu is None and v_min <= low and high <= v_max:
            return low, high, 0
        excess = np.maximum(v_min - v_pu, v_pu - v_max)
        outside = excess > 0
        count = int(np.count_nonzero(outside))
        self._node_steps += outside
        self._steps += count > 0
        worse = np.flatnonzero(excess > self._excess)
        if len(worse):
            self._excess[worse], self._worst[0, worse] = excess[worse], time
            for row, values in enumerate((v_pu, sigma_pu, true_pu), 1):
                self._worst[row, worse] = np.nan if values is None else values[worse]
        return low, high, count

    def totals(self) -> dict[str, Any] | None:
        if self._lowest is None:
            return None
        return {
            "lowest": self._lowest,
            "highest": self._highest,
            "steps_outside": self._steps,
            "nodes_outside": int(np.count_nonzero(self._node_steps)),
        }

    def likely_outside(self, most: int | None = None) -> list[dict[str, Any]]:
        """Nodes whose estimate left the limits, each at its worst moment, the worst first."""
        return self._rows(self._excess > 0, most)

    def possibly_outside(self, most: int | None = None) -> list[dict[str, Any]]:
        """Nodes that stayed inside, but whose 95 % interval crossed a limit when nearest to it."""
        return self._rows(self._near(), most)

    def count_possibly_outside(self) -> int:
        return int(np.count_nonzero(self._near()))

    def _near(self) -> Any:
        return (self._excess <= 0) & (self._excess + SIGMAS_95 * self._worst[2] > 0)

    def _rows(self, chosen: Any, most: int | None) -> list[dict[str, Any]]:
        nodes = np.flatnonzero(chosen)
        rows = []
        for node in nodes[np.argsort(-self._excess[nodes], kind="stable")][:most]:
            time, v_pu, sigma_pu, true_pu = self._worst[:, node].tolist()
            probability = math.nan
            if sigma_pu > 0:
                below = NormalDist(v_pu, sigma_pu).cdf
                probability = below(self._limits[0]) + 1 - below(self._limits[1])
            name, steps = str(self._nodes[node]), int(self._node_steps[node])
            values = (name, steps, time, v_pu, sigma_pu, probability, true_pu)
            rows.append(dict(zip(NODE_COLUMNS, values, strict=True)))
        return rows

    def _extreme(self, time: float, v_pu: Floats, value: float) -> dict[str, Any]:
        return {"v_pu": value, "node": str(self._nodes[np.argmax(v_pu == value)]), "time": time}
