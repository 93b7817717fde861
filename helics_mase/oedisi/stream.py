"""The estimator behind the component: `Topology` once, then three messages a step."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from oedisi.types.data_types import MeasurementArray, Topology

from helics_mase.arrays import Floats, Ints
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.settings import Settings
from helics_mase.oedisi.fit import LEAST_KW, Problem, pose
from helics_mase.oedisi.model import build_model
from helics_mase.oedisi.no_load import no_load_voltage
from helics_mase.oedisi.noise import FIRST_PU, Noise
from helics_mase.oedisi.pseudo import Pseudo
from helics_mase.oedisi.readings import Readings, read_step
from helics_mase.oedisi.settings import Parameters
from helics_mase.oedisi.slack import SlackHistory
from helics_mase.oedisi.taps import TapFinder
from helics_mase.oedisi.topology import read_topology

_TOLERANCE_PU = (5e-7, 1e-3)  # rounding allows no less
_MOST_ROUNDS = 25
_MOST_PASSES = 8
_VAGUE_PU = 2e-3
_SETTLED = 1.3  # a sigma this close to the right one gives much the same estimate
_OUTLIER = 4.0  # sigmas


class StreamEstimator:
    """Carries the taps and the meters' noise from step to step, as no message gives either."""

    def __init__(self, topology: Topology, parameters: Parameters) -> None:
        self.grid, self._parameters = read_topology(topology), parameters
        self._voltage = no_load_voltage(self.grid)
        self._pseudo = Pseudo(self.grid, self._voltage)
        self._noise = Noise()
        self._slack = SlackHistory()
        self._build(self.grid.equipment.node, self._pseudo.node_kva)
        self._taps = np.ones(len(self._model.regulators))

    @property
    def taps(self) -> dict[str, float]:
        """Each regulator's ratio over the one in `Topology`."""
        return dict(zip(self._model.regulators, self._taps.tolist(), strict=True))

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
        plain = Settings(
            method="newton", tolerance_pu=tolerance, max_iterations=_MOST_ROUNDS, bad_data=False
        )
        probe, self._fit, self._screen = (
            Estimator(self._model.network, self._parameters.areas, settings)
            for settings in (
                replace(plain, tolerance_pu=_TOLERANCE_PU[0]),
                replace(plain, uncertainty=True),
                replace(plain, uncertainty=True, bad_data=True),
            )
        )
        self._finder = TapFinder(probe)

    def _admit(self, readings: Readings) -> None:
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

    def _settle(self, problem: Problem) -> tuple[Estimate, Floats, float]:
        """Find the taps and the noise in turn, as a wrong tap looks like noise."""
        shown, taps, least = self._noise.sigma_pu, self._taps, 0.0
        for _ in range(_MOST_PASSES):
            noise, before = shown, taps
            estimate = problem.solve(self._fit, taps, noise)
            if estimate.converged:
                taps = self._finder.follow(problem, taps, noise, problem.misfit(estimate, noise))
            else:  # precise meters behind a wrong tap fit no power flow, but vague ones do
                vague = replace(problem, stated_sigma=np.fmax(problem.stated_sigma, _VAGUE_PU))
                misfit = vague.misfit(vague.solve(self._fit, taps, noise), noise)
                taps = self._finder.follow(vague, taps, noise, misfit)
            moved = (taps != before).any()
            if moved:
                estimate = problem.solve(self._fit, taps, noise)
            if estimate.converged:
                shown = max(self._noise.given(problem.residuals(estimate, noise), noise), least)
            else:
                shown = least = max(noise, min(10 * noise, FIRST_PU))
            if not moved and 1 / _SETTLED < shown / noise < _SETTLED:
                break
        return estimate, taps, noise

    def _solve(self, problem: Problem) -> Estimate:
        estimate, taps, noise = self._settle(problem)
        estimator = self._fit
        if not np.abs(problem.misfit(estimate, noise)).max() < _OUTLIER:
            estimator = self._screen
            estimate = problem.solve(estimator, taps, noise)
        if not estimate.converged:
            return estimate
        self._taps = taps
        self._noise.keep(problem.residuals(estimate, noise))
        assert estimate.sigma_pu is not None
        slack = self.grid.slack
        prior = self._slack.prior(estimate.v_pu[slack], estimate.sigma_pu[slack])
        if prior is None:
            return estimate
        better = replace(problem, slack_prior=prior).solve(estimator, taps, noise)
        return better if better.converged else estimate
