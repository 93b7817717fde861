"""The regulators' laws and tap ranges, against what OpenDSS's controls do."""

import numpy as np
import pytest

from helics_mase.network.areas import partition
from helics_mase.network.circuit import open_circuit
from helics_mase.network.engine import solve
from helics_mase.network.model import GROUND
from helics_mase.network.reader import load_network, read_network
from tests.support.worlds import PUBLIC, TINY, World

LEVELS = (0.2, 0.5, 0.85)
GANGED = (TINY / "regulator_ganged.dss").read_text()
EDIT = "Edit RegControl.reg "
WINDINGS = "Edit Transformer.reg "
PV = "New PVSystem.pv bus1=b2 kv=12.47 pmpp=1500 kva=1500\n"
AUTO = (
    "Disable RegControl.reg\nNew Load.low bus1=low kv=.48 kw=200\n"
    "New AutoTrans.auto phases=3 windings=2 xhx=1 buses=[b2 low] conns=[series wye] "
    "kvs=[12.47 .48] kvas=[500 500] wdg=2 mintap=0.85 maxtap=1.15 numtaps=40 wdg=1\n"
    "New RegControl.auto transformer=auto winding=2 vreg=119 band=2 ptratio=2.31"
)
EXACT = {
    "second phase": EDIT + "ptphase=2",
    "strong compensation": EDIT + "r=6 x=-4 ctprim=60",
    "band under a step": EDIT + "band=0.2",
    "tap on the other winding": EDIT + "tapwinding=1",
    "remote": EDIT + "bus=b2.3",
    "remote, behind a transformer": (
        "New Transformer.t buses=[b2 low] kvs=[12.47 .48] kvas=[500 500]\n"
        "New Load.low bus1=low kv=.48 kw=200\n" + EDIT + "bus=low.2 remoteptratio=2.31 vreg=119"
    ),
    "delta": WINDINGS + "conns=[delta delta]\n" + EDIT + "ptratio=103.9 ptphase=3",
    "delta, remote": WINDINGS + "conns=[delta delta]\n" + EDIT + "ptratio=103.9 bus=b2.2.3",
    "wye-delta": WINDINGS + "conns=[wye delta]\n" + EDIT + "ptratio=103.9",
    "wye-delta, leading": WINDINGS + "conns=[wye delta] leadlag=lead\n" + EDIT + "ptratio=103.9",
    "wye-delta, stepping up": (
        WINDINGS + "conns=[wye delta] kvs=[12.4 12.47]\n" + EDIT + "ptratio=103.9 ptphase=2"
    ),
    "neutral impedance": WINDINGS + "wdg=2 bus=reg.1.2.3.4 rneut=3",
    "few taps": WINDINGS + "wdg=2 mintap=0.98 maxtap=1.02 numtaps=8\n" + EDIT + "vreg=123",
    "reversible, with nothing to reverse it": EDIT + "reversible=yes",
    "autotransformer": AUTO,
}
WIDENED = {
    "highest phase": EDIT + "ptphase=max",
    "lowest phase": EDIT + "ptphase=min",
    "first-house limit": EDIT + "r=5 x=8 vlimit=124",
    "cogeneration": PV + EDIT + "cogen=yes revvreg=119 revband=2 revr=0.5 revx=1",
}
LEFT_OUT = {
    "held": EDIT + "maxtapchange=0",
    "disabled": EDIT + "enabled=no",
    "controls off": "Set ControlMode=off",
    "compensation by magnitude": EDIT + "ldc_z=3",
    "reversible": PV + EDIT + "reversible=yes",
}


def variant(folder, lines):
    text = GANGED.replace("Set VoltageBases=[12.47]", f"{lines}\nSet VoltageBases=[12.47 .48]")
    if "delta]" in lines:  # an ungrounded side cannot feed loads to ground
        for leg, ends in enumerate(("1.2", "2.3", "3.1"), 1):
            text = text.replace(f"b2.{leg} kv=7.2", f"b2.{ends} conn=delta kv=12.47")
    (folder / "feeder.dss").write_text(text)
    return folder / "feeder.dss"


