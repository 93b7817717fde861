"""One fit of one model to the readings as they stand, by either method."""

from __future__ import annotations

from contextlib import suppress

from helics_mase.errors import ConvergenceError
from helics_mase.estimation.area import AreaState, Switching
from helics_mase.estimation.boundary import Areas, Rounds
from helics_mase.estimation.conjugate import Directions
from helics_mase.estimation.field import FieldState
from helics_mase.estimation.gauss_newton import Newton
from helics_mase.estimation.gradient import Gradient
from helics_mase.estimation.power_flow import AreaFlow, PowerFlow, Simulator
from helics_mase.estimation.progress import Progress
from helics_mase.estimation.settings import Settings
from helics_mase.estimation.step_size import Conjugate, Plain, StepSize
from helics_mase.network.areas import Layout

START_PU = 1e-2  # the meters are looked at after a sweep this small, which leaves about 1e-4
_ROUGH_PU = 1e-3
_BEFORE_FALLBACK = 100
_MOST_ADAPTATIONS = 5
_NEAR_COLLAPSE = 0.4  # of a load's no-load voltage
_LIGHTENINGS = (0.6, 0.5, 0.3, 0.1, 0.0)  # each a share of the load before it
_FELL_BACK = "the gradient method was too slow, so Gauss-Newton took over; use --method newton"


