"""Feeders and days that OpenDSS reads in a way of its own: matched, or the difference named."""

import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from helics_mase import Channels, Estimator, Settings, load_feeder
from helics_mase.errors import ConvergenceError, InputError, MaseWarning
from helics_mase.network import reader, store
from helics_mase.network.circuit import open_circuit
from helics_mase.network.model import Network
from helics_mase.simulation.feedback import OpenDssModel
from tests.support.circuits import distance, opendss, simulate
from tests.support.paths import DATA
from tests.support.worlds import PUBLIC, TINY

pytestmark = pytest.mark.filterwarnings("error")

FEEDERS, DAYS = (DATA / "faults" / name for name in ("feeders", "days"))
DIFFERS = FEEDERS / "differs-from-opendss"
PLAIN = re.sub(r"(?m)^(open|solve).*\n", "", (DIFFERS / "one-conductor-open.dss").read_text())
DAY = re.sub(r"(?m)^.*(\.k|load\.x).*\n", "", (DAYS / "zero-qmult.dss").read_text())


@pytest.fixture
def master(tmp_path):
    def write(script):
        (tmp_path / "master.dss").write_text(script)
        return tmp_path / "master.dss"

    return write


def flow(network, areas=0, *readings, **settings):
    return Estimator(network, areas, Settings(tolerance_pu=1e-9, **settings)).power_flow(*readings)


def at(network, node):
    return flow(network).v_pu[network.node_index[node]]


@pytest.mark.parametrize("areas", [0, 1])
@pytest.mark.parametrize("path", sorted(DIFFERS.glob("*.dss")), ids=lambda path: path.stem)
def test_the_power_flow_is_opendss_own(path, areas, tmp_path):
    # OpenDSS injects uninitialised memory for an opened load, so the reference disables it.
    script = path.read_text().replace("open load.x 1", "disable load.x")
    store.save(tmp_path / "network.npz", load_feeder(path))
    network = store.load(tmp_path / "network.npz", Network)
    assert distance(network, flow(network, areas).voltage, opendss(script)[0]) < 1e-6


@pytest.mark.parametrize("path", sorted(DIFFERS.glob("*.dss")), ids=lambda path: path.stem)
def test_the_dsos_own_opendss_model_agrees(path):
    circuit = open_circuit(path)
    network = reader.read_network(circuit)
    voltage = OpenDssModel(circuit, network).solve(network.injections.rated)
    assert np.abs(voltage - flow(network).voltage).max() < 1e-6


@pytest.mark.parametrize("model", ["exact", "field"])
@pytest.mark.parametrize("name", ["neutral-resistor", "two-phase-delta", "one-conductor-open"])
def test_a_meter_that_agrees_with_opendss_leaves_its_solution(name, model):
    network = load_feeder(DIFFERS / f"{name}.dss")
    volts = opendss((DIFFERS / f"{name}.dss").read_text())[0]
    reading = abs(volts["c.1"]) / 1000 / network.base_kv[network.node_index["c.1"]]
    estimator = Estimator(network, 1, Settings(model=model, method="newton"))
    estimate = estimator.estimate(Channels(["v_pu"], ["c.1"]), [reading], [0.001])
    assert distance(network, estimate.voltage, volts) < 1e-4


def test_closing_the_open_conductor_leaves_no_trace_of_it():
    network = load_feeder(DIFFERS / "one-conductor-open.dss")
    closed = flow(network, 0, Channels(["closed"], ["Line.l3"]), [1.0])
    assert distance(network, closed.voltage, opendss(PLAIN)[0]) < 1e-6


def test_a_bus_whose_first_node_is_dead_has_the_base_of_its_neighbours():
    network = load_feeder(FEEDERS / "half-dead-bus-base" / "master.dss")
    assert network.base_kv[network.node_index["x.1"]] == pytest.approx(7.2, abs=1e-3)
    assert at(network, "x.1") == pytest.approx(0.9985, abs=1e-4)


@pytest.mark.parametrize(
    ("file", "warning", "expected"),
    [
        ("old-property-names/master.dss", "line 7: VV_RefReactivePower is read as", 0.9956),
        ("old-property-names/master-model7.dss", "line 5: model=7 .* constant power", 0.9952),
        ("late-base-frequency/master.dss", "60 Hz and the solution's 50 Hz", 0.9876),
    ],
)
def test_what_opendss_refuses_or_leaves_dead_is_mended_with_a_warning(file, warning, expected):
    with pytest.warns(MaseWarning, match=warning):
        network = load_feeder(FEEDERS / file)
    assert at(network, "end.1") == pytest.approx(expected, abs=1e-4)


