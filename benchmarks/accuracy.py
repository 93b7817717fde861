"""Bad data and error bars, over random snapshots."""

import numpy as np

from helics_mase import Design, Estimator, Settings
from helics_mase.analysis.study import Trials

TRIALS = 400
DESIGNS = (  # the first and the last are those of the paper's Tables I and II
    Design(feeder="ieee37-1ph", meters=("6.1", "12.1", "34.1"), loading=1.0),
    Design(feeder="ieee123"),
    Design(feeder="combined"),
)


def measure(folder):
    for design in DESIGNS:
        trials, random = Trials(design), np.random.default_rng(0)
        network, counts, errors = trials.network, [], []
        estimator = Estimator(network, 0, Settings(method="newton", uncertainty=True))
        forecast = Estimator(network).power_flow()
        for number in range(1, TRIALS + 1):
            trial = trials.draw(number)
            truth = np.abs(trial.truth)
            clean = estimator.estimate(trial.channels, trial.value, trial.sigma)
            row, value = -random.integers(1, trials.meter_count + 1), trial.value.copy()
            value[row] += random.choice([-10, 10]) * trial.sigma[row]
            spoiled = estimator.estimate(trial.channels, value, trial.sigma)
            unmetered = estimator.power_flow(trial.channels, trial.value, trial.sigma)
            named = [bad.location for bad in spoiled.rejected] == [trial.channels.locations[row]]
            inside = np.abs(clean.v_pu - truth) <= 1.96 * clean.sigma_pu
            counts.append([bool(clean.rejected), named, inside[network.primary].mean()])
            v_pu = np.array([one.v_pu for one in (clean, spoiled, unmetered, forecast)])
            error = np.abs(v_pu[:, network.primary] / truth[network.primary] - 1)
            errors.append([error.mean(axis=1), error.max(axis=1)])
        feeder, (alarms, named, covered) = design.feeder, 100 * np.mean(counts, axis=0)
        yield f"{feeder}, clean snapshots that reject anything", f"{alarms:.2f} %"
        yield f"{feeder}, a meter 10 sigmas off is named, and nothing else", f"{named:.2f} %"
        names = "when clean", "with the bad meter", "with no meters", "of the forecast alone"
        for name, mean, worst in zip(names, *100 * np.mean(errors, axis=0), strict=True):
            yield f"{feeder}, error {name}", f"{mean:.3f} / {worst:.3f} %"
        yield f"{feeder}, error bars cover", f"{covered:.1f} %"
