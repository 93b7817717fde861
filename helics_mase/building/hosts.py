"""Which host runs which federates, and what each host's folder holds."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path

from helics_mase.federates.manifest import Manifest
from helics_mase.federates.roles import role_of
from helics_mase.federates.sources import model_name
from helics_mase.scenario import Scenario

HOSTS, JOINED = "hosts", "joined"
LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class HostFolder:
    """A part of the federation with a folder of its own."""

    manifest: Manifest
    names: list[str]  # of its processes, the broker and other people's federates included
    run_folder: Path

    @property
    def is_whole(self) -> bool:
        return self.manifest.folder == self.run_folder

    @property
    def travels(self) -> bool:
        """Whether it is meant for another machine, where this Python is not."""
        return self.manifest.folder.parent == self.run_folder / HOSTS

    def from_here(self, path: str) -> str:
        """A path that the scenario gives from the run's folder."""
        if self.is_whole:
            return path
        return (Path(os.path.relpath(self.run_folder, self.manifest.folder)) / path).as_posix()

    @property
    def ours(self) -> list[str]:
        """Our processes."""
        return [name for name in self.manifest.processes if name in self.names]

    @property
    def models(self) -> set[str]:
        federates = [name for process in self.ours for name in self.manifest.carried_by(process)]
        return {model for name in federates for model in _models(self.manifest, name)}


def whole(manifest: Manifest) -> HostFolder:
    return HostFolder(manifest, ["broker", *manifest.processes, *manifest.foreign], manifest.folder)


def host_folders(scenario: Scenario, manifest: Manifest, joining: bool) -> list[HostFolder]:
    """One for each host. In someone else's federation, the first is `joined/`, with no broker."""
    names = whole(manifest).names
    if not scenario.host:
        return [_host_folder(manifest, manifest.folder / JOINED, names[1:])] * joining
    placed = {name.lower(): host.name.lower() for host in scenario.host for name in host.federates}
    placed |= {other.name.lower(): other.host.lower() for other in scenario.federate if other.host}
    hosts = {host.name.lower(): host for host in scenario.host}
    host_of = {name: hosts.get(placed.get(name.lower(), ""), scenario.host[0]) for name in names}
    broker_address = scenario.federation.broker_address
    if broker_address == LOOPBACK:  # the default
        broker_address = host_of["broker"].address
    found = []
    for row, host in enumerate(scenario.host):
        here = [name for name in names[joining:] if host_of[name] is host]
        if not here:
            raise scenario.error(f"no federate runs on {host.name}", "host", row, "name")
        if _is_loopback(host.address) != _is_loopback(broker_address):
            cause = (
                f"{host.address} and the broker at {broker_address} cannot reach each other, as "
                "only one is a loopback address"
            )
            raise scenario.error(cause, "host", row, "address")
        folder = Path(JOINED) if joining and not row else Path(HOSTS, host.name)
        connected = replace(manifest, address=host.address, broker_address=broker_address)
        found.append(_host_folder(connected, manifest.folder / folder, here))
    return found


def _host_folder(manifest: Manifest, folder: Path, names: list[str]) -> HostFolder:
    """A folder whose federates never open the scenario is told nothing of it, and can be moved."""
    home = Path(os.path.relpath(manifest.folder, folder)).as_posix()
    there = replace(manifest, folder=folder, home=home, broker_here="broker" in names)
    federates = [name for process in names for name in manifest.carried_by(process)]
    if folder != manifest.folder / JOINED and not any(
        _needs_home(manifest, name) for name in federates
    ):
        there = replace(there, home=".", inputs={}, controls=[])
    return HostFolder(there, names, manifest.folder)


def _is_loopback(address: str) -> bool:
    return address.startswith("127.") or address == "localhost"


def _needs_home(manifest: Manifest, name: str) -> bool:
    """Whether it reads the scenario or writes the results."""
    if name == "dso":
        return manifest.readings_from != "grid" or manifest.settings.feedback == "opendss"
    return name == "grid" or (name in manifest.meters and manifest.readings_from == "replay")


def _models(manifest: Manifest, name: str) -> list[str]:
    simulated = manifest.readings_from == "grid"
    if name == "grid":
        return ["network", "meters", "operator", "description"]
    if role_of(name) == "meters":
        return ["feed", "meters" if simulated else "network"]
    own = [name] + [model_name(name)] * (manifest.readings_from == "sources")
    if name == "dso":
        own += ["operator"] + ["description"] * (not simulated)
        own += ["network"] * (manifest.settings.feedback == "opendss")
    return own + [f"{name}.description"] * (manifest.private and name != "dso")
