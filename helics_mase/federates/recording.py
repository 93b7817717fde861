"""Where a federation's results are written."""

from __future__ import annotations

from helics_mase.federates.manifest import RESULTS, Manifest
from helics_mase.network import store
from helics_mase.results.description import RunDescription
from helics_mase.results.recorder import Recorder


def open_recorder(manifest: Manifest) -> Recorder:
    description = store.load(manifest.model("description"), RunDescription)
    return Recorder(manifest.home_folder / RESULTS, description)
