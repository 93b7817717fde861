"""Scores each estimate against the truth, beside its rivals."""

from __future__ import annotations

import math
import time
import warnings
from collections import deque
from collections.abc import Iterable
from contextlib import nullcontext, suppress

import numpy as np

from helics_mase.arrays import Complexes
from helics_mase.errors import ConvergenceError, MaseError, MaseWarning
from helics_mase.estimation.estimate import Estimate, Finding, Rejection
from helics_mase.federates.grid import Solved
from helics_mase.federates.messaging import Message
from helics_mase.network.model import Network
from helics_mase.results.recorder import Recorder
from helics_mase.results.rivals import PSEUDO_ONLY, RIVALS, Variant
from helics_mase.scenario import Scenario
from helics_mase.simulation.meter_plan import MeterPlan
from helics_mase.simulation.meters import SimulatedMeters
from helics_mase.simulation.rivals import Rivals

# On a large feeder even the raw power flow costs as much as the estimate, so it gets a sample.
_LARGE_NODES, _LARGE_EVERY = 2000, 10
_FEWEST_COMPARISONS, _COMPARISONS = 30, 100  # with the other rivals, in a short and a long run
# Scoring a small feeder's steps together is quicker, as the code stays in the processor's cache.
_TOGETHER, _LONGEST_WAIT_SECONDS = 10, 0.2


class Scorer:
    """A context manager, which scores the steps that still wait however the run ends."""

    def __init__(
        self, recorder: Recorder, scenario: Scenario, network: Network, plan: MeterPlan
    ) -> None:
        self._recorder, self._seconds, self._steps = recorder, scenario.step_seconds, scenario.steps
        # The same noise again.
        self._meters = SimulatedMeters(plan, scenario.seed, scenario.step_seconds)
        self._rivals = Rivals(scenario, network, plan)
        large = len(network.nodes) > _LARGE_NODES
        self._raw_every, self._together = (_LARGE_EVERY, 1) if large else (1, _TOGETHER)
        sparing = min(_LARGE_EVERY, math.ceil(scenario.steps / _FEWEST_COMPARISONS))
        usual = max(sparing, math.ceil(scenario.steps / _COMPARISONS))
        self._every = scenario.results.rivals_every or usual
        self._failed = {PSEUDO_ONLY.rival}  # its noise alone can be more than a feeder carries
        self._waiting: deque[tuple[Solved, Message | None, float]] = deque()
        self._added_at = self._scored_at = self.step_wall_seconds = math.nan

    def __enter__(self) -> Scorer:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with suppress(MaseError) if kind else nullcontext():  # the run's own error comes first
            self._catch_up()

    def add(self, steps: list[Solved], messages: list[Message]) -> None:
        """The steps that have ended since the last call, and the DSO's messages about them."""
        if not steps:
            return
        contents, now = {m["step"]: m["content"] for m in messages}, time.perf_counter()
        self.step_wall_seconds, self._added_at = (now - self._added_at) / len(steps), now
        self._waiting += [(one, contents.get(one.step), self.step_wall_seconds) for one in steps]
        recent = now - self._scored_at < _LONGEST_WAIT_SECONDS
        if len(self._waiting) >= self._together or not recent:
            self._catch_up()
        if steps[0].step == 1:  # scoring it is part of the start: it opens circuits, and compiles
            self._added_at = time.perf_counter()

    def _catch_up(self) -> None:
        while self._waiting:
            self._score(*self._waiting.popleft())
        self._scored_at = time.perf_counter()

    def _score(self, solved: Solved, content: Message | None, wall_seconds: float) -> None:
        (step, truth, grid_seconds), started = solved, time.perf_counter()
        self._rivals.read(step, *self._meters.read(step, truth.values))
        if step % self._every == 0 or step in (1, self._steps):
            rivals = self._solve_rivals(step, self._rivals.solvers)
        elif step % self._raw_every == 0 or self._recorder.keeps_snapshot(step):
            rivals = self._solve_rivals(step, [PSEUDO_ONLY])
        else:
            rivals = {}
        timings = {"grid": grid_seconds, "scoring": time.perf_counter() - started}
        if content is None:
            nothing = np.full_like(truth.voltage, np.nan)
            estimate = Estimate(voltage=nothing, converged=False, message="no estimate arrived")
        else:
            fields = content["estimate"]
            fields["rejected"] = tuple(Rejection(*row) for row in fields["rejected"])
            fields["model"] = tuple(Finding(*row) for row in fields["model"])
            estimate = Estimate(**fields)
            timings |= content["timings"]
        raw = rivals.pop(PSEUDO_ONLY, None)
        self._recorder.record(
            step, step * self._seconds, estimate, truth.voltage, raw, timings, rivals, wall_seconds
        )

    def _solve_rivals(self, step: int, variants: Iterable[Variant]) -> dict[Variant, Complexes]:
        """A rival that fails loses its score for the step, and does not stop the run."""
        voltages = {}
        for variant in variants:
            try:
                voltages[variant] = self._rivals.solvers[variant]()
            except ConvergenceError as error:
                if variant.rival not in self._failed:
                    self._failed.add(variant.rival)
                    name = RIVALS[variant.rival].name
                    message = f"{name} has no score at step {step}: {error} (said only once)"
                    warnings.warn(message, MaseWarning, stacklevel=2)
        return voltages
