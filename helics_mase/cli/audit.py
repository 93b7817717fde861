"""`audit`."""

from __future__ import annotations

import math
from pathlib import Path

import click

from helics_mase.cli.options import FILE, meters_option


def _a_number(context: click.Context, option: click.Parameter, value: float) -> float:
    if math.isnan(value):  # which passes every range
        raise click.BadParameter("nan is not a number.")
    return value


@click.command()
@click.argument("feeder")
@click.argument("readings", type=FILE, nargs=-1, required=True)
@meters_option
@click.option(
    "--out",
    type=FILE,
    default="audit.csv",
    show_default=True,
    metavar="CSV",
    help="The table of findings to write.",
)
@click.option(
    "--edits",
    type=FILE,
    metavar="DSS",
    help="The OpenDSS edits to write.  [default: <out stem>.dss, beside the table]",
)
@click.option(
    "--unchecked",
    type=FILE,
    metavar="CSV",
    help="Also write the whole list of what could not be checked.",
)
@click.option(
    "--min-certainty",
    type=click.FloatRange(0.5, 0.99),
    callback=_a_number,
    default=0.75,
    show_default=True,
    metavar="P",
    help="List what is wrong with at least this chance.",
)
@click.option(
    "--tap-step",
    type=click.FloatRange(1, 10),
    callback=_a_number,
    default=2.5,
    show_default=True,
    metavar="PERCENT",
    help="The step between the service transformers' fixed taps.",
)
def audit(
    feeder: str,
    readings: tuple[Path, ...],
    meters: Path | None,
    out: Path,
    edits: Path | None,
    unchecked: Path | None,
    min_certainty: float,
    tap_step: float,
) -> None:
    """Find wrong taps, phases and meters from smart-meter readings.

    FEEDER is an OpenDSS master file, or a name from `helics-mase feeders list`; it is never
    changed. READINGS are tables such as `estimate` reads, which are merged by time.
    They need the customers' voltages and powers, ideally for two weeks or more.

    \b
    Example:
      helics-mase audit my_feeder.dss voltages.csv powers.csv --out findings.csv
    """
    from helics_mase.audit.output import Outputs, check_targets, summary, write
    from helics_mase.audit.run import audit_feeder
    from helics_mase.feeders.catalog import resolve
    from helics_mase.network.circuit import open_circuit

    piped = out.is_relative_to("/dev")
    script = edits or (Path("audit.dss") if piped else out.parent / f"{out.stem}.dss")
    circuit = open_circuit(resolve(feeder), shapes=False)
    outputs = Outputs(out, script, unchecked)
    check_targets(outputs, [*circuit.files, *readings, *filter(None, [meters])], edits is not None)
    found = audit_feeder(circuit, readings, min_certainty, tap_step / 100, meters)
    write(found, outputs)
    for line in summary(found, outputs):
        click.echo(line, err=piped or script.is_relative_to("/dev"))
