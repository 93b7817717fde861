"""`inspect`, `place` and `study`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from helics_mase.cli.options import FILE, every_option, meters_option
from helics_mase.errors import InputError, RunError


@click.command()
@click.argument("feeder", required=False)
@click.option("--areas", type=int, metavar="K", help="Default: the scenario's, or else up to 4.")
@click.option(
    "--readings",
    type=FILE,
    multiple=True,
    metavar="FILE",
    help="Take the measurements from this file, and say what was understood. It may be repeated.",
)
@meters_option
@every_option
@click.option(
    "--draft",
    type=FILE,
    metavar="MAP",
    help="Where to draft a map, if the readings need one.  [default: <readings stem>.meters.csv]",
)
@click.option(
    "--scenario",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Take them from DIR/scenario.toml; FEEDER may then be left out.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every list in full.")
def inspect(
    feeder: str | None,
    areas: int | None,
    readings: tuple[Path, ...],
    meters: Path | None,
    every: str | None,
    draft: Path | None,
    scenario: Path | None,
    as_json: bool,
) -> None:
    """Show a feeder's size, areas and observability.

    It also lists whatever cannot be modelled, and then exits with status 2.

    \b
    Examples:
      helics-mase inspect ieee37 --areas 3
      helics-mase inspect master.dss --readings readings.csv --json
      helics-mase inspect master.dss --readings ami_kwh.csv --draft map.csv
      helics-mase inspect --scenario run
    """
    import json
    from dataclasses import asdict

    from helics_mase.analysis.inspect import inspect_feeder, inspection_text
    from helics_mase.results.verdict import count

    found = inspect_feeder(
        feeder, areas, readings=readings, meters=meters, every=every, draft=draft, scenario=scenario
    )
    click.echo(json.dumps(asdict(found), indent=2) if as_json else inspection_text(found))
    if found.unsupported:
        first = next(iter(found.unsupported))
        cause = f"{count(len(found.unsupported), 'element')} cannot be modelled, such as {first}"
        raise InputError(cause, found.feeder)


@click.command()
@click.argument("feeder")
@click.option("--meters", type=int, required=True, metavar="N", help="How many meters to add.")
@click.option("--out", type=FILE, required=True, metavar="CSV", help="The list to write.")
@click.option("--existing", type=FILE, metavar="CSV", help="A list of the meters already there.")
@click.option("--meter-sigma", default=0.01, show_default=True, help="Each meter's sigma, in pu.")
def place(feeder: str, meters: int, out: Path, existing: Path | None, meter_sigma: float) -> None:
    """Choose the nodes where voltage meters help most.

    Each meter in turn goes where it removes the most voltage variance. The list has a `node`
    column, best first, and serves as a scenario's or a study's meter list.

    \b
    Example:
      helics-mase place ieee37 --meters 5 --out meters.csv
    """
    from helics_mase.analysis.placement import place_meters, write_placement
    from helics_mase.feeders.loading import load_feeder
    from helics_mase.files.meter_lists import read_meter_list
    from helics_mase.results.verdict import count

    listed = read_meter_list(existing) if existing else []
    network = load_feeder(feeder)
    with _on_its_line(existing, listed):
        placement = place_meters(network, meters, [node for node, _ in listed], meter_sigma)
    write_placement(placement, out)
    steps = [f"{placement.no_meter_sigma_pu:.5f} with no meters"]
    if listed:
        steps.append(f"{placement.existing_sigma_pu:.5f} with the {len(listed):,} existing")
    steps.append(f"{placement.rms_sigma_pu[-1]:.5f} with the new")
    click.echo(
        f"Expected rms voltage error in pu: {', '.join(steps)}.\n"
        f"Wrote {count(meters, 'meter')}, best first, to {out}",
        err=out.is_relative_to("/dev"),  # keep the message out of piped rows
    )


@click.command()
@click.argument("feeder", required=False)
@click.option(
    "--preset",
    type=click.Choice(["table1", "table2"], case_sensitive=False),
    help="The paper's Table I or II. Other options override it.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="study",
    show_default=True,
    metavar="DIR",
    help="The folder for the table, the trials and the figures.",
)
@click.option("--trials", type=int, metavar="N", help="Default: 100.")
@click.option("--seed", type=int, metavar="N", help="The same seed gives the same errors.")
@click.option("--meters", type=int, metavar="N", help="Random meters. Default: 3.6 % of the nodes.")
@click.option("--meter-list", type=FILE, metavar="CSV", help="Fixed meters, as `place` lists them.")
@click.option("--meter-sigma", type=float, metavar="SHARE", help="Meter noise. Default: 0.01.")
@click.option("--pseudo-sigma", type=float, metavar="SHARE", help="Load noise. Default: 0.5.")
@click.option("--loading", type=float, metavar="SHARE", help="Of the rated load. Default: 0.7.")
@click.option("--areas", type=int, metavar="K", help="Default: 0. It changes only the times.")
@click.option("--iterations", type=int, metavar="N", help="The most for a method. Default: 20.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Default: one for each core.")
def study(
    preset: str | None, out: Path, meter_list: Path | None, workers: int | None, **options: Any
) -> None:
    """Compare the methods over many random trials.

    Each trial draws true loads, solves them in OpenDSS and adds noise. No meters, the paper's plain
    gradient, the default gradient method and Gauss-Newton are scored on the same readings.

    \b
    Examples:
      helics-mase study ieee37 --meters 6 --trials 200
      helics-mase study --preset table1 --out table1
    """
    import time
    from dataclasses import replace

    from helics_mase.analysis.study import PRESETS, Design, run_study
    from helics_mase.analysis.study_report import FILES, check_folder, table_text, write_study
    from helics_mase.files.meter_lists import read_meter_list
    from helics_mase.parallel import cores
    from helics_mase.results.verdict import duration

    start = time.perf_counter()
    given = {name: value for name, value in options.items() if value is not None}
    if not preset and "feeder" not in given:
        raise InputError("name a feeder, or give --preset table1 or table2")
    if meter_list and "meters" in given:
        raise InputError("give --meters or --meter-list, not both")
    listed = read_meter_list(meter_list) if meter_list else []
    if listed:
        given["meters"] = tuple(node for node, _ in listed)
    design = replace(PRESETS[preset], **given) if preset else Design(**given)
    check_folder(out)
    with _on_its_line(meter_list, listed):
        result = run_study(design, workers or cores())
    click.echo(table_text(result))
    write_study(result, out)
    click.echo(f"\nTook {duration(time.perf_counter() - start)}. In {out}: {', '.join(FILES)}")
    if design.trials in result.failures.values():
        raise RunError("a method failed in every trial; lower --loading or --pseudo-sigma")


@contextmanager
def _on_its_line(path: Path | None, listed: Sequence[tuple[str, int]]) -> Iterator[None]:
    """Give a wrong meter's error the file and line that list it."""
    from helics_mase.estimation.routing import ReadingError

    try:
        yield
    except ReadingError as error:
        if path is None:
            raise
        raise InputError(error.cause, path, listed[error.row][1]) from None
