"""`demo`, `init`, `build`, `run`, and `federate`, which the federation's files call."""

from __future__ import annotations

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from helics_mase.errors import RunError

if TYPE_CHECKING:
    from helics_mase.federates.manifest import Manifest
    from helics_mase.network.areas import Partition

_FOLDER = click.Path(file_okay=False, path_type=Path)
METHOD = click.Choice(["gradient", "newton"], case_sensitive=False)


@click.command()
@click.option("--out", type=_FOLDER, default="demo", metavar="DIR", show_default=True)
def demo(out: Path) -> None:
    """Run the bundled IEEE 37 feeder, and write its report.

    \b
    Example:
      helics-mase demo --out demo
    """
    from helics_mase.building.create import create
    from helics_mase.results.report import write_report

    _say_built(*create("ieee37", out, areas=3, steps=300))
    _run(out, in_process=False, max_error=None)
    click.echo(f"Wrote the report to {write_report(out, progress=True)}")


@click.command()
@click.argument("feeder")
@click.option("--out", type=_FOLDER, required=True, metavar="DIR", help="The run's folder.")
@click.option(
    "--areas",
    type=click.IntRange(min=0),
    metavar="K",
    help="The number of AMS; 0 is the central estimator.  [default: 4, if there is room]",
)
@click.option("--steps", type=click.IntRange(min=1), default=60, metavar="N", show_default=True)
@click.option(
    "--step-seconds",
    type=click.FloatRange(0.01, 1e7),
    metavar="S",
    help="[default: 1; with --field, 60]",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, metavar="N", show_default=True)
@click.option("--method", type=METHOD, help="[default: gradient; with --field, newton]")
@click.option(
    "--field",
    is_flag=True,
    help="A utility's world: head SCADA, forecasts for the loads, and a grid that differs from "
    "its model.",
)
@click.option(
    "--port",
    type=click.IntRange(1024, 65000),
    metavar="P",
    help="The broker's.  [default: a free one]",
)
def init(feeder: str, out: Path, **options: Any) -> None:
    """Write a commented DIR/scenario.toml for a feeder, and build it.

    FEEDER is an OpenDSS master file, or a name from `helics-mase feeders list`.

    \b
    Example:
      helics-mase init my_feeder.dss --out run --areas 4 --steps 600
      helics-mase init my_feeder.dss --out field --field
    """
    from helics_mase.building.create import create

    _say_built(*create(feeder, out, **options))
    click.echo(f"Edit {out / 'scenario.toml'} if you like, then: helics-mase run {out}")


@click.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@click.option(
    "--join",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="JSON",
    help="Your own federation's runner file. Our entries for it, with no broker, go beside it.",
)
def build(folder: Path, join: Path | None) -> None:
    """Write the federation's files from DIR/scenario.toml.

    \b
    Example:
      helics-mase build run
      helics run --path run/federation.json
    """
    from helics_mase.building.build import build as build_folder
    from helics_mase.building.joining import advice, find_theirs

    manifest, parts = build_folder(folder, join)
    _say_built(manifest, parts)
    for runner in sorted(folder.glob("hosts/*/federation.json")):
        click.echo(f"Built {runner}")
    if theirs := find_theirs(folder, join):
        click.echo(advice(theirs, manifest))


@click.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@click.option("--in-process", is_flag=True, help="The same numbers in one process, without HELICS.")
@click.option(
    "--max-error",
    type=click.FloatRange(min=0),
    metavar="PCT",
    help="Fail when the mean error is above this many per cent.",
)
def run(folder: Path, in_process: bool, max_error: float | None) -> None:
    """Build DIR if need be, run its federation, and print the scores.

    \b
    Example:
      helics-mase run run --max-error 0.5
    """
    _run(folder, in_process, max_error)


@click.command(hidden=True)
@click.argument("name")
@click.option("--folder", type=_FOLDER, default=".", metavar="DIR", help="The built folder.")
@click.option("--prepare", is_flag=True, help="Make the folder's models first if it has none.")
def federate(name: str, folder: Path, prepare: bool) -> None:
    """Run the broker or one federate, as federation.json does.

    \b
    Example:
      helics-mase federate ams1 --folder run
    """
    from helics_mase.federates.manifest import load_manifest
    from helics_mase.supervision.process import run_process

    if prepare:
        from helics_mase.building.prepare import build_once

        build_once(folder)
    run_process(name, load_manifest(folder))


def _say_built(manifest: Manifest, parts: Partition) -> None:
    sizes = ", ".join(f"{area.name} {len(area.owned):,}" for area in parts.areas)
    click.echo(
        f"Built {manifest.folder / 'federation.json'}: {len(parts.network.nodes):,} nodes ({sizes})"
    )


def _run(folder: Path, in_process: bool, max_error: float | None) -> None:
    from helics_mase.building.prepare import ensure_built
    from helics_mase.cli.progress import StepBar
    from helics_mase.supervision.launch import launch

    manifest = ensure_built(folder)
    with closing(StepBar(manifest.steps)) as bar:
        recorded = launch(manifest, bar.show, bar.warn, in_process)
    if recorded:
        _judge(manifest.home_folder if manifest.home != "." else folder, max_error)
    elif max_error is not None:
        raise RunError("--max-error cannot be checked, because the results are on another host")
    else:
        click.echo("This host's federates have finished. The results are on another host.")


def _judge(folder: Path, max_error: float | None) -> None:
    from helics_mase.results.reader import open_results
    from helics_mase.results.verdict import summary_text

    summary = open_results(folder).summary
    click.echo(summary_text(summary))
    if not summary["complete"] or summary["unconverged_steps"]:
        raise RunError("not every step has an estimate")
    error = summary["mean_error_pct"]
    if max_error is not None and error is None:
        raise RunError("--max-error cannot be checked, because this run has no true voltages")
    if max_error is not None and not error <= max_error:
        raise RunError(f"the mean error of {error:.3g} % is above --max-error {max_error:g}")
