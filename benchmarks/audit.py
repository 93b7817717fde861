"""The faults that `audit` names, misses and invents, on readings from OpenDSS."""

import csv
import os
import runpy
import subprocess
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

WORLDS = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "support" / "audit_worlds.py"))
PLAIN = WORLDS["World"]()
HARD = replace(
    PLAIN,
    kvar=False,
    impedance=0.1,
    gaps=0.1,
    unmetered=0.05,
    calibration=0.001,
    samples=4,
    biased=2,
    stuck=2,
)
HELD = replace(PLAIN, edits=("Set ControlMode=off",), on_laterals=False)
IOWA = "iowa240/master.dss"
CASES = {  # the feeder, its world and the number of seeds
    "Iowa, plain": (IOWA, PLAIN, 12),
    "Iowa, hard": (IOWA, HARD, 12),
    "Iowa, regulators held": (IOWA, HELD, 12),
    "IEEE 123, hard": (
        "IEEETestCases/123Bus/IEEE123Master.dss",
        replace(HARD, wrong_customers=0.05),
        6,
    ),
    "EPRI ckt7, hard": ("EPRITestCircuits/ckt7/Master_ckt7.dss", HARD, 3),
    "IEEE 8500, hard": ("IEEETestCases/8500-Node/Master.dss", replace(HARD, samples=1), 2),
}
FIRST_SEED = 2000


def audited(master, folder, seed, world, profiles):
    """The faults, those missed, the false findings, and the command's seconds."""
    made = WORLDS["make"](master, folder, seed, world, profiles)
    out, started = folder / "audit.csv", time.perf_counter()
    command = ["-m", "helics_mase", "audit", made.feeder, made.readings, "--out", out]
    subprocess.run([sys.executable, *command], check=True, capture_output=True)
    seconds = time.perf_counter() - started
    with out.open(newline="") as file:
        missed, false = made.score((row["finding"], row["element"]) for row in csv.DictReader(file))
    return Counter(k for k, _ in made.faults), Counter(k for k, _ in missed), len(false), seconds


def measure(folder):
    if not os.environ.get("HELICS_MASE_DATA"):
        yield "skipped", "set HELICS_MASE_DATA to the folder of public feeders and profiles"
        return
    data = Path(os.environ["HELICS_MASE_DATA"])
    profiles = WORLDS["read_profiles"](data / "profiles" / "iowa240_kwh.csv")
    for name, (feeder, base, seeds) in CASES.items():
        runs, on_true = [], []
        for n in range(seeds):
            world = replace(
                base,
                start=n * base.hours,
                in_file=n % 2 == 1,
                voltage=("node", "legs", "across")[n % 3],
                reports=n % 4 == 3,
            )
            true = replace(
                world, wrong_taps=0, wrong_phases=0, wrong_customers=0, biased=0, stuck=0
            )
            place = data / "feeders" / feeder, folder, FIRST_SEED + n
            runs.append(audited(*place, world, profiles))
            on_true.append(audited(*place, true, profiles)[2])
        faults, missed, false, seconds = zip(*runs, strict=True)
        for kind, total in sorted(sum(faults, Counter()).items()):
            lost = [one[kind] for one in missed]
            yield f"{name}, {kind}", f"{total - sum(lost)} of {total} named; missed by seed {lost}"
        yield f"{name}, false findings by seed", f"{list(false)}; on the true file {on_true}"
        yield f"{name}, seconds", f"{min(seconds):.0f} to {max(seconds):.0f}"
