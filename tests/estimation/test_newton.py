import numpy as np
import pytest
from scipy.optimize import least_squares

from tests.support.worlds import METHODS, PUBLIC, public, tiny


@pytest.mark.parametrize("sigma", [1e-2, 1e-4])
def test_it_finds_scipys_optimum_of_the_bounded_problem_on_opendss(sigma):
    world = tiny("load_delta")
    world.solve(1)
    meters = world.meters(3)
    readings = world.read(7, meters, sigma)
    rows, rated = [world.network.node_index[m] for m in meters], world.network.injections.rated

    def residuals(x):
        voltage = world.opendss.solve(x.reshape(2, -1).T)
        return (np.concatenate([np.abs(voltage[rows]), x]) - readings.value) / readings.sigma

    start = rated.T.ravel()
    best = least_squares(
        residuals,
        start,
        "3-point",
        (0 * start, 2 * start),
        x_scale=start,
        diff_step=1e-2,
        xtol=1e-12,
    )
    estimate = world.estimator(1, method="newton").estimate(*readings)
    assert np.abs(estimate.voltage - world.opendss.solve(best.x.reshape(2, -1).T)).max() < 1e-5


@pytest.mark.parametrize("sigma", [1e-2, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("name", PUBLIC)
def test_ten_rounds_from_a_cold_start_reach_the_optimum(data, name, sigma):
    world = public(data, name)
    world.solve(3)
    readings = world.read(3, sigma=sigma)
    final = world.estimator(method="newton", tolerance_pu=1e-7).estimate(*readings)
    tenth = world.estimator(4, method="newton", max_iterations=10).estimate(*readings)
    assert final.converged
    assert np.abs(tenth.voltage - final.voltage).max() < 1e-5
    assert np.abs(world.opendss.solve(final.power) - final.voltage).max() < 1e-5


@pytest.mark.parametrize("areas", [0, ["a1", "b1"], ["a7", "b7"], ["a11", "b11"]])
@pytest.mark.parametrize("method", METHODS)
def test_a_tie_closed_between_two_areas(method, areas):
    world = tiny("tie")
    world.solve(0, {"Line.tie": 1})
    readings = world.read(0, world.meters(6))
    central = world.estimator(method="newton", tolerance_pu=1e-8).estimate(*readings)
    estimate = world.estimator(areas, method=method, tolerance_pu=1e-8).estimate(*readings)
    assert estimate.converged
    assert np.abs(estimate.voltage - central.voltage).max() < 1e-7
    assert (
        np.abs(estimate.voltage - world.opendss.solve(estimate.power, world.positions)).max() < 1e-6
    )


def test_both_methods_agree_on_a_mesh():
    world = tiny("mesh")
    world.solve(0)
    one, other = (world.estimator(method=m).estimate(*world.read(0)) for m in METHODS)
    assert one.converged and other.converged
    assert np.abs(one.voltage - other.voltage).max() < 1e-5


def test_a_factor_kept_from_other_readings_does_not_change_the_answer(data):
    world = public(data, "j1")
    warm = world.estimator(method="newton")
    for seed, level, sigma in ((0, 0.3, 0.01), (1, 1.0, 0.01), (2, 0.6, 1e-4)):
        world.solve(seed, level=level)
        readings = world.read(seed, sigma=sigma)
        kept, cold = warm.estimate(*readings), world.estimator(method="newton").estimate(*readings)
        assert kept.converged
        assert np.abs(kept.voltage - cold.voltage).max() < 1e-5


def test_it_says_so_when_it_fails():
    world = tiny("tie")
    world.solve(0)
    estimate = world.estimator(method="newton", max_iterations=1).estimate(*world.read(0))
    assert not estimate.converged
    assert "Gauss-Newton did not converge" in estimate.message


def test_it_converges_on_an_ungrounded_delta_with_meters_to_ground(data):
    world = public(data, "IEEETestCases/4Bus-YD-Bal/4Bus-YD-Bal.DSS")
    for seed in range(10):
        world.solve(seed, level=0.6)
        readings = world.read(seed, ["n3.1", "n3.2", "n4.3"])
        gradient, newton = (world.estimator(1, method=m).estimate(*readings) for m in METHODS)
        assert gradient.converged and newton.converged and newton.iterations <= 10
        assert np.abs(gradient.voltage - newton.voltage).max() < 2e-4
