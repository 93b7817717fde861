"""From `scenario.toml` to the files that the federates run on."""

from __future__ import annotations

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from helics_mase.arrays import Ints
from helics_mase.building import feeds, folders, hosts, joining
from helics_mase.building.privacy import describe_area, describe_known
from helics_mase.building.runner import runner_file
from helics_mase.building.wiring import wire_sources
from helics_mase.errors import InputError, unknown
from helics_mase.estimation.estimator import solve_at_ratings
from helics_mase.federates.feed import Feed
from helics_mase.federates.manifest import Manifest, MessageFaults
from helics_mase.federates.models import AreaModel, OperatorModel
from helics_mase.federates.sources import model_name
from helics_mase.feeders import catalog
from helics_mase.network.areas import Partition, partition
from helics_mase.network.circuit import Circuit
from helics_mase.network.model import Network
from helics_mase.network.reader import read_network
from helics_mase.results.description import RunDescription, describe
from helics_mase.scenario import Scenario, load_scenario
from helics_mase.simulation.circuit import open_grid_circuit
from helics_mase.simulation.plan import plan_meters
from helics_mase.supervision.inputs import digests


def build(
    folder: Path, join: Path | None = None, feeder: tuple[Circuit, Network] | None = None
) -> tuple[Manifest, Partition]:
    """Nothing is written until all is checked, and the manifest goes last.

    `join` is the runner file of someone else's federation, for which to write our entries too.
    `feeder` is the scenario's, from `read_feeder`, if the caller has already read it.
    """
    scenario = load_scenario(folder)
    folders.check_ours(folder)
    theirs = joining.find_theirs(folder, join)
    circuit, network = feeder or read_feeder(scenario)
    try:
        parts = partition(network, scenario.areas)
    except InputError as error:
        raise scenario.error(error.cause, "areas") from None
    models: dict[str, Any] = {"network": network}
    steps, seconds = scenario.steps, np.zeros(0)
    if scenario.replay is not None:
        feed, seconds = feeds.replay_feed(scenario, parts)
        steps = len(seconds)
    elif scenario.source:
        feed, sources = wire_sources(scenario, parts)
        models |= {model_name(area): wiring for area, wiring in sources.items()}
    else:
        plan = models["meters"] = plan_meters(scenario, network, circuit)
        feed = feeds.make_feed(scenario, parts, plan.channels, plan.federate)
    published = _published(scenario, parts)
    operator = OperatorModel(parts.layout, published, solve_at_ratings(parts), seconds)
    models |= _area_models(parts, feed, published) | {
        "feed": feed,
        "operator": operator,
        **_describe(scenario, parts, feed, steps, operator),
    }
    inputs = digests(folder, [scenario.path, *circuit.files, *scenario.input_files()])
    manifest = _manifest(scenario, folder, inputs, steps)
    host_folders = hosts.host_folders(scenario, manifest, joining=theirs is not None)
    if theirs is not None:
        joining.check_fit(theirs, manifest)

    folders.clear(folder)
    for host_folder in host_folders:
        folders.write(scenario, host_folder, models)
    if theirs is not None:
        joining.write_entries(theirs, folder, runner_file(scenario, host_folders[0]))
    folders.write(scenario, hosts.whole(manifest), models)
    return manifest, parts


def read_feeder(scenario: Scenario) -> tuple[Circuit, Network]:
    circuit = open_grid_circuit(scenario)
    return circuit, read_network(circuit)


def _published(scenario: Scenario, parts: Partition) -> Ints:
    network, choice = parts.network, scenario.federation.publish
    if isinstance(choice, str) and scenario.federation.private:
        return np.flatnonzero(network.primary & (parts.layout.node_area == 0))
    if isinstance(choice, str):
        return np.flatnonzero(network.primary | (choice == "all"))
    for name in choice:
        if name.lower() not in network.node_index:
            cause = unknown("node", name, network.node_index)
            raise scenario.error(cause, "federation", "publish", name)
    return np.array([network.node_index[name.lower()] for name in choice])


def _area_models(parts: Partition, feed: Feed, published: Ints) -> dict[str, AreaModel]:
    models, node_area = {}, parts.layout.node_area
    for number, area in enumerate(parts.areas):
        own = np.flatnonzero(node_area == number)
        models[area.name] = AreaModel(
            area=area,
            feed=feed.take(np.flatnonzero(feed.area == number)),
            published=np.searchsorted(own, published[node_area[published] == number]),
            primary=parts.layout.primary[own],
        )
    return models


def _describe(
    scenario: Scenario, parts: Partition, feed: Feed, steps: int, operator: OperatorModel
) -> dict[str, RunDescription]:
    """What each federate that records needs, by the name of its file."""
    results = scenario.results
    try:
        run = describe(
            parts,
            meter_nodes=feeds.metered_nodes(parts, feed),
            steps=steps,
            step_seconds=scenario.step_seconds,
            start_seconds=scenario.clock_seconds % 86400,
            method=scenario.estimator.method,
            snapshot_every=results.snapshot_every,
            watch=results.watch or (),
            v_min_pu=results.v_min_pu,
            v_max_pu=results.v_max_pu,
        )
        if not scenario.federation.private:
            return {"description": run}
        return {"description": describe_known(run, operator.known, bool(results.watch))} | {
            f"{area.name}.description": describe_area(run, area, root)
            for area, root in zip(parts.areas[1:], parts.layout.roots.tolist(), strict=True)
        }
    except InputError as error:
        raise scenario.error(error.cause, "results", "watch") from None


def _without_roots(inputs: dict[str, str], folder: Path) -> dict[str, str]:
    """Files by their way from the folder. A named feeder is elsewhere on each machine."""
    return {
        folders.between(folder, folder / name) if Path(name).is_absolute() else name: digest
        for name, digest in inputs.items()
        if not catalog.holds(folder / name)
    }


def _manifest(scenario: Scenario, folder: Path, inputs: dict[str, str], steps: int) -> Manifest:
    federation, settings = scenario.federation, scenario.estimator
    if scenario.replay is not None:
        settings = replace(settings, iterations_per_step=0)
    # With hosts, this is the federation that tries them all out on one machine.
    address = hosts.LOOPBACK if scenario.host else federation.broker_address
    return Manifest(
        folder=folder,
        home=".",
        identity=hashlib.sha256(json.dumps(list(inputs.values())).encode()).hexdigest()[:12],
        inputs=_without_roots(inputs, folder) if federation.portable else inputs,
        readings_from="grid" if scenario.simulated else "replay" if scenario.replay else "sources",
        steps=steps,
        step_seconds=scenario.step_seconds,
        seed=scenario.seed,
        settings=settings,
        areas=["dso", *scenario.area_federates()],
        meters=scenario.meter_federates(),
        foreign=[federate.name for federate in scenario.federate],
        controls=[control.topic for control in scenario.control],
        faults=MessageFaults(
            **scenario.network_faults.model_dump(),
            silences=[(s.federate.lower(), s.start, s.end) for s in scenario.silence],
        ),
        realtime=federation.realtime,
        address=address,
        port=federation.port,
        broker_address=address,
        broker_key=federation.broker_key,
        broker_here=True,
        stall_seconds=federation.stall_seconds,
        start_seconds=federation.start_seconds,
        one_process=federation.processes == 1,
        private=federation.private,
        publish_extremes=federation.publish_extremes or not federation.private,
    )