def test_wye_batteries_on_a_delta_are_named(master):
    script = (FEEDERS / "wye-battery-on-delta" / "master.dss").read_text()
    named = "Storage.one, Storage.two are connected to ground on an ungrounded winding"
    with pytest.warns(MaseWarning, match=named), pytest.raises(ConvergenceError, match=named):
        simulate(master(script), "builtin", 20)
    network = load_feeder(master(script.replace("conn=wye", "conn=delta")))
    assert at(network, "pcc.1") == pytest.approx(0.9887, abs=1e-4)


@pytest.mark.parametrize(
    ("extra", "warning"),
    [
        (
            "new generator.g bus1=c kv=7.2 kw=300 pf=1",
            r"about 0.01 pu: Generator.g \(at 1.7\d of its rated voltage\) by 4\d\d kVA$",
        ),
        (
            "new load.big bus1=c kv=12.47 kw=5000 model=2",
            r"about 0.0\d pu: Load.big by [\d,]+ kVA, Load.c",
        ),
        ("new isource.i bus1=far amps=1\nnew load.f bus1=far kv=1.7 kw=3 model=2", "node far"),
        ("new line.bar bus1=c bus2=d r1=1e-12 x1=0 r0=1e-12 x0=0", "rounding at .*Line.bar"),
        ("new load.y bus1=b.1.2.3.4 kv=12.47 kw=90 rneut=5", "Load.y is grounded through its"),
        ("solve\nopen load.c 1", "Load.c is opened after a solve"),
        ("new line.n bus1=c bus2=d\nnew load.d bus1=d.1.3 phases=1\nopen line.n 2 3", "node d.3"),
        ("new load.q bus1=c xfkva=90 model=6\nset allocationfactors=.9", "kvar of Load.q"),
        ("set loadmodel=admittance", "LoadModel=Admittance is skipped"),
        ("new storage.s bus1=c kv=12.47 %idlingkvar=1", "%IdlingKvar is skipped"),
    ],
)
def test_a_difference_is_named_in_one_warning(master, extra, warning):
    with pytest.warns(MaseWarning, match=warning) as caught:
        load_feeder(master(PLAIN + extra))
    assert len(caught) == 1


def test_the_comparison_would_catch_a_misread_rating_or_branch(master, monkeypatch):
    read_injections, read_branches = reader.read_injections, reader._read_branches

    def misrated(circuit):
        injections, models = read_injections(circuit)
        return replace(injections, rated=injections.rated * [[1], [1.01]]), models

    def miswired(circuit, base_kv):
        branches = read_branches(circuit, base_kv)
        branches.admittance(branches.index["line.l2"])[:] *= 1.01
        return branches

    with monkeypatch.context() as patch, pytest.warns(MaseWarning, match=r"pu: Load.c by 6.3"):
        patch.setattr(reader, "read_injections", misrated)
        load_feeder(master(PLAIN))
    monkeypatch.setattr(reader, "_read_branches", miswired)
    with pytest.warns(MaseWarning, match=r"node b.\d \(Line.l2, Line.l3\)"):
        load_feeder(master(PLAIN))


def test_a_positive_sequence_circuit_is_read_by_the_phase(master):
    script = """new circuit.c phases=1 basekv=7.2 bus1=s
        new line.l phases=1 bus1=s bus2=a r1=1 x1=2
        new storage.s phases=1 bus1=a kv=7.2 kwrated=90 state=discharging
        set cktmodel=positive"""
    assert load_feeder(master(script)).injections.rated[0, 0] == pytest.approx(90)


def test_ordinary_feeders_load_without_a_warning():
    for feeder in ["ieee37", "ieee37-1ph", *TINY.glob("*.dss")]:
        assert load_feeder(feeder).energised.any()


@pytest.mark.parametrize("name", [*PUBLIC.values(), "iowa240/master.dss"])
def test_public_feeders_load_without_a_warning(data, name):
    assert not len(load_feeder(data / "feeders" / name).injections.leg_weight)


# Days


@pytest.mark.parametrize("path", sorted(DAYS.glob("*.dss")), ids=lambda path: path.stem)
def test_a_day_is_opendss_own(path, tmp_path):
    listed = re.search(rf"{path.stem} +OpenDSS (.*?) +now", (DAYS / "README.txt").read_text())
    sun = "daily" if "pvsystem" in path.read_text() else "flat"
    network, voltages = simulate(Path(shutil.copy(path, tmp_path)), "daily", 4, sun)
    found = [abs(voltage[network.node_index["c.1"]]) for voltage in voltages]
    assert found == pytest.approx([float(value) for value in listed[1].split()], abs=1e-4)


