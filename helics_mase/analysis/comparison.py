"""Every method on the same trials. Only the scoring sees their truth."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import astuple, fields

import numpy as np

from helics_mase.analysis.design import METHODS, NO_METERS, Design, method_settings
from helics_mase.analysis.trials import Trial
from helics_mase.arrays import Complexes, Floats
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.estimator import Estimator
from helics_mase.network.model import Network
from helics_mase.results.scores import Score, score

FIGURES = (*(field.name for field in fields(Score)), "iterations", "converged", "cpu_seconds")


def compare(network: Network, design: Design, trials: Sequence[Trial]) -> Floats:
    """(trials, methods, figures), with NaN errors where a method failed."""
    figures = np.empty((len(trials), len(METHODS), len(FIGURES)))
    for column, method in enumerate(METHODS):
        run = _Method(network, design.areas, method, design.iterations)
        run.estimate(trials[0])  # so that loading compiled code is not timed
        for row, trial in enumerate(trials):
            start = time.process_time()
            estimate = run.estimate(trial)
            seconds = time.process_time() - start
            errors = astuple(score(run.voltage(estimate), trial.truth, network.primary))
            figures[row, column] = *errors, estimate.iterations, estimate.converged, seconds
    return figures


def iterates(
    network: Network, method: str, counts: Sequence[int], trials: Sequence[Trial]
) -> Complexes:
    """(counts, trials, N): the voltages after each number of iterations."""
    voltages = np.empty((len(counts), len(trials), len(network.nodes)), complex)
    for row, count in enumerate(counts):
        run = _Method(network, 0, method, count)
        estimates = [run.estimate(trial) for trial in trials]
        voltages[row:] = [run.voltage(estimate) for estimate in estimates]
        if all(estimate.converged for estimate in estimates):
            break
    return voltages


class _Method:
    def __init__(self, network: Network, areas: int, method: str, iterations: int) -> None:
        estimator = Estimator(network, areas, method_settings(method, iterations))
        self._solve = estimator.power_flow if method == NO_METERS else estimator.estimate
        self._limit = iterations

    def estimate(self, trial: Trial) -> Estimate:
        return self._solve(trial.channels, trial.value, trial.sigma)

    def voltage(self, estimate: Estimate) -> Complexes:
        """An iterate at the limit counts, as in the paper; one that broke down before is NaN."""
        if estimate.converged or estimate.iterations == self._limit:
            return estimate.voltage
        return np.full_like(estimate.voltage, np.nan)
