"""The grid federate: the true power flow, the set-points that act on it, and the scores."""

from __future__ import annotations

import time
from contextlib import ExitStack

from helics_mase.errors import ConvergenceError
from helics_mase.federates import clock
from helics_mase.federates.controls import Controls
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

_Solved = tuple[Truth, float]  # and the seconds that it took


def act(link: Link, manifest: Manifest) -> Acting:
    mailbox = Mailbox(link, manifest)
    network = store.load(manifest.model("network"), Network)
    plan = store.load(manifest.model("meters"), MeterPlan)
    published = store.load(manifest.model("operator"), OperatorModel).published
    scenario = load_scenario(manifest.home_folder)
    grid = TrueGrid(scenario, network, plan)
    controls = Controls(link, manifest, grid)

    def solve(step: int) -> _Solved | ConvergenceError:
        started = time.perf_counter()
        try:
            return grid.step(step), time.perf_counter() - started
        except ConvergenceError as error:
            return error  # raised in its turn, once the steps before it are recorded

    yield 0.0
    with ExitStack() as stack:
        variants = rival_variants(plan, scenario.step_seconds)
        recorder = stack.enter_context(open_recorder(manifest, variants))
        scorer = ahead = last = None
        yield mailbox.at(1, clock.GRID)
        for step in range(1, manifest.steps + 1):
            estimates, more = mailbox.receive("estimate"), step < manifest.steps
            controls.apply()
            now = ahead or solve(step)
            if not isinstance(now, ConvergenceError):
                if link.heard():
                    link.publish("v_pu", abs(now[0].voltage[published]))
                for name in manifest.meters:
                    mailbox.send(name, "truth", {"values": now[0].values})
                wake = (
                    mailbox.at(step + 1, clock.GRID) if more else mailbox.at(step, clock.LAST + 4)
                )
                link.request_early(wake)  # the rest overlaps the estimators' rounds
            if scorer is None:
                from helics_mase.federates.scoring import Scorer  # here, its import delays nobody

                scorer = stack.enter_context(Scorer(recorder, scenario, network, plan))
            if last is not None:
                scorer.add(step - 1, *last, estimates)
            if isinstance(now, ConvergenceError):
                raise now
            last, ahead = now, solve(step + 1) if more and not manifest.controls else None
            yield wake
        assert scorer is not None and last is not None
        scorer.add(manifest.steps, *last, mailbox.receive("estimate"))
