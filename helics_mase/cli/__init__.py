"""The command line. A command's module is light; the heavy imports wait until it runs."""

from __future__ import annotations

import sys
import warnings
from typing import Any

import click

from helics_mase import __version__
from helics_mase.cli import analysis, audit, estimate, example, federation, feeders, oedisi, results
from helics_mase.errors import MaseError, MaseWarning
from helics_mase.threads import default_to_one_thread

_COMMANDS = (
    federation.demo,
    example.example,
    federation.init,
    federation.build,
    federation.run,
    results.report,
    results.export,
    estimate.estimate,
    audit.audit,
    analysis.inspect,
    analysis.place,
    analysis.study,
    feeders.feeders,
    oedisi.oedisi,
    federation.federate,
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except MaseError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(error.exit_status)
        except BrokenPipeError:
            raise  # click ends quietly on it
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            click.echo(f"Error: {place}{error.strerror or error}", err=True)
            ctx.exit(1)


@click.group(
    cls=_Commands, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, prog_name="helics-mase")
def main() -> None:
    """Multi-area state estimation of OpenDSS feeders, as a HELICS federation.

    \b
    Example:
      helics-mase init my_feeder.dss --out run
      helics-mase run run
      helics-mase report run

    The exit status is 0 when done, 1 when a run or an estimate failed, and 2 for wrong input.
    """
    default_to_one_thread()
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *details: Any) -> None:
        if issubclass(category, MaseWarning):
            print(f"Warning: {message}", file=sys.stderr)
        else:
            usual(message, category, *details)

    warnings.showwarning = show  # type: ignore[assignment]
