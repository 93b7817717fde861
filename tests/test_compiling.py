"""The cache of compiled code: where it goes, when it is stale, and what loading it costs."""

import os
import shutil
import sys
from pathlib import Path

import pytest

import helics_mase
from tests.support.paths import ROOT
from tests.support.running import finish, mase, start

posix = pytest.mark.skipif(os.name == "nt", reason="Windows finds the home without the environment")
CALLER = """
import sys
import numpy as np
from helics_mase.compiling import compiled
from kit import callee
from kit.callee import Pair

@compiled
def total(pair):
    return (np.ones(2) * callee.scaled(pair.a)).sum() + callee.OFFSET

value = total(Pair(a=1.0, b=5.0))
print(value, sum(total.stats.cache_hits.values()), "scipy.linalg" in sys.modules)
"""
CALLEE = """
from collections import namedtuple
from helics_mase.compiling import compiled

Pair = namedtuple("Pair", "a b")
OFFSET = 0

@compiled
def scaled(x):
    return 2 * x
"""


@pytest.fixture
def env():
    return {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}


@pytest.fixture
def kit(tmp_path, env):
    """Runs a small package of compiled functions."""
    (tmp_path / "kit").mkdir()
    (tmp_path / "kit/caller.py").write_text(CALLER)
    (tmp_path / "kit/callee.py").write_text(CALLEE)

    def run(before=""):
        command = [sys.executable, "-B", "-c", f"{before}\nimport kit.caller"]
        done = finish(start(command, cwd=tmp_path, env=env), 120)
        assert done.returncode == 0, done.stderr
        return *done.stdout.split(), done.stderr

    return run


def without_home(folder, package, env):
    """A file stands where each folder would be made, which stops even an administrator."""
    for inner in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (inner / "__pycache__").touch()
    (folder / "home").touch()
    (folder / "temp").mkdir()
    for name in [name for name in env if name.startswith(("XDG_", "MPL", "HELICS_MASE_CACHE"))]:
        del env[name]
    env |= {"HOME": str(folder / "home"), "TMPDIR": str(folder / "temp")}
    return folder / "temp" / f"helics-mase-cache-{os.getuid()}"


def test_cached_code_loads_without_the_compiler_and_follows_its_callees(kit, tmp_path):
    assert kit()[:2] == ("4.0", "0")
    assert kit()[:3] == ("4.0", "1", "False")
    (tmp_path / "kit/callee.py").write_text(CALLEE.replace("2 * x", "3 * x"))
    assert kit()[:2] == ("6.0", "0")
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(index.read_bytes()[:40])
    assert kit()[:2] == ("6.0", "0")


def test_code_that_needs_more_of_numba_gets_it(kit, tmp_path):
    hashing = CALLEE.replace(
        "2 * x", '2.0 * (hash("a" * int(x)) != 0) + np.dot(np.zeros(2), np.ones(2))'
    )
    (tmp_path / "kit/callee.py").write_text("import numpy as np" + hashing)
    assert [kit()[:2] for _ in range(2)] == [("4.0", "0"), ("4.0", "1")]


def test_a_numba_with_other_internals_uses_its_own_cache(kit):
    changed = "import numba.core.caching as c; del c.CompileResultCacheImpl"
    assert [kit(changed)[:2] for _ in range(2)] == [("4.0", "0"), ("4.0", "1")]


@posix
def test_a_temporary_folder_that_others_can_write_to_is_not_trusted(kit, tmp_path, env):
    folder = without_home(tmp_path, tmp_path / "kit", env)
    folder.mkdir()
    folder.chmod(0o777)
    value, *_, said = kit()
    assert value == "4.0" and said.count("no folder can keep the compiled code") == 1
    assert not list(folder.iterdir())


@posix
def test_estimate_plots_and_the_feeder_cache_need_no_writable_install_or_home(tmp_path, env):
    source, package = Path(helics_mase.__file__).parent, tmp_path / "helics_mase"
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    folder = without_home(tmp_path, package, env)
    (tmp_path / "readings.csv").write_text("kind,location,value\nv_pu,741.3.1,0.98\n")
    feeder = ROOT / "feeders/ieee37/three_phase.dss"
    done = mase("estimate", feeder, "readings.csv", "--out", "estimate.csv", cwd=tmp_path, env=env)
    assert done.returncode == 0 and "compiled code" not in done.stderr, done.stderr
    assert list(folder.rglob("*.nbi"))
    program = "import matplotlib.figure, helics_mase.feeders.cache as c; print(c.folder().parent)"
    done = finish(start([sys.executable, "-c", program], cwd=tmp_path, env=env), 120)
    assert done.stdout.strip() == str(folder.resolve()), done.stderr
