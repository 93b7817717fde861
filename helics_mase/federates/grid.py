"""The grid federate: the true power flow, the set-points that act on it, and the scores."""

from __future__ import annotations

import time
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from helics_mase.errors import ConvergenceError
from helics_mase.federates import clock
from helics_mase.federates.controls import ControlInputs
from helics_mase.federates.link import Acting, Link
from helics_mase.federates.manifest import Manifest
from helics_mase.federates.messaging import Mailbox
from helics_mase.federates.models import OperatorModel
from helics_mase.federates.recording import open_recorder
from helics_mase.network import store
from helics_mase.network.model import Network
from helics_mase.scenario import load_scenario
from helics_mase.simulation.averages import rival_variants
from helics_mase.simulation.grid import TrueGrid, Truth
from helics_mase.simulation.meter_plan import MeterPlan

_AHEAD_SECONDS = 0.25  # of wall time: how far the grid runs ahead, when it may


class Solved(NamedTuple):
    step: int
    truth: Truth
    seconds: float  # that it took


def act(link: Link, manifest: Manifest) -> Acting:
    mailbox = Mailbox(link, manifest)
    network = store.load(manifest.model("network"), Network)
    plan = store.load(manifest.model("meters"), MeterPlan)
    published = store.load(manifest.model("operator"), OperatorModel).published
    scenario = load_scenario(manifest.home_folder)
    grid = TrueGrid(scenario, network, plan)
    controls, solver = ControlInputs(link, manifest, grid), _Solver(grid, manifest.steps)
    yield 0.0
    with ExitStack() as stack:
        variants = rival_variants(plan, scenario.step_seconds)
        recorder = stack.enter_context(open_recorder(manifest, variants))
        scorer, step = None, 1
        sent: list[Solved] = []
        yield mailbox.at(step, clock.GRID)
        while step <= manifest.steps:
            estimates = mailbox.receive("estimate")
            controls.apply()
            solver.solve_to(step)
            earlier, sent = sent, solver.take()
            if sent:
                if link.heard():
                    link.publish("v_pu", abs(sent[0].truth.voltage[published]))
                values = np.array([solved.truth.values for solved in sent])
                for name in manifest.meters:
                    mailbox.send(name, "truth", {"values": values})
                step += len(sent)
                more = step <= manifest.steps
                wake = mailbox.at(step, clock.GRID) if more else mailbox.at(step - 1, clock.END)
                link.request_early(wake)  # the rest overlaps the estimators' rounds
            if scorer is None:
                from helics_mase.federates.scoring import Scorer  # here, its import delays nobody

                scorer = stack.enter_context(Scorer(recorder, scenario, network, plan))
            scorer.add(earlier, estimates)
            if not sent and solver.failure:
                raise solver.failure
            if not manifest.controls:
                quick = int(_AHEAD_SECONDS / scorer.step_wall_seconds) if step > 3 else 1
                solver.solve_to(step + min(max(quick, 1), manifest.look_ahead) - 1)
            yield wake
        assert scorer is not None
        scorer.add(sent, mailbox.receive("estimate"))


class _Solver:
    """Solves ahead. A `failure` waits for its turn, when the steps before it are recorded."""

    def __init__(self, grid: TrueGrid, steps: int) -> None:
        self._grid, self._steps, self._step = grid, steps, 0
        self._solved: list[Solved] = []
        self.failure: ConvergenceError | None = None

    def solve_to(self, step: int) -> None:
        while self._step < min(step, self._steps) and not self.failure:
            self._step, started = self._step + 1, time.perf_counter()
            try:
                truth = self._grid.step(self._step)
                self._solved.append(Solved(self._step, truth, time.perf_counter() - started))
            except ConvergenceError as error:
                self.failure = error

    def take(self) -> list[Solved]:
        solved, self._solved = self._solved, []
        return solved
