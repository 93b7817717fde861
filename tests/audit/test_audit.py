"""`audit` names the faults that were planted in OpenDSS, and its edits mend them."""

import csv
import locale
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from helics_mase.audit.findings import AuditFinding, Edit
from helics_mase.audit.output import Outputs, write
from helics_mase.audit.run import Audit
from helics_mase.cli import main
from tests.support.audit_worlds import (
    World,
    load_voltages,
    make,
    opened,
    read_profiles,
    write_suburb,
)
from tests.support.worlds import PUBLIC

FAULTY = World(hours=168, wrong_taps=0.1, wrong_phases=0.1)
TRUE = replace(FAULTY, wrong_taps=0, wrong_phases=0)
POOR = {"kvar": False, "impedance": 0.1, "gaps": 0.1, "calibration": 0.001, "phase_wander": 0.002}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def suburb(world, poles=8, **layout):
    return make(write_suburb(Path("suburb.dss"), poles, **layout), Path(), 1, world)


def run(*arguments, status=0):
    done = CliRunner().invoke(main, ["audit", *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.output


def table(path="audit.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def audit(made, *options):
    run(made.feeder, made.readings, *options)
    return table()


def named(rows):
    return {(row["finding"], row["element"].lower()) for row in rows}


def rewrite(made, change):
    """Pass each reading through `change(hour, kind, location, value)`; None drops it."""
    header, *lines = made.readings.read_text().splitlines()
    with made.readings.open("w") as file:
        print(header, file=file)
        for time, kind, location, value, _ in csv.reader(lines):
            if (new := change(int(time) // 3600, kind, location, float(value))) is not None:
                print(time, kind, location, new, "", sep=",", file=file)


def gap_to_truth(made, *scripts):
    ours = load_voltages(*(f'Redirect "{Path(s).resolve()}"' for s in (made.feeder, *scripts)))
    return np.abs(ours - load_voltages(*made.truth)).max()


@pytest.mark.parametrize("in_file", [False, True])
@pytest.mark.parametrize("voltage", ["node", "legs", "across"])
def test_taps_and_phases_are_named_and_the_edits_mend_them(voltage, in_file):
    made = suburb(replace(FAULTY, voltage=voltage, in_file=in_file, on_laterals=False))
    rows = audit(made)
    assert len(made.faults) == 6 and named(rows) == made.faults
    certainties = [float(row["certainty"]) for row in rows]
    assert certainties == sorted(certainties, reverse=True)
    assert gap_to_truth(made) > 0.02 and gap_to_truth(made, "audit.dss") < 1e-5


@pytest.mark.parametrize("homes", [1, 3])
def test_poor_records_still_name_every_kind_of_fault(homes):
    made = suburb(replace(FAULTY, **POOR, biased=1, stuck=1), homes=homes)
    assert len(made.faults) == 8 and named(audit(made)) == made.faults


@pytest.mark.parametrize("changes", [{}, POOR, {"noise": 0}, {"head": "Line.p1", "unmetered": 0.2}])
def test_the_true_file_has_no_finding(changes):
    assert audit(suburb(replace(TRUE, **changes))) == []
    assert "Edit " not in Path("audit.dss").read_text()


def test_a_lateral_on_the_wrong_phase_is_moved_by_one_edit():
    made = suburb(replace(TRUE, edits=("Edit Line.l1 bus1=p8.2",)))
    assert named(audit(made)) == {("phase", f"transformer.tl{n}") for n in (1, 2, 3)}
    assert re.findall(r"(?m)^Edit \S+", Path("audit.dss").read_text()) == ['Edit "Line.l1"']
    assert gap_to_truth(made, "audit.dss") < 1e-5


def test_a_transformer_filed_on_a_phase_that_its_bus_lacks_is_brought_back():
    dead = "Edit Transformer.tl2 wdg=1 bus=l2.3", "CalcVoltageBases"
    made = suburb(replace(TRUE, file_edits=dead))
    assert named(audit(made)) == {("phase", "transformer.tl2")}
    assert gap_to_truth(made, "audit.dss") < 1e-5


@pytest.mark.parametrize("in_file", [False, True])
def test_a_customer_on_the_wrong_phase_is_moved(in_file):
    master = write_suburb(Path("suburb.dss"), 8)
    with master.open("a") as file:
        for pole in range(1, 9):
            print(f"New Load.c{pole} bus1=p{pole}.{pole % 3 + 1} phases=1 kv=7.2 kw=90", file=file)
    made = make(master, Path(), 1, replace(TRUE, wrong_customers=0.25, in_file=in_file))
    assert len(made.faults) == 2 and named(audit(made)) == made.faults
    assert gap_to_truth(made) > 1e-3 and gap_to_truth(made, "audit.dss") < 1e-5


@pytest.mark.parametrize("homes", [1, 3])
def test_a_tap_with_one_meter_behind_it_admits_that_it_may_be_a_bias(homes):
    [row] = audit(
        suburb(replace(TRUE, edits=("Edit Transformer.t3b wdg=1 tap=1.025",)), homes=homes)
    )
    assert (row["element"], row["filed"], row["found"]) == ("Transformer.t3b", "1 1 1", "1.025 1 1")
    assert ("cannot tell this from a biased meter" in row["evidence"]) == (homes == 1)


def test_a_bias_of_one_tap_step_is_the_meters_if_its_neighbours_disagree():
    made = suburb(TRUE, homes=3)
    rewrite(made, lambda hour, kind, place, value: value * (1.025 if place == "h3b0.1" else 1))
    assert named(audit(made)) == {("biased_meter", "h3b0.1")}


def test_of_two_transformers_on_a_phase_the_wrong_one_is_blamed():
    made = suburb(replace(TRUE, edits=("Edit Transformer.t2b wdg=1 tap=0.975",)), poles=2)
    assert named(audit(made)) == {("tap", "transformer.t2b")}


def test_a_stuck_meter_is_found_through_its_noise():
    made, rng = suburb(TRUE), np.random.default_rng(0)
    rewrite(made, lambda hour, kind, place, v: rng.normal(1, 0.002) if place == "h3b0.1" else v)
    assert named(audit(made)) == {("stuck_meter", "h3b0.1")}


def test_meters_that_read_whole_volts_are_not_stuck():
    made = suburb(TRUE)
    rewrite(made, lambda hour, kind, place, v: round(120 * v) / 120 if kind == "v_pu" else v)
    assert audit(made) == []


def test_a_240_volt_reading_may_be_in_per_unit_of_240_volts():
    made = suburb(replace(FAULTY, voltage="across"))
    rewrite(made, lambda hour, kind, place, v: v * 3**0.5 / 2 if kind == "v_pu" else v)
    assert "twice the line-to-neutral base" in run(made.feeder, made.readings)
    assert named(table()) == made.faults


def test_what_could_not_be_checked_is_said():
    made = suburb(replace(TRUE, edits=("Edit Transformer.t3b wdg=1 tap=1.025",)))
    rewrite(made, lambda hour, kind, place, value: None if place == "h3b0.1" else value)
    printed = run(made.feeder, made.readings, "--unchecked", "rest.csv")
    assert "Could not check the tap of 1 of 27" in printed and "Transformer.t3b" in printed
    assert table() == []
    assert [list(row.values()) for row in table("rest.csv")] == [
        [check, "Transformer.t3b", "no usable voltage meter"] for check in ("tap", "phase")
    ]


def test_several_files_in_any_order_are_one_record():
    made = suburb(FAULTY)
    whole, (header, *lines) = audit(made), made.readings.read_text().splitlines(keepends=True)
    parts = {name: [header] for name in ("late.csv", "powers.csv", "early.csv")}
    for line in lines:
        half = "early.csv" if int(line.split(",")[0]) < 300_000 else "late.csv"
        parts[half if "v_pu" in line else "powers.csv"].append(line)
    for name, part in parts.items():
        Path(name).write_text("".join(part))
    run(made.feeder, *parts, "--out", "new/found.csv")
    assert whole and table("new/found.csv") == whole
    assert Path("new/found.dss").read_text() == Path("audit.dss").read_text()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda h, k, p, v: None if k == "v_pu" else v, "needs the meters' voltages"),
        (lambda h, k, p, v: v if k == "v_pu" else None, "needs the customers' powers"),
        (lambda h, k, p, v: v if h < 10 else None, "too little data"),
        (lambda h, k, p, v: v if k != "v_pu" or p == "h1a0.1" else None, "too little data"),
        (lambda h, k, p, v: 120 * v if k == "v_pu" else v, r"line 2: [\d.]+ is not a live voltage"),
        (lambda h, k, p, v: v if k == "v_pu" else 1000 * v, "check that the powers are in kW"),
    ],
)
def test_unusable_readings_are_refused_with_their_cause(change, cause):
    made = suburb(TRUE)
    rewrite(made, change)
    assert re.search(f"readings.csv.*{cause}", run(made.feeder, made.readings, status=2))
    assert not list(Path().glob("audit.*"))


def test_an_unknown_location_is_refused_with_its_line():
    made = suburb(TRUE)
    Path("more.csv").write_text("time,kind,location,value\n0,v_pu,p1.1,1\n0,v_pu,nowhere.1,1\n")
    assert re.search("more.csv, line 3.*nowhere", run(made.feeder, "more.csv", status=2))


@pytest.mark.parametrize(
    "options",
    [
        "--out readings.csv",
        "--out feeder.csv",  # whose edits would be feeder.dss
        "--out suburb.dss",
        "--edits suburb.dss",
        "--edits link.dss",
        "--unchecked readings.csv",
        "--out both.dss",
        "--out notes.csv",
    ],
)
def test_no_input_or_script_is_overwritten(options):
    made = suburb(replace(FAULTY, hours=48))
    if "link." in options:
        if os.name == "nt":
            pytest.skip("Windows lets few users make links")
        Path("link.dss").symlink_to("suburb.dss")
    Path("notes.dss").write_text("! The user's own\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert re.search(
        "overwritten|already", run(made.feeder, made.readings, *options.split(), status=2)
    )
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_odd_names_are_edited_as_names():
    odd = ["=cmd|x", "a b", "a!b", "a//b", "o'neil", 'a"b', "a,b;c"]
    odd += ["é"] * (locale.getencoding().lower() == "utf-8")  # OpenDSS garbles it in others
    names = {f"{pole}{'abc'[pole % 3]}": f"[Transformer.{n}]" for pole, n in enumerate(odd, 1)}
    edits = tuple(f"Edit {name} wdg=1 tap=1.025" for name in names.values())
    made = suburb(replace(TRUE, edits=edits), poles=12, names=names)
    assert named(audit(made)) == {("tap", f"transformer.{name}") for name in odd}
    assert gap_to_truth(made, "audit.dss") < 1e-5


@pytest.mark.parametrize(
    "name", ["=1+1", "@x", "-x", "x\nNew Load.evil", "x\rNew Load.evil", "\"'])} New Load.evil"]
)
def test_a_name_is_never_a_formula_or_a_command(name):
    edit = Edit("Edit", (("", "Transformer.t1a"), ("wdg", 1), ("bus", name)))
    finding = AuditFinding("phase", name, 0.9, name, name, name, (edit,))
    write(Audit([finding], 1, 1, [], 0.0, []), Outputs(Path("a.csv"), Path("a.dss"), None))
    [row] = table("a.csv")
    assert row["element"] == row["found"] == ("'" + name if name[0] in "=@-" else name)
    scripts = write_suburb(Path("suburb.dss"), 1), Path("a.dss")
    circuit = opened(*(f'Redirect "{path.resolve()}"' for path in scripts)).ActiveCircuit
    assert "evil" not in circuit.Loads.AllNames
    circuit.SetActiveElement("Transformer.t1a")
    by_hand = "by hand" in scripts[1].read_text()
    assert circuit.ActiveCktElement.BusNames[0] == ("p1.1" if by_hand else name)


@pytest.mark.parametrize("faulty", [True, False])
def test_iowas_feeder(data, faulty):
    world = World() if faulty else World(wrong_taps=0, wrong_phases=0)
    profiles = read_profiles(data / "profiles" / "iowa240_kwh.csv")
    made = make(data / "feeders" / "iowa240" / "master.dss", Path(), 0, world, profiles)
    assert len(made.faults) == 17 * faulty and named(audit(made)) == made.faults
    assert gap_to_truth(made, "audit.dss") < 1e-3


@pytest.mark.parametrize("seed", [1004, 1005, 1013])  # one meter, a lateral, and a steady meter
def test_the_only_meters_behind_an_unreported_regulator_are_not_blamed(data, seed):
    poor = POOR | {"phase_wander": 0, "unmetered": 0.05, "samples": 4}
    world = World(start=(seed - 1000) % 12 * 336, wrong_taps=0, **poor)
    profiles = read_profiles(data / "profiles" / "iowa240_kwh.csv")
    made = make(data / "feeders" / PUBLIC["ieee123"], Path(), seed, world, profiles)
    assert audit(made, "--unchecked", "rest.csv") == []
    unchecked = {(row["check"], row["element"]) for row in table("rest.csv")}
    assert {("phase", "Load.s33a"), ("bias", "33.1")} <= unchecked