class Fit:
    """`cold` says that the areas' voltages are no place to start from."""

    def __init__(
        self,
        areas: Areas,
        layout: Layout,
        settings: Settings,
        simulator: Simulator | None,
        whole_steps: bool,
    ) -> None:
        self._areas, self._settings = areas, settings
        self.flow = PowerFlow(areas, layout, settings, simulator)
        self.gradient, self.newton = Gradient(areas, self.flow), Newton(areas, self.flow)
        self.size = StepSize(areas, settings)
        self.cold = True
        self._collapse: ConvergenceError | None = None  # why the start had to be lightened
        self.searching = False  # whether the fits are trials of one explanation after another
        self.free_positions = 0  # taps and banks that are being estimated
        self._laws, self._doubts_reports = 0, whole_steps and settings.bad_data

    @property
    def by_newton(self) -> bool:
        """It is the field model's quicker way, so it is taken wherever the settings allow."""
        may = self._settings.fallback or self.searching
        return self._settings.method == "newton" or (self._areas.field and may)

    def prepare(self, tolerance_pu: float | None, lighten: bool = True) -> Rounds[None]:
        """Follow the taps and switches, and solve the power flow (with None, only if need be)."""
        switching = yield from self._areas.call(AreaState.follow_positions)
        yield from self.react(switching, tolerance_pu, lighten)

    def react(
        self, switching: Switching, tolerance_pu: float | None, lighten: bool = True
    ) -> Rounds[None]:
        """With `lighten`, a load near or past collapse is no start, and is cut until it is one."""
        cold, flow = self.cold or switching.rewired, self.flow
        self.newton.needs_factor |= cold or switching.moved
        if tolerance_pu is None and not cold and not (switching.moved and self._areas.field):
            return
        self.cold = True  # stays so if the power flow fails
        attempts = [1.0] * (2 - cold) + [*_LIGHTENINGS] * lighten
        for number, share in enumerate(attempts, 1):
            if share < 1:
                self._areas.ask(AreaFlow.lighten, share)
            try:
                yield from flow.settle(
                    tolerance_pu or START_PU, cold or number > 1, switching.moved
                )
            except ConvergenceError as error:
                self._collapse = error if cold or number > 1 else None
                if number == len(attempts):
                    raise
            else:
                if flow.sag < _NEAR_COLLAPSE or not lighten:
                    break
        self.cold = False

    def start(
        self, warm: bool, tolerance_pu: float | None, within_ratings: bool = False
    ) -> Rounds[None]:
        areas = self._areas
        if warm:
            areas.ask(AreaState.start_from_last)
        else:
            areas.ask(AreaState.start_from_prior, within_ratings)
        yield from self.prepare(tolerance_pu)
        if areas.field:
            hints = yield from areas.call(FieldState.hints)
            areas.ask(FieldState.take_hints, hints)
            self.free_positions, self._laws = hints.free_positions, hints.laws

    def run(self, warm: bool, adapts: bool = False) -> Rounds[Progress]:
        """Raises ConvergenceError when there is not even an iterate to show.

        `adapts` says that the field model has loads or PV whose scatter goes by their level.
        """
        settings = self._settings
        try:
            if self._areas.field and self.by_newton:
                from_scratch = self.cold and not warm
                try:
                    return (yield from self._run("newton", warm, adapts))
                except ConvergenceError:
                    if from_scratch and self.free_positions:  # that was the careful way already
                        raise
                self.restart()
                return (yield from self._run("careful", False, adapts))
            if settings.method == "newton" or not settings.fallback:
                return (yield from self._run(settings.method, warm, adapts))
            with suppress(ConvergenceError):
                brief = min(settings.max_iterations, _BEFORE_FALLBACK)
                if (progress := (yield from self._run("gradient", warm, adapts, brief))).converged:
                    return progress
            self.restart()
            progress = yield from self._run("newton", False, adapts)
            progress.message = progress.message or _FELL_BACK
            return progress
        except ConvergenceError:
            self.restart()
            raise

    def restart(self) -> None:
        self._areas.abandon()
        self.cold = True

    def _run(self, way: str, warm: bool, adapts: bool, most: int | None = None) -> Rounds[Progress]:
        self._collapse = None
        yield from self.start(warm, None if way == "newton" else START_PU)
        adapts = self._areas.field and bool(adapts or self.free_positions or self._laws)
        progress = yield from self.refine(way, adapts, most)
        if self._collapse and not progress.converged:  # its iterates show only the lightened start
            raise self._collapse
        return progress

    def refine(self, way: str, adapts: bool, most: int | None = None) -> Rounds[Progress]:
        """From a start to the optimum."""
        areas, tolerance = self._areas, self._settings.tolerance_pu
        if self.free_positions and way == "newton":
            way = "careful"
            yield from self.flow.settle(START_PU, moved=True)
        # An ammeter fits a flow in either direction, so the other readings choose one first.
        rough = max(tolerance, _ROUGH_PU)
        if (yield from self._weigh(ammeters=False)):
            yield from self._converge(way, rough if areas.field else tolerance, most)
            yield from self._weigh()
        for _ in range(_MOST_ADAPTATIONS * adapts):
            yield from self._converge(way, rough, most)
            changed, self.free_positions = yield from areas.call(
                FieldState.adapt, self._doubts_reports
            )
            if not changed:
                break
            way = "careful" if self.free_positions and way == "newton" else way
            yield from self._take_held(way)
        return (yield from self._converge(way, tolerance, most))

    def finish(self) -> Rounds[Progress]:
        """Fit again from the iterate, once its taps and banks are held at whole steps."""
        way = "careful" if self.by_newton else "gradient"
        try:
            yield from self._take_held(way)
            return (yield from self._converge(way, self._settings.tolerance_pu, None))
        except ConvergenceError:
            self.restart()
            raise

    def _take_held(self, way: str) -> Rounds[None]:
        self._areas.ask(FieldState.take_held)
        try:
            if way != "newton":
                yield from self.flow.settle(_ROUGH_PU, moved=True)
        except ConvergenceError:  # the loads were carried only by taps beyond their limits
            self.restart()
            yield from self.prepare(_ROUGH_PU)
        yield from self._weigh()

    def _weigh(self, ammeters: bool = True) -> Rounds[bool]:
        weighing = yield from self._areas.call(AreaState.weigh_meters, False, ammeters)
        watched = self._settings.method == "newton" or (
            self._areas.field and self._settings.fallback
        )
        self.newton.needs_factor |= weighing.outdated or not watched
        return weighing.ammeters_wait

    def _converge(self, way: str, tolerance_pu: float, most: int | None) -> Rounds[Progress]:
        areas, most = self._areas, most or self._settings.max_iterations
        if way == "newton":
            return (yield from self.newton.iterate(tolerance_pu, most))
        if way == "careful":
            return (yield from self.newton.descend(tolerance_pu, most))
        if areas.field:
            steps = Directions(areas, self.newton).step
            return (yield from self.newton.descend(tolerance_pu, most, steps))
        if self._settings.step == "conjugate":
            return (yield from self.gradient.converge(Conjugate(areas), tolerance_pu, most))
        yield from self.size.calibrate()
        return (yield from self.gradient.converge(Plain(areas, self.size), tolerance_pu, most))
