"""Print the measured figures of docs/benchmarks.md and docs/method/paper.md."""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

from helics_mase.threads import ONE_THREAD

PARTS = (
    "field",
    "learning",
    "federation",
    "areas",
    "peer",
    "scaling",
    "day",
    "tracking",
    "accuracy",
    "control",
    "oedisi_example",
    "audit",
    "loading",
    "paper",
)


def main():
    parser = argparse.ArgumentParser(prog="python benchmarks", description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"{', '.join(PARTS)}, or one function of a part, as paper.table1; default: all",
    )
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="keep each part's cases and pictures in DIR/PART"
    )
    given = parser.parse_args()
    os.environ.update(ONE_THREAD)
    chosen = given.parts or PARTS
    for name in chosen:
        if name.partition(".")[0] not in PARTS:
            parser.error(f"there is no part {name}; choose from {', '.join(PARTS)}")
        if given.keep and (given.keep / name).exists():
            parser.error(f"{given.keep / name} exists already")
    for name in chosen:
        part, _, function = name.partition(".")
        measure = getattr(importlib.import_module(part), function or "measure", None)
        if measure is None:
            parser.error(f"{part}.py has no function {function}")
        print(f"\n## {name}\n", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            folder = (given.keep or Path(scratch)).resolve() / name
            folder.mkdir(parents=True)
            for what, figure in measure(folder):
                print(f"{what}: {figure}", flush=True)


if __name__ == "__main__":
    main()
