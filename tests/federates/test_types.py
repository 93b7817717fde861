"""The types and units of other people's publications, over a real broker."""

import ctypes
import json
import runpy
import shlex
import sys

import numpy as np
import pytest

from helics_mase.errors import InputError, RunError
from helics_mase.federates import helics as api
from helics_mase.federates.values import decode
from helics_mase.files.units import declared_unit
from helics_mase.supervision.ports import free_port
from tests.support.coupling import (
    FEEDER,
    built,
    control,
    finished,
    in_process,
    logs,
    recorded,
    source,
)
from tests.support.paths import SUPPORT
from tests.support.running import helics_run

HEAD = 'feeder = "../feeder.dss"\nareas = 0\nstep_seconds = 1\nresults = {snapshot_every = 1}\n'
LOADS = [  # type, unit, value, property, and what it must mean
    ("double", "MVAR", -0.03, "kvar", -30),
    ("double", "var", 21e3, "kvar", 21),
    ("double", "MW", 0.04, "kW", 40),
    ("double", "mW", 5e6, "kW", 5),
    ("double", "%", 80.0, "pf", 0.8),
    ("double", "furlong", 31.0, "kW", 31),
    ("complex", "", {"complex": [0, -30]}, "kvar", -30),
    ("complex", "VA", {"complex": [-12e3, 5e3]}, "kW", -12),
    ("complex_vector", "kW", {"complex": [1, -7]}, "kvar", -7),
    ("vector", "", [-10.0], "kW", -10),
    ("vector", "", [-10.0, -10.0], "kW", None),
    ("int", "", -9, "kW", -9),
    ("int64", "W", 8000, "kW", 8),
    ("string", "", "+0-0.02j MVA", "kvar", -20),
    ("named_point", "", -6.0, "kW", -6),
    ("raw", "", -11.0, "kW", -11),
    ("json", "", -13.0, "kW", -13),
    ("", "", {"complex": [3, -14]}, "kvar", -14),
    ("", "kW", 15.0, "kvar", None),
]
SET_POINTS = [(f"Load.n{n}", *case) for n, case in enumerate(LOADS)] + [
    ("Transformer.reg", "integer", "", -4, "tap", 0.975),
    ("Transformer.low", "double", "pu", 1.025, "tapnum", 4),
    ("Capacitor.c", "boolean", "", False, "closed", 0),
    ("Line.sw", "int", "", 0, "closed", 0),
    ("PVSystem.pv", "double", "MW", 0.1, "%Pmpp", 20),
]
MORE = "".join(f"New Load.n{n} bus1=b kv=12.47 kw=20 pf=0.95\n" for n in range(len(LOADS)))


def federation(folder, tables, topics, steps=2):
    """Run it with a publisher of those topics, and the typed inputs of an earlier release."""
    folder.mkdir()
    (folder.parent / "feeder.dss").write_text(FEEDER.replace("Set Volt", MORE + "Set Volt"))
    (folder / "theirs.topics.json").write_text(json.dumps(topics))
    command = [sys.executable, str(SUPPORT / "coupling_publisher.py"), "theirs"]
    tables += f'[[federate]]\nname = "theirs"\nexec = {json.dumps(shlex.join(command))}\n'
    built(folder, f"{HEAD}steps = {steps}\nfederation = {{port = {free_port()}}}\n{tables}")
    for path in folder.glob("config/*.json"):
        config = json.loads(path.read_text())
        for item in config["subscriptions"]:
            item["type"] = "double" if path.stem == "grid" else "vector"
        path.write_text(json.dumps(config))
    return helics_run(folder, timeout=90).returncode, logs(folder)


def test_set_points_of_every_type_and_unit_mean_what_they_say(tmp_path):
    tables, events, topics = "", "", {}
    for n, (element, kind, unit, value, name, meant) in enumerate(SET_POINTS):
        tables += control(f"t{n}", element, name)
        topics[f"t{n}"] = kind, unit, value
        if meant is not None:
            events += f'[[event]]\ntime = 1\nelement = "{element}"\n'
            events += f'property = "{name}"\nvalue = {meant}\n'
    tables += control("t7", "Load.n7", "kvar")  # a second reader of one topic
    events += '[[event]]\ntime = 1\nelement = "Load.n7"\nproperty = "kvar"\nvalue = 5\n'
    status, said = federation(tmp_path / "run", tables, topics)
    assert status == 0, said
    scheduled = in_process(tmp_path / "scheduled", f"{HEAD}steps = 2\n{events}")
    ours = recorded(finished(tmp_path / "run"), "truth")
    np.testing.assert_allclose(ours, recorded(scheduled, "truth"), rtol=0, atol=1e-8)
    assert "'t5' of type double for kW of Load.n5 has an unknown unit 'furlong'" in said
    assert "'t10' of type double_vector for kW of Load.n10 is ignored: it holds 2 values" in said
    assert "'t18' of type any for kvar of Load.n18 is ignored: the unit kW does not suit" in said


