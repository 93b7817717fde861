"""Where a federation's results are written."""

from __future__ import annotations

from collections.abc import Sequence

from helics_mase.federates.manifest import RESULTS, Manifest
from helics_mase.network import store
from helics_mase.results.description import RunDescription
from helics_mase.results.recorder import Recorder
from helics_mase.results.rivals import Variant


def open_recorder(manifest: Manifest, rivals: Sequence[Variant] = ()) -> Recorder:
    description = store.load(manifest.model("description"), RunDescription)
    return Recorder(manifest.home_folder / RESULTS, description, rivals)


def open_area_recorder(manifest: Manifest, area: str) -> Recorder:
    """A private area's, on its own host."""
    description = store.load(manifest.model(f"{area}.description"), RunDescription)
    return Recorder(manifest.folder / "areas" / area / RESULTS, description)
