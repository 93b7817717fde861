"""The `study` command's Monte Carlo comparison of the methods.

Each trial draws true loads, solves them in OpenDSS and adds noise to the readings. Every method
gets the same trials, and only the scoring sees their truth.
"""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import astuple, dataclass, fields
from functools import partial

import numpy as np
from tqdm import tqdm

from helics_mase.analysis.linear import meters_at
from helics_mase.arrays import Complexes, Floats, Ints
from helics_mase.channels import Channels
from helics_mase.errors import ConvergenceError, InputError
from helics_mase.estimation import injections as prior
from helics_mase.estimation.estimate import Estimate
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.settings import Settings
from helics_mase.feeders.catalog import resolve
from helics_mase.network.areas import partition
from helics_mase.network.circuit import open_circuit
from helics_mase.network.engine import solve
from helics_mase.network.model import Network
from helics_mase.network.reader import read_network
from helics_mase.parallel import in_order
from helics_mase.results.scores import Score, mean_and_max, score
from helics_mase.simulation.feedback import OpenDssModel

NO_METERS = "no_meters"
METHODS = {
    NO_METERS: "no meters",
    "plain_gradient": "plain gradient",
    "gradient": "gradient",
    "newton": "Gauss-Newton",
}
# An estimator starts from its last voltages, which shows in an unconverged iterate's last digits.
# So trials share estimators in batches that are the same for any number of workers.
_BATCH = 25
_TRACED_TRIALS, _TRACED_COUNTS = 5, 8
SPREAD = 0.5  # each true power is uniform within this share of its forecast
_METERED_SHARE, _FEWEST_METERS = 0.036, 3
_MOST_DRAWS = 10
FIGURES = (*(field.name for field in fields(Score)), "iterations", "converged", "cpu_seconds")


@dataclass(frozen=True, kw_only=True)
class Design:
    """The set-up of a Monte Carlo study.

    The forecast is each load's rating times `loading`, and each generator's rating. In a trial,
    each element's true power is its forecast times a random factor from 0.5 to 1.5.

    Attributes:
        feeder: The path of an OpenDSS master file, or a name from `helics-mase feeders list`.
        trials: How many times to draw the loads and the readings. Default: `100`.
        seed: The seed of those draws. Studies with the same seed have the same loads and
            pseudo-measurements, whatever their meters. Default: `0`.
        areas: The number of areas. It changes the CPU times, and not the errors. Default: `0`.
        iterations: The most iterations of a method. One that has not converged by then is scored
            where it stopped. Default: `20`.
        meters: The number of voltage meters, whose nodes are drawn anew in each trial, or a tuple
            of their nodes. `None` means 3.6 % of the primary nodes, and at least 3.
            Default: `None`.
        meter_sigma: The standard deviation of a meter's error, as a share of the true voltage.
            Default: `0.01`.
        pseudo_sigma: The standard deviation of a pseudo-measurement's error, as a share of the true
            power. Default: `0.5`.
        loading: The loads' forecast, as a share of their ratings. Default: `0.7`.

    Raises:
        InputError: A number is out of range, or there is no meter.
    """

    feeder: str | os.PathLike[str]
    trials: int = 100
    seed: int = 0
    areas: int = 0
    iterations: int = 20
    meters: int | tuple[str, ...] | None = None
    meter_sigma: float = 0.01
    pseudo_sigma: float = 0.5
    loading: float = 0.7

    def __post_init__(self) -> None:
        for name in ("trials", "iterations", "meter_sigma", "pseudo_sigma", "loading"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name} must be above zero, not {getattr(self, name)}")
        if self.seed < 0:
            raise InputError(f"seed must be zero or more, not {self.seed}")
        if self.meters == () or (isinstance(self.meters, int) and self.meters < 1):
            raise InputError("a study needs at least one meter; it always scores none as well")


PRESETS = {
    "table1": Design(
        feeder="ieee37-1ph",
        trials=10_000,
        iterations=200,
        meters=("6.1", "12.1", "34.1"),
        loading=1.0,
    ),
    "table2": Design(feeder="combined", trials=1_000, areas=4),
}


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


