"""Appendix B, tried on the real estimator: what holds, and what the paper claims beyond it."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from helics_mase.analysis.theory import Constants, LinearProblem, r_and_x
from helics_mase.channels import Channels
from helics_mase.estimation.estimator import Estimator
from helics_mase.estimation.injections import from_ratings
from helics_mase.estimation.settings import Settings
from helics_mase.feeders.catalog import resolve
from helics_mase.network.reader import load_network

METERS = ("6.1", "12.1", "34.1")


@pytest.fixture(scope="module")
def case():
    """IEEE 37 with every load read at its rating, and meters that say that it is higher."""
    network = load_network(resolve("ieee37-1ph"))
    rated, names = network.injections.rated, np.repeat(network.injections.names, 2).tolist()
    channels = Channels(("p_kw", "q_kvar") * len(rated) + ("v_pu",) * 3, (*names, *METERS))
    rows = [network.node_index[node] for node in METERS]
    flow = Estimator(network).power_flow(channels, [*(1.25 * rated.ravel()), 1, 1, 1])
    return SimpleNamespace(
        network=network,
        channels=channels,
        rows=rows,
        prior=from_ratings(network.injections),
        value=np.concatenate([rated.ravel(), flow.v_pu[rows]]),
        sigma=np.concatenate([np.full(rated.size, np.nan), [0.003] * 3]),
    )


def least_squares(case, value):
    """The linear problem as |A x - b|², written from R and X."""
    network, reading = case.network, value[-3:, None]
    loads = network.nodes[network.injections.leg_nodes[:, 0]].tolist()
    drop = np.stack(r_and_x(network, METERS, loads), axis=2).reshape(3, -1)
    unloaded = Estimator(network, settings=Settings(tolerance_pu=1e-12)).power_flow(
        case.channels, 0 * value
    )
    sigma, weight = np.sqrt(case.prior.variance.ravel()), 1 / (2 * reading * 0.003)
    target = weight * (unloaded.v_pu[case.rows, None] ** 2 - reading**2)
    return np.vstack([np.diag(1 / sigma), weight * drop]), np.append(value[:-3] / sigma, target)


def optimum(case, value):
    bounds = case.prior.low.ravel(), case.prior.high.ravel()
    return lsq_linear(*least_squares(case, value), bounds, "bvls", 1e-14).x.reshape(-1, 2)


def problem_for(case, scaled):
    return LinearProblem(case.network, case.channels, case.value, case.sigma, scaled=scaled)


def iterate(case, values, scaled, step, feedback):
    """One iteration of the paper's method for each set of readings, after a first solve."""
    settings = Settings(
        feedback=feedback,
        sensitivities="no_load",
        step="scaled" if scaled else "fixed",
        step_size=step,
        max_iterations=1,
        iterations_per_step=1,
        bad_data=False,
    )
    estimator = Estimator(case.network, settings=settings, step_seconds=1.0)
    return [estimator.estimate(case.channels, value, case.sigma) for value in values]


@pytest.mark.parametrize("scaled", [False, True])
def test_m_and_l_are_the_hessians_extreme_eigenvalues(case, scaled):
    a, _ = least_squares(case, case.value)
    if scaled:
        a *= np.sqrt(case.prior.variance.ravel())
    eigenvalues, constants = np.linalg.eigvalsh(a.T @ a), problem_for(case, scaled).constants()
    assert constants.monotonicity == pytest.approx(eigenvalues[0], rel=1e-7)
    assert constants.lipschitz == pytest.approx(eigenvalues[-1], rel=1e-7)


def test_with_no_meters_m_and_l_are_the_extreme_weights(case):
    constants = LinearProblem(case.network, Channels((), ()), []).constants()
    assert constants.monotonicity == pytest.approx(1 / case.prior.variance.max())
    assert constants.lipschitz == pytest.approx(1 / case.prior.variance.min())


