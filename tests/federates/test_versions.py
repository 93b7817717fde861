"""Federates of different versions or builds refuse to work together, and say which differ."""

import json
import shutil
from pathlib import Path

import pytest

import helics_mase
from helics_mase import RunError
from helics_mase.federates import versions
from helics_mase.federates.manifest import load_manifest
from tests.support.coupling import logs
from tests.support.running import mase, new_run


def give_meters(folder, **entry):
    path = folder / "federation.json"
    runner = json.loads(path.read_text())
    entries = [one | entry if one["name"] == "meters" else one for one in runner["federates"]]
    path.write_text(json.dumps(runner | {"federates": entries}))


@pytest.mark.parametrize(
    "file, old, new, said",
    [
        ("__init__.py", helics_mase.__version__, "9.9.9", "helics-mase 9.9.9"),
        ("federates/clock.py", "TICKS // 16", "TICKS // 17", "(code "),
    ],
    ids=["another release", "another commit"],
)
def test_a_federate_of_another_version_is_refused(tmp_path, file, old, new, said):
    package = shutil.copytree(Path(helics_mase.__file__).parent, tmp_path / "other" / "helics_mase")
    text = (package / file).read_text(encoding="utf-8")
    (package / file).write_text(text.replace(old, new), encoding="utf-8")
    folder = new_run(tmp_path / "run", "ieee37", areas=1, steps=3)
    give_meters(folder, env={"PYTHONPATH": str(package.parent)})
    done = mase("run", folder)
    assert done.returncode == 1, logs(folder)
    assert "install the same version on every host" in done.stderr
    assert "meters runs" in done.stderr and said in done.stderr
    assert not (folder / "results").exists()


def test_the_first_release_is_known_by_declaring_nothing(tmp_path):
    manifest = load_manifest(new_run(tmp_path, "ieee37", areas=1))
    own = versions.credentials(manifest)
    declared = {versions.key(name): own for name in manifest.processes}
    versions.check("dso", own, declared, manifest)
    with pytest.raises(RunError, match="ams1 was built from another scenario"):
        versions.check("dso", own, declared | {versions.key("ams1"): f"other{own}"}, manifest)
    del declared[versions.key("ams1")]
    with pytest.raises(RunError, match="ams1 runs helics-mase 0.1.0, and dso runs"):
        versions.check("dso", own, declared, manifest)
