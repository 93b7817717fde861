"""`python benchmarks [PART ...]` prints the figures of docs/benchmarks.md."""

import importlib
import os
import sys
import tempfile
from pathlib import Path

PARTS = (
    "federation",
    "areas",
    "peer",
    "scaling",
    "accuracy",
    "field",
    "learning",
    "tracking",
    "audit",
    "day",
)

if __name__ == "__main__":
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    chosen = sys.argv[1:] or PARTS
    if not set(chosen) <= set(PARTS):
        sys.exit(f"usage: python benchmarks [{' | '.join(PARTS)}] ...")
    for part in chosen:
        print(f"\n## {part}\n", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            for what, figure in importlib.import_module(part).measure(Path(folder)):
                print(f"{what}: {figure}", flush=True)
