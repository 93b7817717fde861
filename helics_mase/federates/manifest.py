"""`model/build.json`: what every federate of a built federation needs to know."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Literal

from helics_mase.errors import InputError
from helics_mase.estimation.settings import Settings
from helics_mase.files.output import replacing

FORMAT = 1  # of the runner's file
_BUILD_FORMAT = 2
_LOOK_AHEAD = 10
MODEL, CONFIG, RUNNER, RESULTS = "model", "config", "federation.json", "results"


@dataclass(frozen=True, kw_only=True)
class MessageFaults:
    """Messages to lose or delay on purpose."""

    drop: float
    delay: float
    delay_seconds: float
    applies_to: str
    silences: list[tuple[str, float, float]]  # a federate, and from when to when


@dataclass(frozen=True, kw_only=True)
class Manifest:
    folder: Path  # holds `model/` and `config/`
    home: str  # from there to the scenario and the results
    identity: str  # a digest of the inputs, so that two builds never talk to each other
    inputs: dict[str, str]  # the digest of each file that it was built from, by path from home
    readings_from: Literal["grid", "replay", "sources"]
    steps: int
    step_seconds: float
    seed: int
    settings: Settings
    areas: list[str]  # "dso" first
    meters: list[str]
    foreign: list[str]
    controls: list[str]  # topics
    faults: MessageFaults
    realtime: bool
    address: str  # the interface on which this host listens
    port: int
    broker_address: str
    broker_key: str | None
    broker_here: bool  # whether this folder's runner file starts the broker
    stall_seconds: float
    start_seconds: float
    one_process: bool = False
    private: bool = False
    publish_extremes: bool = True

    @property
    def ours(self) -> list[str]:
        """The package's own federates."""
        return ["grid"] * (self.readings_from == "grid") + self.meters + self.areas

    @property
    def processes(self) -> list[str]:
        """Those of ours that HELICS and the system see. One for all goes by the DSO's name."""
        return ["dso"] if self.one_process else self.ours

    def carried_by(self, process: str) -> list[str]:
        """The federates that act in a process."""
        return self.ours if self.one_process and process == "dso" else [process]

    @property
    def look_ahead(self) -> int:
        """The most steps that the grid and the meters take at one wake.

        Several, if no other program can see, filter or pace them; the numbers are the same.
        """
        alone = self.broker_here and not (self.foreign or self.realtime)
        return _LOOK_AHEAD if alone else 1

    @property
    def stream(self) -> bool:
        """Replayed times are independent snapshots, as they are for `estimate`."""
        return self.readings_from != "replay"

    @property
    def home_folder(self) -> Path:
        return (self.folder / self.home).resolve()

    def model(self, name: str) -> Path:
        return self.folder / MODEL / f"{name}.npz"

    def config(self, name: str) -> Path:
        return self.folder / CONFIG / f"{name}.json"

    def save(self) -> None:
        fields = {name: value for name, value in asdict(self).items() if name != "folder"}
        write_json(self.folder / MODEL / "build.json", {"format": _BUILD_FORMAT, **fields})


def load_manifest(folder: Path) -> Manifest:
    path = folder / MODEL / "build.json"
    try:
        fields = json.loads(path.read_bytes())
        if (version := fields.pop("format")) == 1:
            fields["settings"]["model"] = "exact"  # its files lack what the field model needs
        elif version != _BUILD_FORMAT:
            raise InputError(f"format {version} needs a newer helics-mase", path)
        fields |= {
            "settings": Settings(**fields["settings"]),
            "faults": MessageFaults(**fields["faults"]),
        }
        return Manifest(folder=folder, **fields)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else f"is damaged ({error})"
        raise InputError(f"{cause}; run `helics-mase build`", path) from None


def write_json(path: Path, content: Any) -> None:
    with replacing(path) as stream:
        stream.write(json.dumps(content, indent=2) + "\n")
