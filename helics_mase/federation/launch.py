"""Start a federation's processes and wait for them."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable

from helics_mase.errors import RunError
from helics_mase.federates.manifest import RUNNER, Manifest


def launch(manifest: Manifest, on_step: Callable[[int], object]) -> None:
    command = [sys.executable, "-m", "helics.cli", "run", "--path", str(manifest.folder / RUNNER)]
    if subprocess.run(command, check=False).returncode:
        raise RunError("the federation failed")
    on_step(manifest.steps)
