"""Reading, refusing, writing and documenting `scenario.toml`."""

import contextlib
import dataclasses
import datetime
import re
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helics_mase.errors import InputError
from helics_mase.estimation.settings import Settings
from helics_mase.scenario import Scenario, load_scenario, render
from helics_mase.scenario.loader import keys_of, tables
from tests.support.paths import ROOT

MANUAL = ROOT / "docs" / "reference" / "scenario.md"
FEDERATE = '[[federate]]\nname = "voltvar"\nexec = "python voltvar.py"\n'
SOURCE = '[[source]]\ntopic = "t"\nkind = "v_pu"\nlocation = "a.1"\n'
HOST = '[[host]]\nname = "{}"\naddress = "10.0.0.1"\nfederates = [{}]\n'


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "scenario.toml").write_bytes(text.encode(encoding))
        return load_scenario(tmp_path)

    return load


def test_the_rendered_file_holds_its_arguments_and_otherwise_the_defaults(load):
    scenario = load(render("ieee37", ["701", "a"], 7, 0.5, 3, "newton", 24000))
    assert (scenario.areas, scenario.steps, scenario.step_seconds) == (("701", "a"), 7, 0.5)
    assert (scenario.seed, scenario.federation.port) == (3, 24000)
    assert scenario.estimator == Settings(method="newton", iterations_per_step=1)
    assert load(render("ieee37", step_seconds=60)).estimator.iterations_per_step == 0
    bare = load('feeder = "ieee37"')
    for name in ("start", "loads", "pv", "pseudo", "results", "grid"):
        assert getattr(scenario, name) == getattr(bare, name)
    assert scenario.meters[0].share == bare.meters[0].share == 0.036
    assert bare.feeder_path().name == "three_phase.dss"


def test_every_commented_key_and_table_of_the_rendered_file_is_valid(load):
    scenario = load(re.sub(r"^# (?=\[\[|\w+ = )", "", render("ieee37"), flags=re.MULTILINE))
    assert scenario.control[0].property == "kvar" and scenario.pseudo.shared == 0.5
    assert len(load(render("ieee37") + FEDERATE + "[[meters]]\ncount = 2").meters) == 2


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text())
def test_a_users_text_stays_text(name):
    data = tomllib.loads(render(name, [name]))
    assert data["feeder"] == data["areas"][0] == name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_case_spaces_and_encodings_do_not_matter(load, encoding):
    plain = f"""feeder = "Zürich.dss"
        start = 18:30:00
        areas = ["701"]
        [estimator]
        method = "newton"
        bad_data = false
        {SOURCE}unit = "kV"
        {SOURCE}"""
    typed = f"""FEEDER\xa0= " Zürich.dss "
        Start = "6:30 PM"
        areas = [701]
        [ Estimator ]
        Method = "NEWTON"
        "Bad_Data" = False
        {SOURCE.replace("source", "Source").replace("v_pu", "V_PU")}unit = "KV"
        {SOURCE}""".replace("\n", "\r\n")
    assert load(typed, encoding).model_dump() == load(plain).model_dump()


