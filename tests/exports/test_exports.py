"""Meter exports: shapes, maps, units, rates, formats, and what must not pass in silence."""

import datetime
import gzip
import json
import os
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from dss import DSS

from helics_mase import Estimator, InputError, MaseWarning, Settings, limits
from helics_mase.cli import main
from helics_mase.exports.opening import open_readings
from helics_mase.files import spill, tables
from helics_mase.network.circuit import open_circuit
from helics_mase.network.reader import load_network
from tests.support.paths import DATA
from tests.support.worlds import TINY

pytestmark = pytest.mark.filterwarnings("error::helics_mase.MaseWarning")

MASTER = DATA / "faults" / "readings" / "ami-wide-table" / "master.dss"
NETWORK = load_network(MASTER)
LV = 480 / 3**0.5
HEADER = "time,kind,location,value,sigma,unit\n"
MAP = "meter,kind,location,unit,sigma\nm1,p_kw,Load.a,kWh,2%\nM2,v_pu,lv.1,V,1\n"
WIDE = "time,m1,m2\n2024-01-15 12:00,75,270.5\n2024-01-15 12:15,80,271\n"
NOON = 1705320000
MEANING = [
    (NOON, "p_kw", "load.a", 300, 6),
    (NOON, "v_pu", "lv.1", 270.5 / LV, 1 / LV),
    (NOON + 900, "p_kw", "load.a", 320, 6.4),
    (NOON + 900, "v_pu", "lv.1", 271 / LV, 1 / LV),
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(source, name):
    if not isinstance(source, str):
        return source
    Path(name).write_text(source, encoding="utf-8")
    return Path(name)


def read(*sources, meters=None, network=NETWORK, **options):
    files = [saved(source, f"r{number}.csv") for number, source in enumerate(sources)]
    return open_readings(files, network, saved(meters, "map.csv"), **options)


def check(export, expected):
    found = [
        (s.seconds, *row)
        for s in export
        for row in zip(s.channels.kinds, s.channels.locations, s.value, s.sigma, strict=True)
    ]
    assert [row[:3] for row in found] == [row[:3] for row in expected]
    np.testing.assert_allclose([r[3:] for r in found], [r[3:] for r in expected], rtol=1e-9)
    assert len(export) == len({row[0] for row in expected})


def series(export, location):
    return {
        s.seconds: (s.value[row], 0 if s.interval is None else s.interval[row])
        for s in export
        for row, at in enumerate(s.channels.locations)
        if at == location
    }


@pytest.mark.parametrize(
    ("kind", "location", "given", "value", "sigma"),
    [
        ("v_pu", "lv.1", "270,2,V", 270 / LV, 2 / LV),
        ("v_pu", "a.1.2", "12.3,1%,KV", 12.3 / 12.47, 0.123 / 12.47),
        ("v_pu", "a.1", "1.01,,pu", 1.01, np.nan),
        ("angle_deg", "a.1", "-0.5,0.01,rad", np.degrees(-0.5), np.degrees(0.01)),
        ("p_kw", "load.a", "5e5,1000,W", 500, 1),
        ("flow_kw", "line.head", "-2,5 %,MW", -2000, 100),
        ("q_kvar", "load.a", "9000,,var", 9, np.nan),
        ("flow_kvar", "line.head", "0.5,,MVAr", 500, np.nan),
        ("current_a", "line.head.1", "90,1,A", 90, 1),
        ("p_kw", "load.a", "1e5,1e3,Wh", 200, 2),
        ("flow_kw", "line.head", "1,,MWh", 2000, np.nan),
        ("q_kvar", "load.a", "50,2%,kvarh", 100, 2),
        ("q_kvar", "load.a", "500,,varh", 1, np.nan),
    ],
)
def test_units(kind, location, given, value, sigma):
    export = read(HEADER + "".join(f"{t},{kind},{location},{given}\n" for t in (1800, 3600)))
    check(export, [(t, kind, location, value, sigma) for t in (1800, 3600)])
    assert [s.interval for s in export] == [None, None]


def test_a_step_is_opendss_tap_number():
    circuit = open_circuit(TINY / "regulator_wye.dss")
    network, dss = load_network(circuit.path), circuit.dss.to_dss_python().ActiveCircuit
    dss.RegControls.Name = dss.Transformers.Name = "reg1"
    dss.RegControls.TapNumber, dss.Transformers.Wdg = -7, 2
    (snapshot,) = read(HEADER + "0,tap,Transformer.reg1,-7,,step", network=network)
    assert snapshot.value == pytest.approx([dss.Transformers.Tap])
    with pytest.raises(InputError, match="line 2: step 17 is beyond the tap's range, -16 to 16"):
        read(HEADER + "0,tap,Transformer.reg1,17,,step", network=network)


def test_a_240_volt_service():
    network = load_network(TINY / "centre_tap.dss")
    (snapshot,) = read(HEADER + "0,v_pu,x2.1.2,236,0.1,V", network=network)
    found = Estimator(network).estimate(snapshot.channels, snapshot.value, snapshot.sigma)
    legs = [network.node_index[node] for node in ("x2.1", "x2.2")]
    assert found.v_pu[legs].sum() * 208 / 3**0.5 == pytest.approx(236, abs=0.2)
    with pytest.warns(MaseWarning, match="about 1.18 is normal.*line-to-line base, 208 V"):
        read(HEADER + "0,v_pu,x2.1.2,0.99,,", network=network)


@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        "AMI export\nDate,2024-01-16\n\n" + WIDE.replace(",", ";").replace(".", ","),
        WIDE.replace("time", "Interval End"),
        WIDE.replace("time", ""),
        WIDE.replace("m2\n", "m2\n,kWh,V\n"),
        WIDE.replace("m2\n", "m2\n-,-,-\n"),
        "Export,of the 15th\n" + WIDE.replace("m2\n", "m2,,\n"),
        WIDE.replace("time", "Date,Time").replace("-15 ", "-15,"),
        "time,meter,value\n2024-01-15 12:15,m1,80\n2024-01-15 12:00,M1,75\n"
        "2024-01-15 12:00,m2,270.5\n2024-01-15 12:15,m2,271\n",
        "Meter ID,read_time,Reading,unit\nm1,2024-01-15 12:00,75,kWh\nm2,2024-01-15 12:00,270.5,V\n"
        "m1,2024-01-15 12:15,80,kWh\nm2,2024-01-15 12:15,271,V\n",
    ],
)
def test_wide_and_long_tables(text):
    check(read(text, meters=MAP), MEANING)


