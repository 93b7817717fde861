import contextlib
import random
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from helics_mase import limits
from helics_mase.errors import InputError, MaseWarning
from helics_mase.files import readings, spill, tables
from helics_mase.files.meter_lists import read_meter_list
from helics_mase.files.output import cell
from helics_mase.files.profiles import read_profile
from helics_mase.files.readings import read_readings

pytestmark = pytest.mark.filterwarnings("error")

KINDS = ("v_pu", "p_kw")
HEADER = "time,kind,location,value,sigma\n"
ROWS = "0,v_pu,701.1,1.012,0.01\n0,p_kw,Load.Café,-1234.5,\n60.5,v_pu,701.1,0.998,0\n"
CLEAN = HEADER + ROWS
MEANING = [
    (0, "v_pu", "701.1", 1.012, 0.01),
    (0, "p_kw", "load.café", -1234.5, None),
    (60.5, "v_pu", "701.1", 0.998, 0),
]
NOON = 1705320000  # 2024-01-15T12:00:00Z


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("readings") / "readings.csv"


def read(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return read_readings(path, KINDS)


def flat(file):
    return [
        (s.seconds, kind, location, value, None if np.isnan(sigma) else sigma)
        for s in file
        for kind, location, value, sigma in zip(
            s.channels.kinds, s.channels.locations, s.value, s.sigma, strict=True
        )
    ]


def at(*times):
    return HEADER + "".join(f"{cell(time)},v_pu,a.1,1,\n" for time in times)


@pytest.fixture
def small_buffers(monkeypatch):
    """Make a short file cross every boundary between blocks, runs and batches."""
    monkeypatch.setattr(tables, "_HEAD_CHARACTERS", 100)
    monkeypatch.setattr(tables, "_BLOCK_CHARACTERS", 100)
    monkeypatch.setattr(readings, "_REMEMBERED_TIMES", 16)
    monkeypatch.setattr(spill, "_RUN_ROWS", 50)
    monkeypatch.setattr(spill, "_STRIDE", 4)
    monkeypatch.setattr(spill, "_ENTRIES_A_BATCH", 3)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_encodings_and_line_ends(path, encoding, ending):
    assert flat(read(path, CLEAN.replace("\n", ending), encoding)) == MEANING


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", " ,\xa0"),
        CLEAN.upper(),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("Load,", "Load."),
        "Kind, location and value of 3 meters\n,,,,\n" + CLEAN.replace("\n", "\n\n,,,,\n# x\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",\n", "\n").rstrip(),
        HEADER + "s,,,-,-\n" + ROWS + HEADER,
        CLEAN.replace("time", "Time (min)").replace("60.5", "1.00833333333333333"),
        CLEAN.replace("-1234.5", '"−1,234.5"').replace("701.1", '="701.1"'),
        'value,note,location,sigma,kind,timestamp\n.998,"a,\nb",701.1,0,v_pu,6.05e1\n'
        "1.012,,701.1,.01,v_pu,0\n-1234.5,,load.café,,p_kw,0.0\n",
    ],
)
def test_dialects(path, text):
    assert flat(read(path, text)) == MEANING


def test_snapshots(path):
    file = read(path, at("60", "0", "6e1", "120", "120"))
    first, second, third = file
    assert len(file) == len(list(file)) == 3
    assert (second.time, second.seconds, second.line.tolist()) == ("60", 60, [2, 4])
    assert second.channels is third.channels is not first.channels
    assert [s.time for s in read(path, "kind,location,value\nv_pu,a.1,1\nv_pu,a.1,2")] == ["0"]


@pytest.mark.parametrize(
    "time",
    [
        *("2024-01-15T12:00:00", "2024-01-15 13:00+01:00", "20240115T120000Z", "2024/1/15 12:00"),
        *("1/15/2024 12:00:00 PM", "15/01/24 12:00", "15.01.2024 12:00:00,000"),
        *("15-Jan-24 12:00", "Monday, January 15, 2024 7:00 AM -05:00", "2024-01-15 12:00 UTC"),
    ],
)
def test_date_spellings(path, time):
    assert [(s.time, s.seconds) for s in read(path, at(time))] == [(time, NOON)]


def test_date_and_time_in_two_columns(path):
    file = read(path, "Date;Time;kind;location;value\n15.1.2024;12:00;v_pu;a.1;1")
    assert [s.seconds for s in file] == [NOON]


