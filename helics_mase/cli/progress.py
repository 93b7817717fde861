"""A run's progress bar."""

from __future__ import annotations

import sys
from typing import Any


class StepBar:
    """Quiet when piped."""

    def __init__(self, steps: int) -> None:
        self._steps, self._wanted = steps, sys.stderr.isatty()
        self._bar: Any = None

    def show(self, step: int) -> None:
        if not self._wanted:
            return
        if self._bar is None:
            from tqdm import tqdm  # only now, so that the federates are started first

            self._bar = tqdm(total=self._steps, unit="step", leave=False, miniters=0)
        self._bar.update(step - self._bar.n)

    def warn(self, message: str) -> None:
        write = print if self._bar is None else self._bar.write
        write(f"Warning: {message}", file=sys.stderr)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
