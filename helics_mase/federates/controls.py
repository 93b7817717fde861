"""Other federates' set-points, from their topics to the true grid."""

from __future__ import annotations

from helics_mase.federates.link import Link
from helics_mase.federates.manifest import Manifest
from helics_mase.simulation.grid import TrueGrid


class Controls:
    def __init__(self, link: Link, manifest: Manifest, grid: TrueGrid) -> None:
        self._link, self._topics, self._grid = link, manifest.controls, grid

    def apply(self) -> None:
        """Command the grid with each value that is new."""
        set_points = {topic: self._link.read(topic) for topic in set(self._topics)}
        for control, topic in enumerate(self._topics):
            if set_points[topic] is not None:
                self._grid.command(control, set_points[topic])
