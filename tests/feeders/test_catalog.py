"""Names, the cache and downloads. Every source here is a local folder or a loopback server."""

import contextlib
import hashlib
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import opendssdirect
import pytest
from click.testing import CliRunner

from helics_mase.cli.feeders import feeders
from helics_mase.errors import InputError, MaseWarning, RunError
from helics_mase.feeders import cache, catalog, iowa, sources
from helics_mase.files.profiles import read_profile

CONTENT = b"0\r\n0.5\r\n1\r\n"
NAME = "solar_1s_cloudy"  # its upstream path has a space in it


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    (tmp_path / "mirror").mkdir()
    monkeypatch.setenv("HELICS_MASE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("HELICS_MASE_MIRROR", str(tmp_path / "mirror"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("HELICS_MASE_DATA", raising=False)


@pytest.fixture
def original(tmp_path, monkeypatch):
    """Pin NAME to a small file in the mirror, so that these tests need no public data."""
    real = cache.pinned_files(NAME)[-1]
    digest = hashlib.sha256(b"0\n0.5\n1\n").hexdigest()
    pinned = cache.PinnedFile(real.upstream, catalog.PROFILES[NAME].file, digest)
    monkeypatch.setattr(cache, "pinned_files", lambda name: [pinned])
    path = tmp_path / "mirror" / pinned.upstream
    path.parent.mkdir(parents=True)
    path.write_bytes(CONTENT)
    return path


@pytest.fixture
def server(tmp_path):
    """Serves the mirror, and misbehaves under /error, /silent, /trickle and /endless."""

    class Handler(SimpleHTTPRequestHandler):
        def __init__(self, *arguments):
            super().__init__(*arguments, directory=tmp_path / "mirror")

        def do_GET(self):
            mode = self.path.split("/")[1]
            if mode == "error":
                self.send_error(503)
            elif mode == "silent":
                self.rfile.read()
            elif mode in ("trickle", "endless"):
                self.send_response(200)
                self.end_headers()
                with contextlib.suppress(OSError):
                    while True:
                        self.wfile.write(b"0" * (2**20 if mode == "endless" else 1))
                        time.sleep(0.001)
            else:
                super().do_GET()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as http:
        threading.Thread(target=http.serve_forever, args=(0.01,)).start()
        yield f"http://127.0.0.1:{http.server_port}"
        http.shutdown()


def cached_files():
    return [path for path in cache.folder().rglob("*") if path.is_file()]


def test_a_download_is_cached_and_then_needs_no_source(original, server, monkeypatch):
    monkeypatch.setenv("HELICS_MASE_MIRROR", server + "/")
    path = catalog.resolve_profile(NAME)
    original.unlink()
    assert catalog.resolve_profile(NAME.upper()).read_bytes() == CONTENT
    assert cached_files() == [path]


def test_fetching_at_the_same_time_is_safe(original):
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: catalog.get(NAME).read_bytes(), range(8))) == {CONTENT}
    assert len(cached_files()) == 1


@pytest.mark.parametrize("within", ["", "Version8/Distrib"])
def test_a_clone_with_converted_line_endings_is_accepted(original, tmp_path, within):
    original.write_bytes(b"0\n0.5\n1\n")
    assert catalog.get(NAME, tmp_path / "mirror" / within).read_text() == "0\n0.5\n1\n"


def test_a_wrong_checksum_is_refused_and_nothing_is_kept(original, server):
    original.write_bytes(CONTENT[:-3])
    with pytest.raises(RunError, match="Solar-1.csv: its checksum differs"):
        catalog.get(NAME, server)
    with pytest.raises(InputError, match="Solar-1.csv: its checksum differs"):
        catalog.get(NAME)
    assert not cached_files()


def test_a_changed_cache_is_repaired_with_a_warning(original):
    catalog.get(NAME).write_text("edited")
    with pytest.warns(MaseWarning, match="had changed"):
        assert catalog.get(NAME).read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("mode", "limit", "cause"),
    [
        ("empty", None, "not found"),
        ("error", None, "503"),
        ("silent", "SILENCE_SECONDS", "timed out"),
        ("trickle", "FILE_SECONDS", "not finished"),
        ("endless", None, "far larger"),
    ],
)
def test_a_bad_server_ends_in_an_error(server, monkeypatch, mode, limit, cause):
    if limit:
        monkeypatch.setattr(sources, limit, 0.1)
    with pytest.raises(RunError, match=cause):
        catalog.get("ieee13", f"{server}/{mode}")
    assert not cached_files()


def test_with_no_connection_the_error_says_what_to_do():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(RunError, match="download failed.*--from"):
            catalog.get("ieee13", f"http://127.0.0.1:{closed.getsockname()[1]}")


