"""Open a run's results, whether it finished, failed or is still going."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from helics_mase.arrays import Floats
from helics_mase.errors import InputError
from helics_mase.network import store
from helics_mase.results import folder as files
from helics_mase.results.description import RunDescription
from helics_mase.results.records import (
    Snapshot,
    StepScores,
    load_snapshot,
    read_numbers,
    saved_steps,
)


@dataclass(frozen=True, eq=False)
class Results:
    """What a federation has recorded. Each file is read when it is first needed.

    Attributes:
        folder: The results folder.
        summary: The run's totals, by the keys of `summary.json`, such as `"mean_error_pct"`.
        description: The feeder's nodes and areas, and the run's steps.
        scores: The columns of `scores.csv` by name, such as `"max_error_pct"`. Each is an array
            with a value for each step.
        watched: The series of the watched nodes, by node and then by quantity, as in
            `watched["741.1"]["v_pu"]`. Each is an array with a value for each step.
        snapshot_steps: The steps at which every node was recorded, in order. The first step is 1.
    """

    folder: Path
    summary: files.Summary

    @cached_property
    def description(self) -> RunDescription:
        path = self.folder / files.DESCRIPTION
        try:
            return store.load(path, RunDescription)
        except InputError as error:
            raise InputError(f"cannot be read ({error.__cause__ or error.cause})", path) from None

    @cached_property
    def scores(self) -> dict[str, Floats]:
        always = [name for name in StepScores._fields if name not in StepScores._field_defaults]
        return self._table(files.SCORES, always)

    @cached_property
    def watched(self) -> dict[str, dict[str, Floats]]:
        nodes = self.description.nodes[self.description.watch].tolist()
        quantities = files.WATCHED_QUANTITIES
        columns = self._table(files.WATCHED, [f"{q}:{node}" for q in quantities for node in nodes])
        every = (*quantities, files.WATCHED_RIVAL)
        return {n: {q: columns[f"{q}:{n}"] for q in every if f"{q}:{n}" in columns} for n in nodes}

    @cached_property
    def snapshot_steps(self) -> list[int]:
        return [step for step in saved_steps(self.folder) if step <= self.summary["steps"]]

    def snapshot(self, step: int) -> Snapshot:
        """Read every node's voltage at one step.

        Args:
            step: One of `snapshot_steps`.

        Returns:
            The estimate at that step, and the truth if the run has one.

        Raises:
            InputError: That step has no snapshot, or its file is damaged.
        """
        if step not in self.snapshot_steps:
            raise InputError(f"step {step} has no snapshot; see `snapshot_steps`", self.folder)
        return load_snapshot(self.folder, step)

    def snapshots(self) -> Iterator[Snapshot]:
        """Read all the snapshots, one at a time, so that they need not fit in memory together.

        Returns:
            An iterator over the snapshots, in the order of `snapshot_steps`.
        """
        return (load_snapshot(self.folder, step) for step in self.snapshot_steps)

    def require_steps(self) -> None:
        if not self.snapshot_steps:
            why = f" ({self.summary['error']})" if self.summary["error"] else ""
            raise InputError(f"the run has recorded no step{why}", self.folder)

    def _table(self, name: str, expected: list[str]) -> dict[str, Floats]:
        name = Path(self.summary.get("moved_tables", {}).get(name, name)).name
        columns = read_numbers(self.folder / name, self.summary["steps"])
        for column in expected:
            if column not in columns:
                raise InputError(f"the column {column!r} is missing", self.folder / name)
        return columns


def open_results(run_folder: str | os.PathLike[str]) -> Results:
    """Open the results of a run, whether it has finished, has failed or is still going.

    Args:
        run_folder: The run's folder, or a results folder itself, such as `run/results.1`.

    Returns:
        The results, up to the last step that had been written when they were opened.

    Raises:
        InputError: The folder holds no results, or they are damaged or have a newer format.
    """
    run = Path(run_folder)
    for folder in (run / "results", run):
        if os.path.isfile(folder / files.SUMMARY):  # noqa: PTH113 - Path's raises on a closed folder
            return Results(folder, files.read_summary(folder) | {"folder": str(folder)})
    if not os.path.isdir(run):  # noqa: PTH112
        raise InputError("there is no such folder", run)
    raise InputError("holds no results; `helics-mase run` writes them", run)
