"""The faults that `audit` names, misses and invents, on readings from OpenDSS."""

import runpy
from collections import Counter
from dataclasses import replace
from pathlib import Path

import cases
from commands import mase, rows_of

from helics_mase.feeders.catalog import resolve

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
IOWA = {  # the feeder, its world and the number of seeds
    "Iowa, plain": ("iowa240", PLAIN, 12),
    "Iowa, hard": ("iowa240", HARD, 12),
    "Iowa, regulators held": ("iowa240", HELD, 12),
}
OTHERS = {
    "IEEE 123, hard": ("ieee123", replace(HARD, wrong_customers=0.05), 6),
    "EPRI ckt7, hard": ("ckt7", HARD, 3),
    "IEEE 8500, hard": ("ieee8500", replace(HARD, samples=1), 2),
}
FIRST_SEED = 2000


def audited(master, folder, seed, world, profiles):
    """The faults, those missed, the false findings, and the command's processor time."""
    made = WORLDS["make"](master, folder, seed, world, profiles)
    out = folder / "audit.csv"
    seconds = mase("audit", made.feeder, made.readings, "--out", out).cpu_seconds
    missed, false = made.score((row["finding"], row["element"]) for row in rows_of(out))
    return Counter(k for k, _ in made.faults), Counter(k for k, _ in missed), len(false), seconds


def _table(folder, rows):
    profiles = cases.iowa_records()
    for name, (feeder, base, seeds) in rows.items():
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
            place = resolve(feeder), folder, FIRST_SEED + n
            runs.append(audited(*place, world, profiles))
            on_true.append(audited(*place, true, profiles)[2])
        faults, missed, false, seconds = zip(*runs, strict=True)
        for kind, total in sorted(sum(faults, Counter()).items()):
            lost = [one[kind] for one in missed]
            yield f"{name}, {kind}", f"{total - sum(lost)} of {total} named; missed by seed {lost}"
        yield f"{name}, false findings by seed", f"{list(false)}; on the true file {on_true}"
        yield f"{name}, seconds", f"{min(seconds):.0f} to {max(seconds):.0f}"


def iowa(folder):
    yield from _table(folder, IOWA)


def others(folder):
    yield from _table(folder, OTHERS)


def measure(folder):
    yield from _table(folder, IOWA | OTHERS)
