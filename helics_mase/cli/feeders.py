"""`feeders list`, `feeders get` and `feeders synth`."""

from __future__ import annotations

from pathlib import Path

import click

from helics_mase.limits import MAX_NODES


@click.group()
def feeders() -> None:
    """List, fetch or generate test feeders.

    \b
    Example:
      helics-mase feeders get ieee123
    """


@feeders.command("list")
def list_() -> None:
    """Show the feeders and measured profiles that go by a name.

    \b
    Example:
      helics-mase feeders list
    """
    from helics_mase.feeders import cache, catalog

    row = "{:<17}{:>7}  {:<13}{}".format
    for what, unit, entries in (
        ("feeder", "nodes", catalog.FEEDERS),
        ("profile", "points", catalog.PROFILES),
    ):
        click.echo(row(what, unit, "state", "description"))
        for name, entry in entries.items():
            public = "not fetched" if cache.lacking(name) else "cached"
            state = "bundled" if entry.bundled else public
            click.echo(row(name, f"{entry.size:,}", state, entry.description))
        click.echo()
    click.echo("A name works in place of a file, and is fetched on first use.")
    click.echo(f"Cache: {cache.folder()}")


@feeders.command()
@click.argument("name")
@click.option(
    "--from",
    "source",
    metavar="FOLDER|URL",
    help="A local copy or a mirror to fetch from. Default: HELICS_MASE_MIRROR, or else GitHub.",
)
def get(name: str, source: str | None) -> None:
    """Fetch a public feeder or profile into the cache.

    Every file is checked against a pinned commit of the repository that it comes from.
    HELICS_MASE_CACHE moves the cache.

    \b
    Examples:
      helics-mase feeders get combined
      helics-mase feeders get ieee13 --from ~/electricdss-tst
    """
    from helics_mase.feeders import catalog

    path = catalog.get(name, source)
    click.echo(f"{name.lower()}: {catalog.ENTRIES[name.lower()].description}")
    click.echo(f"File: {path}")
    click.echo(f"Licence: {catalog.licence(name)}")


@feeders.command()
@click.option(
    "--nodes", type=int, required=True, metavar="N", help=f"How many nodes; 50 to {MAX_NODES:,}."
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="The folder for master.dss and buscoords.csv.",
)
@click.option("--seed", default=0, show_default=True, help="The same seed gives the same feeder.")
@click.option("--overwrite", is_flag=True, help="Replace those two files if they exist.")
def synth(nodes: int, out: Path, seed: int, overwrite: bool) -> None:
    """Generate an unbalanced feeder of a given size.

    It has laterals, service transformers, regulators, capacitors and PV.

    \b
    Example:
      helics-mase feeders synth --nodes 100000 --out big
    """
    from helics_mase.feeders.synth import write_feeder

    master = write_feeder(nodes, out, seed, overwrite=overwrite)
    click.echo(f"Wrote {nodes:,} nodes, from seed {seed}, to {master}")
