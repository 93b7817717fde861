"""A user's script, written against release 0.1.0. It prints its numbers as JSON."""

import json
from pathlib import Path

import numpy as np

from helics_mase import (
    Channels,
    Design,
    Estimator,
    InputError,
    LinearProblem,
    MaseError,
    Settings,
    load_feeder,
    observability,
    place_meters,
    r_and_x,
    run_study,
)

FEEDER = Path(__file__).parent / "federation" / "feeder.dss"
METERS = {"a2.1": 1.011, "a3.2": 1.021, "a3.1": 1.007, "b1.3": 1.018, "b3.1": 1.006, "b3.2": 1.016}
found = {}


def keep(name, estimate):
    found[f"{name}: verdict"] = [bool(estimate.converged), *map(str, estimate.widened)]
    found[f"{name}: rejected"] = [f"{r.kind} {r.location} {r.value}" for r in estimate.rejected]
    found[f"{name}: v_pu"] = estimate.v_pu
    found[f"{name}: imaginary_pu"] = estimate.voltage.imag
    found[f"{name}: angle_deg"] = estimate.angle_deg
    found[f"{name}: power"] = estimate.power
    if estimate.sigma_pu is not None:
        found[f"{name}: sigma_pu"] = estimate.sigma_pu


network = load_feeder(FEEDER)
elements, rated = network.injections.names.tolist(), network.injections.rated
found["nodes"] = network.nodes[network.primary].tolist()
found["elements"] = elements
found["base_kv"] = network.base_kv[[network.node_index["a3.2"]]]
found["rated"] = rated

# A rough kW and kvar for every element, a few meters, and the tap and the bank as reported.
channels = Channels(
    kinds=["v_pu"] * len(METERS)
    + ["flow_kw", "tap", "closed"]
    + ["p_kw", "q_kvar"] * len(elements),
    locations=[*METERS, "Line.head", "Transformer.reg", "Capacitor.bank"]
    + np.repeat(elements, 2).tolist(),
)
rough = 0.8 * rated * (1 + 0.2 * np.sin(np.arange(rated.size)).reshape(rated.shape))
value = np.array([*METERS.values(), 1850.0, 1.0375, 1.0, *rough.ravel()])
spread = 0.4 * np.maximum(rated, 0.1 * rated[:, :1])
sigma = np.array([*[0.005] * len(METERS), 40.0, np.nan, np.nan, *spread.ravel()])
faulty = value.copy()
faulty[1] = 1.15

for method, areas in (("gradient", 2), ("newton", ["a1", "b2"])):
    settings = Settings(method=method, uncertainty=True, tolerance_pu=1e-9)
    estimator = Estimator(network, areas=areas, settings=settings)
    keep(method, estimator.estimate(channels, value=value, sigma=sigma))
    keep(f"{method}, faulty meter", estimator.estimate(channels, faulty, sigma))
    keep(f"{method}, no meters", estimator.power_flow(channels, value, sigma))

    settings = Settings(method=method, iterations_per_step=1, tolerance_pu=1e-9)
    stream = Estimator(network, areas, settings, step_seconds=1.0)
    for step in range(4):
        drifted = value.copy()
        drifted[: len(METERS)] -= 0.0005 * step
        drifted[len(METERS)] += 15 * step
        keep(f"{method}, real time {step}", stream.estimate(channels, drifted, sigma))

found["r"], found["x"] = r_and_x(network, rows=["a3.1", "b3.2"], columns=["a2.1"])
seen = observability(network, Channels(["flow_kw"], ["Line.b3"]), [560.0])
found["observability"] = [int(seen.rank), int(seen.states), len(seen.undetermined)]
found["placed"] = [str(node) for node in place_meters(network, 2, existing=["a2.1"]).nodes]
constants = LinearProblem(network, channels, value, sigma, scaled=True).constants()
found["constants"] = np.array([constants.monotonicity, constants.lipschitz, constants.step_bound])
study = run_study(Design(feeder=str(FEEDER), areas=2, trials=2, meters=4))
found["study"] = np.array([study.mean("mean_error_pct")["newton"]])
try:
    Estimator(network, areas=["nowhere"])
except MaseError as error:
    found["error"] = [isinstance(error, InputError), "nowhere" in error.cause]

# Arrays are measured numbers, and lists are to be the same exactly.
lines = [
    f"{json.dumps(name)}: "
    + json.dumps({"numbers": item.tolist()} if isinstance(item, np.ndarray) else item)
    for name, item in found.items()
]
print("{\n" + ",\n".join(lines) + "\n}")
