"""The tables that describe the simulated grid and its meters."""

from __future__ import annotations

import datetime
from typing import Literal

from helics_mase.scenario.table import (
    Count,
    Kind,
    Period,
    Positive,
    Seconds,
    Share,
    Table,
    Text,
    TimeOfDay,
    key,
)

Shape = Literal["builtin", "daily", "yearly", "duty", "flat"]


class Grid(Table):
    controls: bool = key("Whether the feeder's regulators and other controls act.", True)
    tolerance_pu: float = key("Tolerance of the true power flow.", 1e-5, ge=1e-11, le=1e-2)
    source_offset_pu: float = key("Added to the source's voltage.", 0.0, ge=-0.2, le=0.2)
    source_wander_pu: float = key("Standard deviation of its wander.", 0.0, ge=0, le=0.05)
    source_wander_seconds: Period = key("The time constant of that wander.", 3600.0)
    impedance_factor: float = key("True line impedance over the file's.", 1.0, ge=0.1, le=10)
    impedance_scatter: float = key("Each line differs within this share more.", 0.0, ge=0, le=0.9)
    unreported: tuple[Literal["taps", "capacitors", "switches"], ...] = key(
        "The positions that the estimator is not told.", ()
    )


class Loads(Table):
    shape: Shape = key("The built-in day, the feeder's own load shapes, or none.", "builtin")
    scale: float = key("Multiplies every load and its forecast.", 1.0, ge=0, le=1000)
    spread: Share = key("A load's lasting deviation from its forecast is within this share.", 0.4)
    variation: Share = key("A load's wander in time is within this share.", 0.35)
    level: float = key("Multiplies every true load, and not its forecast.", 1.0, ge=0, le=1000)
    level_drift: Share = key("That level drifts over the hours within this share.", 0.0)
    phase_spread: Share = key("A phase's lasting deviation is within this share.", 0.0)


class Pv(Table):
    shape: Shape = key("The built-in sun, the PV systems' own shapes, or none.", "builtin")
    clouds: Share = key("Share of the built-in day under cloud.", 0.3)
    penetration: float = key("PV to add, as a share of the rated load.", 0.0, ge=0, le=100)
    count: Count | None = key("How many loads, drawn at random, get a PV system.", None)
    at: tuple[Text, ...] = key("The loads that get one, by name.", ())
    kva_ratio: float = key("An added inverter's kVA over its panels' kW.", 1.1, ge=0.1, le=10)


class Profile(Table):
    file: Text = key("A CSV file, or a profile's name from `feeders list`.")
    elements: tuple[Text, ...] = key("Who follows it; `*` stands for any text.", min_length=1)
    column: Text | None = key("A column's name or number; by default all, in turn.", None)
    interval_seconds: Period | None = key("Time between rows, if there is no time column.", None)
    start: TimeOfDay = key("The time of day of the file's time 0.", datetime.time(0))
    values: Literal["peak", "multiplier", "kw"] = key(
        "Scaled so that the peak is the rating, multipliers of the rating, or kW.", "peak"
    )
    stagger_seconds: Seconds = key("Each element reads up to this far ahead, at random.", 0.0)
    forecast_seconds: Seconds = key("The forecast is its mean over this much of the past.", 3600.0)


class Pseudo(Table):
    basis: Literal["truth", "forecast", "rating"] = key(
        "Noisy readings of each true power; or only forecasts; or only the ratings.", "truth"
    )
    sigma: float = key("Relative error of a pseudo-measurement.", 0.5, ge=1e-6, le=10)
    period_seconds: Period | None = key("Time between them; by default, every step.", None)
    persistence_seconds: Seconds = key("How long an error lasts; 0 is white noise.", 0.0)
    shared: Share = key("Share of the error's variance that neighbours have in common.", 0.0)
    neighbours: Count = key("How many adjacent elements share an error.", 100)
    federate: Count = key("The measurement federate that sends them, and the positions.", 1)


class MeterClass(Table):
    kind: Kind = key("What these meters read.", "v_pu")
    locations: tuple[Text, ...] = key("Where they are, as in a readings file.", ())
    file: Text | None = key("A CSV file that lists where they are, as `place` writes.", None)
    share: Share | None = key("Draw this share of the possible places, at least three.", None)
    count: Count | None = key("Draw this many of the possible places.", None)
    head: bool = key("One on each phase of the feeder's head line, or of its bus.", False)
    elements: tuple[Text, ...] = key("One at each of these; `*` stands for any text.", ())
    sigma: Positive | None = key("Standard deviation of the noise, in the kind's unit.", None)
    relative_sigma: float | None = key(
        "The same, as a share of the kVA or amperes there at rated load.", None, ge=1e-6, le=10
    )
    period_seconds: Period | None = key("Time between readings; by default, every step.", None)
    interval_seconds: Period | None = key("A reading is the mean over this time.", None)
    delay_seconds: Seconds = key("A reading arrives this much later.", 0.0)
    calibration: Share = key("Share of the error's variance that never changes.", 0.0)
    federate: Count | None = key("Their measurement federate; by default, each in turn.", None)


class BadMeter(Table):
    kind: Kind = key("What the faulty meter reads.", "v_pu")
    location: Text | None = key("Where it is.", None)
    count: Count | None = key("Draw this many meters of the kind, in place of a location.", None)
    start: Seconds = key("When the fault begins.", 0.0)
    end: Seconds | None = key("When it ends; by default, never.", None)
    bias: float = key("Added to each reading, in the kind's unit.", 0.0, ge=-1e9, le=1e9)
    factor: float = key("Multiplies each reading, as a wrong unit does.", 1.0, ge=-1e9, le=1e9)
    gross_sigmas: float = key("Size of a gross error, in sigmas.", 0.0, ge=-1e9, le=1e9)
    gross_probability: Share = key("Share of the readings that have the gross error.", 1.0)
    stuck: bool = key("Repeat the first reading of the fault.", False)


class Event(Table):
    time: Seconds = key("The event acts from the first step at or after this time.")
    element: Text = key("The element, such as `Line.sw1`.")
    action: Literal["open", "close"] | None = key("Switch a line or a capacitor.", None)
    terminal: int | None = key("The end where a line opens; by default both.", None, ge=1, le=2)
    property: Text | None = key("In place of an action, a property that takes set-points.", None)
    value: float | None = key("Its set-point.", None)
