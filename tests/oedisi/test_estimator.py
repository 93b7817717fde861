"""The OEDISI component's estimator against OpenDSS, without HELICS."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError
from scipy.sparse.csgraph import dijkstra

pytest.importorskip("oedisi.types.data_types", reason="needs the oedisi extra")

from helics_mase.errors import InputError, MaseWarning
from helics_mase.oedisi.messages import estimate_messages, parse
from helics_mase.oedisi.settings import Parameters
from helics_mase.oedisi.stream import StreamEstimator
from tests.support.paths import DATA, ROOT

Feeder = runpy.run_path(str(DATA / "oedisi_feeder/opendss_feeder.py"))["Feeder"]
IEEE37 = ROOT / "feeders/ieee37/three_phase.dss"


class Bench:
    """A feeder, meters on three nodes in four, and the estimator."""

    def __init__(self, path=IEEE37, edit=None, dense=False, **parameters):
        self.feeder, self.rng = Feeder(DATA / "feeders" / path), np.random.default_rng(0)
        self.topology = self.feeder.topology(dense)
        if edit:
            edit(self.topology)
        self.estimator = StreamEstimator(self.topology, Parameters(**parameters))
        self.metered = [name for row, name in enumerate(self.feeder.ids) if row % 4 != 3]

    def read(self, noise=0.0, level=0.5):
        self.feeder.scramble(self.rng, level)
        messages = self.feeder.readings(self.metered, self.metered)
        for message, sigma in zip(messages, (noise, 4 * noise, 4 * noise), strict=True):
            message.values = list(self.rng.normal(1, sigma, len(self.metered)) * message.values)
        return messages

    def error(self, messages, estimator=None):
        """The mean error of the magnitudes, in per cent."""
        self.estimate = (estimator or self.estimator).estimate(*messages)
        assert self.estimate.converged, self.estimate.message
        truth = np.abs(self.feeder.volts()) / self.feeder.base
        return 100 * np.abs(self.estimate.v_pu[truth > 0.5] / truth[truth > 0.5] - 1).mean()

    def no_meter_error(self):
        fresh = StreamEstimator(self.topology, Parameters())
        return self.error(self.feeder.readings([], []), fresh)


@pytest.mark.parametrize("path", sorted(DATA.glob("feeders/*.dss")), ids=lambda path: path.stem)
def test_every_kind_of_equipment(path):
    bench = Bench(path)
    errors = [bench.error(bench.read()) for _ in range(3)]
    assert errors[-1] < min(0.1, bench.no_meter_error() / 10)


@pytest.mark.parametrize("level", [0.05, 1.5])
def test_a_delta_feeder_far_from_its_ratings(level):
    bench = Bench()
    assert bench.error(bench.read(level=level)) < min(0.005, bench.no_meter_error() / 100)


def test_dense_sparse_and_areas_agree():
    benches = Bench(), Bench(dense=True), Bench(areas=3), Bench(areas=["713"])
    first, *others = (bench.estimator.estimate(*bench.read(0.005)).voltage for bench in benches)
    for other in others:
        np.testing.assert_allclose(other, first, atol=2e-6)


def test_noise_is_learnt_and_averaged_out():
    bench = Bench()
    errors = [bench.error(bench.read(0.005)) for _ in range(30)]
    assert bench.estimator.noise_pu == pytest.approx(0.005, rel=0.2)
    assert np.mean(errors) < 0.1 < bench.no_meter_error()


def test_stated_accuracy_weighs_the_meters():
    bench = Bench()
    voltages, *powers = bench.read()
    values = np.array(voltages.values)
    poor = np.arange(len(values)) % 3 > 0
    voltages.values = list(values * (1 + 0.01 * poor))
    voltages.accuracy = list(values * np.where(poor, 0.02, 1e-5))
    assert bench.error((voltages, *powers)) < 0.02


@pytest.mark.parametrize("noise", [0, 0.001])
def test_taps_that_move_after_the_topology_are_found(noise):
    bench = Bench("regulator_wye.dss")
    bench.metered, transformers = bench.feeder.ids, bench.feeder.dss.Transformers
    filed = [transformer.Tap() for transformer in transformers]
    for moves in [1, 1, 1], [0.975, 1, 1.0125], [0.95, 1, 1.0125]:
        for transformer, tap in zip(transformers, np.multiply(filed, moves), strict=True):
            transformer.Tap(tap)
        assert bench.error(bench.read(noise)) < 0.01 + 100 * noise
        assert list(bench.estimator.taps.values()) == pytest.approx(moves, abs=2e-4 + 3 * noise)


def test_a_tap_that_moves_far_is_not_blamed_on_its_only_meter():
    bench = Bench("regulator_wye.dss")
    bench.metered = [name for name in bench.feeder.ids if name != "REG.1"]
    for _ in range(3):
        bench.error(bench.read())
    transformers = bench.feeder.dss.Transformers
    transformers.Name("reg1")
    transformers.Tap(0.9 * transformers.Tap())
    assert bench.error(bench.read()) < 0.01
    assert not bench.estimate.rejected


def test_error_bars_allow_for_taps_that_keep_moving():
    bench, covered = Bench("regulator_wye.dss"), []
    for _ in range(30):
        for transformer in bench.feeder.dss.Transformers:
            transformer.Tap(transformer.Tap() + 0.00625 * bench.rng.integers(-1, 2))
        bench.error(bench.read(0.001))
        truth = np.abs(bench.feeder.volts()) / bench.feeder.base
        covered.append(np.abs(bench.estimate.v_pu - truth) < 2 * bench.estimate.sigma_pu)
    assert np.mean(covered) > 0.9


def test_taps_that_stay_are_held_as_in_the_topology():
    bench = Bench("regulator_wye.dss")
    for _ in range(5):
        bench.error(bench.read(0.001))
    assert list(bench.estimator.taps.values()) == [1, 1, 1]


def test_a_second_source_may_turn():
    bench = Bench("two_sources.dss")
    bench.feeder.solve("vsource.second.angle=1")
    for _ in range(5):
        assert bench.error(bench.read()) < 0.005
        assert not bench.estimate.rejected


def test_a_step_in_the_source_is_followed_at_once():
    bench = Bench()
    for _ in range(6):
        bench.error(bench.read(0.005))
    bench.feeder.solve("vsource.source.pu=1.03")
    assert bench.error(bench.read(0.005)) < 0.2


@pytest.mark.parametrize("noise", [0, 0.005])
def test_a_bad_meter_is_rejected(noise):
    bench = Bench()
    bench.error(bench.read(noise))
    messages = bench.read(noise)
    messages[0].values[30] *= 1.08
    assert bench.error(messages) < 0.02 + 30 * noise
    assert [reading.location for reading in bench.estimate.rejected] == [bench.metered[30]]


def test_a_bad_power_reading_is_rejected_as_it_came():
    bench = Bench()
    bench.metered = bench.feeder.ids
    voltages, real, imaginary = bench.read()
    real.values[row := np.argmax(real.values)] *= 3
    assert bench.error((voltages, real, imaginary)) < 0.005
    rejected = [(each.location, each.value) for each in bench.estimate.rejected]
    assert rejected == [(f"Load.{real.ids[row]}", real.values[row])]


def as_received(message):
    return parse(type(message), message.model_dump_json(), "port")


def test_null_in_a_reading_is_no_reading():
    bench = Bench()
    messages = bench.read()
    for message in messages:
        message.accuracy = [np.nan] * len(message.ids)
        message.bad_data_threshold = [np.nan] * len(message.ids)
        message.values[20:22] = np.nan, np.inf
        assert "[null,null," in message.model_dump_json()
    assert bench.error([as_received(message) for message in messages]) < 0.005
    assert not bench.estimate.rejected


@pytest.mark.parametrize("dense", [False, True])
def test_null_in_a_topology_is_done_without_or_named(dense):
    bench = Bench(dense=dense)
    topology = bench.topology
    topology.injections.power_real.values[0] = topology.base_voltage_angles.values[1] = np.nan
    with pytest.warns(MaseWarning, match="there is no (rating|angle) at") as caught:
        estimator = StreamEstimator(as_received(topology), Parameters())
    assert len(caught) == 2 and bench.error(bench.read(), estimator) < 0.01
    given = topology.admittance
    (given.admittance_matrix[0] if dense else given.admittance_list)[0] = (np.nan, 0.0)
    with pytest.warns(MaseWarning), pytest.raises(InputError, match="admittance: .* be finite"):
        StreamEstimator(as_received(topology), Parameters())


def test_no_null_is_published():
    bench = Bench()
    readings = bench.read()
    estimate = bench.estimator.estimate(*readings)
    lost = np.where(np.arange(len(estimate.voltage)) == 4, np.nan, 1)
    estimate = replace(estimate, voltage=estimate.voltage * lost, sigma_pu=estimate.sigma_pu * lost)
    for message in estimate_messages(bench.estimator.grid, estimate, readings[0]):
        assert type(message).model_validate_json(message.model_dump_json()) == message


def test_scipy_before_1_15_gets_the_indices_that_it_needs(monkeypatch):
    def older(graph, **options):
        assert graph.indices.dtype == graph.indptr.dtype == np.intc
        return dijkstra(graph, **options)

    monkeypatch.setattr("helics_mase.oedisi.topology.dijkstra", older)
    assert Bench().estimator.grid.live.all()


def test_junk_values_are_left_out():
    bench = Bench()
    voltages, real, imaginary = bench.read()
    voltages.values[20:23] = np.nan, np.inf, 1e9
    real.values[np.argmax(real.values)] *= 1000
    imaginary.bad_data_threshold = [1000.0] * len(imaginary.ids)
    imaginary.values[np.argmax(imaginary.values)] = 2000.0
    with pytest.warns(MaseWarning, match="out of range") as caught:
        assert bench.error((voltages, real, imaginary)) < 0.005
    assert len(caught) == 3
    assert not bench.estimate.rejected


def test_the_unit_labels_of_oedisi_2_are_not_believed():
    bench = Bench()
    messages = bench.read()
    messages[0].units = "kV"
    assert bench.error(messages) < 0.005


def test_readings_of_single_equipment_add_up():
    bench = Bench()
    voltages = bench.read()[0].model_copy(update={"ids": [], "values": []})
    made = bench.feeder.topology().injections
    powers = [
        message.model_copy(update={"values": [-value for value in message.values]})
        for message in (made.power_real, made.power_imaginary)
    ]
    assert bench.error((voltages, *powers)) < bench.no_meter_error() / 20


def _drop_injections(topology, keep=slice(0)):
    for message in topology.injections.power_real, topology.injections.power_imaginary:
        for field in "ids", "values", "equipment_ids":
            setattr(message, field, getattr(message, field)[keep])


@pytest.mark.parametrize("keep", [slice(0), slice(6, None)], ids=["all", "some"])
def test_loads_that_the_topology_leaves_out(keep):
    bench = Bench(edit=lambda topology: _drop_injections(topology, keep))
    bench.metered = bench.feeder.ids
    assert bench.error(bench.read()) < 0.005
    assert not bench.estimate.rejected


def test_slack_angles_default_to_the_phase_numbers():
    bench = Bench(edit=lambda topology: setattr(topology, "base_voltage_angles", None))
    bench.error(bench.read())
    assert np.abs(np.angle(bench.estimate.voltage / bench.feeder.volts())).max() < 2e-3


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda t: setattr(t, "base_voltage_magnitudes", None), "needs a base voltage"),
        (lambda t: t.base_voltage_magnitudes.values.__setitem__(4, 0), "is 0 V"),
        (lambda t: t.base_voltage_magnitudes.ids.__setitem__(4, "source.1"), "listed twice"),
        (lambda t: t.slack_bus.clear(), "slack_bus: no node"),
        (lambda t: t.slack_bus.append("SOURSE.1"), "the nearest is 'source.1'"),
        (lambda t: t.admittance.admittance_list.pop(), "admittance: there are"),
        (lambda t: t.admittance.admittance_list.__setitem__(0, (np.nan, 0)), "must be finite"),
        (lambda t: t.injections.power_real.values.pop(), "power_real: there are"),
    ],
)
def test_a_wrong_topology_is_named(edit, message):
    with pytest.raises(InputError, match=message):
        Bench("load_wye.dss", edit)


def test_a_misspelt_parameter_is_named():
    with pytest.raises(ValidationError, match="the nearest is 'areas'"):
        Parameters(area=2)
