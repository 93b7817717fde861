"""The paper's algorithm."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from helics_mase import Estimator, InputError, Settings
from helics_mase.federates import wire
from tests.support.worlds import METHODS, Readings, World, public, tiny

# bus: (the bus above it, the line's self and mutual impedance in ohms)
LINES = {
    "a": ("s", 0.3 + 0.6j, 0.1 + 0.25j),
    "b": ("a", 0.5 + 0.7j, 0.1 + 0.3j),
    "c": ("b", 0.4 + 0.3j, 0.2 + 0.1j),
    "d": ("a", 0.2 + 0.5j, 0.05 + 0.2j),
    "e": ("d", 0.6 + 0.4j, 0.2 + 0.1j),
    "f": ("d", 0.7 + 0.9j, 0.3 + 0.3j),
}
COUPLE = ("AreaGradient.couple", False, [])
OHMS_PER_PU = 7.2**2 * 1000  # with powers in kVA


def lines_only(folder, phases):
    kv = 7.2 * (3**0.5 if phases == 3 else 1)
    script = [f"new circuit.c phases={phases} basekv={kv} bus1=s r1=0 x1=1e-8 r0=0 x0=1e-8"]
    for bus, (above, own, mutual) in LINES.items():
        z = np.where(np.eye(phases), own, mutual)
        r, x, c = (
            " | ".join(" ".join(map(str, row)) for row in m) for m in (z.real, z.imag, 0 * z.real)
        )
        script.append(
            f"new line.{bus} phases={phases} bus1={above} bus2={bus} length=1 "
            f"rmatrix=[{r}] xmatrix=[{x}] cmatrix=[{c}]"
        )
        script += [
            f"new load.{bus}{phase} phases=1 bus1={bus}.{phase} kv=7.2 kw={150 + 40 * phase} pf=0.9"
            for phase in range(1, phases + 1)
        ]
    script += [f"set voltagebases=[{7.2 * 3**0.5}]", "calcvoltagebases"]
    (folder / "lines.dss").write_text("\n".join(script))
    return World(folder / "lines.dss")


def path_to(bus):
    return set() if bus == "s" else {bus} | path_to(LINES[bus][0])


def r_and_x(voltage_node, power_node):
    """The paper's common-path formulas, for the squared voltage and injected power."""
    (i, one), (j, other) = voltage_node.split("."), power_node.split(".")
    z = sum(LINES[line][1 if one == other else 2] for line in path_to(i) & path_to(j))
    rotated = np.conj(z) / OHMS_PER_PU * np.exp(-2j * np.pi / 3 * (int(one) - int(other)))
    return np.array([2 * rotated.real, -2 * rotated.imag])


@pytest.mark.parametrize("phases", [1, 3])
def test_the_messages_are_the_papers_sums_and_coupling_terms(tmp_path, exchanges, phases):
    world = lines_only(tmp_path, phases)
    world.solve(0)
    meters = [f"{bus}.{phase}" for bus in "abcef" for phase in range(1, phases + 1)]
    readings = world.read(0, meters)
    settings = {"sensitivities": "no_load", "step": "fixed", "max_iterations": 1, "bad_data": False}
    estimate = world.estimator(["b", "d"], **settings).estimate(*readings)
    # The paper's ν is for squared voltages, which halves it.
    nu = {
        node: (estimate.v_pu[world.network.node_index[node]] - value) / 0.01**2 / 2
        for node, value in zip(meters, readings.value, strict=False)
    }
    rotation = np.exp(-2j * np.pi / 3 * np.arange(phases))
    for area, root, members in (("ams1", "b", "bc"), ("ams2", "d", "def")):
        talk = [(request, reply) for _, request, reply in exchanges if reply.area == area]
        last = max(n for n, (request, _) in enumerate(talk) if request.calls[-1:] == [COUPLE])
        up = talk[last][1].equivalent.reduced.view(complex) / rotation
        own = [sum(nu.get(f"{bus}.{p + 1}", 0) for bus in members) for p in range(phases)]
        assert up / 2 == pytest.approx(own, rel=1e-7)

        # Down comes λ at the bus above the root: α_out and β_out, and the area's own share there.
        down = rotation * talk[last + 1][0].boundary.view(complex).conj()
        for p in range(phases):
            out = sum(r_and_x(j, f"{root}.{p + 1}") * nu[j] for j in nu if j[0] not in members)
            inner = sum(r_and_x(f"a.{q + 1}", f"a.{p + 1}") * own[q] for q in range(phases))
            assert [down[p].real, down[p].imag] == pytest.approx(out + inner, rel=1e-6)


