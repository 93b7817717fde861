"""Iowa's smart-meter records as one table, from the load shapes in which they are published."""

from __future__ import annotations

import csv
from datetime import datetime, timedelta
from pathlib import Path

FIRST_STAMP = datetime(2017, 1, 1, 1)  # the end of the first hour
TABLE_SHA256 = "3c4532cd9134cc6e0d792ab0d28ce91682f545c98183af5f713f757c7669b672"


def records(shapes: Path) -> bytes:
    """A row of kWh for each hour. Each file in `shapes` has one load's, as shares of its peak."""
    peaks = (shapes / "potencias_base_por_bus.csv").read_text(encoding="utf-8").splitlines()
    columns = {}
    for row in csv.DictReader(peaks):
        bus, peak = row["Bus"].removeprefix("Bus "), float(row["P_base (kW)"])
        shares = (shapes / f"{row['Feeder']}_Bus_{bus}_P.txt").read_bytes().split()
        columns[f"Load_{bus}"] = [f"{peak * float(share):.3f}" for share in shares]
    lines = [",".join(["Time", *columns])]
    for hour, cells in enumerate(zip(*columns.values(), strict=True)):
        lines.append(f"{FIRST_STAMP + timedelta(hours=hour):%Y-%m-%d %H:%M},{','.join(cells)}")
    return "\n".join([*lines, ""]).encode()