@pytest.mark.parametrize(("last", "days"), [("1/15/2024", 13), ("15/1/2024", -17)])
def test_a_far_later_date_tells_day_from_month(path, small_buffers, last, days):
    file = read(path, at(*["1/2/2024"] * 30, last))
    seconds = {s.time: s.seconds for s in file}
    assert seconds[last] - seconds["1/2/2024"] == days * 86400


@pytest.mark.parametrize(
    ("values", "delimiter", "first"),
    [
        (["1,234", "0,5"], ",", 1.234),
        (["1,234", "0.5"], ",", 1234),
        (["1.234", "0,5"], ";", 1234),
        (["1,234"], ";", 1.234),
        (["1.234"], ";", 1.234),
        (["1 234,5"], ";", 1234.5),
        (["1.234.567"], ";", 1234567),
    ],
)
def test_a_column_shows_its_decimal_mark(path, values, delimiter, first):
    rows = ["kind|location|value", *(f'p_kw|load.a|"{value}"' for value in values)]
    guessed = first == 1234
    with pytest.warns(MaseWarning, match="thousands") if guessed else contextlib.nullcontext():
        assert flat(read(path, "\n".join(rows).replace("|", delimiter)))[0][3] == first


def test_a_mark_that_is_contradicted_far_later_is_refused(path, small_buffers):
    text = "kind;location;value\n" + "p_kw;load.a;1.234\n" * 30 + "p_kw;load.a;0,5\n"
    with pytest.raises(InputError, match="line 2: value '1.234' is ambiguous"):
        read(path, text)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (CLEAN + "0,vpu,a.1,1,", 5, "unknown kind 'vpu'; the nearest is 'v_pu'"),
        (CLEAN + "0,v_pu,,1,", 5, "location is missing"),
        (CLEAN + ",v_pu,a.1,1,", 5, "time is missing"),
        (CLEAN + "0,v_pu,a.1,1_0,", 5, "not a number"),
        (CLEAN + "0,v_pu,a.1,1,-1", 5, "negative"),
        (CLEAN + "0,v_pu,a.1,1,02,0,01", 5, "7 cells.*needs quotes"),
        (CLEAN + '0,v_pu,"a.1,1,\n0,v_pu,a.1,1,', 5, "never closed"),
        (CLEAN + "0,v_pu," + "a" * 2000 + ",1,", 5, "longer than the limit"),
        (CLEAN + "x" * 3 * 2**20, 5, "longer than the limit"),
        (HEADER + '0,p_kw,load.a,"1,234",', 2, "decimals or thousands"),
        (at("01/02/2024 10:00", "01/03/2024 10:00"), 2, "day or the month"),
        (at("13/02/2024", "02/14/2024"), 3, "other dates here have the day first"),
        (at("2024-02-30"), 2, "not in the calendar"),
        (at("2024-01-15T12:00Z", "2024-01-15T13:00"), 3, "time zone"),
        (at("2024-01-15", "60"), 3, "is a number"),
        ("kind;location;value;sigma\nv_pu;a.1;1.012;0.01\nv_pu;a.1;0,99;0.01", 2, "ambiguous"),
        (at("15.01.2024").replace("time", "Zeit"), 2, "no column is named 'time'"),
        (CLEAN.replace("time", "read_time"), 1, "nearest is 'time'"),
        (CLEAN.replace("time", "tme"), 1, "nearest is 'time'"),
        (CLEAN.replace("value", "valeu"), 1, "no column 'value'; rename 'valeu'"),
        (CLEAN.replace("sigma", "Value"), 1, "both give the value"),
        (ROWS, None, "no header"),
        (HEADER, None, "no readings"),
        ("\n", None, "empty"),
        ("PK\x03\x04", None, "workbook"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_errors_name_line_and_cause(path, text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(path, text)
    assert (caught.value.file, caught.value.line) == (path, line)


@pytest.mark.parametrize("limit", ["MAX_READINGS_BYTES", "MAX_SNAPSHOT_READINGS", "MAX_CHANNELS"])
def test_limits(path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(InputError, match="limit"):
        read(path, CLEAN)


def test_missing_values_are_named_then_counted(path):
    gaps = ["", "NaN", "#N/A", "inf", "#DIV/0!", "n/a", "1e999"]
    with pytest.warns(MaseWarning) as caught:
        (snapshot,) = read(path, "value,kind,location\n" + "".join(f"{g},v_pu,a.1\n" for g in gaps))
    assert np.isnan(snapshot.value).sum() == 7
    assert len(caught) == 6
    assert "readings.csv, line 2" in str(caught[0].message)
    assert "7 readings" in str(caught[-1].message)


def test_dates_saved_as_counts_of_days_are_pointed_out(path):
    with pytest.warns(MaseWarning, match="count of days"):
        read(path, at("45306.5", "45306.5104166667"))


def test_a_misnamed_sigma_column_is_not_passed_over_in_silence(path):
    with pytest.warns(MaseWarning, match="'simga' is ignored"):
        read(path, CLEAN.replace("sigma", "simga"))


def test_unsorted_rows_come_out_as_a_stable_sort_gives_them(path, small_buffers):
    rng = random.Random(0)
    rows = [
        (rng.choice([7, rng.randrange(200)]), "p_kw", f"load.{rng.randrange(9)}", value, None)
        for value in range(1500)
    ]
    notes = ["", "", '"two\nlines"']
    text = "".join(f"{t},{k},{at},{v},{rng.choice(notes)}\n" for t, k, at, v, _ in rows)
    file = read(path, "time,kind,location,value,note\n" + text)
    assert flat(file) == sorted(rows, key=lambda row: row[0])
    assert [s.time for s in file] == [str(time) for time in sorted({row[0] for row in rows})]
    lines = path.read_text().split("\n")
    for snapshot in file:
        assert [float(lines[n - 1].split(",")[3]) for n in snapshot.line] == list(snapshot.value)


def test_sorting_holds_only_a_part_of_the_rows(monkeypatch):
    monkeypatch.setattr(spill, "_RUN_ROWS", 50_000)
    monkeypatch.setattr(spill, "_ENTRIES_A_BATCH", 32)
    dtype, rng = np.dtype([("seconds", "f8"), ("rest", "V40")]), np.random.default_rng(0)
    rows, block = spill.SortedRows(dtype), np.zeros(10_000, dtype)
    tracemalloc.start()
    try:
        for _ in range(150):
            block["seconds"] = rng.integers(0, 5000, len(block))
            rows.add(block.copy())
        count = sum(map(len, rows.batches()))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 1_500_000
    assert peak < count * dtype.itemsize / 3


PIECES = st.sampled_from(
    [
        *(HEADER, ROWS, "node\n", "time", "date", "v_pu", "701.1", "1,234", "1.234", "0", "1e308"),
        *(
            "-1e308",
            "nan",
            "#N/A",
            "1/2/2024",
            "31.12.99",
            "2024-01-15",
            "0001-01-01",
            "T",
            "25:61",
        ),
        *("12:00", "+99", "Z", "sep=", *",,;\t \"\n\n\r#\0\xa0\x1f\ufeff|='²٣"),
    ]
)
CELLS = st.lists(PIECES, max_size=3).map("".join)
CONTENTS = st.one_of(
    st.binary(max_size=60),
    st.lists(PIECES | st.text(max_size=3), max_size=25).map(lambda text: "".join(text).encode()),
    st.lists(st.tuples(CELLS, CELLS, CELLS), max_size=4).map(
        lambda rows: (HEADER + "".join(f"{t},v_pu,a.1,{v},{s}\n" for t, v, s in rows)).encode()
    ),
)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(content=CONTENTS)
def test_any_file_gives_a_result_or_a_clear_error(path, content):
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MaseWarning)
        with contextlib.suppress(InputError):
            assert np.isfinite(read_profile(path).values).all()
        with contextlib.suppress(InputError):
            assert all(name for name, _ in read_meter_list(path))
        try:
            file = read_readings(path, KINDS)
        except InputError as error:
            assert error.file == path
        else:
            seconds = [snapshot.seconds for snapshot in file]
            assert len(seconds) == len(file) > 0
            assert seconds == sorted(set(seconds))


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(
            st.integers(0, 5),
            st.text("ab.=+-@'\",;é", min_size=1, max_size=6),
            st.floats(allow_nan=False, allow_infinity=False),
        ),
        min_size=1,
        max_size=8,
    ),
    delimiter=st.sampled_from(",;\t"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_is_written_is_read_back(path, rows, delimiter, mark, encoding):
    lines = [["value", "time", "kind", "location"]] + [
        [f"{value:.17e}".replace(".", mark), str(time), "p_kw", name] for time, name, value in rows
    ]
    text = "\n".join(delimiter.join(map(cell, line)) for line in lines)
    expected = [(time, "p_kw", name, value, None) for time, name, value in rows]
    assert flat(read(path, text, encoding)) == sorted(expected, key=lambda row: row[0])
