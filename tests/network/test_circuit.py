import gc
import math
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
from dss import DSS, ControlModes, SolveModes

from helics_mase import limits
from helics_mase.errors import InputError, MaseWarning
from helics_mase.network.circuit import open_circuit
from helics_mase.network.engine import contained, new_engine
from helics_mase.network.script import Script
from tests.support.running import finish, start

pytestmark = pytest.mark.filterwarnings("error")

NETWORK = """\
Clear
New Circuit.c basekv=69 bus1=hv
New Transformer.sub buses=[hv mv] conns=[delta wye] kvs=[69 4.16] kvas=[5000 5000] xhl=6
New Line.trunk bus1=mv bus2=end length=2 units=kft
New Transformer.pole phases=1 windings=3 buses=[end.1 lv.1.0 lv.0.2] kvs=[2.4 .12 .12]
~ kvas=[50 50 50]
New Load.big bus1=end kv=4.16 kw=900
New Load.house bus1=lv.1.2 phases=1 kv=.24 kw=10
"""
BASES = "Set VoltageBases=[69 4.16 .208]\nCalcVoltageBases\n"
FEEDER = NETWORK + BASES
DEAD = "New Line.tie bus1=end bus2=dead enabled=no\nNew Line.spur bus1=dead bus2=far\n"


