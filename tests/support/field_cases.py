"""The field model's cases: folders of readings, each with the errors to beat."""

import tomllib

import pandas as pd

from tests.support.estimating import estimate, table
from tests.support.paths import DATA
from tests.support.worlds import PUBLIC, Readings

OWN = DATA / "cases"
OWN_CASES = sorted(path.parent.name for path in OWN.glob("*/case.toml"))
FEEDERS = PUBLIC | {
    "ckt7": "EPRITestCircuits/ckt7/Master_ckt7.dss",
    "ieee8500": "IEEETestCases/8500-Node/Master.dss",
    "iowa240": "iowa240/master.dss",
}


def own_feeder(case):
    return OWN / case / tomllib.loads((OWN / case / "case.toml").read_text())["feeder"]


def snapshots(folder):
    rows = pd.read_csv(folder / "readings.csv").groupby("time")
    return [Readings.of(part.drop(columns="time").values.tolist()) for _, part in rows]


def errors(feeder, readings, expected, out, *options):
    """Each column's mean error in per cent, once the bars and the rejections have passed."""
    done = estimate(feeder, readings, out, "--uncertainty", *options)
    assert done.exit_code == 0 and "Used the field model;" in done.output, done.output
    expected = table(expected)
    both = expected.merge(table(out), on=["time", "node"])
    assert len(both) == len(expected)
    assert 0.88 <= ((both.v_pu - both.true_pu).abs() <= 1.96 * both.sigma_pu).mean() <= 0.99
    assert len(table(out.with_suffix(".rejected.csv"))) <= expected.time.nunique() / 20
    columns = both.filter(regex="^(v|allocation|reference)_pu")
    return 100 * (columns.div(both.true_pu, axis=0) - 1).abs().mean()
