"""`export` and `report`."""

from __future__ import annotations

from pathlib import Path

import click


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    metavar="CSV",
    help="The file to write: time,node,v_pu,angle_deg,true_pu,true_deg.",
)
def export(folder: Path, out: Path) -> None:
    """Write a run's recorded snapshots as one CSV file.

    DIR is the run's folder, or earlier results such as run/results.1.

    \b
    Example:
      helics-mase export run --out voltages.csv
    """
    from tqdm import tqdm

    from helics_mase.results.export import write_snapshots
    from helics_mase.results.reader import open_results
    from helics_mase.results.verdict import count

    results = open_results(folder)
    results.require_steps()
    nodes, total = results.description.nodes, len(results.snapshot_steps)
    with tqdm(results.snapshots(), total=total, unit="snapshot", disable=None, leave=False) as bar:
        blank = write_snapshots(out, nodes, bar)
    if not results.summary["complete"]:
        click.echo(
            f"The run is incomplete: it ends at step {results.summary['steps']:,}.", err=True
        )
    if blank:
        click.echo(f"{count(blank, 'snapshot')} did not converge: no estimate is given.", err=True)
    click.echo(
        f"Wrote {count(total, 'snapshot')} of {count(len(nodes), 'node')} to {out}",
        err=out.is_relative_to("/dev"),  # keep the message out of piped rows
    )


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
def report(folder: Path) -> None:
    """Write a run's report, DIR/results/report.html.

    It is one page that works offline, also for a run that failed or is still going.
    DIR is the run's folder, or earlier results such as run/results.1.

    \b
    Example:
      helics-mase report run
    """
    from helics_mase.results.report import write_report

    click.echo(f"Wrote the report to {write_report(folder, progress=True)}")
