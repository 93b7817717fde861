"""`oedisi`."""

from __future__ import annotations

from pathlib import Path

import click


@click.command()
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="The component's folder.",
)
def oedisi(out: Path) -> None:
    """Write an OEDISI component that stands in for wls_federate.

    Prints the path to put in components.json.

    \b
    Example:
      helics-mase oedisi --out mase_federate
    """
    from importlib.util import find_spec

    from helics_mase.errors import InputError
    from helics_mase.oedisi.definition import write_definition

    if find_spec("oedisi") is None:
        raise InputError("the component needs an extra: pip install 'oedisi>=3.0.2,<4'")
    click.echo(write_definition(out))
