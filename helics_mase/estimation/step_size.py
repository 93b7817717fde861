"""The automatic step size: one over the cost's largest curvature, measured on the real response."""

from __future__ import annotations

import zlib

import numpy as np

from helics_mase.estimation.area import AreaState, task
from helics_mase.estimation.boundary import Rounds, Team
from helics_mase.estimation.jacobian import Solving
from helics_mase.estimation.sensitivity import respond, respond_back
from helics_mase.estimation.settings import Settings

_ITERATIONS = 5
_MARGIN = 1.1  # power iteration approaches the largest eigenvalue from below


@task
def start_probe(state: AreaState) -> None:
    """Set the metric m, which scales each state's step: 1 for the paper's single step, else a σ².

    It is the pseudo-measurement's σ² even where a smart meter is better, so that such a state,
    which hardly adds to the curvature, can go all the way to its reading in one step.
    """
    inputs, injections = state.inputs, state.network.injections
    state.metric = np.maximum(inputs.prior.variance, inputs.default.variance)
    if state.settings.step == "fixed":
        state.metric = np.ones_like(state.metric)
    state.calibrated_weight = np.where(state.weight > 0, state.weight, state.calibrated_weight)
    state.probe = np.outer(injections.sign, [1.0, 1.0])
    state.peak(prior_curvature=state.metric / inputs.prior.variance)


@task
def soften(state: AreaState, curvature: float) -> None:
    """Shorten the steps of the states under a stiff meter, so that it does not slow the rest."""
    state.metric = state.metric / np.maximum(1, np.abs(state.probe) / curvature)


@task
def scatter_probe(state: AreaState) -> None:
    """Seeded by name, so that it is the same whatever the areas are."""
    injections = state.network.injections
    seeds = np.array([zlib.crc32(name.encode()) / 2**32 for name in injections.names.tolist()])
    state.probe = np.outer(seeds * injections.sign, [1.0, 1.0])


@task
def probe_forward(state: AreaState, scale: float) -> Solving:
    """Half a power iteration on √m Hᵀ W H √m."""
    probe = scale * state.probe
    state.response = yield from respond(state, np.sqrt(state.metric) * probe)
    energy = state.calibrated_weight @ state.response**2
    state.add(length=float(np.vdot(probe, probe)), energy=float(energy))


@task
def probe_back(state: AreaState) -> Solving:
    pulled = yield from respond_back(state, state.calibrated_weight * state.response)
    state.probe = np.sqrt(state.metric) * pulled


class StepSize:
    def __init__(self, team: Team, settings: Settings) -> None:
        self._team, self._settings = team, settings
        self.value = settings.step_size or 0.0
        self.automatic = settings.step_size is None

    def calibrate(self, stiff: float | None = None) -> Rounds[None]:
        """States with a curvature above `stiff` get shorter steps of their own."""
        team, fixed = self._team, self._settings.step == "fixed"
        team.do(start_probe)
        if not self.automatic:
            return
        peaks = (yield from team.solve(probe_forward, 1.0)).peaks
        if stiff and not fixed:
            yield from team.solve(probe_back)
            team.do(soften, stiff)
        team.do(scatter_probe)
        scale, curvature = 1.0, 0.0
        for _ in range(_ITERATIONS):
            yield from team.solve(probe_forward, scale)
            sums = (yield from team.solve(probe_back)).sums
            if not 0 < sums["energy"] < np.inf:
                break
            scale, curvature = (
                sums["length"] ** 0.5 / sums["energy"],
                sums["energy"] / sums["length"],
            )
        self.value = 1 / ((peaks["prior_curvature"] or 1.0 if fixed else 1.0) + _MARGIN * curvature)