@pytest.mark.parametrize("step", ["conjugate", "scaled", "fixed"])
def test_linear_feedback_gives_scipys_bounded_least_squares(tmp_path, step):
    world = lines_only(tmp_path, 3)
    world.solve(1)
    meters = ["c.1", "c.2", "e.3", "f.1", "a.2"]
    readings = world.read(3, meters, sigma=0.004).changed([6, 9], -100.0)  # outside the bounds
    loads = [f"{name[-2]}.{name[-1]}" for name in world.network.injections.names]
    rx = -np.array([[r_and_x(i, j) for j in loads] for i in meters]).transpose(0, 2, 1)
    z, pseudo, spread = readings.value[:5], readings.value[5:], readings.sigma[5:]
    weight = 1 / (2 * z * 0.004)
    rated = world.network.injections.rated.T.ravel()
    best = lsq_linear(
        np.vstack([rx.reshape(5, -1) * weight[:, None], np.diag(1 / spread)]),
        np.concatenate([(z**2 - 1) * weight, pseudo / spread]),
        (0 * rated, 2 * rated),
        method="bvls",
    )
    assert best.active_mask.any()
    settings = {"feedback": "linear", "step": step, "tolerance_pu": 1e-9, "max_iterations": 5000}
    estimate = world.estimator(2, **settings).estimate(*readings)
    assert estimate.converged
    assert estimate.power.T.ravel() == pytest.approx(best.x, abs=1e-3)
    at_meters = estimate.v_pu[[world.network.node_index[node] for node in meters]]
    assert at_meters**2 == pytest.approx(1 + rx.reshape(5, -1) @ best.x, abs=1e-7)


@pytest.mark.parametrize("name", ["tie", "centre_tap", "load_delta", "neutral"])
def test_the_gradient_matches_finite_differences_of_opendss(exchanges, name):
    """At the optimum, each free state's pull from its pseudo-measurement balances the meters'."""
    world = tiny(name)
    world.solve(2)
    meters = world.meters(3)
    readings = world.read(2, meters, sigma=0.003)
    estimate = world.estimator(1, tolerance_pu=1e-9).estimate(*readings)
    rows, z = [world.network.node_index[node] for node in meters], readings.value[:3]

    def misfit(power):
        return np.sum((np.abs(world.opendss.solve(power)[rows]) - z) ** 2) / 2 / 0.003**2

    ours = {}
    for agent in {agent for agent, _, _ in exchanges}:
        state = agent.model.state
        alpha_beta = state.elements.alpha_beta(state.voltage, state.multiplier)
        ours |= dict(zip(state.network.injections.names, alpha_beta, strict=True))
    injections = world.network.injections
    expected = np.zeros_like(estimate.power)
    for at in np.ndindex(expected.shape):
        nudge = np.zeros_like(expected)
        nudge[at] = 0.01 * abs(injections.rated[at[0], 0])
        expected[at] = (
            (misfit(estimate.power + nudge) - misfit(estimate.power - nudge)) / 2 / nudge[at]
        )
    found = np.array([ours[name] for name in injections.names])
    assert np.abs(found - expected).max() < 1e-3 * np.abs(expected).max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["ieee123", "combined"])
