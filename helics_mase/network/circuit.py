"""Open a feeder in an OpenDSS engine of its own, ready for snapshot power flows."""

from __future__ import annotations

import os
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

from helics_mase import limits
from helics_mase.errors import InputError, MaseWarning
from helics_mase.network.bases import fill_bases, misfit
from helics_mase.network.engine import contained, message, new_engine, solve
from helics_mase.network.neutrals import ground_neutrals
from helics_mase.network.opendss import ControlModes, DSSException, OpenDSSDirect
from helics_mase.network.script import Script, ShapesNeeded

_ITERATIONS = 200  # OpenDSS's 15, and 10 for controls, are too few for large feeders


@dataclass(frozen=True)
class Circuit:
    """A feeder in snapshot mode with static controls and voltage bases, solved once."""

    dss: OpenDSSDirect
    path: Path  # the master script, absolute
    files: tuple[Path, ...]  # every script and data file that was read, the master first


def open_circuit(path: str | os.PathLike[str], shapes: bool = True) -> Circuit:
    """Run a feeder's script, without any effect outside the returned circuit.

    The power flow at rated load need not have converged. Without `shapes`, the time series are
    left empty, unless some set an element's kW.
    """
    path = Path(os.path.normpath(Path(path).absolute()))  # as in OpenDSS, links are not followed
    try:
        with contained(), tempfile.TemporaryDirectory(prefix="helics-mase-") as scratch:
            dss = new_engine()
            script = Script(dss, Path(scratch), shapes)
            try:
                script.run(path)
            except ShapesNeeded:
                dss = new_engine()
                script = Script(dss, Path(scratch), True, script.warned)
                script.run(path)
            _prepare(dss, script, path)
    except DSSException as error:
        raise InputError(f"OpenDSS cannot solve this circuit: {message(error)}", path) from None
    except UnicodeDecodeError as error:
        # OpenDSS puts names in lower case by the locale's rules, byte by byte if it is not UTF-8.
        name = error.object.decode("utf-8", "replace")
        cause = f"OpenDSS garbles the name {name!a} in this locale; use a UTF-8 one, or ASCII names"
        raise InputError(cause, path) from None
    except OSError as error:
        cause = f"cannot copy the feeder's data to a temporary folder: {error}"
        raise InputError(cause, path) from None
    return Circuit(dss, path, tuple(script.files))


def _prepare(dss: OpenDSSDirect, script: Script, path: Path) -> None:
    if not dss.Basic.NumCircuits():
        raise InputError("no circuit is defined; give the master file, with 'New Circuit'", path)
    ground_neutrals(dss, path)
    dss.Text.Command("makebuslist")
    if (nodes := dss.Circuit.NumNodes()) > limits.MAX_NODES:
        raise InputError(f"the feeder has {nodes:,} nodes; the limit is {limits.MAX_NODES:,}", path)
    script.repair()
    dss.Circuit.AllElementNames()  # so that a garbled one fails here, as a bus name does below
    fill_bases(dss, script.unbased, script.lists_bases)
    solution = dss.Solution
    if solution.ControlMode() != ControlModes.Off:  # off is how a script holds the taps it has set
        solution.ControlMode(ControlModes.Static)
    solution.MaxIterations(max(solution.MaxIterations(), _ITERATIONS))
    solution.MaxControlIterations(max(solution.MaxControlIterations(), _ITERATIONS))
    solve(dss)
    dss.Text.Command("set cktmodel=multiphase")  # or each power is reported three times over
    if solution.Converged() and (found := misfit(dss)):
        cause = f"node {found[0]} is at {found[1]:.3g} pu; is its voltage in 'Set VoltageBases'?"
        warnings.warn(f"{path}: {cause}", MaseWarning, stacklevel=3)
