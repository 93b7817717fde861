import csv
import errno
import os
import stat
from pathlib import Path

import numpy as np
import pytest

from helics_mase.errors import InputError, MaseWarning, RunError
from helics_mase.files.meter_lists import read_meter_list
from helics_mase.files.output import cell, replacing, uncell
from helics_mase.files.profiles import read_profile
from helics_mase.files.text import read_text

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "file").write_bytes(text.encode(encoding))
        return tmp_path / "file"

    return save


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_text(saved, encoding):
    assert read_text(saved("a = 'é€'\r\nb\r\n", encoding)) == "a = 'é€'\nb\n"


def test_text_that_cannot_be_read(saved):
    with pytest.raises(InputError, match="larger than the limit"):
        read_text(saved("abc"), max_bytes=2)
    with pytest.raises(InputError, match="not a text file"):
        read_text(saved("\x7fELF\2\1\1\0\0\0\0\3"))
    with pytest.raises(InputError, match="cut short"):
        read_text(saved("\xff\xfea\0b", "latin-1"))


@pytest.mark.parametrize(
    ("text", "names", "seconds"),
    [
        ("0.5\n2\n1.25\n", ("1",), None),
        ("0,5\r\n2\r\n\r\n1,25\r\n", ("1",), None),
        ("House 3, January\n\nkW\n0,5\n2,0\n1,25\n", ("kW",), None),
        (",kW\n0,0.5\n1,2\n2,1.25\n", ("kW",), None),
        ("PV;Time\n2;60\n0,5;0\n1,25;90\n", ("PV",), [0, 60, 90]),
        ("Solar, 2024\nhour,701.1\n1,0.5\n2,2\n3,1.25\n", ("701.1",), [3600, 7200, 10800]),
        ("time,pv,note\ns,kW,\n0,0.5,a\n1,2,\n2,1.25,\n", ("pv",), [0, 1, 2]),
        ("time   pv\n0  0.5\n1  2\n2  1.25\n", ("pv",), [0, 1, 2]),
        ("0:01\t0.5\n0:02\t2\n0:03\t1.25\n", ("1",), [60, 120, 180]),
        (
            "when,pv\n1/14/24 0:00,2\n1/13/24 1:00,.5\n1/14/24 0:01,1.25",
            ("pv",),
            [3600, 86400, 86460],
        ),
        (
            "2024-01-15T00:01+09:00,0.5\n2024-01-15T00:02+09:00,2\n2024-01-14T15:03Z,1.25\n",
            ("1",),
            [60, 120, 180],
        ),
    ],
)
def test_profiles(saved, text, names, seconds):
    profile = read_profile(saved(text))
    assert profile.values.tolist() == [[0.5], [2], [1.25]]
    assert profile.names == names
    assert (profile.seconds if seconds is None else profile.seconds.tolist()) == seconds


def test_profiles_with_columns_but_no_header(saved):
    profile = read_profile(saved("0.5,1\n0.25,2\n1,3\n"))
    assert (profile.values.shape, profile.names, profile.seconds) == ((3, 2), ("1", "2"), None)
    with pytest.warns(MaseWarning, match="first column is taken as the time"):
        profile = read_profile(saved("0,0.5\n120,1\n60,2\n"))
    assert (profile.values.tolist(), list(profile.seconds)) == ([[0.5], [2], [1]], [0, 60, 120])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,25\n", "line 1: '1,5' is ambiguous"),
        ("#N/A\n1\n", "line 1: column 1 has no value"),
        ("1\n2\nthree\n", "line 3: column 1 'three' is not a number"),
        ("time,pv\n0,1\n5,1\n0,2\n", "line 4: the time is the same as on line 2"),
        ("time,pv\n0,x\n5,1\n", "line 2: column 2 'x' is not a number"),
        ("time\n0\n1\n", "no column of values"),
        ("kW\n", "no numbers"),
    ],
)
def test_profiles_that_are_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_profile(saved(text))


def test_public_profiles(data):
    for name in ("house_kw_1min.csv", "solar_1s_b.csv", "solar_1s_cloudy.csv"):
        path = data / "profiles" / name
        assert np.array_equal(read_profile(path).values, np.loadtxt(path, ndmin=2))


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("701.1\nBus_A.2\n", (1, 2)),
        ("701,1\n\nbus_a.2;;\n", (1, 3)),
        ("Node list for March\n701.1\nbus_a.2", (2, 3)),
        ("Meters\nNode\n701,1\n bus_a.2 \n", (3, 4)),
        ('node,\n"701,1",\nbus_a.2,\n', (2, 3)),
        ("rank;NODE;gain\n1;701,1;0,5\n2;bus_a.2;0,1\n", (2, 3)),
    ],
)
def test_meter_lists(saved, text, lines):
    assert read_meter_list(saved(text)) == list(zip(("701.1", "bus_a.2"), lines, strict=True))


@pytest.mark.parametrize(
    ("text", "cause"), [("bus,gain\na.1,2\n", "one column 'node'"), ("node\n", "no nodes")]
)
def test_meter_lists_that_are_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_meter_list(saved(text))


@pytest.mark.parametrize("text", ["701.1", "Load.a-b", "-12.5", "-1e-05", "2024-01-15 12:00", ""])
def test_ordinary_cells_are_unchanged(text):
    assert cell(text) == text


@pytest.mark.parametrize(
    "text", ["=1+1", "-2+3", "+a", "@SUM(1,2)", " =a", "\t1", "'=a", '="a";=b']
)
def test_formulas_become_text_and_come_back(text):
    ((written,),) = csv.reader([cell(text)])
    assert written == "'" + text
    assert uncell(written) == text


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    path = tmp_path / "new" / "folder" / "out.csv"
    with replacing(path) as stream:
        stream.write("é\n")
        assert not path.exists()
    with pytest.raises(KeyboardInterrupt), replacing(path, binary=True) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    with pytest.raises(RunError, match="disk is full"), replacing(path):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    assert path.read_bytes() == "é\n".encode()
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX links and modes")
def test_links_and_permissions_are_kept(saved, tmp_path):
    target, link = saved("old"), tmp_path / "link"
    target.chmod(0o600)
    link.symlink_to(target)
    with replacing(link) as stream:
        stream.write("new")
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("new", 0o600)


def test_a_path_that_cannot_be_written(saved, tmp_path):
    with pytest.raises(InputError, match="a file stands where"), replacing(saved("") / "out"):
        pass
    with pytest.raises(InputError, match="cannot write"), replacing(tmp_path):
        pass


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's devices")
def test_devices_are_written_to_not_replaced(capfd):
    with replacing("/dev/stdout") as stream:
        stream.write("hello")
    assert capfd.readouterr().out == "hello"
    with pytest.raises(RunError, match="disk is full"), replacing("/dev/full") as stream:
        stream.write("hello")
