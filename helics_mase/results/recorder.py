"""Write a run's results as it goes."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from types import TracebackType
from typing import Any

import numpy as np

from helics_mase.arrays import Complexes
from helics_mase.errors import MaseError, MaseWarning
from helics_mase.estimation.estimate import Estimate
from helics_mase.network import store
from helics_mase.results import folder as files
from helics_mase.results.description import RunDescription
from helics_mase.results.folder import keep_earlier, mark_failed
from helics_mase.results.records import GrowingTable, Snapshot, StepScores, save_snapshot
from helics_mase.results.rivals import PSEUDO_ONLY, UNSCORED, Variant
from helics_mase.results.tally import Tally
from helics_mase.results.violations import NODE_COLUMNS

_FLUSH_SECONDS = 1.0


class Recorder:
    """A context manager. Results already in the folder are moved aside, with a warning."""

    def __init__(
        self,
        results_folder: str | os.PathLike[str],
        description: RunDescription,
        rivals: Sequence[Variant] = (),
    ) -> None:
        """`rivals` are those that get columns of their own, beside the raw power flow."""
        self._folder, self._run, self._rivals = Path(results_folder), description, rivals
        self._tally = Tally(description)
        names = description.nodes[description.watch]
        quantities = (*files.WATCHED_QUANTITIES, files.WATCHED_RIVAL)
        watched = [f"{quantity}:{name}" for quantity in quantities for name in names]
        columns = [*StepScores._fields, *(column for rival in rivals for column in rival.columns)]
        self._scores = GrowingTable(self._folder / files.SCORES, columns)
        self._watched = GrowingTable(self._folder / files.WATCHED, ["step", "time", *watched])
        self._rejected = GrowingTable(
            self._folder / files.REJECTED, ["time", "kind", "location", "value", "sigma", "reason"]
        )
        self._model = GrowingTable(
            self._folder / files.MODEL, ["time", "kind", "location", "value", "sigma"]
        )
        tables = self._scores, self._watched, self._rejected, self._model
        self._tables = {table.name: table for table in tables}
        self._unsaved: Snapshot | None = None
        self._recorded_at = math.nan
        self._flushed_at = -math.inf

    def __enter__(self) -> Recorder:
        if earlier := keep_earlier(self._folder):
            warnings.warn(f"the earlier results are now in {earlier}", MaseWarning, stacklevel=2)
        try:
            (self._folder / files.SNAPSHOTS).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise files.write_failure(self._folder, "make the results folder", error) from None
        store.save(self._folder / files.DESCRIPTION, self._run)
        self._flush()
        return self

    def record(
        self,
        step: int,
        time: float,
        estimate: Estimate,
        truth: Complexes | None,
        pseudo_only: Complexes | None,
        timings: Mapping[str, float],
        rivals: Mapping[Variant, Complexes] | None = None,
        wall_seconds: float | None = None,
    ) -> None:
        """Record step 1 … N. `timings` holds the seconds that each part computed in this step.

        `pseudo_only` and `rivals` are the voltages by the raw power flow and by the other rivals.
        `wall_seconds` is by default the time since the last call.
        """
        now, time = perf_counter(), float(time)
        wall_seconds = now - self._recorded_at if wall_seconds is None else wall_seconds
        self._recorded_at = now
        voltages = dict(rivals or {}) | ({} if pseudo_only is None else {PSEUDO_ONLY: pseudo_only})
        scores, errors = self._tally.add(
            step, time, estimate, truth, voltages, timings, wall_seconds
        )
        ranked = self._tally.standings.ranked() if rivals or (voltages and not self._rivals) else []
        rival_pu = next((np.abs(voltages[rival]) for rival in ranked if rival in voltages), None)
        arrays = (estimate.voltage, truth, pseudo_only, estimate.sigma_pu, rival_pu)
        # Copies, because this may be the last step, and the caller may reuse its arrays.
        copies: list[Any] = [None if array is None else array.copy() for array in arrays]
        snapshot = Snapshot(step, time, bool(estimate.converged), *copies)
        watched = self._watched_values(snapshot)
        more = (error for rival in self._rivals for error in errors.get(rival, UNSCORED))
        self._scores.add_numbers([*scores, *more])
        self._watched.add_numbers([step, time, *watched])
        for bad in estimate.rejected:
            self._rejected.add([time, bad.kind, bad.location, bad.value, bad.sigma, bad.reason])
        for found in estimate.model:
            self._model.add([time, found.kind, found.location, found.value, found.sigma])
        self._unsaved = snapshot
        if self.keeps_snapshot(step):
            self._save_snapshot()
        if now - self._flushed_at >= _FLUSH_SECONDS:
            self._flush()
            self._flushed_at = now

    def keeps_snapshot(self, step: int) -> bool:
        return step in (1, self._run.steps) or step % self._run.snapshot_every == 0

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            self._save_snapshot()
            self._write_limits()
            self._flush(last=True, complete=self._tally.steps >= self._run.steps)
            return
        # Keep what can be kept. The run's own error is the one to report.
        for write in (lambda: self._flush(last=True), self._save_snapshot, self._write_limits):
            with suppress(MaseError):
                write()
        mark_failed(self._folder, _cause(error))

    def _watched_values(self, snapshot: Snapshot) -> list[float]:
        """In the order of the columns of `watched.csv`."""
        watch = self._run.watch
        phasors = np.full((3, len(watch)), np.nan, complex)
        estimate = snapshot.voltage if snapshot.converged else None
        for row, voltage in enumerate((estimate, snapshot.truth, snapshot.pseudo_only)):
            if voltage is not None:
                phasors[row] = voltage[watch]
        pu, degrees = np.abs(phasors).tolist(), np.angle(phasors + 0.0, deg=True).tolist()
        sigma = rival = [math.nan] * len(watch)
        if snapshot.sigma_pu is not None and snapshot.converged:
            sigma = snapshot.sigma_pu[watch].tolist()
        if snapshot.rival_pu is not None:
            rival = snapshot.rival_pu[watch].tolist()
        return [*pu[0], *degrees[0], *pu[1], *degrees[1], *pu[2], *sigma, *rival]

    def _save_snapshot(self) -> None:
        if self._unsaved is not None:
            save_snapshot(self._folder, self._unsaved)
            self._unsaved = None

    def _write_limits(self) -> None:
        table = GrowingTable(self._folder / files.LIMITS, NODE_COLUMNS)
        violations = self._tally.estimated
        for node in violations.likely_outside() + violations.possibly_outside():
            table.add(node.values())
        table.flush(last=True)

    def _flush(self, last: bool = False, complete: bool = False) -> None:
        # The summary goes last, so that it never counts a step that the tables lack.
        for table in self._tables.values():
            table.flush(last)
        steps = max(min(self._scores.rows, self._watched.rows), 0)  # an interrupt can split a step
        summary = self._tally.summary() | {"complete": complete, "steps": steps}
        if moved := {name: t.name for name, t in self._tables.items() if t.name != name}:
            summary["moved_tables"] = moved
        files.write_summary(self._folder, summary, expendable=not last)


def _cause(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "the run was interrupted"
    return str(error) if isinstance(error, MaseError) else f"{type(error).__name__}: {error}"
