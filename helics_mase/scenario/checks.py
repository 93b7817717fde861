"""Rules that span several keys of a scenario."""

from __future__ import annotations

import math
import re
import shlex
from ipaddress import IPv4Address
from typing import Any, get_args

from helics_mase.errors import InputError, unknown
from helics_mase.estimation.kinds import KINDS
from helics_mase.files.times import duration
from helics_mase.files.units import units_for
from helics_mase.limits import MAX_AREAS
from helics_mase.scenario.coupling import SKIP, Unit
from helics_mase.scenario.schema import Scenario
from helics_mase.scenario.table import MAX_SECONDS

_OURS = re.compile(r"grid|dso|broker|(meters|ams)\d*", re.IGNORECASE)
_JOINT = ("dso", "broker")  # our processes, with processes = 1
_FILE_SAFE = re.compile(r"\w[\w.-]{0,63}")  # these names become log files and folders
_ADDRESS = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:-]*")
_NO_INTERFACE = "give one interface's IP address, such as 10.0.0.1; HELICS cannot listen on a name"
_DEPARTURES = {
    "grid": (
        "source_offset_pu",
        "source_wander_pu",
        "impedance_factor",
        "impedance_scatter",
        "unreported",
    ),
    "loads": ("level", "level_drift", "phase_spread"),
    "pseudo": ("basis",),
}


def check(scenario: Scenario) -> None:
    world = _departures, _meters, _smart_meters, _events
    for rule in (_run, *world, _federates, _hosts, _privacy, _sources):
        rule(scenario)


def _one_of(scenario: Scenario, table: Any, names: tuple[str, ...], *where: str | int) -> None:
    values = {name: getattr(table, name) for name in names}
    given = [name for name, v in values.items() if v is not False and v not in (None, ())]
    if len(given) != 1:
        cause = f"give exactly one of {', '.join(names)}"
        raise scenario.error(cause, *where, *given[1:2])


def _run(scenario: Scenario) -> None:
    if len(scenario.area_federates()) > MAX_AREAS:
        raise scenario.error(f"the limit is {MAX_AREAS} areas", "areas")
    if scenario.steps * scenario.step_seconds > MAX_SECONDS:
        raise scenario.error(f"a run can last {MAX_SECONDS:,.0f} seconds at most", "steps")
    if scenario.results.v_min_pu >= scenario.results.v_max_pu:
        raise scenario.error("v_min_pu should be below v_max_pu", "results", "v_min_pu")
    if not scenario.federation.publish:
        raise scenario.error("publish lists no node", "federation", "publish")
    if scenario.network_faults.delay and not scenario.network_faults.delay_seconds:
        raise scenario.error("delay needs delay_seconds", "network_faults", "delay")
    if scenario.pv.at or scenario.pv.count:
        _one_of(scenario, scenario.pv, ("at", "count"), "pv")
        if not scenario.pv.penetration:
            raise scenario.error("added PV needs a penetration above zero", "pv", "penetration")


def _departures(scenario: Scenario) -> None:
    """Refuse the keys of a utility's world where they would do nothing."""
    for table, names in _DEPARTURES.items():
        given = getattr(scenario, table)
        for name in names:
            changed = getattr(given, name) != type(given).model_fields[name].default
            if changed and not scenario.simulated:
                cause = f"{name} needs the simulated grid, which [[source]] and [replay] replace"
                raise scenario.error(cause, table, name)
    if scenario.pseudo.basis != "truth":
        for name in ("sigma", "period_seconds", "persistence_seconds", "shared", "neighbours"):
            if getattr(scenario.pseudo, name) != type(scenario.pseudo).model_fields[name].default:
                cause = f'{name} describes power readings, which only basis = "truth" has'
                raise scenario.error(cause, "pseudo", name)


