"""Where the project's own files are."""

from pathlib import Path

SUPPORT = Path(__file__).resolve().parent
DATA, ROOT = SUPPORT.parent / "data", SUPPORT.parents[1]
