"""Each element's power, current and rating, and their sigmas."""

import numpy as np
import pytest

from helics_mase import Estimator, Settings, load_feeder
from helics_mase.errors import InputError
from helics_mase.network.ratings import rated_amperes
from tests.support.field_cases import OWN, own_feeder, snapshots
from tests.support.histories import RURAL, History
from tests.support.worlds import TINY, Readings, tiny


@pytest.mark.parametrize(
    "name", sorted(path.stem for path in TINY.glob("transformer*.dss")) + ["tie"]
)
def test_flows_and_ratings_are_those_of_opendss(name):
    world = tiny(name)
    world.solve(0)
    branches = world.network.branches
    rows = [
        (kind, element, value, 1e-6)
        for kind, column in zip(("p_kw", "q_kvar"), world.power.T, strict=True)
        for element, value in zip(world.network.injections.names.tolist(), column, strict=True)
    ]
    estimator = world.estimator(model="exact")
    assert estimator.estimate(*Readings.of(rows)).converged
    flow, rated = estimator.details().flow, rated_amperes(world.circuit, world.network)
    dss = world.circuit.dss.to_dss_python().ActiveCircuit
    for row in np.flatnonzero(np.isfinite(rated)):
        dss.SetActiveElement(str(branches.names[row]))
        element = dss.ActiveCktElement
        count, is_line = element.NumConductors, branches.names[row].startswith("Line")
        kw, kvar = np.reshape(element.Powers, (-1, 2))[:count].sum(axis=0)
        amperes = element.CurrentsMagAng[: 2 * element.NumPhases : 2].max()
        assert flow[row] == pytest.approx([kw, kvar, amperes], rel=1e-3, abs=0.02)
        # A transformer's normal rating is 110 % of its nameplate unless the file says otherwise.
        normal = element.NormalAmps / (1 if is_line else 1.1)
        if branches.names[row].startswith("AutoTrans"):  # OpenDSS goes by its series winding's kV
            high, low = np.fromstring(element.Properties("kVs").Val.strip("[], "), sep=",")
            normal *= (high - low) / high
        assert rated[row] == pytest.approx(normal, rel=1e-3)


@pytest.mark.parametrize("areas", [0, 3])
@pytest.mark.parametrize("case", ["rural-told", "rural-untold"])
@pytest.mark.parametrize("name", ["Line.recloser", "Line.e2", "Transformer.down2", "Load.mill"])
def test_a_sigma_is_what_one_more_meter_there_would_find(case, areas, name):
    """A reading one sigma off, and as precise as the estimate, must move it half of the way."""
    network = load_feeder(own_feeder(case))
    settings = Settings(method="newton", uncertainty=True, bad_data=False, iterations_per_step=9)

    def kw(readings):
        estimator = Estimator(network, areas, settings, step_seconds=1)  # taps stay fractions
        estimate, details = estimator.estimate(*readings), estimator.details()
        if name.startswith("Load"):
            row = network.injections.index[name.lower()]
            return estimate.power[row, 0], details.power_sigma[row, 0]
        row = network.branches.index[name.lower()]
        return details.flow[row, 0], details.flow_sigma[row, 0]

    readings = snapshots(OWN / case)[0]
    value, sigma = kw(readings)
    place = name.replace("Load", "Transformer")
    moved, narrower = kw(readings.plus(("flow_kw", place, value + sigma, sigma)))
    assert moved - value == pytest.approx(sigma / 2, rel=0.15)
    assert narrower == pytest.approx(sigma / 2**0.5, rel=0.1)


@pytest.mark.parametrize("learn", [False, True])
def test_the_error_bars_of_currents_and_powers_cover_the_truth(learn):
    history, covered = History(), []
    estimator, network = history.estimator(2, learn=learn), history.network
    names = [name for name in network.branches.names.tolist() if name.startswith(("Line", "Trans"))]
    rows = [network.branches.index[name.lower()] for name in names]
    loads, dss = (
        network.injections.sign < 0,
        history.world.circuit.dss.to_dss_python().ActiveCircuit,
    )
    for number in range(96):
        hour = history.at(3600 * number)
        estimate = estimator.estimate(*(hour.everything if number < 60 else hour.scada))
        if number >= 60:
            details, amperes = estimator.details(), []
            for name in names:
                dss.SetActiveElement(name)
                element = dss.ActiveCktElement
                amperes.append(element.CurrentsMagAng[: 2 * element.NumPhases : 2].max())
            by_current = abs(details.flow[rows, 2] - amperes) / details.flow_sigma[rows, 2]
            by_power = (abs(estimate.power - hour.power) / details.power_sigma)[loads]
            covered.append([np.mean(by_current < 1.96), np.mean(by_power < 1.96)])
    assert (np.mean(covered, axis=0) > 0.85).all() and (np.mean(covered, axis=0) < 0.999).all()


def test_residuals_are_by_channel_and_a_rejected_meter_keeps_its_own():
    history = History()
    readings = history.at(0).everything
    row = readings.channels.locations.index("sub.2")
    readings = readings.changed(row, readings.value[row] + 0.05)
    estimator = Estimator(load_feeder(RURAL), 3, Settings(method="newton"))
    estimate, (off, sigma) = estimator.estimate(*readings), estimator.details().residual.T
    assert [bad.location for bad in estimate.rejected] == ["sub.2"]
    assert off[row] == pytest.approx(0.05, abs=0.01) and sigma[row] == 0.003
    measured = ~np.isin(readings.channels.kinds, ["tap", "closed"])
    assert (np.isfinite(off) == measured).all()
    assert np.abs(np.delete(off / sigma, row))[np.delete(measured, row)].max() < 4


def test_details_before_any_estimate_are_refused():
    with pytest.raises(InputError, match="call estimate first"):
        Estimator(tiny("tie").network).details()
