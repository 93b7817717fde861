"""Write a seeded, unbalanced distribution system of a given number of nodes."""

from __future__ import annotations

import math
import os
import random
from pathlib import Path

from tqdm import tqdm

from helics_mase.errors import InputError
from helics_mase.feeders import script
from helics_mase.feeders.layout import KV, grow
from helics_mase.files.output import replacing
from helics_mase.limits import MAX_NODES

FEWEST_NODES = 50
FEEDER_NODES = 2500  # about 4 MW, a usual load for one 12.47 kV feeder
MOST_TRANSFORMERS = 4


def write_feeder(nodes: int, folder: str | Path, seed: int = 0, *, overwrite: bool = False) -> Path:
    """Write `master.dss` and `buscoords.csv` into `folder`, and return the master's path.

    The circuit has exactly `nodes` nodes, and the same seed gives the same files.
    """
    if not FEWEST_NODES <= nodes <= MAX_NODES:
        raise InputError(f"nodes must be from {FEWEST_NODES} to {MAX_NODES:,}, not {nodes:,}")
    if seed < 0:  # Python's generator would drop the sign
        raise InputError(f"the seed must not be negative, as {seed} is")
    master, places = Path(folder, "master.dss"), Path(folder, "buscoords.csv")
    for path in (master, places):
        if os.path.lexists(path) and not overwrite:
            raise InputError("already exists; choose another folder, or use --overwrite", path)

    commands, rows = _system(nodes, seed)
    commands += [f"BusCoords {places.name}"]
    # The master goes last, so that where it exists the feeder is whole.
    for path, lines in ((places, rows), (master, commands)):
        with replacing(path) as stream:
            stream.write("\n".join([*lines, ""]))
    return master.resolve()


def _system(nodes: int, seed: int) -> tuple[list[str], list[str]]:
    """The OpenDSS commands and the coordinate rows of a substation and its feeders."""
    rng = random.Random(seed)
    feeders = math.ceil(nodes / FEEDER_NODES)
    heads = [f"sub{number + 1}" for number in range(min(MOST_TRANSFORMERS, math.ceil(feeders / 4)))]
    share, spare = divmod(nodes - 3 * (1 + len(heads)), feeders)

    body: list[str] = []
    rows = [f"{bus},0,0" for bus in ("source", *heads)]
    head_kw = dict.fromkeys(heads, 0.0)
    for number in tqdm(range(feeders), "growing", unit="feeder", leave=False, disable=None):
        name, head = f"f{number + 1}", heads[number * len(heads) // feeders]
        layout = grow(share + (number < spare), 2 * math.pi * number / feeders, rng)
        head_kw[head] += sum(customer.kw for customer in layout.customers)
        body += ["", f"! Feeder {name}", *script.feeder(layout, name, head)]
        rows += script.coordinates(layout, name)

    mva = max(1000, round(40 * sum(head_kw.values()) / 1000))  # the grid grows with its load
    commands = [
        f"! A synthetic system: helics-mase feeders synth --nodes {nodes} --seed {seed}",
        "Clear",
        "Set DefaultBaseFrequency=60",
        f"New Circuit.synthetic bus1=source basekv=115 pu=1.03 mvasc3={mva} mvasc1={mva}",
        *script.codes(),
        *(line for head in heads for line in script.substation_transformer(head, head_kw[head])),
        *body,
        "",
        f"Set VoltageBases=[115 {KV} 0.48 0.208]",
        "CalcVoltageBases",
        "Set MaxIterations=100 MaxControlIter=100",
    ]
    return commands, rows
