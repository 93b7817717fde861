"""The `estimate` command, run in this process, and the tables that it reads and writes."""

import pandas as pd
from click.testing import CliRunner

from helics_mase.cli import main


def estimate(feeder, readings, out, *options):
    arguments = ["estimate", feeder, readings, "--out", out, *options]
    return CliRunner().invoke(main, [str(word) for word in arguments], catch_exceptions=False)


def table(path):
    return pd.read_csv(path, dtype={"node": str, "time": str})


def write(path, *snapshots):
    rows = [(time, *row) for time, readings in snapshots for row in readings.rows()]
    columns = ["time", "kind", "location", "value", "sigma"]
    pd.DataFrame(rows, columns=columns).to_csv(path, index=False)
    return path
