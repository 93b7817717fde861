"""The field model beside load allocation, on cases that OpenDSS alone has made."""

import numpy as np
import pandas as pd
import pytest

from helics_mase import Estimator, Settings, load_feeder
from tests.support.estimating import table
from tests.support.field_cases import FEEDERS, OWN, OWN_CASES, errors, own_feeder, snapshots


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
@pytest.mark.usefixtures("prepared")
def test_public_cases(data, tmp_path, name, told):
    folder = data / "field" / f"{name}-{told}"
    files = folder / "readings.csv", folder / "expected.csv", tmp_path / "v.csv"
    error = errors(data / "feeders" / FEEDERS[name], *files)
    assert error.v_pu <= 1.03 * min(error.allocation_pu, error.reference_pu)


@pytest.mark.parametrize("name", ["iowa240", "ieee123"])
@pytest.mark.usefixtures("prepared")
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
