"""The recorded snapshots as one CSV file."""

from __future__ import annotations

import os
from collections.abc import Iterable

import numpy as np

from helics_mase.arrays import Names
from helics_mase.files.output import cell, replacing
from helics_mase.results.records import Snapshot


def write_snapshots(
    path: str | os.PathLike[str], nodes: Names, snapshots: Iterable[Snapshot]
) -> int:
    """Write a row per time and node. Return how many snapshots were left blank as unconverged."""
    names, blank = [cell(node) for node in nodes.tolist()], 0
    with replacing(path) as stream:
        stream.write("time,node,v_pu,angle_deg,true_pu,true_deg\n")
        for snapshot in snapshots:
            blank += not snapshot.converged
            phasors = np.full((len(names), 2), np.nan, complex)
            if snapshot.converged:
                phasors[:, 0] = snapshot.voltage
            if snapshot.truth is not None:
                phasors[:, 1] = snapshot.truth
            values = np.stack([np.abs(phasors), np.angle(phasors + 0.0, deg=True)], axis=2)
            numbers = "%.10f,%.8f,%.10f,%.8f\n" * len(names) % tuple(values.ravel().tolist())
            rows = zip(names, numbers.replace("nan", "").splitlines(), strict=True)
            time = f"{snapshot.time:.12g}"
            stream.write("".join([f"{time},{name},{row}\n" for name, row in rows]))
    return blank
