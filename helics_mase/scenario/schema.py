"""A whole scenario."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from pydantic import Field, PrivateAttr

from helics_mase.errors import InputError
from helics_mase.estimation.settings import Settings
from helics_mase.exports.opening import Export, open_readings
from helics_mase.feeders.catalog import resolve, resolve_profile
from helics_mase.limits import MAX_AREAS
from helics_mase.network.model import Network
from helics_mase.network.paths import candidates
from helics_mase.scenario import coupling, world
from helics_mase.scenario.source_text import SourceText
from helics_mase.scenario.table import Count, Positive, Table, Text, TimeOfDay, key, seconds_of

FORMAT = 1


class Recording(Table):
    snapshot_every: Count | None = key("Steps between snapshots; by default about 100 a run.", None)
    rivals_every: Count | None = key("Steps between scoring the rivals; likewise.", None)
    watch: tuple[Text, ...] | None = key("Nodes recorded every step; by default one an area.", None)
    v_min_pu: Positive = key("The lower voltage limit.", 0.95)
    v_max_pu: Positive = key("The upper voltage limit.", 1.05)


class Scenario(Table):
    format: int = key("The version of this file's layout.", FORMAT, ge=1)
    feeder: Text = key("An OpenDSS master file, or a name from `feeders list`.")
    areas: Annotated[int, Field(ge=0, le=MAX_AREAS)] | tuple[Text, ...] = key(
        "The number of AMS, or the root bus of each.", 4
    )
    steps: Count = key("The number of steps.", 60)
    step_seconds: float = key("The length of a step.", 1.0, ge=0.01, le=1e7)
    start: TimeOfDay = key("The time of day at time 0.", datetime.time(12))
    day: int = key("The day that the run starts on, for longer shapes.", 1, ge=1, le=36600)
    seed: int = key("Decides everything random.", 0, ge=0, le=2**63 - 1)

    estimator: Settings = key("How to estimate.", Settings())
    results: Recording = key("What is recorded.", Recording.model_construct())
    federation: coupling.Federation = key("HELICS.", coupling.Federation.model_construct())
    grid: world.Grid = key("The true power flow.", world.Grid.model_construct())
    loads: world.Loads = key("How loads move.", world.Loads.model_construct())
    pv: world.Pv = key("The sun, and added PV.", world.Pv.model_construct())
    profile: tuple[world.Profile, ...] = key("Time series from files.", ())
    pseudo: world.Pseudo = key("Pseudo-measurements.", world.Pseudo.model_construct())
    meters: tuple[world.MeterClass, ...] = key(
        "Classes of meter.", (world.MeterClass.model_construct(share=0.036),)
    )
    bad_meter: tuple[world.BadMeter, ...] = key("Faults of meters.", ())
    event: tuple[world.Event, ...] = key("Switching and scheduled set-points.", ())
    federate: tuple[coupling.Federate, ...] = key("Other people's federates.", ())
    control: tuple[coupling.Control, ...] = key("Their set-points.", ())
    host: tuple[coupling.Host, ...] = key("The machines of a spread federation.", ())
    source: tuple[coupling.Source, ...] = key("Readings from someone else's grid.", ())
    replay: coupling.Replay | None = key("Readings from a file.", None)
    network_faults: coupling.NetworkFaults = key(
        "Lost and late messages.", coupling.NetworkFaults.model_construct()
    )
    silence: tuple[coupling.Silence, ...] = key("Federates that fall silent.", ())

    _text: SourceText = PrivateAttr(default_factory=lambda: SourceText(Path("scenario.toml"), ""))

    @property
    def path(self) -> Path:
        return self._text.path

    @property
    def clock_seconds(self) -> float:
        """Time 0, in seconds from the first midnight of day 1."""
        return 86400 * (self.day - 1) + seconds_of(self.start)

    @property
    def simulated(self) -> bool:
        """Whether the readings come from the simulated grid."""
        return not self.source and self.replay is None

    def area_federates(self) -> list[str]:
        count = self.areas if isinstance(self.areas, int) else len(self.areas)
        return [f"ams{number + 1}" for number in range(count)]

    def meter_federates(self) -> list[str]:
        count = 0 if self.source else self.federation.meter_federates
        return ["meters"] if count == 1 else [f"meters{number + 1}" for number in range(count)]

    def error(self, cause: str, *where: str | int) -> InputError:
        """An error at a key, as in `error(cause, "control", 0, "element")`.

        Tables count from 0. A last item that is no key is looked for as text, such as one name
        in a long list.
        """
        return self._text.error(cause, *where)

    def locate(self, name: str) -> Path:
        """The path of a file that the scenario names, perhaps as Windows spells it."""
        folder = self.path.parent
        found = (path for path, moved in candidates(name, [folder]) if not moved)
        return next(found, folder / name)

    def feeder_path(self) -> Path:
        return self._resolve(resolve, self.feeder, "feeder")

    def profile_path(self, index: int) -> Path:
        return self._resolve(resolve_profile, self.profile[index].file, "profile", index, "file")

    def input_files(self) -> list[Path]:
        """Every profile, meter list and readings file that the scenario names."""
        files = [self.profile_path(index) for index in range(len(self.profile))]
        files += [self.locate(meters.file) for meters in self.meters if meters.file]
        replayed = (*self.replay.files, self.replay.meters) if self.replay else ()
        return files + [self.locate(name) for name in replayed if name]

    def replayed(self, network: Network) -> Export:
        """The readings of `[replay]`, as `estimate` reads them."""
        assert self.replay is not None
        return open_readings(
            [self.locate(name) for name in self.replay.files],
            network,
            self.locate(self.replay.meters) if self.replay.meters else None,
            self.replay.every,
            learn=self.estimator.learn,
            feeder=self.feeder_path(),
        )

    def _resolve(self, find: Callable[[str | Path], Path], name: str, *where: str | int) -> Path:
        path = self.locate(name)
        is_name = Path(name).name == name and not Path(name).suffix and not path.is_file()
        try:
            return find(name if is_name else path)
        except InputError as error:
            raise self.error(str(error), *where) from None
