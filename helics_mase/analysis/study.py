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
    """T trials of the M methods of `design.METHODS`, on a feeder of N nodes."""

    design: Design
    network: Network
    meter_count: int
    redrawn: int  # draws of the loads that the feeder could not carry
    figures: dict[str, Floats]  # (T, M) for each of `comparison.FIGURES`
    counts: Ints  # (I,) numbers of iterations
    error_by_count: Floats  # (M, I) mean error in per cent after them, over the first trials
    traced: int  # how many trials that is
    truth: Complexes  # (N,) of the first trial
    voltage: Complexes  # (M, N) of the first trial
    forecast_pct: tuple[float, float]  # the mean and max error of a power flow on the forecast

    def mean(self, figure: str) -> dict[str, float]:
        """Each method's average over the trials in which it did not fail."""
        columns = zip(METHODS, self.figures[figure].T, strict=True)
        return {method: mean_and_max(column)[0] for method, column in columns}

    @property
    def failures(self) -> dict[str, int]:
        failed = np.isnan(self.figures["mean_error_pct"]).sum(axis=0)
        return dict(zip(METHODS, failed.tolist(), strict=True))


def run_study(design: Design, workers: int = 1) -> Study:
    """With several `workers`, call this under `if __name__ == "__main__":`."""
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