@dataclass(frozen=True, eq=False)
class Trial:
    number: int  # from 1
    truth: Complexes  # (N,)
    channels: Channels
    value: Floats
    sigma: Floats


class Trials:
    """In `network` the ratings are the forecast, and taps and capacitors have settled on it."""

    def __init__(self, design: Design) -> None:
        self._design = design
        circuit = open_circuit(resolve(os.fspath(design.feeder)), shapes=False)
        circuit.dss.Solution.LoadMult(circuit.dss.Solution.LoadMult() * design.loading)
        solve(circuit.dss)
        self.network = network = read_network(circuit)
        if not len(network.injections.names):
            raise InputError("there is no load or generator to estimate", circuit.path)
        self._model = OpenDssModel(circuit, network)
        self._elements = tuple(np.repeat(network.injections.names, 2).tolist())
        forecast_size = (
            np.sqrt(prior.from_ratings(network.injections).variance) / prior.PSEUDO_SHARE
        )
        self._pseudo_sigma = design.pseudo_sigma * forecast_size.ravel()
        self._places = network.nodes[network.primary]
        self.meter_count = self._count_meters()
        self.redrawn = 0  # draws of the loads that the feeder could not carry

    def draw(self, number: int) -> Trial:
        """Meters are drawn last, so studies that differ only in them share every load."""
        design = self._design
        random = np.random.default_rng([design.seed, number])
        power, truth = self._draw_truth(random)
        pseudo = power.ravel() * (1 + design.pseudo_sigma * random.standard_normal(power.size))
        if isinstance(design.meters, tuple):
            nodes = design.meters
        else:
            nodes = tuple(random.choice(self._places, self.meter_count, replace=False).tolist())
        exact = meters_at(self.network, nodes).measure(truth)[0]
        readings = exact * (1 + design.meter_sigma * random.standard_normal(len(nodes)))
        kinds = ("p_kw", "q_kvar") * len(power) + ("v_pu",) * len(nodes)
        return Trial(
            number,
            truth,
            Channels(kinds, self._elements + nodes),
            np.concatenate([pseudo, readings]),
            np.concatenate([self._pseudo_sigma, np.full(len(nodes), design.meter_sigma)]),
        )

    def _draw_truth(self, random: np.random.Generator) -> tuple[Floats, Complexes]:
        forecast = self.network.injections.rated
        for _ in range(_MOST_DRAWS):
            power = forecast * random.uniform(1 - SPREAD, 1 + SPREAD, (len(forecast), 1))
            try:
                return power, self._model.solve(power)
            except ConvergenceError:
                self.redrawn += 1
        raise ConvergenceError(
            f"OpenDSS found no constant-power solution for {_MOST_DRAWS} draws of the loads in a "
            f"row, at {self._design.loading:g} of their ratings; lower --loading"
        )

    def _count_meters(self) -> int:
        meters, places = self._design.meters, len(self._places)
        if isinstance(meters, tuple):
            return meters_at(self.network, meters).count
        if meters is None:
            return min(max(round(_METERED_SHARE * places), _FEWEST_METERS), places)
        if meters > places:
            raise InputError(f"{meters:,} meters are too many for {places:,} primary nodes")
        return meters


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
        estimator = Estimator(network, areas, _method_settings(method, iterations))
        self._solve = estimator.power_flow if method == NO_METERS else estimator.estimate
        self._limit = iterations

    def estimate(self, trial: Trial) -> Estimate:
        return self._solve(trial.channels, trial.value, trial.sigma)

    def voltage(self, estimate: Estimate) -> Complexes:
        """An iterate at the limit counts, as in the paper; one that broke down before is NaN."""
        if estimate.converged or estimate.iterations == self._limit:
            return estimate.voltage
        return np.full_like(estimate.voltage, np.nan)


def _method_settings(method: str, iterations: int) -> Settings:
    """Bad-data tests are off, as the paper has none and every reading is sound."""
    plain = method == "plain_gradient"
    return Settings(
        model="exact",
        method="newton" if method == "newton" else "gradient",
        step="fixed" if plain else "conjugate",
        sensitivities="no_load" if plain else "operating",
        max_iterations=iterations,
        bad_data=False,
    )