@pytest.fixture
def shapes(tmp_path, monkeypatch):
    """Pin Iowa's records to two loads of two hours, laid out in the mirror as upstream has them."""
    peaks = "Feeder,Bus,P_base (kW),Q_base (kvar)\nFeederA,Bus 1003,40,9\nFeederC,Bus 3002,2.5,1\n"
    texts = {
        "potencias_base_por_bus.csv": peaks,
        "FeederA_Bus_1003_P.txt": "0.250000\r\n1.000000\r\n",
        "FeederC_Bus_3002_P.txt": "1.000000\n0.123456\n",
    }
    pinned = []
    for real in cache.pinned_files("iowa240_kwh"):
        if content := texts.get(Path(real.upstream).name, "").encode():
            (tmp_path / "mirror" / real.upstream).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "mirror" / real.upstream).write_bytes(content)
            pinned.append(cache.PinnedFile(real.upstream, real.cached, cache.checksum(content)))
    monkeypatch.setattr(cache, "pinned_files", lambda name: pinned)


def test_iowas_shapes_become_one_table_of_kwh(shapes, server):
    output = CliRunner().invoke(feeders, ["get", "iowa240_kwh", "--from", server]).stdout
    assert "Iowa State University" in output
    assert "MIT" in output
    profile = read_profile(catalog.resolve_profile("iowa240_kwh"))
    assert profile.names == ("Load_1003", "Load_3002")
    assert profile.values.tolist() == [[10, 2.5], [40, 0.309]]
    assert profile.seconds.tolist() == [3600, 7200]


def test_iowas_table_is_made_again_only_if_it_has_changed(shapes, monkeypatch):
    path = catalog.get("iowa240_kwh")
    table = path.read_bytes()
    monkeypatch.setattr(iowa, "TABLE_SHA256", cache.checksum(table))
    path.write_text("edited")
    assert catalog.get("iowa240_kwh").read_bytes() == table
    monkeypatch.delattr(iowa, "records")
    assert catalog.get("iowa240_kwh") == path


@pytest.mark.parametrize(
    ("name", "repository"), [("ieee13", sources.OPENDSS), ("iowa240", sources.IOWA)]
)
def test_each_name_comes_from_its_own_repository(monkeypatch, name, repository):
    monkeypatch.delenv("HELICS_MASE_MIRROR")
    monkeypatch.setattr(sources.Server, "read", lambda self, path: None)
    with pytest.raises(RunError, match=f"{repository.name}/{repository.commit}/.*not found"):
        catalog.get(name)


def test_a_source_that_is_no_folder_is_wrong_input(tmp_path):
    with pytest.raises(InputError, match="neither a folder nor"):
        catalog.get("ieee13", tmp_path / "absent")


def test_a_file_wins_over_a_name_but_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ieee13").touch()
    Path("ieee37").mkdir()
    assert catalog.resolve("ieee13") == tmp_path.resolve() / "ieee13"
    assert catalog.resolve("ieee37").name == "three_phase.dss"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ieee132", "the nearest is 'ieee13'"),
        ("mastr.dss", "the nearest is 'Master.DSS'"),
        ("absent/master.dss", "unknown feeder file"),
        ("mirror", "is a folder"),
        ("", "unknown feeder"),
        ("x" * 5000, "too long|unknown feeder"),
        (NAME, "unknown feeder"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unknown_feeder_is_wrong_input(tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    Path("Master.DSS").touch()
    with pytest.raises(InputError, match=cause):
        catalog.resolve(name)


def test_get_names_the_licence_and_list_shows_the_state(data, server, tmp_path):
    def states():
        rows = CliRunner().invoke(feeders, ["list"]).output.splitlines()
        return [row.split()[2] for row in rows if row.startswith(("ieee13 ", "ieee37 "))]

    shutil.copytree(data / "feeders", tmp_path / "mirror/copy", copy_function=shutil.copyfile)
    assert states() == ["bundled", "not"]
    output = CliRunner().invoke(feeders, ["get", "ieee13", "--from", f"{server}/copy"]).stdout
    assert "BSD-3-Clause" in output
    assert "Electric Power Research" in Path(output.split("; see ")[1].strip()).read_text()
    assert states() == ["bundled", "cached"]


@pytest.fixture(scope="module")
def solve():
    dss = opendssdirect.NewContext()

    def solve(master):
        dss.Text.Commands([f'Redirect "{master}"', "Set MaxIterations=100", "Solve"])
        assert dss.Solution.Converged()
        return dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))

    return solve


@pytest.mark.parametrize("name", [name for name, e in catalog.FEEDERS.items() if not e.bundled])
def test_a_public_feeder_is_whole_in_an_empty_cache(solve, data, monkeypatch, name):
    monkeypatch.setenv("HELICS_MASE_DATA", str(data))
    v_pu, entry = solve(catalog.resolve(name)), catalog.FEEDERS[name]
    assert len(v_pu) == entry.size
    assert v_pu == pytest.approx(solve(data / entry.file), abs=1e-8)


@pytest.mark.parametrize("name", ["solar_1s_cloudy", "solar_1s_b", "house_kw_1min"])
def test_a_profile_has_the_listed_length(data, name):
    assert np.loadtxt(catalog.get(name, data / "profiles")).shape == (catalog.PROFILES[name].size,)
