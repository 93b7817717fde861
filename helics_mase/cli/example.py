"""`example`."""

from __future__ import annotations

from pathlib import Path

import click

from helics_mase.examples.catalog import EXAMPLES, write_example


@click.command()
@click.argument("name", metavar="NAME", type=click.Choice(list(EXAMPLES), case_sensitive=False))
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="The folder for the files. No file in it is overwritten.",
)
def example(name: str, out: Path) -> None:
    """Write the input files of a tutorial.

    NAME is meter-exports, for a feeder and a simulated day of its SCADA and smart-meter exports, or
    controller, for that feeder and a scenario with an overvoltage.

    \b
    Example:
      helics-mase example meter-exports --out valley
    """
    click.echo(f"In {out}: {', '.join(write_example(name, out))}")
