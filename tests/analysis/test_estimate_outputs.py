"""`--elements`, `--report`, Parquet, and the same from Python."""

import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from helics_mase import (
    Estimator,
    InputError,
    MaseError,
    MaseWarning,
    RunError,
    Settings,
    estimate_readings,
    load_feeder,
)
from helics_mase.files import series
from helics_mase.results import plots_feeder
from tests.support.estimating import estimate, table, write
from tests.support.histories import RURAL, History
from tests.support.worlds import Readings

STAMPS = [f"2026-01-05T{hour:02}:00:00+01:00" for hour in range(6)]
IN_VOLTS = Readings.of([("v_pu", "sub.1", 7300.0, 20.0), ("v_pu", "t8.1", 7250.0, 20.0)])


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """The mill overloads its transformer once, and one voltmeter always reads high."""
    history, folder = History(), tmp_path_factory.mktemp("day")
    hours = [history.at(3600 * n) for n in range(6)]
    row = history.network.injections.index["load.mill"]
    hours[3] = history.at(3 * 3600, {"Load.mill": 800 / hours[3].power[row, 0]})
    high = hours[0].everything.channels.locations.index("sub.2")
    snapshots = [h.everything.changed(high, h.everything.value[high] + 0.04) for h in hours]
    write(folder / "in.csv", *zip(STAMPS, snapshots, strict=True))
    options = "--elements", folder / "e.csv", "--report", folder / "r.html", "--uncertainty"
    done = estimate(RURAL, folder / "in.csv", folder / "v.csv", *options)
    assert done.exit_code == 0 and "r.html" in done.output, done.output
    assert "1 element likely overloaded: Transformer.mill" in done.output
    return folder, hours[3].power[row]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.images = {given["id"] for tag, given in self.tags if tag == "img"}

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_elements_have_power_current_and_loading(day):
    folder, (kw, kvar) = day
    rows = table(folder / "e.csv").set_index(["time", "element"]).loc[STAMPS[3]]
    load, transformer = rows.loc["Load.mill"], rows.loc["Transformer.mill"]
    assert [load.p_kw, load.q_kvar] == pytest.approx([kw, kvar], abs=2)
    assert 0.4 < load.sigma_p_kw < 0.75 and np.isnan(load.loading_pct)
    assert transformer.p_kw == pytest.approx(kw, rel=0.03)
    assert transformer.loading_pct == pytest.approx(np.hypot(kw, kvar) / 7.5, rel=0.15)
    line = rows.loc["Line.m2"]
    assert line.current_a == pytest.approx(transformer.current_a, rel=0.01)
    assert [line.loading_pct, line.sigma_loading_pct] == pytest.approx(
        [line.current_a / 4, line.sigma_current_a / 4]
    )
    assert not rows.index.str.startswith(("Vsource", "Capacitor")).any()


def test_the_report_names_the_overload_and_the_meter(day):
    page = Page(day[0] / "r.html")
    verdict, _, body = page.text.partition("The feeder")
    assert "1 element likely overloaded" in verdict and "Transformer.mill" in verdict
    assert "6 readings" in verdict and verdict.count("v_pu sub.2") == 2
    assert STAMPS[3] in body.partition("Loading")[2] and "source_pu" in body
    assert page.images == {"voltage_map", "loading_map", "voltage_profile", "residuals"} | {
        f"{name}_range" for name in ("voltage", "loading", "model")
    }
    assert all(given["src"].startswith("data:") for _, given in page.tags if "src" in given)


@pytest.mark.parametrize("source_pu, shown", [(1.0, 1), (1.07, 2)], ids=["peak load", "violation"])
def test_the_map_shows_the_worst_violation_or_else_the_highest_load(
    tmp_path, monkeypatch, source_pu, shown
):
    drawn, draw = [], plots_feeder.draw_voltages
    monkeypatch.setattr(
        plots_feeder, "draw_voltages", lambda *given: drawn.append(given[1].step) or draw(*given)
    )
    rows = [
        f"{time},flow_kw,Line.1_2,{kw},1%\n{time},v_pu,1.1,{v_pu},0.001\n"
        for time, (kw, v_pu) in enumerate([(300, 1.0), (500, 1.0), (200, source_pu)])
    ]
    (tmp_path / "in.csv").write_text("time,kind,location,value,sigma\n" + "".join(rows))
    estimate_readings("ieee37-1ph", tmp_path / "in.csv", report=tmp_path / "r.html")
    assert drawn == [shown]


def test_a_report_changes_no_other_output(day, tmp_path):
    options = "--elements", tmp_path / "e.csv", "--report", tmp_path / "r.html"
    assert not estimate(RURAL, day[0] / "in.csv", tmp_path / "v.csv", *options).exit_code
    for name, columns in (("v.csv", 4), ("e.csv", 6)):
        expected = table(day[0] / name).iloc[:, :columns]
        pd.testing.assert_frame_equal(table(tmp_path / name), expected)