def test_paths_are_relative_to_the_folder_and_may_come_from_windows(load, tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    files = [tmp_path / "data" / name for name in ("master.dss", "sun.csv", "meters.csv")]
    for file in files:
        file.touch()
    scenario = load(
        "feeder = 'Data\\Master.DSS'\n[[meters]]\nfile = 'data/meters.csv'\n"
        "[[profile]]\nfile = 'data/sun.csv'\nelements = 'PV*'"
    )
    monkeypatch.chdir(tmp_path / "data")
    assert [scenario.feeder_path(), *scenario.input_files()] == files
    with pytest.raises(InputError, match="line 2: .*nearest is 'master.dss'"):
        load("\nfeeder = 'data/mister.dss'").feeder_path()


def test_a_later_error_finds_its_line(load):
    scenario = load(
        'feeder = "x"  # [results] watch = "b.1"\n[results]\nwatch = [\n"a.1",\n"B.1"]\n'
        + FEDERATE
        + FEDERATE.replace("voltvar", "other")
    )
    assert scenario.error("bad", "results", "watch").line == 3
    assert scenario.error("bad", "results", "watch", "b.1").line == 5
    assert scenario.error("bad", "b.1").line == 5
    assert scenario.error("bad", "federate", 1, "exec").line == 11
    assert scenario.error("bad", "federate", 1, "host").line == 9
    assert str(scenario.error("bad", "areas")) == f"{scenario.path}: bad"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("stepz = 3", 2, "nearest is 'steps'"),
        ("[estimater]", 2, "nearest is 'estimator'"),
        ("[estimator]\nmethd = 1", 3, "nearest is 'method'"),
        ('[estimator]\nmethod = "newtom"', 3, "nearest is 'newton'"),
        ('[estimator]\nmethod = "newton"\ntolerance_pu = -1', 4, "above zero"),
        ('[estimator]\nmax_iterations = "many"', 3, "valid integer"),
        ("[pv]\nseed = 3", 3, "top of the file"),
        ("port = 3", 2, "table federation"),
        ("format = 2\nnovelty = 1", 2, "newer helics-mase"),
        ("steps = 0", 2, "greater than or equal to 1"),
        ("steps = true", 2, "cannot be true"),
        ("steps = 1\nSTEPS = 2", 3, "only once"),
        ("step_seconds = 0.001", 2, "0.01"),
        ("step_seconds = nan", 2, "finite"),
        ("step_seconds = 0,5", 2, "decimal point"),
        ("areas = 65", 2, "64"),
        ('areas = ["a", ""]', 2, "at least 1 character"),
        ("start = 6", 2, "time of day"),
        ('start = "25:00"', 2, "hour"),
        ("[results]\nwatch = [701.1]", 3, "in quotes"),
        ("[results]\nv_min_pu = 1.1", 3, "below v_max_pu"),
        ('[federation]\npublish = "al"', 3, "nearest is 'all'"),
        ('[federation]\nbroker_key = "a --b"', 3, "command line"),
        ('[replay]\nreadings = "C:\\Users\\r.csv"', 3, "single quotes"),
        ('[replay]\nreadings = "data\\new.csv"', 3, "single quotes"),
        ('[federate]\nname = "a"', 2, "two brackets"),
        ('[[federate]]\nname = "a"', 2, "exec is missing"),
        (FEDERATE * 2, 6, "used twice"),
        (FEDERATE.replace('"voltvar"', '"AMS7"'), 3, "own federates"),
        (FEDERATE.replace('"voltvar"', '"../up"'), 3, "letters"),
        (FEDERATE + 'host = "far"', 5, "unknown host"),
        (HOST.format("a", '"ams5"'), 5, "unknown federate"),
        (HOST.format("a", '"dso"') + HOST.format("b", '"DSO"'), 9, "two hosts"),
        (SOURCE + 'unit = "kW"', 6, "pu, V, kV"),
        (SOURCE + "sign = 2", 6, "unknown sign"),
        (SOURCE + 'type = "vector"', 6, "takes locations"),
        (SOURCE + '[[event]]\ntime = 1\nelement = "a"\naction = "open"', 6, "simulated grid"),
        ("[[meters]]\ncount = 2\n[[meters]]\nshare = 0.1\ncount = 2", 6, "exactly one of"),
        ("[[meters]]\ncount = 2\nfederate = 2", 4, "at most 1"),
        ("[[bad_meter]]\ncount = 1", 2, "give bias"),
        ('[[silence]]\nfederate = "dso"\nstart = 1\nend = 2', 3, "unknown AMS"),
        ("[network_faults]\ndrop = 30", 3, "less than or equal to 1"),
    ],
)
def test_a_mistake_gets_its_line_and_cause(load, text, line, cause):
    with pytest.raises(InputError) as caught:
        load(f'feeder = "x"\n{text}')
    assert cause in caught.value.cause
    assert (caught.value.file.name, caught.value.line) == ("scenario.toml", line)


def test_any_value_of_any_key_is_read_or_refused(load):
    values = ["-1", "1e400", "9" * 5000, '""', "[[]]", "{a = 1}", "2020-01-01", "[" * 600]
    for heading, table in {"": Scenario, **tables()}.items():
        listed = "tuple" in str(keys_of(Scenario).get(heading))
        header = f"[[{heading}]]" if listed else f"[{heading}]" if heading else ""
        for name in keys_of(table):
            for value in values:
                with contextlib.suppress(InputError):
                    text = f"{header}\n{name} = {value}"
                    assert load(text if name == "feeder" else f'feeder = "x"\n{text}').steps > 0


def test_the_manual_has_every_key_with_its_default():
    sections = re.split(r"^## ", MANUAL.read_text("utf-8"), flags=re.MULTILINE)[1:]
    documented = {
        section.partition("\n")[0].strip("`[]"): dict(
            re.findall(r"^\| `(\w+)` \|([^|]*)\|", section, flags=re.MULTILINE)
        )
        for section in sections
    }
    for heading, table in {"Top level": Scenario, **tables()}.items():
        if dataclasses.is_dataclass(table):
            defaults = dataclasses.asdict(table())
        else:
            assert all(field.description for field in table.model_fields.values())
            fields = table.model_fields.items()
            defaults = {name: ... if f.is_required() else f.default for name, f in fields}
        if table is Scenario:
            defaults = {name: value for name, value in defaults.items() if name not in tables()}
        assert documented[heading].keys() == defaults.keys()
        for name, default in defaults.items():
            cell = documented[heading][name].strip()
            if isinstance(default, datetime.time):
                default = default.strftime("%H:%M")
            if default is ... or default in (None, ()):
                assert (cell == "required") == (default is ...) and not cell.startswith("`")
            else:
                assert tomllib.loads(f"x = {cell.strip('`')}")["x"] == default, name
