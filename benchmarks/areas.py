"""What the areas save: each one's time in an iteration, beside the central estimator's."""

import time

import numpy as np
import runs

from helics_mase import Settings
from helics_mase.estimation.ams import Ams
from helics_mase.estimation.coordinator import Dso
from helics_mase.estimation.routing import Router
from helics_mase.network.areas import partition
from helics_mase.simulation.meters import SimulatedMeters

STEPS, TURNS = 60, 5


class Timed:
    """The agents of an estimator, with a clock on each."""

    def __init__(self, network, channels, areas, method):
        parts, settings = partition(network, areas), Settings(method=method, iterations_per_step=1)
        self.rows, self.step = Router(parts, channels, settings).rows, 0
        self.dso = Dso(parts.layout, settings, step_seconds=1)
        self.agents = [Ams(area, settings, stream=True) for area in parts.areas]
        for agent, rows in zip(self.agents, self.rows, strict=True):
            agent.bind(channels.take(rows.tolist()))

    def seconds(self):
        return np.array([agent.seconds for agent in self.agents])

    def iterate(self, value, sigma):
        """The seconds of the slowest AMS, of the DSO's own part, of the slowest area in each round,
        and of joining the areas. An area's include taking in its readings.
        """
        self.step, marks, joining, replies = self.step + 1, [self.seconds()], 0.0, None
        for agent, rows in zip(self.agents, self.rows, strict=True):
            agent.read(value[rows], sigma[rows])
        rounds = self.dso.estimate(self.step)
        while True:
            started = time.perf_counter()
            try:
                requests = rounds.send(replies)
            except StopIteration:
                break
            finally:
                joining += time.perf_counter() - started
            replies = {area: self.agents[area].answer(r) for area, r in requests.items()}
            marks.append(self.seconds())
        each = np.diff(marks, axis=0)  # by round and area
        whole = each.sum(axis=0)
        return whole[1:].max(initial=0), whole[0], each.max(axis=1).sum(), joining


def ratios(network, plan, readings, method):
    estimators = [Timed(network, plan.channels, areas, method) for areas in (0, 4)]
    rows = [[], []]
    for _ in range(TURNS):
        for estimator, found in zip(estimators, rows, strict=True):
            found += [estimator.iterate(*reading) for reading in readings]
    central = 1000 * np.median(np.array(rows[0])[:, 2:].sum(axis=1))
    ams, own, slowest, joining = 1000 * np.median(rows[1], axis=0)
    return (
        f"central {central:.2f} ms; slowest AMS {ams:.2f}, the DSO's own part {own:.2f}, joining "
        f"{joining:.2f}; one after the other {(ams + own + joining) / central:.2f} of central; "
        f"own part beside the areas {(slowest + joining) / central:.2f}"
    )


def simulated(folder):
    network, plan, grid = runs.simulation(folder)
    meters = SimulatedMeters(plan, 0, 1.0)
    return network, plan, [meters.read(n, grid.step(n).values) for n in range(1, STEPS + 1)]


def measure(folder):
    world = simulated(runs.built(folder / "areas", 'feeder = "combined"'))
    for method in ("gradient", "newton"):
        yield f"an iteration of {method} on the combined system", ratios(*world, method)