def write(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return path


@pytest.fixture
def run(tmp_path):
    return lambda text: open_circuit(write(tmp_path / "master.dss", text))


def volts(dss):
    return dict(zip(dss.ActiveCircuit.AllNodeNames, dss.ActiveCircuit.AllBusVmagPu, strict=True))


def bases(circuit):
    active = circuit.dss.to_dss_python().ActiveCircuit
    return {name: active.Buses(name).kVBase * math.sqrt(3) for name in active.AllBusNames}


def like_opendss(script):
    """What OpenDSS itself makes of a script."""
    with contained():
        dss = new_engine().to_dss_python()
        dss(script + "\nset maxiterations=200 maxcontroliter=200\nsolve")
    return pytest.approx(volts(dss), abs=2e-4)


@pytest.mark.parametrize("command", [b"new load.%s bus1=end", b"new load.x bus1=%s"])
def test_a_name_that_the_locale_garbles_is_refused(tmp_path, monkeypatch, command):
    garbled = b"caf\xe3\xa9"  # what Windows-1252's lower case makes of the UTF-8 for "café"

    def define(script):
        script._dss.Text.Command(command % garbled)
        script._dss.Text.Command("makebuslist")

    monkeypatch.setattr(Script, "repair", define)
    with pytest.raises(InputError, match=r"master.dss.*garbles the name .*caf.*UTF-8"):
        open_circuit(write(tmp_path / "master.dss", FEEDER))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_feeder_from_windows(tmp_path, encoding):
    folder = tmp_path / "Réseau (nord) l'été"
    master = write(
        folder / "Run.DSS",
        "! Départ\nCompile (modèle\\MASTER.dss)\nRedirect extra\nBuscoords ..\\data\\XY.CSV\n"
        "New Loadshape.a npts=2 mult=(file='..\\DATA\\my shape.csv', column=2)\n"
        "New Loadshape.b npts=2 csv=..\\data\\ONE.csv\n"
        "New Loadshape.c npts=2 mult=[sngfile=..\\data\\Shape.SNG]\n",
        encoding,
    )
    write(folder / "Modèle" / "master.dss", FEEDER, encoding)
    write(folder / "Modèle" / "Extra.dss", "Load.big.kw=500", encoding)
    write(folder / "Data" / "xy.csv", "hv,3,4\n", encoding)
    write(folder / "Data" / "My Shape.csv", "0,0.25\n1,0.5\n", encoding)
    write(folder / "Data" / "one.csv", "0.25\n0.5\n", encoding)
    np.float32([0.25, 0.5]).tofile(folder / "Data" / "shape.sng")
    circuit = open_circuit(master)
    active = circuit.dss.to_dss_python().ActiveCircuit
    assert volts(circuit.dss.to_dss_python()) == like_opendss(FEEDER + "Load.big.kw=500")
    assert (active.Buses("hv").x, active.Buses("hv").y) == (3, 4)
    for name in "abc":
        active.LoadShapes.Name = name
        assert list(active.LoadShapes.Pmult) == [0.25, 0.5]
    assert circuit.files[0] == master
    assert set(circuit.files) == {path for path in folder.rglob("*") if path.is_file()}


def test_an_absolute_path_from_another_computer_is_found_by_its_tail(tmp_path, run):
    write(tmp_path / "Model" / "net.dss", FEEDER)
    with pytest.warns(MaseWarning, match="not on this computer"):
        circuit = run('var @file="C:\\Users\\someone\\model\\NET.dss"\nredirect @file')
    assert volts(circuit.dss.to_dss_python()) == like_opendss(FEEDER)


def test_a_run_script_leaves_no_trace(tmp_path, run, monkeypatch):
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    script = f"""{FEEDER}
        New Energymeter.m Line.trunk
        New Monitor.v Line.trunk
        New Loadshape.s npts=2 mult=[1 2] act=dblsave
        New Generator.g bus1=end kv=4.16 kw=0 debug=yes
        Set datapath="{tmp_path}" DemandInterval=yes DIVerbose=yes trace=yes recorder=yes
        Set datapath=C:\\results querylog=yes editor=notepad
        cd "{tmp_path}"
        Solve mode=yearly number=100000000
        Energymeter.m.action=save
        sh voltages
        Exp voltages "{tmp_path}/v.csv"
        var @write=export
        @write currents "{tmp_path}/i.csv"
        Sa circuit dir="{tmp_path}/saved"
        Rephase startline=Line.trunk phase=2 script="{tmp_path}/rephase.dss"
        pl profile
        dump
        help
        CloseDI
        DOS touch "{tmp_path}/ran"
    """
    with pytest.warns(MaseWarning, match="shell commands are never run"):
        circuit = run(script)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["elsewhere", "master.dss"]
    assert Path.cwd() == tmp_path / "elsewhere"
    assert volts(circuit.dss.to_dss_python()) == like_opendss(FEEDER)


def test_the_callers_engine_and_settings_survive(run):
    DSS("clear\nnew circuit.mine\nnew line.own bus1=sourcebus bus2=b\nsolve")
    DSS.AdvancedTypes = True

    def state():
        switches = DSS.AllowChangeDir, DSS.AllowEditor, DSS.AllowForms, DSS.AdvancedTypes
        return switches, DSS.DefaultEditor, Path.cwd(), DSS.ActiveCircuit.Name, volts(DSS)

    try:
        before = state()
        circuit = run(FEEDER + "set editor=other\nclearall")
        with pytest.raises(InputError):
            run("nonsense")
        assert state() == before
        assert circuit.dss.to_dss_python().ActiveCircuit.AllBusVolts.dtype == float
    finally:
        DSS.AdvancedTypes = False
        DSS.ClearAll()


def test_a_users_opendssdirect_and_ours_leave_each_other_alone(tmp_path):
    (tmp_path / "master.dss").write_text(FEEDER)
    program = """
import sys
from helics_mase.network.circuit import open_circuit
ours = open_circuit("master.dss").dss
volts = ours.Circuit.AllBusMagPu()
assert "pandas" not in sys.modules
import opendssdirect as dss
dss.Command("new circuit.mine")
dss.Commands("new load.own bus1=sourcebus kv=115 kw=7\\nsolve")
open_circuit("master.dss")
assert dss.Circuit.Name() == "mine" and isinstance(dss.Circuit.AllBusMagPu(), list)
assert dss.utils.loads_to_dataframe()["kW"].tolist() == [7]
dss.Basic.ClearAll()
ours.Solution.Solve()
assert abs(ours.Circuit.AllBusMagPu() - volts).max() < 1e-3
"""
    done = finish(start([sys.executable, "-c", program], cwd=tmp_path), 60)
    assert done.returncode == 0, done.stderr


def test_an_engine_is_freed_as_soon_as_it_is_dropped(run):
    gc.disable()
    try:
        dss = run(FEEDER).dss
        context = weakref.ref(dss._api_util.ctx)
        assert dss.Solution.Converged()
        del dss
        assert context() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    "ending",
    [
        "set mode=daily stepsize=1h number=24 controlmode=time\nsolve",
        "solve mod=Y",
        "set mode=dutycycle",
        "solve mode=daily\nset mode=snap",
        "solve mode=harmonics",
    ],
)
def test_the_mode_is_left_behind(run, ending):
    shape = "New Loadshape.s npts=1 mult=[.1]\nEdit Load.big daily=s yearly=s duty=s\n"
    circuit = run(FEEDER + shape + ending)
    solution = circuit.dss.to_dss_python().ActiveCircuit.Solution
    assert (solution.Mode, solution.ControlMode) == (SolveModes.SnapShot, ControlModes.Static)
    assert volts(circuit.dss.to_dss_python()) == like_opendss(FEEDER)


