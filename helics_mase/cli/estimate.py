"""`estimate`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from helics_mase.cli.federation import METHOD
from helics_mase.cli.options import FILE, every_option, meters_option
from helics_mase.errors import RunError


@click.command()
@click.argument("feeder")
@click.argument("readings", nargs=-1, required=True, type=FILE)
@click.option(
    "--out",
    type=FILE,
    required=True,
    metavar="FILE",
    help="The file to write: time,node,v_pu,angle_deg. It is CSV, unless it ends in .parquet.",
)
@click.option(
    "--elements",
    type=FILE,
    metavar="FILE",
    help="Also write each load's and generator's power, and each line's and transformer's current "
    "and loading.",
)
@click.option(
    "--report",
    type=FILE,
    metavar="HTML",
    help="Also write a page with maps, curves, likely overloads and violations, and the meters' "
    "residuals.",
)
@meters_option
@every_option
@click.option(
    "--areas",
    type=click.IntRange(min=0),
    default=0,
    metavar="K",
    help="The number of areas; any gives the same estimate.  [default: 0]",
)
@click.option(
    "--model",
    type=click.Choice(["auto", "exact", "field"], case_sensitive=False),
    default="auto",
    show_default=True,
    help="exact trusts the feeder file; field also estimates the source, the load level, and taps, "
    "banks and switches that are not reported; auto chooses at each time, and says which.",
)
@click.option(
    "--learn",
    is_flag=True,
    help="Let each time use what the earlier ones showed: each load's pattern, the source, the "
    "taps, and the meters' recent readings.",
)
@click.option(
    "--state",
    type=FILE,
    metavar="FILE",
    help="With --learn: go on from this file if it exists, and save to it.",
)
@click.option(
    "--method",
    type=METHOD,
    help="[default: newton in the field model and where gradient is slow; with --iterations, "
    "gradient]",
)
@click.option(
    "--iterations",
    type=click.IntRange(min=1),
    metavar="N",
    help="Stop after N iterations and write that iterate, with a warning if it has not converged.",
)
@click.option("--uncertainty", is_flag=True, help="Add the sigma of each estimated value.")
@click.option("--keep-bad-data", is_flag=True, help="Use every reading, however badly it fits.")
def estimate(
    feeder: str,
    readings: tuple[Path, ...],
    out: Path,
    elements: Path | None,
    report: Path | None,
    meters: Path | None,
    every: str | None,
    areas: int,
    model: Any,
    learn: bool,
    state: Path | None,
    method: Any,
    iterations: int | None,
    uncertainty: bool,
    keep_bad_data: bool,
) -> None:
    """Estimate every voltage at each time in the readings.

    FEEDER is an OpenDSS master file, or a name from `helics-mase feeders list`. READINGS are tables
    of time,kind,location,value,sigma, or meter exports with a map. Rejected readings go to <out
    stem>.rejected.csv, and what was found about the feeder to <out stem>.model.csv.

    \b
    Example:
      helics-mase estimate my_feeder.dss readings.csv --out voltages.csv --uncertainty
    """
    from helics_mase.analysis.estimate_file import estimate_file
    from helics_mase.estimation.settings import Settings

    if state is not None and not learn:
        raise click.UsageError("--state needs --learn")
    settings = Settings(
        model=model,
        learn=learn,
        method=method or "gradient",
        fallback=method is None and iterations is None,
        max_iterations=iterations or Settings.max_iterations,
        uncertainty=uncertainty,
        bad_data=not keep_bad_data,
    )
    files = {"elements": elements, "report": report, "state": state}
    outcome = estimate_file(
        feeder, readings, out, areas, settings, iterations is not None, meters, every, **files
    )
    for line in outcome.lines():
        click.echo(line, err=out.is_relative_to("/dev"))  # keep the summary out of piped rows
    if failure := outcome.failure():
        raise RunError(failure)
