"""What several commands take alike."""

from __future__ import annotations

from pathlib import Path

import click

FILE = click.Path(dir_okay=False, path_type=Path)
meters_option = click.option(
    "--meters",
    type=FILE,
    metavar="MAP",
    help="A table of meter,kind,location that says what each column or meter id is. `inspect "
    "--readings` drafts one.",
)
every_option = click.option(
    "--every", metavar="T", help="Gather the readings onto times this far apart, such as 15min."
)
