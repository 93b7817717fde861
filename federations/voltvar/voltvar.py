"""A Volt-VAR controller for three PV inverters. It needs HELICS and nothing else."""

import argparse
import json

import helics as h

INVERTERS = {"pv1": ("mill", 1100), "pv2": ("ridge", 1650), "pv3": ("meadow", 1650)}  # bus, kVA
DEAD_BAND_PU, FULL_PU, MOST_SHARE = 0.02, 0.08, 0.44  # IEEE 1547's default curve for category B
DAMPING = 0.3  # the share of the way to the curve in one step; all at once would oscillate


def share_of_kva(v_pu: float) -> float:
    """Reactive power to deliver: negative above the dead band, positive below it."""
    depth = (abs(v_pu - 1) - DEAD_BAND_PU) / (FULL_PU - DEAD_BAND_PU)
    return MOST_SHARE * min(max(depth, 0), 1) * (-1 if v_pu > 1 else 1)


def control(federate: h.HelicsValueFederate, topic: str, steps: int, step_seconds: float) -> None:
    names = federate.register_subscription("dso/nodes")
    voltages = federate.register_subscription(topic)
    set_points = {
        name: federate.register_global_publication(f"voltvar/{name}_kvar", "double")
        for name in INVERTERS
    }
    federate.enter_executing_mode()
    buses = [node.rpartition(".")[0] for node in json.loads(names.string)]
    kvar = dict.fromkeys(INVERTERS, 0.0)
    for step in range(1, steps + 1):
        federate.request_time((step + 0.5) * step_seconds)  # the step's estimate is out by then
        if not voltages.is_updated():
            continue  # it did not converge, so the last set-points stand
        v_pu = voltages.vector
        for name, (bus, kva) in INVERTERS.items():
            phases = [v for v, at in zip(v_pu, buses, strict=True) if at == bus]
            wanted = kva * share_of_kva(sum(phases) / len(phases))
            kvar[name] += DAMPING * (wanted - kvar[name])
            set_points[name].publish(kvar[name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voltages", choices=["dso/v_pu", "grid/v_pu"], default="dso/v_pu")
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--step-seconds", type=float, default=1.0)
    options = parser.parse_args()
    config = {  # HELICS itself finds the broker's port in HELICS_BROKER_PORT
        "name": "voltvar",
        "coreType": "zmq",
        "period": options.step_seconds,
        "offset": options.step_seconds / 2,
        "uninterruptible": True,
    }
    federate = h.helicsCreateValueFederateFromConfig(json.dumps(config))
    try:
        control(federate, options.voltages, options.steps, options.step_seconds)
    except Exception as error:
        federate.global_error(1, f"voltvar failed: {error!r}")  # or the rest would run on
        raise
    federate.disconnect()


if __name__ == "__main__":
    main()