def test_one_id_may_have_several_units_or_columns():
    meters = MAP.replace("M2", "m1")
    rows = [(NOON, 75, 270.5), (NOON + 900, 80, 271)]
    text = "".join(f"{t},m1,{kwh},kWh\n{t},m1,{volts},V\n" for t, kwh, volts in rows)
    check(read("time,meter,value,unit\n" + text, meters=meters), MEANING)
    text = "".join(f"{t},m1,{kwh},{volts}\n" for t, kwh, volts in rows)
    meters = MAP.replace("m1", "m1 kWh").replace("M2", "m1 voltage")
    check(read("time,meter,kWh,Voltage\n" + text, meters=meters), MEANING)


def test_a_date_beside_the_hour_that_ends():
    export = read("Date,Hour,m1\n2024-01-15,24,300\n2024-01-16,1,290\n", meters=MAP)
    assert series(export, "load.a") == {NOON + 43200: (300, 0), NOON + 46800: (290, 0)}


def test_a_scale_comes_before_the_unit_and_the_maps_sigma():
    meters = "meter,kind,location,unit,sigma,scale\npt,v_pu,a.1.2,V,20,100\n"
    meters += "x,flow_kw,Line.ab,,1%,-1"
    expected = [(0, "v_pu", "a.1.2", 1, 20 / 12470), (0, "flow_kw", "line.ab", 900, 9)]
    check(read("pt,x\n124.7,-900\n", meters=meters), expected)


