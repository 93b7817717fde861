"""An area monitoring system: requests in, replies out. It knows its own area and nothing else."""

from __future__ import annotations

import time

import numpy as np

from helics_mase.arrays import Floats
from helics_mase.channels import Channels
from helics_mase.estimation import outputs, tracking  # noqa: F401 - for all the tasks
from helics_mase.estimation.area import TASKS, AreaState
from helics_mase.estimation.boundary import Reply, Request
from helics_mase.estimation.jacobian import Solving
from helics_mase.estimation.settings import Settings
from helics_mase.network.areas import Area


class Ams:
    """The DSO has one too, for its own part. In a `stream`, each time follows on from the last."""

    def __init__(self, area: Area, settings: Settings, stream: bool) -> None:
        self.state = AreaState(area, settings, stream)
        self.seconds = 0.0  # spent computing, in all
        self._solving: Solving | None = None

    def bind(self, channels: Channels) -> None:
        """Say what the entries of later readings are."""
        if channels != self.state.inputs.channels:
            self.state.inputs.bind(channels)
            self.state.forget_meters()

    def read(self, value: Floats, sigma: Floats) -> None:
        started = time.perf_counter()
        self.state.inputs.take(value, sigma)
        self.seconds += time.perf_counter() - started

    def answer(self, request: Request) -> Reply | None:
        """A repeated request gets the same reply again; a late or out-of-turn one gets none."""
        state = self.state
        if request.number == state.reply.number:
            return state.reply
        if request.number < state.reply.number:
            return None
        if request.number > state.reply.number + 1 and not request.opens_step:
            return None
        started = time.perf_counter()
        state.reply = Reply(state.area.name, request.number)
        solving, self._solving = self._solving, None
        with np.errstate(all="ignore"):  # divergence is noticed from the results
            if solving is not None and request.boundary is not None:
                _finish(solving, request.boundary)
            for name, arguments in request.tasks:
                self._solving = TASKS[name](state, *arguments)
            if self._solving is not None:
                vars(state.reply).update(next(self._solving))
        self.seconds += time.perf_counter() - started
        return state.reply


def _finish(solving: Solving, boundary: Floats) -> None:
    try:
        solving.send(boundary)
    except StopIteration:
        return
    raise AssertionError("a task may solve only once")