def test_any_number_of_areas_gives_the_same_iterates(data, name, method):
    world = public(data, name)
    world.solve(0)
    readings = world.read(0)
    for iterations in (1, 3, 20):
        settings = {"method": method, "max_iterations": iterations}
        central = world.estimator(**settings).estimate(*readings)
        for areas in (1, 4, 16):
            divided = world.estimator(areas, **settings).estimate(*readings)
            assert divided.iterations == central.iterations
            assert np.abs(divided.voltage - central.voltage).max() < 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_a_rounds_messages_do_not_grow_with_the_area(exchanges, method):
    world = tiny("tie")
    world.solve(0)
    readings = world.read(0, ["a11.1", "a2.2", "b3.1"])
    sizes = []
    for root in ("a1", "a10"):
        exchanges.clear()
        world.estimator([root], method=method).estimate(*readings)
        sizes.append(
            [
                (len(wire.encode(vars(request))), len(wire.encode(vars(reply))))
                for _, request, reply in exchanges
                if reply.area == "ams1" and not request.closes_step
            ]
        )
    assert sizes[0] == sizes[1]


def test_opendss_as_the_feedback_gives_the_same_estimate():
    world = tiny("tie")
    world.solve(4, {"Transformer.reg2": 1.05, "Capacitor.c1": 0})
    readings = world.read(4)
    settings = Settings(feedback="opendss", tolerance_pu=1e-7)
    theirs = Estimator(world.network, 2, settings, simulator=world.opendss.solve).estimate(
        *readings
    )
    ours = world.estimator(2, tolerance_pu=1e-7).estimate(*readings)
    assert theirs.converged
    assert np.abs(theirs.voltage - ours.voltage).max() < 1e-6


@pytest.mark.parametrize("sensitivities", ["operating", "no_load"])
def test_the_automatic_step_is_stable_on_a_heavily_loaded_feeder(data, sensitivities):
    """A step sized by the no-load curvature oscillates here."""
    world = public(data, "combined")
    world.solve(5, level=1.0)
    readings = world.read(5)
    settings = {"step": "scaled", "sensitivities": sensitivities}
    *earlier, estimate = (
        world.estimator(**settings, max_iterations=n).estimate(*readings) for n in (18, 19, 20)
    )
    steps = np.diff([iterate.v_pu for iterate in (*earlier, estimate)], axis=0)
    assert steps[0] @ steps[1] > 0.9 * np.prod(np.linalg.norm(steps, axis=1))
    assert world.error(estimate) < world.error(world.estimator().power_flow(*readings)) / 2


def test_a_step_that_is_too_long_is_reported_and_not_passed_off():
    world = tiny("tie")
    world.solve(0)
    readings = world.read(0, sigma=0.002)
    estimate = world.estimator(step="scaled", step_size=1.0, max_iterations=50).estimate(*readings)
    assert not estimate.converged


def test_precise_meters_get_the_advice_to_use_newton():
    world = tiny("tie")
    world.solve(0)
    estimate = world.estimator(max_iterations=50).estimate(*world.read(0, world.meters(20), 1e-5))
    assert not estimate.converged
    assert "--method newton" in estimate.message


@pytest.mark.parametrize("method", METHODS)
def test_loads_that_the_feeder_cannot_carry_are_reported(method):
    world = tiny("tie")
    estimator = world.estimator(2, method=method)
    impossible = estimator.estimate(*Readings.of([("p_kw", "Load.a9", 1e6, 1.0)]))
    assert not impossible.converged
    assert "power flow" in impossible.message
    assert estimator.estimate(*Readings.of([("p_kw", "Load.a9", 300, 1.0)])).converged


def test_bounds_hold_and_a_reading_far_outside_widens_them():
    world = tiny("tie")
    row = world.network.injections.index["load.a9"]  # rated at 330 kW
    near = world.estimator(model="exact").estimate(*Readings.of([("p_kw", "Load.a9", 700, 50)]))
    assert (near.power[row, 0], near.widened) == (660, ())
    far = world.estimator(model="exact").estimate(*Readings.of([("p_kw", "Load.a9", 900, 50)]))
    assert (far.power[row, 0], far.widened) == (pytest.approx(900), ("Load.a9",))


@pytest.mark.parametrize(
    "wrong", [{"method": "neuton"}, {"tolerance_pu": 0}, {"step_size": 0.1}, {"memory_seconds": -1}]
)
def test_wrong_settings_are_refused_by_name(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Settings(**wrong)
