"""The estimator behind the component: `Topology` once, then three messages a step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from oedisi.types.data_types import MeasurementArray, Topology

from helics_mase.arrays import Floats, Ints
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.settings import Settings
from helics_mase.oedisi.model import build_model
from helics_mase.oedisi.no_load import no_load_voltage
from helics_mase.oedisi.noise import FIRST_PU, Noise
from helics_mase.oedisi.problem import LEAST_KW, Problem, pose
from helics_mase.oedisi.pseudo import PseudoMeasurements
from helics_mase.oedisi.readings import StepReadings, read_step
from helics_mase.oedisi.settings import Parameters
from helics_mase.oedisi.topology import read_topology

_TOLERANCE_PU = (5e-7, 1e-3)  # rounding allows no less
_MOST_ROUNDS = 25
_MOST_PASSES = 16
_MOVED = 3.5  # sigmas between an estimated tap and the one in `Topology`
_DOUBTED_STEPS = 20  # after such a tap, as one noisy step may not show it
_SETTLED = 1.3  # a sigma this close to the right one gives much the same estimate
_FIRST_SETTLED = 1.05  # with few meters, the way down from the first guess has slow stretches


class StreamEstimator:
    """The core estimates the slack and the taps. This learns the meters' noise from its fits."""

    def __init__(self, topology: Topology, parameters: Parameters) -> None:
        self.grid, self._parameters = read_topology(topology), parameters
        self._voltage = no_load_voltage(self.grid)
        self._pseudo = PseudoMeasurements(self.grid, self._voltage)
        self._noise = Noise()
        self._build(self.grid.equipment.node, self._pseudo.node_kva)
        self.taps = dict.fromkeys(self._model.regulators, 1.0)  # over the ratios in `Topology`
        self._doubted_for = 0  # steps

    @property
    def noise_pu(self) -> float:
        return self._noise.sigma_pu

    def estimate(
        self,
        voltages: MeasurementArray,
        real: MeasurementArray | None,
        imaginary: MeasurementArray | None,
    ) -> Estimate:
        """The grid's nodes only. Unless it converged, the voltages are the last ones that did."""
        readings = read_step(self.grid, voltages, real, imaginary)
        self._admit(readings)
        unread = self._pseudo.unread(readings, np.abs(self._voltage))
        estimate = self._solve(pose(self._model, readings, *unread, self._parameters))
        count, sigma = len(self.grid.ids), None
        if estimate.converged:
            assert estimate.sigma_pu is not None
            reference = np.exp(1j * np.angle(estimate.voltage[self.grid.slack[0]]))
            self._voltage, sigma = estimate.voltage[:count] / reference, estimate.sigma_pu[:count]
        return replace(estimate, voltage=self._voltage, sigma_pu=sigma, power=None)

    def _build(self, nodes: Ints, load_kva: Floats) -> None:
        self._model = build_model(self.grid, nodes, load_kva)
        tolerance = float(np.clip(self._parameters.tol, *_TOLERANCE_PU))
        settings = Settings(
            model="field",
            method="newton",
            tolerance_pu=tolerance,
            max_iterations=_MOST_ROUNDS,
            uncertainty=True,
            # A slack bus lies behind an impedance that `Topology` leaves out, so it varies more.
            source_sigma_pu=0.03,
            source_unbalance_pu=0.00105,
        )
        # A reported tap holds for all later calls, so each way needs an estimator of its own.
        self._taps_free, self._taps_filed = (
            Estimator(self._model.network, self._parameters.areas, settings) for _ in range(2)
        )

    def _admit(self, readings: StepReadings) -> None:
        """Give a load to each node that draws power although `Topology` lists nothing there."""
        seen = np.hypot(*np.nan_to_num(readings.power).T)
        seen[self.grid.slack] = 0
        draws = (seen > LEAST_KW) & self._model.phases
        if not self._pseudo.typical_kva and draws.any():  # with no ratings, any node may
            seen, draws = np.maximum(seen, seen[draws].mean()), self._model.phases.copy()
        draws[self.grid.slack] = draws[self._model.active] = False
        if draws.any():
            nodes = np.append(self._model.active, np.flatnonzero(draws))
            self._build(nodes, np.where(draws, seen, self._model.load_kva))

    def _solve(self, problem: Problem) -> Estimate:
        """Free taps cost accuracy, so `Topology`'s are reported while the meters bear them out."""
        estimate, noise = self._settle(problem, self._taps_free, np.nan, self._noise.sigma_pu)
        if not estimate.converged:
            return estimate
        taps = [found for found in estimate.model if found.kind == "tap"]
        moved = any(abs(tap.value - 1) > _MOVED * tap.sigma for tap in taps)
        self._doubted_for = max(self._doubted_for - 1, 0)
        if moved and self._noise.learnt:  # too low a guess of the noise also looks like a move
            self._doubted_for = _DOUBTED_STEPS
        if taps and not moved and not self._doubted_for:
            filed = self._settle(problem, self._taps_filed, 1.0, noise)
            if filed[0].converged:
                estimate, noise = filed
        self._noise.keep(problem.residuals(estimate, noise))
        found = {each.location: each.value for each in estimate.model if each.kind == "tap"}
        self.taps = dict.fromkeys(self._model.regulators, 1.0) | found
        return replace(estimate, rejected=problem.rejected(estimate))

    def _settle(
        self, problem: Problem, core: Estimator, tap: float, shown: float
    ) -> tuple[Estimate, float]:
        """Estimate until the residuals show the noise that was assumed, starting from `shown`."""
        taps, least = np.full(len(self._model.regulators), tap), 0.0
        near = _SETTLED if shown < FIRST_PU else _FIRST_SETTLED
        for _ in range(_MOST_PASSES):
            noise = shown
            estimate = problem.solve(core, taps, noise)
            if estimate.converged:
                shown = max(self._noise.given(problem.residuals(estimate, noise), noise), least)
            else:
                shown = least = max(noise, min(10 * noise, FIRST_PU))
            if 1 / near < shown / noise < near:
                break
        return estimate, noise