def off_centre(network, row, voltage, tap):
    """How far a relay is from its target, in half bands."""
    laws, branches, voltage = network.regulators, network.branches, np.append(voltage, 0)
    branch, (one, other) = laws.branch[row], laws.sensed[row]
    current = branches.admittance(branch, tap) @ voltage[branches.nodes_of(branch)]
    relay = voltage[one] - voltage[other] + laws.compensation[row] * current[laws.conductor[row]]
    return (abs(relay) - laws.target[row]) / (laws.band[row] / 2)


class Bench:
    def __init__(self, path):
        self.circuit = open_circuit(path)
        self.network, self.dss = (
            read_network(self.circuit),
            self.circuit.dss.to_dss_python().ActiveCircuit,
        )
        self.dss.Solution.Tolerance = 1e-9
        self.rows = range(len(self.network.regulators.branch))

    def settle(self, level):
        self.dss.Solution.LoadMult = level
        solve(self.circuit.dss)
        assert self.dss.Solution.Converged

    def branch(self, row):
        branches, branch = self.network.branches, self.network.regulators.branch[row]
        return branches.names[branch], branches.tap_terminal[branch]

    def tap(self, row):
        name, winding = self.branch(row)
        self.dss.SetActiveElement(name)
        taps = self.dss.ActiveCktElement.Properties["taps"].Val
        return float(taps.strip("[] ").replace(",", " ").split()[winding])

    def move(self, row, tap):
        name, winding = self.branch(row)
        self.circuit.dss.to_dss_python().Text.Command = (
            f"edit {name} wdg={winding + 1} tap={tap:.12g}"
        )

    def steps_left(self, row):
        branches, branch = self.network.branches, self.network.regulators.branch[row]
        limits = np.array([branches.tap_low[branch], branches.tap_high[branch]])
        return np.round((limits - self.tap(row)) / branches.tap_step[branch])

    def off_centre(self, row):
        volts = np.asarray(self.dss.YNodeVarray).view(complex)
        order = [self.network.node_index[name.lower()] for name in self.dss.YNodeOrder]
        voltage = volts[np.argsort(order)] / (1000 * self.network.base_kv)
        return off_centre(self.network, row, voltage, self.tap(row))

    def opendss_moves(self, row):
        """Whether the control acts on the present voltages. Every tap is put back."""
        before = [self.tap(other) for other in self.rows]
        self.dss.Solution.SampleControlDevices()
        for _ in range(self.dss.CtrlQueue.QueueSize):  # one delay's actions at a time
            self.dss.Solution.DoControlActions()
        after = [self.tap(other) for other in self.rows]
        for other in np.flatnonzero(np.array(before) != after):
            self.move(other, before[other])
        return before[row] != after[row]


def check_rests_in_band(bench):
    assert len(bench.rows) == sum(1 for _ in bench.dss.RegControls) > 0
    for level in LEVELS:
        bench.settle(level)
        for row in bench.rows:
            assert abs(bench.off_centre(row)) <= 1 + 1e-4 or 0 in bench.steps_left(row)


def check_acts_out_of_band(bench):
    seen = set()
    for level in LEVELS[::2]:
        for row in bench.rows:
            bench.settle(level)
            rest, (down, up) = bench.tap(row), bench.steps_left(row)
            step = bench.network.branches.tap_step[bench.network.regulators.branch[row]]
            for steps in [n for n in (-3, -2, -1, 0, 1, 2, 3) if down < n < up]:
                bench.move(row, rest + steps * step)
                bench.dss.Solution.SolveNoControl()
                outside = abs(bench.off_centre(row)) > 1
                assert outside == bench.opendss_moves(row), (level, bench.branch(row), steps)
                seen.add(outside)
            bench.move(row, rest)
    assert seen == {False, True}