def _meters(scenario: Scenario) -> None:
    count = scenario.federation.meter_federates
    cause = f"federate should be at most {count}, the meter_federates of [federation]"
    if scenario.pseudo.federate > count:
        raise scenario.error(cause, "pseudo", "federate")
    for row, meters in enumerate(scenario.meters):
        places = ("locations", "file", "share", "count", "head", "elements")
        _one_of(scenario, meters, places, "meters", row)
        kind = KINDS[meters.kind]
        if meters.head and kind.role != "meter":
            kinds = ", ".join(name for name, other in KINDS.items() if other.role == "meter")
            raise scenario.error(f"a meter at the head reads {kinds}", "meters", row, "kind")
        if meters.relative_sigma:
            _one_of(scenario, meters, ("sigma", "relative_sigma"), "meters", row)
            if kind.unit not in ("kW", "kvar", "A"):
                sized = f"relative_sigma is for powers and currents, not {meters.kind}"
                raise scenario.error(sized, "meters", row, "relative_sigma")
        if meters.federate and meters.federate > count:
            raise scenario.error(cause, "meters", row, "federate")
        if meters.kind in ("tap", "closed") and (meters.sigma or meters.period_seconds):
            exact = f"{meters.kind} is reported exactly and every step, with no sigma or period"
            raise scenario.error(exact, "meters", row, "kind")
    for row, bad in enumerate(scenario.bad_meter):
        _one_of(scenario, bad, ("location", "count"), "bad_meter", row)
        if not (bad.bias or bad.factor != 1 or bad.gross_sigmas or bad.stuck):
            raise scenario.error("give bias, factor, gross_sigmas or stuck", "bad_meter", row)
        if bad.kind in ("tap", "closed") and bad.gross_sigmas:
            exact = f"{bad.kind} has no sigma; give a bias"
            raise scenario.error(exact, "bad_meter", row, "gross_sigmas")
        if bad.end is not None and bad.end <= bad.start:
            raise scenario.error("end should be after start", "bad_meter", row, "end")


def _smart_meters(scenario: Scenario) -> None:
    for row, meters in enumerate(scenario.meters):
        kind, where = KINDS[meters.kind], ("meters", row)
        if meters.elements and (kind.on_branch or kind.role == "position"):
            cause = f"a meter at an element reads its power or its voltage, not {meters.kind}"
            raise scenario.error(cause, *where, "elements")
        for name in ("interval_seconds", "delay_seconds", "calibration"):
            if getattr(meters, name) and kind.role == "position":
                cause = f"{meters.kind} is reported exactly and every step, with no {name}"
                raise scenario.error(cause, *where, name)
            if getattr(meters, name) and not scenario.simulated:
                cause = f"{name} needs the simulated grid, which [[source]] and [replay] replace"
                raise scenario.error(cause, *where, name)
        if not meters.interval_seconds:
            continue
        if meters.period_seconds:
            cause = "a mean is reported once in interval_seconds, so give no period_seconds"
            raise scenario.error(cause, *where, "period_seconds")
        if kind.unit == "deg":
            raise scenario.error("an angle is read at an instant", *where, "interval_seconds")
        steps = meters.interval_seconds / scenario.step_seconds
        if not math.isclose(steps, round(steps)):
            cause = (
                f"interval_seconds should be a whole number of {scenario.step_seconds:g} s steps"
            )
            raise scenario.error(cause, *where, "interval_seconds")


def _events(scenario: Scenario) -> None:
    for row, event in enumerate(scenario.event):
        _one_of(scenario, event, ("action", "property"), "event", row)
        if (event.property is None) != (event.value is None):
            raise scenario.error("property and value go together", "event", row, "value")
    for name in ("event", "control", "bad_meter"):
        if getattr(scenario, name) and not scenario.simulated:
            cause = f"[[{name}]] needs the simulated grid, which [[source]] and [replay] replace"
            raise scenario.error(cause, name)


def _names(scenario: Scenario, table: str) -> list[str]:
    names: list[str] = []
    for row, item in enumerate(getattr(scenario, table)):
        if not _FILE_SAFE.fullmatch(item.name):
            cause = "a name has up to 64 letters, digits, underscores, dots and hyphens"
            raise scenario.error(cause, table, row, "name")
        if item.name.lower() in map(str.lower, names):
            raise scenario.error(f"the name {item.name!r} is used twice", table, row, "name")
        names.append(item.name)
    return names


def _federates(scenario: Scenario) -> None:
    for row, name in enumerate(_names(scenario, "federate")):
        if _OURS.fullmatch(name):
            cause = f"the name {name!r} is kept for helics-mase's own federates"
            raise scenario.error(cause, "federate", row, "name")
        try:
            shlex.split(scenario.federate[row].command_line)
        except ValueError as error:
            cause = f"exec cannot be split into words: {str(error).lower()}"
            raise scenario.error(cause, "federate", row, "exec") from None
    quiet = scenario.area_federates() + scenario.meter_federates()
    for row, silence in enumerate(scenario.silence):
        if silence.federate.lower() not in quiet:
            cause = unknown("AMS or measurement federate", silence.federate, quiet)
            raise scenario.error(cause, "silence", row, "federate")
        if silence.end <= silence.start:
            raise scenario.error("end should be after start", "silence", row, "end")


def _can_listen_on(address: str) -> bool:
    try:
        return not IPv4Address(address).is_unspecified
    except ValueError:
        return address == "localhost"