def test_parquet_and_dataframes_have_the_same_numbers_and_real_times(day, tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_GROUP_ROWS", 200)
    options = "--elements", tmp_path / "e.parquet", "--uncertainty", "--areas", 2
    assert not estimate(RURAL, day[0] / "in.csv", tmp_path / "v.parquet", *options).exit_code
    tables = estimate_readings(RURAL, day[0] / "in.csv")
    for stem, frame in (("v", tables.voltages), ("e", tables.elements)):
        expected = table(day[0] / f"{stem}.csv")
        for found in (frame, pd.read_parquet(tmp_path / f"{stem}.parquet")):
            assert (found.time == pd.to_datetime(expected.time)).all()
            pd.testing.assert_frame_equal(
                found.iloc[:, 1:], expected.iloc[:, 1:], check_dtype=False, rtol=1e-3, atol=1e-4
            )
    assert tables.rejected.location.tolist() == ["sub.2"] * 6 and tables.status.converged.all()
    assert tables.model.columns.tolist() == table(day[0] / "v.model.csv").columns.tolist()


@pytest.mark.parametrize(
    ("time", "is_date"),
    [(text, False) for text in ("0", "-1.5", "1e3", "3600.25", "12:30", "12:30:15.5")]
    + [(text, True) for text in ("2026-01-05", "5.1.2026 12:00", "1/5/26 1:00 PM", "Jan 5, 2026")],
)
def test_times_are_typed_as_they_were_written(time, is_date):
    assert series.is_date(time) == is_date


def test_names_stay_text(tmp_path):
    name = "<i>x%s$\\no{$"
    load = f'New "Load.{name}" bus1="=b{name}" kv=12.47 kw=9000 pf=0.9\n'
    line = f'New "Line.{name}" bus1=s bus2="=b{name}" length=3\n'
    circuit = f'New "Circuit.{name}" bus1=s basekv=12.47\n{line}{load}'
    (tmp_path / "f.dss").write_text(circuit + "Set VoltageBases=[12.47]\nCalcVoltageBases\n")
    write(tmp_path / "in.csv", (0, Readings.of([("p_kw", f"Load.{name}", 9000.0, 10.0)])))
    options = "--elements", tmp_path / "e.csv", "--report", tmp_path / "r.html"
    done = estimate(tmp_path / "f.dss", tmp_path / "in.csv", tmp_path / "v.csv", *options)
    assert done.exit_code == 0, done.output
    page = Page(tmp_path / "r.html")
    assert "i" not in dict(page.tags) and f"Line.{name}" in page.text
    assert table(tmp_path / "e.csv").element.tolist() == [f"Load.{name}", f"Line.{name}"]
    assert f"'=b{name}.1" in table(tmp_path / "v.csv").node.tolist()


def test_an_estimate_with_every_reading_rejected_is_no_success(tmp_path):
    found = Estimator(load_feeder(RURAL)).estimate(*IN_VOLTS)
    assert not found.converged and "every reading was rejected" in found.message

    write(tmp_path / "in.csv", (0, History().at(0).scada), (60, IN_VOLTS))
    options = "--elements", tmp_path / "e.csv", "--report", tmp_path / "r.html"
    done = estimate(RURAL, tmp_path / "in.csv", tmp_path / "v.csv", *options)
    assert done.exit_code == 1 and "at time 60, every reading was rejected" in done.output
    for name, column in (("v.csv", "v_pu"), ("e.csv", "p_kw")):
        rows = table(tmp_path / name)
        assert (rows[column].isna() == (rows.time == "60")).all()
    assert "every reading was rejected" in Page(tmp_path / "r.html").text
    with pytest.warns(MaseWarning, match="1 of 2 times"):
        assert estimate_readings(RURAL, tmp_path / "in.csv").status.converged.tolist() == [1, 0]


def test_nor_is_a_run_in_which_only_the_power_readings_stood(tmp_path):
    wrong = Readings.of([("v_pu", "sub.1", 0.2, 0.003), *History().at(0).smart])
    write(tmp_path / "in.csv", (0, wrong))
    done = estimate(RURAL, tmp_path / "in.csv", tmp_path / "v.csv")
    assert done.exit_code == 1 and "rest on the power readings alone" in done.output
    with pytest.raises(RunError, match="power readings alone"):
        estimate_readings(RURAL, tmp_path / "in.csv")


def test_no_output_takes_the_place_of_an_input_or_of_another(day, tmp_path):
    (tmp_path / "master.dss").write_text("Redirect part.dss\n")
    (tmp_path / "part.dss").write_text(f'Redirect "{RURAL}"\n')
    files = tmp_path / "master.dss", day[0] / "in.csv", tmp_path / "v.csv"
    for flag in ("--elements", "--report"):
        for taken in (*files, tmp_path / "part.dss", tmp_path / "v.model.csv"):
            done = estimate(*files, flag, taken)
            assert done.exit_code == 2 and "choose another" in done.output
    assert sorted(path.name for path in tmp_path.iterdir()) == ["master.dss", "part.dss"]


def test_the_call_says_what_it_needs(day, monkeypatch):
    with pytest.raises(InputError, match="path or the name"):
        estimate_readings(load_feeder(RURAL), day[0] / "in.csv")
    with pytest.raises(InputError, match="learn=True"):
        estimate_readings(RURAL, day[0] / "in.csv", state="s", settings=Settings())
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(MaseError, match="pip install pandas"):
        estimate_readings(RURAL, day[0] / "in.csv")


def test_the_name_decides_the_format(day, tmp_path):
    assert not estimate(RURAL, day[0] / "in.csv", tmp_path / "v.csv.gz", "--uncertainty").exit_code
    pd.testing.assert_frame_equal(table(tmp_path / "v.csv.gz"), table(day[0] / "v.csv"))
    done = estimate(RURAL, day[0] / "in.csv", tmp_path / "other.xlsx")
    assert done.exit_code == 2 and ".xlsx cannot be written" in done.output
    names = sorted(path.name for path in tmp_path.iterdir())
    assert names == ["v.csv.gz", "v.model.csv", "v.rejected.csv"]
