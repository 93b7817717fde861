"""What the tests of coupling share."""

import re

import numpy as np

from helics_mase.building.build import build
from helics_mase.federates.one_process import run_in_process
from helics_mase.results.reader import open_results
from tests.support.paths import ROOT


def documented(page, name):
    """The block that follows a paragraph beginning with that file name."""
    text = (ROOT / "docs" / "guides" / page).read_text(encoding="utf-8")
    return re.search(rf"^`{re.escape(name)}`.*?```\w*\n(.*?)```", text, re.M | re.S)[1]


def built(folder, scenario):
    folder.mkdir(exist_ok=True, parents=True)
    (folder / "scenario.toml").write_text(scenario, encoding="utf-8")
    return build(folder)[0]


def in_process(folder, scenario):
    run_in_process(built(folder, scenario), lambda step: None)
    return open_results(folder)


def logs(folder):
    paths = sorted(folder.glob("*.log"))
    return "\n".join(f"{path.name}: {path.read_text(errors='replace')}" for path in paths)


def finished(folder, *log_folders):
    said = "\n".join(map(logs, (folder, *log_folders)))
    assert (folder / "results").is_dir(), said
    results = open_results(folder)
    assert results.summary["complete"] and not results.summary["unconverged_steps"], said
    return results


def recorded(results, what="voltage"):
    return np.array([getattr(snapshot, what) for snapshot in results.snapshots()])
