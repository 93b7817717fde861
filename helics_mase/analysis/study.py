"""A seeded Monte Carlo comparison of the methods."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import astuple, dataclass
from functools import partial

import numpy as np
from tqdm import tqdm

from helics_mase.analysis.comparison import FIGURES, compare, iterates
from helics_mase.analysis.design import METHODS, Design
from helics_mase.analysis.trials import Trial, Trials
from helics_mase.analysis.workers import in_order
from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.estimation.estimator import Estimator
from helics_mase.network.areas import partition
from helics_mase.network.model import Network
from helics_mase.results.scores import Score, mean_and_max, score

# An estimator starts from its last voltages, which shows in an unconverged iterate's last digits.
# So trials share estimators in batches that are the same for any number of workers.
_BATCH = 25
_TRACED_TRIALS, _TRACED_COUNTS = 5, 8


@dataclass(frozen=True, eq=False)
class Study:
    """The results of T trials on a feeder of N nodes.

    The four methods are, in this order, `"no_meters"`, `"plain_gradient"`, `"gradient"` and
    `"newton"`. An error is |estimate − truth| / truth of the voltage magnitude, in per cent, over
    the primary nodes.

    Attributes:
        design: The set-up.
        network: The feeder, with the forecast as its ratings.
        meter_count: The number of voltage meters in each trial.
        redrawn: How many draws of the loads had no power flow, and were drawn again.
        figures: An array of shape (T, 4), by trial and method, for each of `"mean_error_pct"`,
            `"max_error_pct"`, `"mean_angle_error_deg"`, `"max_angle_error_deg"`, `"iterations"`,
            `"converged"` and `"cpu_seconds"`. The errors are NaN where a method broke down.
        failures: By method, the number of trials in which it broke down.
        counts: The numbers of iterations after which `error_by_count` is taken. Shape (I,).
        error_by_count: Each method's mean error after each of `counts`, in per cent. Shape (4, I).
        traced: How many of the first trials `error_by_count` is the mean of.
        truth: The true voltage phasors of the first trial, in pu. Shape (N,).
        voltage: Each method's voltage phasors in the first trial, in pu. Shape (4, N).
        forecast_pct: The mean error and the worst node's error of a power flow on the forecast
            alone, in per cent and averaged over the trials.
    """

    design: Design
    network: Network
    meter_count: int
    redrawn: int
    figures: dict[str, Floats]
    counts: Ints
    error_by_count: Floats
    traced: int
    truth: Complexes
    voltage: Complexes
    forecast_pct: tuple[float, float]

    def mean(self, figure: str) -> dict[str, float]:
        """Average one figure over the trials.

        Args:
            figure: A key of `figures`, such as `"mean_error_pct"`.

        Returns:
            Each method's average, by its name. An error leaves out the trials in which the method
            broke down.
        """
        columns = zip(METHODS, self.figures[figure].T, strict=True)
        return {method: mean_and_max(column)[0] for method, column in columns}

    @property
    def failures(self) -> dict[str, int]:
        failed = np.isnan(self.figures["mean_error_pct"]).sum(axis=0)
        return dict(zip(METHODS, failed.tolist(), strict=True))


def run_study(design: Design, workers: int = 1) -> Study:
    """Score four methods on the same random trials, as `helics-mase study` does.

    Args:
        design: The feeder, the meters, the noise and the number of trials.
        workers: The number of processes, which changes no error. With more than one, call this
            under `if __name__ == "__main__":`.

    Returns:
        Each trial's errors, iterations and CPU time, by method.

    Raises:
        InputError: The feeder is not found, or the meters or areas do not fit it.
        ConvergenceError: Ten draws of the loads in a row had no power flow; lower `loading`.
        RunError: A worker process died.
    """
    source = Trials(design)
    network, first = source.network, list[Trial]()
    partition(network, design.areas)  # refuses too many areas before any worker starts
    counts = np.unique(np.geomspace(1, design.iterations, _TRACED_COUNTS).round().astype(np.int64))
    starts = range(0, design.trials, _BATCH)
    forecast, rival = Estimator(network).power_flow().voltage, list[Score]()

    def jobs() -> Iterator[Callable[[], np.ndarray]]:
        # The truth is solved here, in order, since OpenDSS too starts from its last voltages.
        for start in starts:
            batch = [source.draw(n + 1) for n in range(start, min(start + _BATCH, design.trials))]
            first.extend(batch[: _TRACED_TRIALS - len(first)])
            rival.extend(score(forecast, trial.truth, network.primary) for trial in batch)
            yield partial(compare, network, design, batch)
        for method in METHODS:
            yield partial(iterates, network, method, counts.tolist(), first)

    batches = []
    with (
        closing(in_order(jobs(), min(workers, len(starts)))) as results,
        tqdm(total=design.trials, unit="trial", disable=None, leave=False) as bar,
    ):
        for _ in starts:
            batches.append(next(results))
            bar.update(len(batches[-1]))
        bar.set_description("tracing the iterations")
        traces = list(results)

    def mean_error(voltages: Complexes) -> float:
        scores = (score(v, t.truth, network.primary) for v, t in zip(voltages, first, strict=True))
        return float(np.mean([one.mean_error_pct for one in scores]))

    return Study(
        design=design,
        network=network,
        meter_count=source.meter_count,
        redrawn=source.redrawn,
        figures=dict(zip(FIGURES, np.moveaxis(np.concatenate(batches), 2, 0), strict=True)),
        counts=counts,
        error_by_count=np.array([[mean_error(voltages) for voltages in trace] for trace in traces]),
        traced=len(first),
        truth=first[0].truth,
        voltage=np.array([trace[-1, 0] for trace in traces]),
        forecast_pct=tuple(np.mean([astuple(each)[:2] for each in rival], axis=0).tolist()),
    )