def _hosts(scenario: Scenario) -> None:
    federation, hosts = scenario.federation, _names(scenario, "host")
    if not _ADDRESS.fullmatch(federation.broker_address):
        raise scenario.error("give a host name or an IP address", "federation", "broker_address")
    if not hosts and not _can_listen_on(federation.broker_address):
        raise scenario.error(_NO_INTERFACE, "federation", "broker_address")
    if federation.broker_key and not re.fullmatch(r"\w[\w.+-]*", federation.broker_key, re.ASCII):
        cause = "a key has only letters, digits and _ . + -, since it goes on a command line"
        raise scenario.error(cause, "federation", "broker_key")
    placed: dict[str, str] = {}
    for row, federate in enumerate(scenario.federate):
        if federate.host is not None:
            if federate.host.lower() not in map(str.lower, hosts):
                cause = unknown("host", federate.host, hosts)
                raise scenario.error(cause, "federate", row, "host")
            placed[federate.name.lower()] = federate.host.lower()
    known = ["broker", "dso", *scenario.area_federates(), *scenario.meter_federates()]
    known += ["grid"] * scenario.simulated + [federate.name for federate in scenario.federate]
    for row, host in enumerate(scenario.host):
        if not _can_listen_on(host.address):
            raise scenario.error(_NO_INTERFACE, "host", row, "address")
        for name in host.federates:
            where = "host", row, "federates", name
            if name.lower() not in map(str.lower, known):
                raise scenario.error(unknown("federate", name, known), *where)
            if federation.processes == 1 and _OURS.fullmatch(name) and name.lower() not in _JOINT:
                cause = f"with processes = 1, {name} runs in the process named dso; place that"
                raise scenario.error(cause, *where)
            if placed.setdefault(name.lower(), host.name.lower()) != host.name.lower():
                raise scenario.error(f"{name} is on two hosts", *where)


def _privacy(scenario: Scenario) -> None:
    federation = scenario.federation
    if not federation.private:
        if "publish_extremes" in federation.model_fields_set:
            cause = "publish_extremes needs private = true; other areas always publish them"
            raise scenario.error(cause, "federation", "publish_extremes")
        return
    if isinstance(federation.publish, str) and "publish" in federation.model_fields_set:
        cause = (
            f"from the voltages of {federation.publish!r} a private area's loads can be worked "
            "out; list the nodes to publish, or leave publish out"
        )
        raise scenario.error(cause, "federation", "publish")
    if scenario.estimator.feedback == "opendss":
        cause = 'feedback = "opendss" sends every load to the DSO, which private = true forbids'
        raise scenario.error(cause, "estimator", "feedback")


def _units(own: str) -> list[str]:
    """What a source may be in, by the unit of its kind."""
    return [name for name in units_for(own) if name in get_args(Unit) and own != "steps"]


def _sources(scenario: Scenario) -> None:
    if scenario.source and scenario.replay:
        raise scenario.error("give [[source]] or [replay], not both", "replay")
    if scenario.replay and not scenario.replay.files:
        raise scenario.error("readings lists no file", "replay", "readings")
    if scenario.replay and scenario.replay.every:
        try:
            duration(scenario.replay.every)
        except InputError as error:
            raise scenario.error(error.cause.removeprefix("--"), "replay", "every") from None
    shapes: dict[str, tuple[str, int]] = {}
    for row, source in enumerate(scenario.source):
        _one_of(scenario, source, ("location", "locations"), "source", row)
        if (source.type == "vector") != bool(source.locations):
            cause = 'type = "vector" takes locations; the other types take one location'
            raise scenario.error(cause, "source", row, "type")
        if source.pairs and source.type != "vector":
            raise scenario.error('pairs needs type = "vector"', "source", row, "pairs")
        if shapes.setdefault(source.topic, shape := (source.type, source.length)) != shape:
            cause = f"an earlier [[source]] gives {source.topic!r} another type or length"
            raise scenario.error(cause, "source", row, "topic")
        if set(source.places) == {SKIP}:
            raise scenario.error(f"every location is {SKIP!r}", "source", row)
        kind = KINDS[source.kind]
        if source.sign < 0 and not kind.signed:
            raise scenario.error(f"{source.kind} has no sign", "source", row, "sign")
        units = _units(kind.unit)
        if source.is_phasor:  # the reading is one part of a phasor
            if kind.role == "position":
                raise scenario.error(f"{source.kind} is never complex", "source", row, "kind")
            if kind.unit == "deg":
                units += _units("pu")
            elif kind.unit in ("kW", "kvar"):
                units = ["VA", "kVA", *_units("kW"), *_units("kvar")]
        if source.unit is not None and source.unit not in units:
            cause = f"{source.kind} cannot be in {source.unit}; it takes "
            raise scenario.error(cause + (", ".join(units) or "no unit"), "source", row, "unit")
