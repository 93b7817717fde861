"""Bad data and error bars, over random snapshots."""

import time

import numpy as np

from helics_mase import Estimator, Settings
from helics_mase.analysis.study import Design, Trials
from helics_mase.results.scores import score

TRIALS = 400


def measure(folder):
    for feeder in ("ieee123", "combined"):
        trials, random = Trials(Design(feeder=feeder)), np.random.default_rng(0)
        network, rows = trials.network, []
        estimator = Estimator(network, 4, Settings(method="newton", uncertainty=True))
        forecast = Estimator(network).power_flow()
        for number in range(1, TRIALS + 1):
            trial = trials.draw(number)
            started = time.perf_counter()
            clean = estimator.estimate(trial.channels, trial.value, trial.sigma)
            seconds = time.perf_counter() - started
            row, value = -random.integers(1, trials.meter_count + 1), trial.value.copy()
            value[row] += random.choice([-10, 10]) * trial.sigma[row]
            spoiled = estimator.estimate(trial.channels, value, trial.sigma)
            unmetered = estimator.power_flow(trial.channels, trial.value, trial.sigma)
            inside = np.abs(clean.v_pu - np.abs(trial.truth)) <= 1.96 * clean.sigma_pu
            rows.append(
                [
                    100 * bool(clean.rejected),
                    100
                    * ([r.location for r in spoiled.rejected] == [trial.channels.locations[row]]),
                    *(
                        score(e.voltage, trial.truth, network.primary).mean_error_pct
                        for e in (clean, spoiled, unmetered, forecast)
                    ),
                    100 * inside[network.primary].mean(),
                    1000 * seconds,
                ]
            )
        alarms, named, clean, spoiled, unmetered, forecast, covered, ms = np.mean(rows, axis=0)
        yield f"{feeder}, clean snapshots that reject anything", f"{alarms:.2f} %"
        yield f"{feeder}, a meter 10 sigmas off is named, and nothing else", f"{named:.1f} %"
        yield (
            f"{feeder}, mean error",
            f"{clean:.4f} % clean, {spoiled:.4f} % with the bad meter, {unmetered:.3f} % with none",
        )
        yield f"{feeder}, mean error of the forecast alone", f"{forecast:.3f} %"
        yield f"{feeder}, truth within 1.96 sigma", f"{covered:.1f} %"
        yield f"{feeder}, a snapshot with new meters and error bars", f"{ms:.0f} ms"