@pytest.mark.parametrize(("scaled", "share"), [(False, 0.5), (False, 0.99), (True, 0.9)])
def test_linear_feedback_converges_linearly_beyond_the_papers_step(case, scaled, share):
    problem, best = problem_for(case, scaled), optimum(case, case.value)
    constants = problem.constants()
    step = share * constants.step_bound
    assert step > 3 * constants.paper_step_bound
    estimates = iterate(case, [case.value] * 100, scaled, step, "linear")
    distances = [problem.distance(estimate.power, best) for estimate in estimates]
    assert constants.contraction(step) < 1
    for before, after in pairwise(distances):
        assert after <= constants.contraction(step) * before + 1e-9


def test_a_step_above_the_bound_does_not_converge(case):
    problem, best = problem_for(case, True), optimum(case, case.value)
    constants = problem.constants()
    step = 1.1 * constants.step_bound
    estimates = iterate(case, [case.value] * 40, True, step, "linear")
    assert problem.distance(estimates[-1].power, best) > problem.distance(estimates[0].power, best)
    assert constants.radius(step) == np.inf


def test_the_papers_rate_holds_but_is_never_better():
    constants = Constants(1.0, 20.0)
    for step in np.linspace(0.01, 0.99, 9) * constants.paper_step_bound:
        assert constants.contraction(step) < constants.paper_contraction(step) < 1


def test_nonlinear_feedback_settles_within_the_radius_whatever_the_step(case):
    """Corollary 1 says that a shorter step comes closer. It does not."""
    problem, best = problem_for(case, True), optimum(case, case.value)
    constants, distances = problem.constants(), []
    for step in (0.1, 0.025):
        assert step < constants.paper_step_bound
        last = iterate(case, [case.value] * round(8 / step), True, step, "areas")[-1]
        mismatch = problem.mismatch(last.power, last.voltage)
        distances.append(problem.distance(last.power, best))
        assert distances[-1] <= constants.radius(step, mismatch=mismatch)
    assert distances[1] == pytest.approx(distances[0], rel=1e-3)
    assert distances[1] > 1.5 * constants.paper_radius(step, mismatch=mismatch)


def test_the_mismatch_is_the_squared_error_of_the_fed_back_gradient(case):
    a, b = least_squares(case, case.value)
    flow = Estimator(case.network).power_flow(case.channels, case.value)
    reading, x = case.value[-3:], flow.power.ravel()
    unloaded = Estimator(case.network).power_flow(case.channels, 0 * case.value).v_pu[case.rows]
    linear = a[-3:].T @ (a[-3:] @ x - b[-3:])
    fed_back = a[-3:].T @ (reading / unloaded * (reading - flow.v_pu[case.rows]) / 0.003)
    found = problem_for(case, False).mismatch(flow.power, flow.voltage)
    assert found == pytest.approx(((fed_back - linear) ** 2).sum(), rel=1e-4)


@pytest.mark.parametrize("feedback", ["linear", "areas"])
def test_tracking_a_ramp_stays_within_the_radius_and_leaves_the_papers(case, feedback):
    problem, rated = problem_for(case, True), case.network.injections.rated
    constants, step = problem.constants(), 0.06
    ramp = 0.0125 * rated * np.resize([1, -1], (len(rated), 1))
    values = [case.value + time * np.append(ramp, [0, 0, 0]) for time in range(60)]
    optima = [optimum(case, value) for value in values]
    drift = max(problem.distance(*pair) for pair in pairwise(optima))
    estimates = iterate(case, values, True, step, feedback)
    mismatch = 0.0
    if feedback == "areas":  # the meters' readings stand still, so one problem serves every step
        mismatch = max(problem.mismatch(e.power, e.voltage) for e in estimates)
    lags = [problem.distance(e.power, best) for e, best in zip(estimates, optima, strict=True)]
    radius = constants.radius(step, drift, mismatch)
    assert 0.6 * radius < max(lags) <= radius
    assert step < constants.paper_step_bound
    assert lags[-1] > constants.paper_radius(step, drift, mismatch)
    assert lags[-1] > constants.paper_radius(step, drift**2, mismatch)