def test_the_sources_offset_adds_to_its_shape(master):
    script = (DAYS / "source-shape.dss").read_text()
    network, voltages = simulate(master(script), "daily", 4, "flat", "source_offset_pu = 0.01")
    raised = opendss(script.replace("1.03 1.0 0.97 0.99", "1.04 1.01 0.98 1.0"), "daily", 4)
    assert max(distance(network, *pair) for pair in zip(voltages, raised, strict=True)) < 1e-7


def test_a_set_point_takes_a_battery_from_its_triggers(master):
    script = (DAYS / "storage-triggers.dss").read_text()
    event = '[[event]]\ntime = 0\nelement = "Storage.st"\nproperty = "kW"\nvalue = 200'
    network, voltages = simulate(master(script), "daily", 4, "flat", event)
    held = opendss(script + "edit storage.st dispmode=external kw=200", "daily", 4)
    assert max(distance(network, *pair) for pair in zip(voltages, held, strict=True)) < 1e-7


def test_without_controls_a_day_keeps_a_capacitor_as_filed(master):
    bank = "new capacitor.k bus1=c kv=12.47 kvar=600 "
    control = "\nnew capcontrol.k capacitor=k element=line.l2 type=current ctratio=1 on=900 off=800"
    network, voltages = simulate(
        master(DAY + bank + control), "daily", 1, "flat", "controls = false"
    )
    assert distance(network, voltages[0], opendss(DAY, "daily")[0]) < 1e-7


@pytest.mark.parametrize(
    ("extra", "mode", "named"),
    [
        ("edit loadshape.sh interpolation=edge", "daily", "Interpolation=Edge of LoadShape.sh"),
        ("edit load.c model=4 cvrcurve=sh", "yearly", "the CVRCurve of Load.c"),
        ("open load.c 1 2", "daily", "Load.c, which is open on some conductors"),
    ],
)
def test_what_a_day_cannot_follow_is_named(master, extra, mode, named):
    with pytest.warns(MaseWarning, match=f"does not follow {named}"):
        simulate(master(DAY + extra), mode, 1, "flat")


# Shapes on loading


def test_loading_reads_no_shape_that_sets_no_rating(master, tmp_path):
    path = master(PLAIN + "new loadshape.s npts=2 mult=(file=s.csv)\nedit load.c daily=s")
    with pytest.raises(InputError, match="s.csv"):
        load_feeder(path)
    (tmp_path / "s.csv").write_bytes(b"\0 no text")
    assert load_feeder(path).injections.rated[1].tolist() == [600, 200]


@pytest.mark.parametrize(
    "actual", [" useactual=yes", "\n~ use=true", "\nbatchedit loadshape..* useactual=y"]
)
def test_a_shape_in_kw_still_rates_its_load(master, tmp_path, actual):
    (tmp_path / "s.csv").write_text("30\n70\n50\n")
    shape = f"set unheard=1\nnew loadshape.s npts=3 mult=(file=s.csv){actual}\n"
    with pytest.warns(MaseWarning, match="unheard") as caught:
        network = load_feeder(master(PLAIN + shape + "edit load.c yearly=s"))
    assert network.injections.rated[1, 0] == 70 and len(caught) == 1


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1.5\n2e-1\n-3\n4.25\n5.5\n", ""),
        ("1.5\n2.5\n", ""),
        ("1.5\n\n3.5\n4.5\n", ""),
        ("1.5\n \n3.5\n4.5\n", ""),
        ("t,kw\n0, 1.5\n1, 2.5\n", "col=2 header=yes"),
        ("0 1.5\n1\t2.5\n", "column=2"),
        ("1 10,1.5,7\n1 11,2.5,8\n", "column=3"),
        ('"1.5"\n"2.5"\n', ""),
        ("1.5 ! peak\n2.5\n", ""),
    ],
)
def test_a_shapes_file_is_read_as_opendss_reads_it(master, tmp_path, monkeypatch, text, options):
    (tmp_path / "s.csv").write_text(text)
    path = master(PLAIN + f"new loadshape.s npts=4 mult=(file=s.csv {options})")

    def points():
        circuit = open_circuit(path)
        circuit.dss.to_dss_python().ActiveCircuit.LoadShapes.Name = "s"
        return list(circuit.dss.to_dss_python().ActiveCircuit.LoadShapes.Pmult)

    quick = points()
    monkeypatch.setattr("helics_mase.network.shape_data.read_column", lambda *_: None)
    assert quick == pytest.approx(points(), rel=1e-15) and 1.5 in quick