def test_unnamed_meters_are_skipped_with_one_warning():
    wide = WIDE.replace("m2\n", "m2,x\n").replace("270.5", "270.5,bad")
    with pytest.warns(MaseWarning, match="not name 2 of the meters.*: x, y") as caught:
        check(read(wide, "time,meter,value\n2024-01-15 12:05,y,off", meters=MAP), MEANING)
    assert len(caught) == 1


def test_a_unit_that_is_unknown_matters_only_for_a_meter_that_is_named():
    text = WIDE.replace("m2\n", "m2,f\n,kWh,V,Hz\n")
    with pytest.warns(MaseWarning, match="skipped: f"):
        check(read(text, meters=MAP), MEANING)
    with pytest.raises(InputError, match="unknown unit 'Hz'"):
        read(text, meters=MAP + "f,p_kw,Load.b,,")


def test_files_merge_by_time_and_errors_name_the_right_one():
    volts = "2024-01-15T12:15,v_pu,lv.1,271,1,V\n2024-01-15T12:00,v_pu,lv.1,270.5,1,V\n"
    export = read(re.sub(r",[^,]*\n", "\n", WIDE), HEADER + volts, meters=MAP)
    check(export, MEANING)
    errors = [str(export.error(next(iter(export)), row, "bad")) for row in (0, 1)]
    assert errors == ["r0.csv, line 2: meter 'm1': bad", "r1.csv, line 3: bad"]
    with pytest.raises(InputError, match="r1.csv: its time is a number, but that of r0.csv is a d"):
        read(WIDE, HEADER + "0,v_pu,lv.1,1,,", meters=MAP)
    with pytest.raises(InputError, match="given twice"):
        read(Path("r0.csv"), Path("r0.csv"), meters=MAP)


def frames():
    wide = pd.DataFrame({"m1": [75, 80], "m2": np.array([270.5, 271], "f4")})
    wide.index = pd.to_datetime([NOON, NOON + 900], unit="s")
    long = wide.rename_axis("time").reset_index().melt("time", var_name="meter")
    return {
        "index": wide,
        "zone": wide.tz_localize("UTC").tz_convert("Asia/Kolkata").rename_axis("stamp"),
        "seconds": wide.set_axis([NOON, NOON + 900]),
        "column": wide.rename_axis("time").reset_index().set_axis([7, 3]),
        "filtered": wide.assign(read=wide.index.astype(str)).set_axis([7, 3]),
        "long": long.astype({"meter": "category"}),
        "levels": long.set_index(["time", "meter"]),
        "mixed": long.assign(value=[75, "80", 270.5, 271]),
    }


@pytest.mark.parametrize("name", frames())
def test_dataframes(name):
    check(read(frames()[name], meters=pd.read_csv(saved(MAP, "map.csv"))), MEANING)


def test_a_dataframes_error_names_its_row():
    with pytest.raises(InputError, match="the DataFrame, row 2: meter 'M2': value 'x' is not a"):
        read(frames()["index"].assign(m2=[270, "x"]), meters=MAP)


@pytest.mark.parametrize("name", ["index", "zone", "long", "levels"])
def test_parquet(name):
    frames()[name].to_parquet("r.parquet")
    check(read(Path("r.parquet"), meters=MAP), MEANING)


def test_gzip():
    Path("r.csv.gz").write_bytes(gzip.compress(WIDE.encode("utf-16")))
    check(read(Path("r.csv.gz"), meters=MAP), MEANING)


def workbook(**cells):
    book = openpyxl.Workbook()
    sheet = book.active
    sheet["B2"], sheet["B4"], sheet["C4"], sheet["D4"] = "Export", "Time", "m1", "m2"
    for minute, *values in ((0, 75, 270.5), (15, 80, "271")):
        sheet.append([None, datetime.datetime(2024, 1, 15, 12, minute), *values])
    for name, value in cells.items():
        sheet[name] = value
    book.save("r.xlsx")
    return book