@pytest.mark.parametrize("name", ["wye", "ganged", "open_delta", *EXACT])
def test_a_law_is_the_controls_own(name, tmp_path):
    bench = Bench(
        variant(tmp_path, EXACT[name]) if name in EXACT else TINY / f"regulator_{name}.dss"
    )
    check_rests_in_band(bench)
    check_acts_out_of_band(bench)


@pytest.mark.parametrize(
    "name",
    [
        "ieee13",
        "ieee37",
        "ieee123",
        "j1",
        "IEEETestCases/8500-Node/Master.dss",
        "iowa240/master.dss",
    ],
)
def test_the_public_feeders_laws_are_their_controls_own(data, name):
    bench = Bench(data / "feeders" / PUBLIC.get(name, name))
    check_rests_in_band(bench)
    check_acts_out_of_band(bench)


@pytest.mark.parametrize("name", WIDENED)
def test_a_law_that_nearly_fits_has_a_wider_band(name, tmp_path):
    bench = Bench(variant(tmp_path, WIDENED[name]))
    check_rests_in_band(bench)
    assert 2.01 < 120 * bench.network.regulators.band[0] < 12


@pytest.mark.parametrize("name", LEFT_OUT)
def test_other_laws_are_left_out(name, tmp_path):
    laws = load_network(variant(tmp_path, LEFT_OUT[name])).regulators
    assert laws.branch.shape == (0,) and laws.sensed.shape == (0, 2)


@pytest.mark.parametrize(
    ("lines", "name", "expected"),
    [
        ("", "transformer.reg", (0.9, 1.1, 0.00625)),
        (EXACT["few taps"], "transformer.reg", (0.98, 1.02, 0.005)),
        (EXACT["few taps"] + " tapwinding=1", "transformer.reg", (0.9, 1.1, 0.00625)),
        (AUTO, "autotrans.auto", (0.85, 1.15, 0.0075)),
        ("", "line.l1", (np.nan,) * 3),
    ],
)
def test_the_range_is_the_tap_windings(lines, name, expected, tmp_path):
    branches = load_network(variant(tmp_path, lines)).branches
    found = np.array([branches.tap_low, branches.tap_high, branches.tap_step])
    np.testing.assert_allclose(found[:, branches.index[name]], expected)


def test_only_a_bank_with_an_enabled_control_is_switched(tmp_path):
    lines = [f"New Capacitor.{name} bus1=b2 kv=12.47 kvar=100" for name in ("on", "off", "fixed")]
    lines += [f"New CapControl.{name} capacitor={name} element=Line.l2" for name in ("on", "off")]
    branches = load_network(
        variant(tmp_path, "\n".join([*lines, "Disable CapControl.off"]))
    ).branches
    assert branches.names[branches.switched].tolist() == ["Capacitor.on"]


@pytest.mark.parametrize("roots", [["b2"], ["reg"], ["far"], ["b1"]])
def test_every_cut_sees_the_same_law(roots, tmp_path):
    lines = "New Line.l3 bus1=b2 bus2=far linecode=three\nNew Load.far bus1=far kw=90\n"
    world = World(variant(tmp_path, lines + EDIT + "bus=far.2"))
    network, truth = world.network, world.solve(1)
    (area,) = [a for a in partition(network, roots).areas if len(a.network.regulators.branch)]
    part = area.network
    assert part.branches.names[part.regulators.branch].tolist() == ["Transformer.reg"]
    sensed, ground = part.regulators.sensed[0]
    assert (part.nodes[sensed], ground) == ("far.2", GROUND)
    assert sensed in area.owned or sensed >= area.interior
    local = truth[[network.node_index[name] for name in part.nodes]]
    assert off_centre(part, 0, local, 1.0125) == pytest.approx(
        off_centre(network, 0, truth, 1.0125)
    )

    readings = world.read(1)
    for method in ("gradient", "newton"):
        central, cut = (
            world.estimator(areas, method=method, tolerance_pu=1e-9).estimate(*readings)
            for areas in (0, roots)
        )
        assert np.abs(cut.v_pu - central.v_pu).max() < 1e-7
