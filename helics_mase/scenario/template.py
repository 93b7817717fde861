"""The commented scenario that `init` writes."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence

from helics_mase.scenario.schema import FORMAT

_TRACKING_SECONDS = 10  # up to this step length, one iteration a step keeps up with the loads

_TEMPLATE = """\
# A helics-mase scenario; docs/reference/scenario.md lists every key.
# Paths are relative to this folder. After editing, use `helics-mase run` or `helics-mase build`.
format = {format}
feeder = {feeder}
areas = {areas}  # the number of AMS, or a list of their root buses; 0 is the central estimator
steps = {steps}
step_seconds = {step_seconds}
start = "12:00"  # the time of day at time 0
seed = {seed}

[estimator]
# model = "auto"  # or exact (the paper's), field
method = {method}  # gradient or newton
iterations_per_step = {iterations}  # 0 iterates each step to tolerance_pu
# fallback = false  # let Gauss-Newton take over when the gradient method is too slow
# feedback = "areas"  # or opendss, linear
# step = "conjugate"  # or scaled, fixed (the paper's)
# tolerance_pu = 1e-6
# learn = false  # let each step use what the earlier ones showed
# bad_data = true  # find faulty meters and leave them out
{uncertainty}  # publish dso/sigma_pu

[federation]
port = {port}
# realtime = false  # pace the steps by the wall clock
# publish = "primary"  # or "all", or a list of nodes
# meter_federates = 1
# processes = "separate"  # or 1, which is quicker
# private = false  # keep each area's loads and voltages in that area

[results]
# snapshot_every = 10  # steps
# watch = ["bus.1"]  # nodes recorded at every step
v_min_pu = 0.95
v_max_pu = 1.05

{grid}[loads]
shape = "builtin"  # or the feeder's own: daily, yearly, duty; or flat
scale = 1.0
{levels}
[pv]
penetration = 0.0  # PV to add, as a share of the rated load: PVSystem.pv1, pv2, ...
clouds = 0.3  # share of the day under cloud

[pseudo]
{pseudo}
[[meters]]  # repeat this table for each class of meter
kind = "v_pu"
share = 0.036  # of the primary nodes; or locations = ["bus.1"], or file = "meters.csv"
sigma = {sigma}
# period_seconds = 60
{head}
# [[profile]]
# file = "solar.csv"
# elements = ["PVSystem.*"]
# interval_seconds = 1
# start = "06:00"

# [[event]]
# time = 30
# element = "Line.sw1"
# action = "open"

# [[bad_meter]]
# count = 1
# gross_sigmas = 10

# [[federate]]
# name = "voltvar"
# exec = "python voltvar.py"  # gets the broker's port in HELICS_BROKER_PORT
# directory = "."

# [[control]]
# topic = "voltvar/pv1_kvar"
# element = "PVSystem.pv1"
# property = "kvar"
"""

_PAPER = {
    "uncertainty": "# uncertainty = false",
    "grid": "",
    "levels": "",
    "pseudo": """\
sigma = 0.5  # relative error of the pseudo-measurements
# persistence_seconds = 3600  # 0 is white noise, as in the paper
# shared = 0.5  # share of the error that neighbours have in common
""",
    "sigma": "0.01",
    "head": "",
}
_FIELD = {
    "uncertainty": "uncertainty = true",
    "grid": """\
[grid]  # how the true grid differs from the feeder's file, which is all that the estimator has
source_offset_pu = 0.015
source_wander_pu = 0.005  # a standard deviation
# source_wander_seconds = 3600  # its time constant
impedance_factor = 1.1  # of every line
impedance_scatter = 0.1  # each line differs within this share more
unreported = ["taps", "capacitors", "switches"]

""",
    "levels": """\
level = 0.85  # the true loads over their forecast
level_drift = 0.15  # that level drifts over the hours within this share
phase_spread = 0.1  # each phase's lasting deviation is within this share
spread = 0.4  # and each load's own within this
""",
    "pseudo": """\
basis = "forecast"  # no load is read; "rating" leaves out the forecasts too
""",
    "sigma": "0.003",
    "head": """
[[meters]]  # SCADA at the feeder's head: the voltage of its bus, and kW and kvar by phase
kind = "v_pu"
head = true
sigma = 0.003

[[meters]]
kind = "flow_kw"
head = true
relative_sigma = 0.01  # of the kVA there at rated load

[[meters]]
kind = "flow_kvar"
head = true
relative_sigma = 0.01
""",
}


def render(
    feeder: str | os.PathLike[str],
    areas: int | Sequence[str] = 4,
    steps: int = 60,
    step_seconds: float = 1.0,
    seed: int = 0,
    method: str = "gradient",
    port: int = 23404,
    field: bool = False,
) -> str:
    """The text of a scenario that is meaningful without editing, and that tables may follow.

    With `field` its world is a utility's, and otherwise the paper's.
    """
    return _TEMPLATE.format(
        format=FORMAT,
        feeder=_quoted(os.fspath(feeder)),
        areas=areas if isinstance(areas, int) else f"[{', '.join(map(_quoted, areas))}]",
        steps=int(steps),
        step_seconds=float(step_seconds),
        seed=int(seed),
        method=_quoted(method),
        iterations=int(step_seconds <= _TRACKING_SECONDS and not field),
        port=int(port),
        **(_FIELD if field else _PAPER),
    )


def _quoted(text: str) -> str:
    """A TOML string, which is a JSON string in which DEL is escaped too."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