@pytest.mark.parametrize(
    "script",
    [
        NETWORK + DEAD,
        NETWORK + DEAD + "calcv",
        NETWORK + DEAD + "set voltagebases=[69 4.16 .208]",
        NETWORK + DEAD + BASES,
        NETWORK + BASES + DEAD,
    ],
)
def test_every_bus_gets_a_base(run, script):
    expected = {"hv": 69, "mv": 4.16, "end": 4.16, "lv": 0.208, "dead": 4.16, "far": 4.16}
    assert bases(run(script)) == pytest.approx(expected, rel=1e-3)


def test_a_base_that_the_script_gave_is_kept(run):
    found = bases(run(NETWORK + DEAD + BASES + "setkvbase far kvll=5\nsetkvbase mv kvll=4.3"))
    assert (found["far"], found["mv"], found["end"]) == pytest.approx((5, 4.3, 4.16))


def test_two_sources(run):
    second = "New Vsource.two bus1=other basekv=13.8\nNew Line.o bus1=other bus2=its\n"
    circuit = run(NETWORK + second)
    assert bases(circuit)["its"] == pytest.approx(13.8)
    assert volts(circuit.dss.to_dss_python())["its.1"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("extra", "same_as", "warning"),
    [
        ("New Load.big kw=300\n~ pf=1", "Edit Load.big kw=300 pf=1", "defined twice"),
        ("Buscoords lost.csv", "", "line 11: bus coordinates skipped"),
        ("Set futureoption=1 loadmult=.5", "Set loadmult=.5", "unknown option"),
        (
            "New Generator.g bus1=end kv=4.16 kw=200\n~ userm=model.dll userdata=(a=1) model=6",
            "New Generator.g bus1=end kv=4.16 kw=200",
            "model.dll is not loaded|constant power",
        ),
        ("Set VoltageBases=[4.16]\nCalcV", "Set VoltageBases=[4.16]\nCalcV", "node hv.. is at 16"),
    ],
)
def test_what_is_assumed_gets_a_warning(run, extra, same_as, warning):
    with pytest.warns(MaseWarning, match=warning):
        circuit = run(FEEDER + extra)
    assert volts(circuit.dss.to_dss_python()) == like_opendss(FEEDER + same_as)


def test_a_power_flow_that_fails_is_not_an_error(run):
    circuit = run(FEEDER + "Edit Load.big kw=1e5 vminpu=0 vlowpu=0\nsolve")
    assert not circuit.dss.to_dss_python().ActiveCircuit.Solution.Converged


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("New Line.x bus1=a bus2=b linecode=nope", "nope"),
        ("New Load.x bus1=end kww=3", "kww"),
        ("Redirekt x", "unknown command 'Redirekt'; the nearest is 'redirect'"),
        ("Redirect prat.dss", "the nearest is 'part.dss'"),
        ("Redirect nowhere\\part.dss", "its folder does not exist"),
        ("New Loadshape.s npts=2 mult=(file=lost.csv)", "lost.csv"),
        ("Redirect MASTER.dss", "circle: master.dss > part.dss > master.dss"),
    ],
)
def test_errors_name_file_and_line(tmp_path, run, line, cause):
    part = write(tmp_path / "part.dss", f"/* a comment\nRedirect none\n*/\n{line}")
    with pytest.raises(InputError, match=cause) as caught:
        run(FEEDER + "Redirect part.dss")
    assert (caught.value.file, caught.value.line) == (part, 4)


def test_what_is_no_feeder_is_refused(tmp_path, run, monkeypatch):
    with pytest.raises(InputError, match="no circuit"):
        run("! nothing")
    with pytest.raises(InputError, match="no such file"):
        open_circuit(tmp_path / "lost.dss")
    with pytest.raises(InputError, match="folder"):
        open_circuit(tmp_path)
    monkeypatch.setattr(limits, "MAX_NODES", 10)
    with pytest.raises(InputError, match="11 nodes; the limit is 10"):
        run(FEEDER)


@pytest.mark.parametrize(
    "name",
    [
        "IEEETestCases/13Bus/IEEE13Nodeckt.dss",
        "IEEETestCases/37Bus/ieee37.dss",
        "IEEETestCases/123Bus/IEEE123Master.dss",
        "EPRITestCircuits/epri_dpv/J1/Master_withPV.dss",
    ],
)
def test_public_feeders_match_opendss_with_or_without_their_bases(data, name, monkeypatch):
    path = data / "feeders" / name
    given = open_circuit(path)
    assert volts(given.dss.to_dss_python()) == like_opendss(f'redirect "{path}"')
    monkeypatch.setattr("helics_mase.network.script._SKIPPED_OPTIONS", {"voltagebases"})
    assert bases(open_circuit(path)) == pytest.approx(bases(given), rel=2e-3)
