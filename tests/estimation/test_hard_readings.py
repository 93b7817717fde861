"""Readings far from what the feeder file says, or that fit in more than one way."""

import numpy as np
import pytest

from helics_mase import Channels, Estimator, InputError
from tests.support.estimating import estimate, table, write
from tests.support.short_feeder import END, HEAD, exact, feeder
from tests.support.worlds import METHODS, Readings


@pytest.mark.parametrize("method", METHODS)
def test_voltmeters_tell_an_ammeter_which_way_the_power_flows(tmp_path, method):
    world = feeder(tmp_path, irradiance=0.3)
    estimator = world.estimator(1, method=method)
    for load, pv in (([200, 66], 0), ([100, 33], 2400), ([200, 66], 0)):
        readings = exact(world, [load] * 9 + [[pv, 0]], current_a=(HEAD, np.nan), v_pu=(END, 0.002))
        found = estimator.estimate(*readings)
        assert found.converged and not found.rejected
        assert world.error(found) < 0.002


@pytest.mark.parametrize("sigma", [5e-3, 1e-3, 1e-4])
def test_newton_with_pv_at_its_bound_at_night(tmp_path, sigma):
    world = feeder(tmp_path, irradiance=1)
    loads = [200, 66] * np.random.default_rng(0).uniform(0.7, 1.3, (9, 1))
    nodes = [f"{bus}.{n}" for bus in "abc" for n in "123"]
    found = world.estimator(model="exact", method="newton").estimate(
        *exact(world, [*loads, [0, 0]], v_pu=(nodes, sigma))
    )
    assert found.converged and not found.rejected
    assert world.error(found) < sigma


@pytest.mark.parametrize("method", METHODS)
def test_a_rated_power_factor_of_one_is_not_held_against_the_meters(tmp_path, method):
    world = feeder(tmp_path, pf=1)
    readings = exact(world, [[200, 66]] * 9, flow_kw=(HEAD, np.nan), flow_kvar=(HEAD, np.nan))
    found = world.estimator(method=method).estimate(*readings)
    assert found.converged and not found.rejected
    assert world.error(found) < 5e-4


def test_loads_beyond_their_bounds_get_a_warning_or_the_field_model(tmp_path):
    world = feeder(tmp_path)
    readings = exact(world, [[480, 160]] * 9, flow_kw=(HEAD, np.nan), v_pu=(END, 0.002))
    arguments = world.path, write(tmp_path / "in.csv", (0, readings)), tmp_path / "out.csv"
    done = estimate(*arguments, "--model", "exact")
    assert done.exit_code == 0
    assert "does not fit the readings" in done.stderr

    done = estimate(*arguments)
    assert done.exit_code == 0 and not done.stderr
    found = table(tmp_path / "out.csv").set_index("node").v_pu
    assert found[END].to_numpy() == pytest.approx(readings.value[3:], abs=1e-3)


def test_the_phases_of_an_unbalanced_customer_add_up(tmp_path):
    world = feeder(tmp_path, more="new load.plant bus1=b kv=12.47 kw=1500")
    rows = [("p_kw", f"Load.plant.{n}", 300 + 100 * n, 5) for n in (1, 2, 3)]
    found = world.estimator().estimate(*Readings.of(rows))
    assert not found.rejected
    assert found.power[-1, 0] == pytest.approx(1500)


def test_the_command_falls_back_on_newton_unless_a_method_is_named(tmp_path):
    world = feeder(tmp_path)
    readings = exact(world, [[150, 40]] * 8 + [[300, 90]], v_pu=([*END, "a.1", "b.2"], 0))
    arguments = world.path, write(tmp_path / "in.csv", (0, readings)), tmp_path / "out.csv"
    arguments += "--model", "exact"
    done = estimate(*arguments)
    assert done.exit_code == 0 and "Gauss-Newton took over" in done.stderr
    found = table(tmp_path / "out.csv").set_index("node").v_pu
    assert found[END].to_numpy() == pytest.approx(readings.value[:3], abs=1e-5)
    done = estimate(*arguments, "--method", "gradient")
    assert done.exit_code == 1 and "--method newton" in done.stderr


def test_the_no_meter_figure_owes_nothing_to_an_earlier_estimate(tmp_path):
    regulator = "new transformer.r buses=[c d] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1"
    world = feeder(tmp_path, more=regulator)
    estimator, tap = world.estimator(), ("tap", "Transformer.r", 1.05, np.nan)
    before = estimator.power_flow(*Readings.of([tap]))
    readings = exact(
        world, world.network.injections.rated, v_pu=([*END, "d.1", "d.2", "d.3"], 0.002)
    )
    assert [bad.kind for bad in estimator.estimate(*readings.plus(tap)).rejected] == ["tap"]
    assert np.abs(estimator.power_flow(*Readings.of([tap])).voltage - before.voltage).max() < 1e-6


def test_wrong_arguments_are_input_errors(tmp_path):
    network = feeder(tmp_path).network
    for call in (
        lambda: Estimator(network, step_seconds=0),
        lambda: Channels(["v_pu"], [701.1]),
        lambda: Channels(["v_pu"], []),
        lambda: Estimator(network).estimate(Channels(["v_pu"], ["c.1"]), ["high"]),
        lambda: Estimator(network).estimate(Channels(["v_pu"], ["c.1"]), [1.0, 1.0]),
    ):
        with pytest.raises(InputError):
            call()
