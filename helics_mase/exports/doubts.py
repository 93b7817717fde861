"""Signs that a table means something other than it says, each with what to add."""

from __future__ import annotations

import math
from collections import defaultdict

import numpy as np

from helics_mase.arrays import Complexes, Floats
from helics_mase.errors import InputError, some, warn
from helics_mase.estimation.kinds import KINDS, Site, base_kv
from helics_mase.exports.conversion import Conversion
from helics_mase.exports.survey import SLOWER, MeterSurvey
from helics_mase.files.meter_map import Meter
from helics_mase.files.readings import ReadingsFile
from helics_mase.files.times import duration_text
from helics_mase.network.model import Network
from helics_mase.network.no_load import impedance

_PLAUSIBLE = (0.75, 1.25)  # of the nominal voltage
_LONG_RISE = 24  # readings; no load's interval energy climbs so long without one fall


def doubt_values(
    file: ReadingsFile, network: Network, survey: MeterSurvey, units: Conversion
) -> None:
    """One warning for each cause, at the first meter that shows it."""
    size, ratings = survey.size * np.abs(units.factor), _ratings(network)
    total = float(ratings.sum())
    pairs = any(site.table == "node" and site.parts for site in units.sites)
    unloaded = impedance(network) @ network.source_current if pairs else None
    only_rises = (survey.rises >= 1) & (survey.falls <= survey.rises // _LONG_RISE)
    interval_energy = units.energy & ~units.register
    all_rise = (only_rises | (survey.falls == 0))[interval_energy].all()
    doubts: dict[str, list[tuple[Meter, str]]] = defaultdict(list)
    for number, (meter, site) in enumerate(zip(file.meters, units.sites, strict=True)):
        rating = (float(ratings[site.row]) if site.table == "element" else total) or math.inf
        found = None
        if not size[number] > 0:
            continue
        if meter.kind == "v_pu":
            found = _voltage(network, meter, site, size[number], unloaded)
        elif interval_energy[number] and only_rises[number]:
            assert meter.unit is not None
            advice = f"if it is a running total, write its unit as '{meter.unit.name} register'"
            # A rating may be one night's load, so one meter among others needs far more.
            impossible = size[number] * 3600 / units.period[number] > rating * (
                5 if all_rise else 100
            )
            if impossible and not (meter.interval or survey.marked[number]):
                cause = f"{_name(meter)} only rises, to far above the rating; {advice}"
                cause += ", and if not, add a column interval_seconds"
                raise InputError(cause, meter.file, meter.line)
            if impossible or survey.rises[number] >= (4 if all_rise else _LONG_RISE):
                found = "register", f"only rises, and is taken as each interval's energy; {advice}"
        elif meter.kind == "current_a" and meter.location.startswith("transformer."):
            node = network.branches.nodes_of(site.row)[site.parts[0]]
            if "@" not in meter.location and size[number] * network.base_kv[node] > 2 * rating:
                other = f"{network.branches.names[site.row]}@2.{site.parts[0] + 1}"
                found = "side", f"is too large for the first winding; the second is {other!r}"
        elif KINDS[meter.kind].unit in ("kW", "kvar") and not units.register[number]:
            per_hour = 3600 / units.period[number] if units.energy[number] else 1
            if (times := size[number] * per_hour / rating) > 100:
                advice = "if it is in W, var or Wh, say so in a column 'unit'"
                found = "watts", f"is {times:,.0f} times the rating; {advice}"
        if found:
            doubts[found[0]].append((meter, found[1]))
    for (meter, cause), *others in doubts.values():
        more = f" (likewise {some([_name(other) for other, _ in others], 3)})" if others else ""
        warn(f"{_name(meter)} {cause}{more}", meter.file, meter.line)


def _name(meter: Meter) -> str:
    return f"meter {meter.name!r}" if meter.name else f"{meter.kind} at {meter.location}"


def _ratings(network: Network) -> Floats:
    return np.maximum(np.hypot(*network.injections.rated.T), network.injections.nameplate[:, 1])


def _voltage(
    network: Network, meter: Meter, site: Site, pu: float, unloaded: Complexes | None
) -> tuple[str, str] | None:
    def near(value: float) -> bool:
        return _PLAUSIBLE[0] < value / nominal < _PLAUSIBLE[1]

    volts, nominal = 1000 * base_kv(network, site), 1.0
    if site.parts and unloaded is not None:
        nominal = abs(unloaded[site.row] - unloaded[site.parts[0]]) / math.sqrt(3)
    if nominal < 0.3:
        return None
    in_volts = meter.unit is not None and meter.unit.in_volts
    # Across a 240 V service nominal is 1.155, so a reading near 1 would pass for a sag.
    nearer_one = abs(nominal - 1) > 0.12 and abs(pu - 1) < abs(pu - nominal) and pu > _PLAUSIBLE[0]
    if site.parts and not in_volts and nearer_one and pu < _PLAUSIBLE[1]:
        return "base", (
            f"reads {pu:.4g}, where about {nominal:.3g} is normal: a pair is in per unit of the "
            f"line-to-line base, {volts:.5g} V; give it in volts, with a column 'unit' of V"
        )
    if near(pu):
        return None
    if not in_volts:
        for unit, factor in (("V", 1.0), ("kV", 1000.0)):
            if near(pu * factor / volts):
                return (
                    unit,
                    f"reads {pu:.5g}, which looks like {unit}; add a column 'unit' of {unit}",
                )
    if not site.parts and near(pu / math.sqrt(3)):
        pair = f"{network.buses[network.node_bus[site.row]]}.1.2"
        return "pair", f"looks like a voltage between phases; name both, as in {pair!r}"
    if pu > 2 or (in_volts and pu < 0.2 and network.primary[site.row] and volts > 1000):
        read = f"{pu * volts:.5g} V" if in_volts else f"{pu:.5g} pu"
        return "scale", (
            f"reads {read}, where {nominal * volts:.5g} V is normal; check its location, give its "
            "'unit', such as V, and give a voltage transformer's ratio as a meter map's 'scale'"
        )
    return None


def doubt_stamps(file: ReadingsFile, survey: MeterSurvey) -> None:
    if ragged := survey.ragged():
        count, gap, row = ragged
        periods = survey.period[~np.isnan(survey.period)]
        every = duration_text(np.sort(periods)[len(periods) // 2]) if len(periods) else "15min"
        cause = (
            f"the stamps look ragged: {file.label(row)} is {gap:.6g} s after a time that has only "
            f"other meters, and each of {count:,} such times is estimated by itself; add --every "
            f"{every}, say, to gather them"
        )
        warn(cause, file.sources[file.meters[row["meter"]].source].path, int(row["line"]))


def doubt_rates(
    file: ReadingsFile, survey: MeterSurvey, units: Conversion, step: float, unfilled: bool
) -> None:
    """`step` is between the times. `unfilled` says that nothing stands for a slow meter."""
    period = np.where(units.energy, units.period, survey.period)
    role = np.array([KINDS[meter.kind].role for meter in file.meters])
    apart = f"the times are {duration_text(step)} apart" if step < math.inf else ""
    for slow, consequence in (
        (
            (role == "meter") & units.energy & (period / 2 > max(step, 60)),
            "a flow's mean over so long is left out; to use it, give --every {slow}",
        ),
        (
            (role == "power") & (period > SLOWER * step) & unfilled,
            "in between, ratings stand for them; add --every {step} to hold the readings, or "
            "--every {slow} to average the other meters over that time",
        ),
    ):
        if len(rows := np.flatnonzero(slow).tolist()):
            first, rate = file.meters[rows[0]], duration_text(period[rows[0]])
            names = some([_name(file.meters[row]) for row in rows], 3)
            advice = consequence.format(slow=rate, step=duration_text(step))
            cause = f"{apart}, but readings come only every {rate} from {names}; {advice}"
            warn(cause, file.sources[first.source].path)
