"""The field model beside load allocation, on cases that OpenDSS alone has made."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from helics_mase import Estimator, Settings, load_feeder
from tests.analysis.test_estimate_command import estimate, table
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


@pytest.mark.parametrize("case", OWN_CASES)
def test_own_cases(tmp_path, case):
    folder = OWN / case
    files = folder / "readings.csv", folder / "expected.csv", tmp_path / "v.csv"
    error = errors(own_feeder(case), *files)
    assert error.v_pu < 0.85 * error.allocation_pu

    keys = ["time", "kind", "location"]
    both = table(folder / "model.csv").merge(table(tmp_path / "v.model.csv"), on=keys)
    if case.endswith("untold"):
        taps = both[both.kind == "tap"]
        steps = (taps.value_y - 1) / 0.00625
        assert len(taps) >= 60 and np.allclose(steps, steps.round())
        assert ((taps.value_x - taps.value_y).abs() <= 2 * taps.sigma + 1e-6).mean() > 0.88


@pytest.mark.parametrize("told", ["told", "untold"])
@pytest.mark.parametrize("name", ["ieee13", "ieee123", "ckt7", "ieee8500"])
def test_public_cases(data, tmp_path, name, told):
    folder = data / "field" / f"{name}-{told}"
    files = folder / "readings.csv", folder / "expected.csv", tmp_path / "v.csv"
    error = errors(data / "feeders" / FEEDERS[name], *files)
    assert error.v_pu <= 1.03 * min(error.allocation_pu, error.reference_pu)


@pytest.mark.parametrize("name", ["iowa240", "ieee123"])
def test_a_week_of_measured_loads(data, tmp_path, name):
    folder = data / "weeks" / name
    rows, first = pd.read_csv(folder / "readings.csv"), pd.read_csv(folder / "expected.csv").time[0]
    rows[rows.time >= first].to_csv(tmp_path / "in.csv", index=False)
    files = tmp_path / "in.csv", folder / "expected.csv", tmp_path / "v.csv"
    error = errors(data / "feeders" / FEEDERS[name], *files)
    assert error.v_pu <= 0.125 < error.allocation_pu


@pytest.mark.parametrize("case", OWN_CASES)
def test_neither_the_method_nor_the_areas_change_the_estimate(case):
    network = load_feeder(own_feeder(case))
    estimators = [
        Estimator(network, areas, Settings(method=method, uncertainty=True))
        for method in ("newton", "gradient")
        for areas in (0, 2)
    ]
    for readings in snapshots(OWN / case)[:3]:
        found = [estimator.estimate(*readings) for estimator in estimators]
        assert all(each.converged and each.field_model for each in found)
        assert np.abs(found[0].voltage - found[2].voltage).max() < 2e-6
        for central, divided in (found[:2], found[2:]):
            assert np.abs(central.voltage - divided.voltage).max() < 1e-7
            assert divided.sigma_pu == pytest.approx(central.sigma_pu, rel=1e-4)
            for ours, theirs in zip(central.model, divided.model, strict=True):
                assert (ours.kind, ours.location) == (theirs.kind, theirs.location)
                assert ours.value == pytest.approx(theirs.value, abs=1e-5)
                assert ours.sigma == pytest.approx(theirs.sigma, rel=1e-3, abs=1e-6)


@pytest.mark.parametrize("case", ["ieee37-told", "tie-untold", "rural-untold"])
def test_a_voltmeter_ten_sigmas_off_is_named(case):
    estimator = Estimator(load_feeder(own_feeder(case)), 0, Settings(method="newton"))
    random, named = np.random.default_rng(0), []
    for readings in snapshots(OWN / case):
        row = random.choice(readings.where("v_pu"))
        off = readings.value[row] + random.choice([-10, 10]) * readings.sigma[row]
        rejected = estimator.estimate(*readings.changed(row, off)).rejected
        named.append(readings.channels.locations[row] in [bad.location for bad in rejected])
    assert np.mean(named) >= 0.95