def test_a_workbook():
    book = workbook()
    check(read(Path("r.xlsx"), meters=MAP), MEANING)
    book.create_sheet("Notes", 0)["A1"] = "From the head end"
    book.save("r.xlsx")
    with pytest.warns(MaseWarning, match="only the largest sheet, 'Sheet', is read, and not 'No"):
        check(read(Path("r.xlsx"), meters=MAP), MEANING)
    workbook(C6="lost")
    with pytest.raises(InputError, match="r.xlsx, row 6: meter 'm1': value 'lost'"):
        read(Path("r.xlsx"), meters=MAP)


def test_bombs_are_refused_before_they_are_parsed(monkeypatch):
    monkeypatch.setattr(tables.OpenTable, "blocks", None)
    blank = b"\n" * (limits.FREELY_UNPACKED_BYTES + limits.MIB)
    Path("r.csv.gz").write_bytes(gzip.compress(HEADER.encode() + blank, 9))
    workbook(XFD1048576=1)
    with zipfile.ZipFile("bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", blank)
    pq.write_table(pa.table({"time": pa.nulls(20_000_000, pa.int8())}), "r.parquet")
    with zipfile.ZipFile("text.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.writestr("xl/sharedStrings.xml", "<si>" + "x" * 3 * limits.MIB)
        archive.writestr("xl/worksheets/sheet1.xml", '<c t="s"><v>0</v></c>' * 2000)
    for name in ("r.csv.gz", "r.xlsx", "bomb.xlsx", "text.xlsx", "r.parquet"):
        with pytest.raises(InputError, match=f"{name}: .* more than the limit"):
            read(Path(name))
    workbook()
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked, the file is larger than the limit"):
        read(Path("r.xlsx"))


@pytest.mark.parametrize("name", ["r.csv.gz", "r.xlsx", "r.parquet"])
def test_a_damaged_file_gives_its_meaning_or_a_clear_error(name):
    Path("r.csv.gz").write_bytes(gzip.compress(WIDE.encode()))
    workbook()
    frames()["index"].to_parquet("r.parquet", write_page_checksum=True)
    whole, refused = Path(name).read_bytes(), 0
    for place in range(8, len(whole), len(whole) // 30):
        for damaged in (whole[:place], whole[:place] + b"\xff" + whole[place + 1 :]):
            Path(name).write_bytes(damaged)
            try:
                check(read(Path(name), meters=MAP), MEANING)
            except InputError as error:
                assert os.fspath(error.file) == name
                refused += 1
    assert refused >= 30


@pytest.mark.parametrize(
    ("text", "meters", "cause"),
    [
        (HEADER + "0,p_kw,load.a,1,,hp", None, "r0.csv, line 2: unknown unit 'hp'; write one of"),
        (HEADER + "0,p_kw,load.a,1,,mW", None, "unknown unit 'mW'"),
        (HEADER + "0,p_kw,load.a,1,,kvar", None, "line 2: p_kw cannot be in kvar; it takes W, kW"),
        (HEADER + "0,p_kw,load.a,1,-1%,", None, "sigma -1% is negative"),
        (HEADER + "0,p_kw,load.a,1,,kWh", None, "how long its interval is; add a column interval_"),
        (WIDE.replace("m2", "M1"), MAP, "line 1: two columns are headed 'M1'"),
        (WIDE.replace("time", "Interval Start"), MAP, "give its end in a column 'time'"),
        (WIDE.replace("m2\n", "m2\n,MWh,V\n"), MAP, "map.csv, line 2: .* kWh here, but MWh in r0"),
        (WIDE, MAP + "m1,p_kw,Load.b,,", "map.csv, line 4: meter 'm1' is also on line 2"),
        (WIDE, MAP.replace("Load.a", "Load.z"), "map.csv, line 2: unknown load"),
        (WIDE, MAP.replace("p_kw", ""), "map.csv, line 2: the kind is missing"),
        (WIDE.replace(",m", ",n"), MAP, "none of its meters is in the map: n1, n2"),
        ("m1,m2\n1,270\n2,270", MAP, "needs a column 'time'"),
        ("time,m1\n3600,15234\n7200,15611", MAP, "only rises.*write its unit as 'kWh register'"),
        (
            "time,m1\n0,9\n900,8\n1800,9\n1860,1",
            MAP,
            "line 5: .*1min after the last, but most come",
        ),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_errors_say_what_to_change(text, meters, cause):
    with pytest.raises(InputError, match=cause):
        read(text, meters=meters)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEADER + "0,v_pu,a.1,7.1,,", "looks like kV; add a column 'unit' of kV"),
        (HEADER + "0,v_pu,lv.1,478,,V", "between phases; name both, as in 'lv.1.2'"),
        (HEADER + "0,v_pu,a.1,121,,V", "ratio as a meter map's 'scale'"),
        (HEADER + "0,p_kw,load.a,550000,,", "870 times the rating; if it is in W"),
        ("kind,location,value,multiplier\np_kw,load.a,5,40", "'multiplier' is ignored"),
        ("time,m1\n0,9\n900,8\n1800,9\n5400,9", "line 5: .*follows a gap.* last 15min"),
        ("time,m1\n" + "".join(f"{900 * n},{70 * n}\n" for n in range(6)), "'kWh register'"),
        ("time,m2\n45306.5,270\n45306.5104166667,271", "count of days"),
        ("time,m1,m2\n0,9,\n900,8,270", "1 readings in all have no value"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_doubts_say_what_to_add(text, cause):
    with pytest.warns(MaseWarning, match=cause):
        read(text, meters=MAP)


@pytest.mark.parametrize("name", ["units", "UOM", "Unit of measure"])
def test_a_unit_column_by_another_name_counts(name):
    with pytest.warns(MaseWarning, match="is taken as 'unit'"):
        (snapshot,) = read(f"kind,location,value,{name}\nflow_kw,Line.head,2.13,MW")
    assert snapshot.value == [2130]


def test_one_glitch_is_left_to_the_bad_data_tests():
    found = series(read("time,m2\n0,270\n60,99999\n120,271", meters=MAP), "lv.1")
    assert found[60] == pytest.approx((99999 / LV, 0))


def test_a_monitor_that_a_spreadsheet_has_changed():
    text = "ANG1,S1 (KVA),note,T(SEC),HOUR\n60,500,checked,1800,2\n"
    with pytest.warns(MaseWarning, match="skipped: .*note"):
        export = read(text, meters="meter,kind,location\nP (kW),p_kw,Load.a")
    check(export, [(9000, "p_kw", "load.a", 250, np.nan)])


def test_one_load_that_rises_past_a_low_rating_is_no_register():
    meters = MAP.replace("M2,v_pu,lv.1,V,1", "m2,p_kw,Load.b,kWh,")
    found = series(read("time,m1,m2\n3600,4000,700\n7200,4100,650", meters=meters), "load.a")
    assert found == {3600: (4000, 0), 7200: (4100, 0)}


def test_a_register_gives_the_power_between_its_readings():
    text = "time,m1\n0,99000\n900,99100\n1800,99150\n3600,99300\n4500,20\n5400,95\n"
    found = series(read(text, meters=MAP.replace("kWh", "kWh register")), "load.a")
    expected = [(np.nan, 0), (400, 0), (200, 0), (300, 1800), (np.nan, 0), (300, 0)]
    np.testing.assert_allclose(list(found.values()), expected)


@pytest.mark.parametrize("learn", [False, True])
def test_hourly_kwh_are_estimated_as_the_same_kw(learn):
    def estimates(unit):
        estimator = Estimator(NETWORK, settings=Settings(learn=learn))
        text = "time,m1\n3600,310\n7200,290\n10800,420\n"
        return [
            estimator.estimate(
                s.channels, s.value, s.sigma, time=s.seconds, interval=s.interval
            ).v_pu
            for s in read(text, meters=MAP.replace("kWh", unit), learn=learn)
        ]

    np.testing.assert_array_equal(estimates("kWh"), estimates("kW"))


SCADA = HEADER + "".join(f"{60 * n + 2},flow_kw,Line.head,{n},20,\n" for n in range(1, 121))
AMI = "time,m1\n3597,300\n7204,400\n"


@pytest.mark.parametrize("small_batches", [False, True])
def test_mixed_rates(small_batches, monkeypatch):
    if small_batches:
        for name, size in (("_RUN_ROWS", 20), ("_STRIDE", 2), ("_ENTRIES_A_BATCH", 2)):
            monkeypatch.setattr(spill, name, size)
    export = read(SCADA, AMI, meters=MAP, every="15min")
    times = [900 * n for n in range(1, 9)]
    assert [s.time for s in export] == list(map(str, times))
    heads = series(export, "line.head")
    assert [heads[t][0] for t in times] == pytest.approx([t / 60 - 7 for t in times])
    assert [s.sigma[0] for s in export] == [20] * 8
    assert series(export, "load.a") == {t: (300 if t <= 3600 else 400, 3600) for t in times}


def test_when_learning_a_slow_meter_is_neither_seen_early_nor_twice():
    export = read(SCADA, AMI, meters=MAP, every=900, learn=True)
    assert series(export, "load.a") == {3600: (300, 3600), 7200: (400, 3600)}


def test_a_slow_reading_of_an_instant_holds_until_the_next():
    found = series(read(SCADA, AMI, meters=MAP.replace("kWh", "kW"), every="30min"), "load.a")
    assert found == {3600: (300, 0), 5400: (300, pytest.approx(3600)), 7200: (400, 0)}


def test_mixed_rates_without_every_are_pointed_out():
    with pytest.warns(MaseWarning, match="only every 1h from meter 'm1'.*add --every 1min"):
        export = read(SCADA, "time,m1\n3602,300\n7202,400\n", meters=MAP)
    assert series(export, "load.a") == {3602: (300, 3600), 7202: (400, 3600)}


def test_energies_add_up_angles_go_the_short_way_and_positions_take_their_last():
    rows = [
        f"2024-01-15T{time}:00+05:30,{row}\n"
        for time, kwh, angle, closed in (("12:30", 100, 179, 1), ("13:00", 200, -177, 0))
        for row in (
            f"p_kw,load.a,{kwh},,kWh",
            f"angle_deg,a.1,{angle},,",
            f"closed,line.bc,{closed},,",
        )
    ]
    (snapshot,) = read(HEADER + "".join(rows), every="1h")
    assert (snapshot.time, snapshot.interval) == ("2024-01-15T13:00:00+05:30", None)
    assert snapshot.value == pytest.approx([300, -179, 0])


def test_a_switch_is_not_opened_before_it_opens():
    export = read(SCADA + "1100,closed,Line.bc,0,,\n", every="15min")
    assert series(export, "line.bc") == {1800: (0, 0)}


@pytest.mark.parametrize("every", ["soon", "0", "-5min", "", "15 parsecs"])
def test_a_wrong_every(every):
    with pytest.raises(InputError, match="--every needs a length of time"):
        read(SCADA, every=every)


MONITORS = {
    "polar": "Line.ab 2 mode=0",
    "rectangular": "Transformer.t1 2 mode=0 vipolar=no",
    "kva": "Transformer.t1 2 mode=1",
    "kw_1": "Line.head 1 mode=1 ppolar=no",
    "total": "Line.bc 2 mode=65 ppolar=no",
    "sizes": "Line.bc 1 mode=32",
    "real": "Line.ab 2 mode=33 ppolar=no",
    "load": "Load.lv 1 mode=1",
    "sun": "Generator.g 1 mode=1 ppolar=no",
    "tap": "Transformer.t1 2 mode=2",
    "sequence": "Line.ab 1 mode=16",
}


def inspect(*arguments):
    done = CliRunner().invoke(main, ["inspect", *map(str, arguments), "--json"])
    assert done.exit_code == 0, done.output
    return json.loads(done.stdout)


def test_opendss_monitors_give_back_opendss_voltages(tmp_path):
    lines = [f"New Monitor.{name} {what}\n" for name, what in MONITORS.items()]
    generator = "New Generator.g bus1=b kv=12.47 kw=200 pf=0.95\n"
    master = saved(MASTER.read_text() + generator + "".join(lines), "master.dss").absolute()
    dss = DSS.NewContext()
    dss.AllowChangeDir = False
    dss.Text.Commands(
        f'redirect "{master}"\nLoad.lv.kw=620\nLoad.a.kw=350\nBatchedit Load..* vminpu=0.8\n'
        f'set mode=daily stepsize=30m number=3 tolerance=1e-9 datapath="{tmp_path}"\n'
        "solve\nexport monitors all"
    )
    os.chdir(tmp_path)  # a new engine leaves it
    truth = dict(zip(dss.ActiveCircuit.AllNodeNames, dss.ActiveCircuit.AllBusVmagPu, strict=True))
    network = load_network(master)
    *files, sequence = (next(Path().glob(f"small_Mon_{name}_*.csv")) for name in MONITORS)
    files[0] = files[0].rename("small_Mon_polar_1.csv")  # as most versions of OpenDSS name it
    export = read(*files, network=network, feeder=master)
    assert [s.seconds for s in export] == [1800, 3600, 5400]
    *_, last = export
    assert len(last.value) == 9 + 9 + 6 + 6 + 2 + 6 + 3 + 2 + 2 + 1
    found = Estimator(network, settings=Settings(model="exact")).estimate(
        last.channels, last.value, last.sigma
    )
    assert not found.rejected
    assert found.v_pu == pytest.approx([truth[node] for node in network.nodes], abs=2e-4)

    drafted = inspect(master, *(f"--readings={file}" for file in files))["drafted_map"]
    with pytest.warns(MaseWarning, match="skipped: IAngle1"):
        *_, mapped = read(*files, network=network, meters=Path(drafted))
    assert mapped.channels.names() == last.channels.names()
    assert mapped.value.tolist() == last.value.tolist()
    with pytest.raises(InputError, match="mode 16 has no readings by phase"):
        read(sequence, network=network, feeder=master)


def test_a_draft_guesses_from_names_and_replaces_no_file():
    names = "Load_A,b (kvar),head_MW,Line.ab.2 (A),Transformer.t1@2 kW,V_lv.1,v_pu a.1.2,=x"
    file = saved(f"time,{names}\n0,90,9,2,50,-99,270,1,1\n900,80,9,2,50,-99,270,1,1", "ami_kwh.csv")
    found = inspect(MASTER, "--readings", file, "--every", "15min")
    draft = Path(found["drafted_map"])
    assert [line.split(",")[:4] for line in draft.read_text().splitlines()[1:]] == [
        ["Load_A", "p_kw", "Load.a", "kWh"],
        ["b (kvar)", "q_kvar", "Load.b", "kvar"],
        ["head_MW", "flow_kw", "Line.head", "MW"],
        ["Line.ab.2 (A)", "current_a", "Line.ab.2", "A"],
        ["Transformer.t1@2 kW", "flow_kw", "Transformer.t1@2", "kW"],
        ["V_lv.1", "v_pu", "lv.1", "V"],
        ["v_pu a.1.2", "v_pu", "a.1.2", "pu"],
        ["'=x", "", "", ""],
    ]
    assert "1 p_kw in kWh every 15min" in found["readings"][0]
    again = inspect(MASTER, "--readings", file, "--meters", draft)
    assert (again["measurements"], again["drafted_map"]) == (found["measurements"], None)
    assert inspect(MASTER, "--readings", file)["drafted_map"] == "ami_kwh.meters.csv"
    draft.write_text("edited")
    assert inspect(MASTER, "--readings", file)["drafted_map"] == "ami_kwh.meters-2.csv"
    done = CliRunner().invoke(main, f"inspect '{MASTER}' --readings {file} --draft {draft}")
    assert (done.exit_code, draft.read_text()) == (2, "edited")


def test_a_draft_offers_no_line_for_a_voltmeter():
    file = saved("time,Load_A,HEAD_VOLTS\n0,90,270\n900,80,270", "scada.csv")
    row = Path(inspect(MASTER, "--readings", file)["drafted_map"]).read_text().splitlines()[2]
    assert row.startswith("HEAD_VOLTS,,,V") and "needs a bus and a phase" in row


def test_every_without_a_unit_is_pointed_out():
    with pytest.warns(MaseWarning, match="--every 15 is taken as seconds; .* write 15min"):
        read(WIDE, meters=MAP, every="15")


def test_files_with_the_same_headings_are_told_apart():
    files = [saved("time,Load.a\n0,90\n900,80", f"ami_{unit}.csv") for unit in ("kWh", "kvarh")]
    draft = inspect(MASTER, *(f"--readings={file}" for file in files))["drafted_map"]
    first, _ = read(*files, meters=Path(draft))
    assert (first.channels.kinds, first.value.tolist()) == (("p_kw", "q_kvar"), [360, 360])


def test_ids_that_name_nothing_get_a_draft_to_fill_in():
    file = saved("time,meter,value\n0,88123,5\n0,88124,6", "ami.csv")
    done = CliRunner().invoke(main, ["inspect", str(MASTER), "--readings", str(file)])
    assert done.exit_code == 0, done.output
    assert Path("ami.meters.csv").read_text().splitlines()[1].startswith("88123,,,")


def test_one_reading_of_energy_has_the_interval_of_every_only_if_nothing_else_has_a_pace():
    once = "time,m1\n2024-01-15 12:15,75\n"
    with pytest.warns(MaseWarning, match="taken to be of 15min, as in --every"):
        assert next(iter(read(once, meters=MAP, every="15min"))).value == pytest.approx([300])
    scada = "time,m2\n2024-01-15 12:14,270\n2024-01-15 12:15,271\n"
    with pytest.raises(InputError, match="does not show how long its interval is"):
        read(once, scada, meters=MAP, every="1min")


def test_blank_cells_that_stretch_one_meters_interval_are_pointed_out():
    table = "time,m1,m3\n0,75,20\n900,76,\n1800,75,21\n2700,77,\n3600,75,20\n"
    with pytest.warns(MaseWarning) as said:
        read(table, meters="meter,kind,location,unit\nm1,p_kw,Load.a,kWh\nm3,q_kvar,Load.a,kvarh\n")
    assert any("energy of m3 is taken to be of 30min" in str(each.message) for each in said)


def test_a_tap_that_moves_about_once_a_step_is_not_taken_back_in_time():
    moves = {960: 1.00625, 4600: 1.0125, 8100: 1.01875, 9000: 1.025}
    rows = "".join(f"{time},tap,Transformer.t1,{tap},,\n" for time, tap in moves.items())
    found = {each.seconds: each.value[0] for each in read(HEADER + rows, every="1h")}
    assert found == {3600: 1.00625, 7200: 1.0125, 10800: 1.025}


def test_a_heading_in_kva_is_refused_and_a_positions_heading_has_no_unit():
    for heading in ("Mill (kVAh)", "head_MVA", "S [VA]"):
        with pytest.raises(InputError, match="which cannot be used"):
            read(f"time,{heading}\n0,1.8\n", meters=f"meter,kind,location\n{heading},p_kw,Load.a\n")
    listed = "meter,kind,location\nT 500 kW,tap,Transformer.t1\n"
    assert next(iter(read("time,T 500 kW\n0,1.025\n", meters=listed))).value == [1.025]