@pytest.mark.parametrize(
    "table, declared, cause",
    [
        (
            control("t", "Load.b", "kvar"),
            ("double", "MW"),
            "kvar of Load.b is refused: the unit MW",
        ),
        (control("t", "Transformer.reg", "tap"), ("bool", ""), "tap of Transformer.reg is refused"),
        (
            source(kind="q_kvar", type="complex", location="Load.b"),
            ("double", ""),
            "q_kvar at Load",
        ),
    ],
    ids=["unit", "type", "source"],
)
def test_what_cannot_be_taken_is_refused_by_name_at_the_start(tmp_path, table, declared, cause):
    _, said = federation(tmp_path / "run", table, {"t": (*declared, 1.0)})
    assert f"the topic 't' of type {declared[0]} for {cause}" in said
    assert "Traceback" not in (tmp_path / "run" / "dso.log").read_text()


def test_sources_take_integers_and_booleans_and_name_what_differs(tmp_path):
    common = source("p", kind="p_kw", location="Load.b") + source(
        "v", kind="v_pu", location="a.1", unit="V"
    )
    common += source("tap", kind="tap", location="Transformer.reg")
    common += source("sw", kind="closed", location="Line.sw")
    common += source("cap", kind="closed", location="Capacitor.c")
    common += source("q", kind="q_kvar", location="Load.b")
    plain = {"p": 500.0, "v": 7250.0, "tap": 0.975, "sw": 0.0, "cap": 1.0, "q": float("nan")}
    plain = {topic: ("double", "", value) for topic, value in plain.items()}
    typed = {
        "p": ("double", "MW", 500.0),
        "v": ("string", "volts", "7250"),
        "tap": ("int", "", -4),
        "sw": ("boolean", "", False),
        "cap": ("integer", "", 1),
        "q": ("complex", "", {"complex": [500, -100]}),
    }
    assert federation(tmp_path / "plain", common, plain)[0] == 0
    status, said = federation(tmp_path / "typed", common, typed, steps=12)
    assert status == 0, said
    expected = recorded(finished(tmp_path / "plain"))
    np.testing.assert_array_equal(recorded(finished(tmp_path / "typed"))[:2], expected)
    assert "'p' is published in MW, but its [[source]] reads p_kw at Load.b in kW" in said
    assert said.count("is published in") == 1
    assert "'q' has the wrong type for q_kvar at Load.b: a complex value needs type" in said
    assert "at 9 s the topic 'v' has lost its publisher: theirs has left the federation" in said
    assert said.count("'v' has lost") == 1


@pytest.mark.parametrize(
    "spellings, own, factor",
    [
        ("MVAR Mvar MVAr mvar megavars", "kvar", 1e3),
        ("kVAr KVAR kvar kilovar", "kvar", 1),
        ("var VAR VAr vars", "kvar", 1e-3),
        ("MW Mw mw megawatt MVA", "kW", 1e3),
        ("W w watts VA", "kW", 1e-3),
        ("mW mVA milliwatt", "kW", 1e-6),
    ],
)
def test_spellings_of_units(spellings, own, factor):
    assert {(u.of, u.factor) for u in map(declared_unit, spellings.split())} == {(own, factor)}
    with pytest.raises(InputError, match="unknown unit"):
        declared_unit(spellings)


@pytest.mark.parametrize(
    "text, value, unit",
    [
        ("-1.5e2", -150, ""),
        ("0-300j", -300j, ""),
        ("-300j", -300j, ""),
        ("+2400+90d V", 2400j, "V"),
        ("v2[1; -2]", [1, -2], ""),
        ("OPEN", False, ""),
        ("Edit Load.b kW=0", np.nan, ""),
    ],
)
def test_text_is_read_as_people_and_gridlabd_write_it(text, value, unit):
    found, written = decode(text.encode(), "string")
    np.testing.assert_allclose(found, value, atol=1e-9)
    assert written == unit


@pytest.mark.parametrize(
    "library, advice",
    [("bin/helics.dll", r"Visual C\+\+ Redistributable"), ("lib/libhelics.so", "reinstall")],
)
def test_a_library_that_cannot_be_loaded_is_explained(tmp_path, monkeypatch, library, advice):
    def refuse(path):
        raise FileNotFoundError(f"Could not find module '{path}' (or one of its dependencies)")

    (tmp_path / library).parent.mkdir()
    (tmp_path / library).touch()
    monkeypatch.setenv("PYHELICS_INSTALL", str(tmp_path))
    monkeypatch.setattr(ctypes, "CDLL", refuse)
    with pytest.raises(RunError, match=f"cannot load the HELICS library .*{advice}"):
        runpy.run_path(api.__file__)
