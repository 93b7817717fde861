"""A federation spread over hosts, and a wide one on loopback."""

import hashlib
import json
import secrets
import shutil
import subprocess
from contextlib import ExitStack

import numpy as np
import pytest

from helics_mase.building.build import build
from helics_mase.errors import InputError
from helics_mase.federates.manifest import load_manifest
from helics_mase.federates.models import AreaModel
from helics_mase.feeders.catalog import resolve
from helics_mase.network import store
from helics_mase.supervision.ports import free_port
from tests.support.coupling import built, documented, finished, in_process, logs, recorded
from tests.support.running import HELICS_RUN, end_tree, finish, helics_run, start

HOSTS = documented("hosts.md", "hosts.toml")
SMALL = 'feeder = "ieee37"\nareas = 2\nsteps = 5\n'


def files_of(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def names_in(folder):
    runner = json.loads((folder / "federation.json").read_text())
    return [entry["name"] for entry in runner["federates"]]


@pytest.fixture
def two_hosts():
    """Two network namespaces on one wire, with the manual's addresses and no other route."""

    def ip(*words):
        subprocess.run(["ip", *words], check=True, capture_output=True, text=True, timeout=30)

    spaces = [f"mase-{secrets.token_hex(4)}-{n}" for n in (1, 2)]
    with ExitStack() as stack:
        try:
            for space in spaces:
                ip("netns", "add", space)
                stack.callback(ip, "netns", "delete", space)
            peer = ["peer", "name", "wire", "netns", spaces[1]]
            ip("-n", spaces[0], "link", "add", "wire", "type", "veth", *peer)
            for number, space in enumerate(spaces, 1):
                ip("-n", space, "address", "add", f"10.77.0.{number}/24", "dev", "wire")
                for device in ("lo", "wire"):
                    ip("-n", space, "link", "set", device, "up")
        except FileNotFoundError:
            pytest.skip("network namespaces need Linux, and `ip` from iproute2")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make network namespaces here: {error.stderr.strip()}")
        yield spaces


def test_two_hosts_give_what_one_gives(tmp_path, two_hosts):
    """The substation has only a copy of its folder, and the manual's federate beside its AMS."""
    run, copy = tmp_path / "run", tmp_path / "far" / "hosts" / "substation"
    scenario = SMALL.replace("areas = 2", "areas = 1")
    scenario += f'federation = {{port = {free_port()}, broker_key = "k-1"}}\n'
    watch = documented("coupling.md", "watch.toml") + 'host = "substation"\n'
    built(run, scenario + HOSTS + watch)
    shutil.move(run / "hosts" / "substation", copy)
    (tmp_path / "far" / "watch.py").write_text(documented("coupling.md", "watch.py"))
    folders = [run / "hosts" / "centre", copy]
    with ExitStack() as stack:
        runners = []
        for space, folder in zip(two_hosts, folders, strict=True):
            command = ["ip", "netns", "exec", space, *HELICS_RUN, folder / "federation.json"]
            runners.append(start(command))
            stack.callback(end_tree, runners[-1])
        statuses = [finish(runner, 120).returncode for runner in runners]
    assert statuses == [0, 0], "\n".join(map(logs, folders))
    results, alone = finished(run, *folders), in_process(tmp_path / "alone", scenario)
    np.testing.assert_allclose(recorded(results), recorded(alone), rtol=0, atol=1e-12)
    watched = [line.split() for line in (copy / "watch.log").read_text().splitlines()]
    lowest = [float(words[2]) for words in watched]
    np.testing.assert_allclose(lowest, alone.scores["v_min_pu"], rtol=0, atol=1e-9)


def test_an_ams_folder_holds_its_own_area_and_nothing_of_the_rest(tmp_path):
    control = '[[control]]\ntopic = "x/701ab"\nelement = "Load.701ab"\nproperty = "kW"\n'
    whole = built(tmp_path, SMALL + HOSTS + control)
    folder = tmp_path / "hosts" / "substation"
    texts = {"federation.json", "config/ams1.json", "model/build.json"}
    assert files_of(folder) == texts | {"model/ams1.npz"}
    text = "".join((folder / name).read_text() for name in texts)
    feeder = resolve("ieee37")
    for secret in (feeder.name, hashlib.sha256(feeder.read_bytes()).hexdigest()[:12], "701ab"):
        assert secret not in text
    assert "../" not in text and '"/' not in text

    with np.load(folder / "model" / "ams1.npz") as arrays:
        words = {w for a in arrays.values() if a.dtype.kind == "U" for w in a.ravel().tolist()}
    for other in ("dso", "ams2"):
        area = store.load(whole.model(other), AreaModel).area
        network = area.network
        assert not words & {*network.branches.names, *network.injections.names}
        shared = words & set(network.nodes[area.owned])
        assert len(shared) == (3 if other == "dso" else 0)  # the bus that feeds it


def test_unplaced_federates_go_on_the_first_host_and_the_whole_stays_on_loopback(tmp_path):
    whole = built(tmp_path, SMALL + HOSTS)
    centre = tmp_path / "hosts" / "centre"
    assert names_in(centre) == ["broker", "grid", "meters", "dso", "ams2"]
    assert "model/ams1.npz" not in files_of(centre)
    assert load_manifest(centre).home_folder == tmp_path.resolve()
    assert names_in(tmp_path) == ["broker", *whole.ours]
    for name in whole.ours:
        assert "10.77" not in whole.config(name).read_text()
    assert (whole.address, whole.broker_address) == ("127.0.0.1", "127.0.0.1")


def test_a_new_build_takes_away_what_has_moved_and_nothing_else(tmp_path):
    built(tmp_path, SMALL + HOSTS)
    substation = tmp_path / "hosts" / "substation"
    (substation / "config" / "grid.json").write_text("{}")
    built(tmp_path, SMALL + HOSTS.replace('["ams1"]', '["AMS2"]'))
    assert not [name for name in files_of(substation) if "ams1" in name]
    built(tmp_path, SMALL)
    assert files_of(tmp_path / "hosts") == {"substation/config/grid.json"}


@pytest.mark.parametrize(
    "extra, placed, needs_home",
    [
        ("", "dso", False),
        ("", "meters", False),
        ('estimator = {feedback = "opendss"}\n', "dso", True),
        ('replay = {readings = "r.csv"}\n', "dso", True),
        ('replay = {readings = "r.csv"}\n', "meters", True),
        ('source = [{topic = "t", kind = "v_pu", location = "741.1"}]\n', "dso", True),
        ('source = [{topic = "t", kind = "v_pu", location = "741.1"}]\n', "ams1", False),
    ],
)
def test_a_federate_starts_from_its_hosts_folder_alone(tmp_path, extra, placed, needs_home):
    from helics_mase.federates import roles
    from helics_mase.federates.helics_link import HelicsLink

    (tmp_path / "r.csv").write_text("kind,location,value,sigma\nv_pu,741.1,1,\n")
    built(tmp_path, SMALL + extra + HOSTS.replace("ams1", placed))
    shutil.rmtree(tmp_path / "model")
    manifest = load_manifest(tmp_path / "hosts" / "substation")
    assert (manifest.home_folder == tmp_path.resolve()) == needs_home == bool(manifest.inputs)
    assert next(roles.start(HelicsLink(placed, manifest), manifest)) == 0  # it has loaded it all


def test_with_someone_elses_broker_no_host_starts_one(tmp_path):
    (tmp_path / "theirs.json").write_text('{"federates": []}')
    built(tmp_path, SMALL + 'federation = {broker_address = "10.77.0.9"}\n' + HOSTS)
    build(tmp_path, tmp_path / "theirs.json")
    assert names_in(tmp_path / "joined") == ["grid", "meters", "dso", "ams2"]
    assert [path.name for path in (tmp_path / "hosts").iterdir()] == ["substation"]
    for folder, address in (("joined", "10.77.0.1"), ("hosts/substation", "10.77.0.2")):
        manifest = load_manifest(tmp_path / folder)
        assert (manifest.address, manifest.broker_address) == (address, "10.77.0.9")


@pytest.mark.parametrize(
    "old, new, line, cause",
    [
        ("10.77.0.2", "127.0.0.1", 10, "only one is a loopback"),
        ("10.77.0.2", "substation.example", 10, "cannot listen on a name"),
        ("10.77.0.2", "0.0.0.0", 10, "one interface's IP address"),
        ('["ams1"]', "[]", 9, "no federate runs on substation"),
    ],
)
def test_a_host_that_cannot_work_is_refused_with_its_line(tmp_path, old, new, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        built(tmp_path, SMALL + HOSTS.replace(old, new))
    assert refusal.value.line == line


def test_sixteen_ams_on_loopback_give_what_one_process_gives(tmp_path):
    lines = ["New Circuit.comb bus1=t0 basekv=12.47"]
    for n in range(1, 17):
        lines += [
            f"New Line.t{n} bus1=t{n - 1} bus2=t{n} length=0.3 units=km",
            f"New Line.a{n} bus1=t{n} bus2=a{n} length=1 units=km",
            f"New Load.a{n} bus1=a{n}.{n % 3 + 1} phases=1 kv=7.2 kw={100 + 10 * n}",
        ]
    lines += ["Set VoltageBases=[12.47]", "CalcVoltageBases"]
    (tmp_path / "comb.dss").write_text("\n".join(lines))
    scenario = f"""
        feeder = "../comb.dss"
        areas = {json.dumps([f"a{n}" for n in range(1, 17)])}
        steps = 3
        estimator = {{iterations_per_step = 1}}
        federation = {{port = {free_port(20)}}}
    """
    built(tmp_path / "run", scenario)
    assert helics_run(tmp_path / "run", 240).returncode == 0, logs(tmp_path / "run")
    results, alone = finished(tmp_path / "run"), in_process(tmp_path / "alone", scenario)
    assert not results.scores["stale_areas"].any()
    np.testing.assert_allclose(recorded(results), recorded(alone), rtol=0, atol=1e-12)
