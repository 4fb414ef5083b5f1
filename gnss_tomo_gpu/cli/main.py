"""The entry point. Commands import their heavy libraries only when they run, so that help is instant."""

import gc
import os
import sys
import warnings

import click

from gnss_tomo_gpu.cli import (
    bench,
    compare,
    demo,
    doctor,
    export,
    inspect,
    nodes,
    plot,
    report,
    simulate,
    slants,
    solve,
    validate,
    watch,
)
from gnss_tomo_gpu.cli.terminal import printable, warning_printer
from gnss_tomo_gpu.errors import BackendError, DataWarning, InputError
from gnss_tomo_gpu.version import __version__


class _Commands(click.Group):
    """Turns errors into one line and an exit status: 2 for bad input, 1 for anything else."""

    def invoke(self, ctx: click.Context) -> object:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = warning_printer()
                warnings.filterwarnings("always", category=DataWarning, append=True)
                return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except Exception as error:
            if os.environ.get("GNSS_TOMO_TRACEBACK"):
                raise
            message = str(error)
            if not isinstance(error, InputError | BackendError | OSError):
                message = f"{type(error).__name__}: {error} (set GNSS_TOMO_TRACEBACK=1 to see where)"
            click.echo(f"error: {printable(message)}", err=True)
            sys.exit(2 if isinstance(error, InputError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__)
def main() -> None:
    """Three-dimensional water vapour from GNSS delays. Start with: gnss-tomo demo"""


def run() -> None:
    """`main`, in a process of its own, where it can start and end more quickly."""
    gc.set_threshold(100_000)  # importing makes millions of objects, and no garbage
    try:
        main(prog_name="gnss-tomo")
    finally:
        gc.freeze()  # there is no need to tidy up for the exit


_SOLVING = demo, inspect, solve, watch, slants, simulate
for module in (*_SOLVING, validate, compare, plot, report, export, nodes, doctor, bench):
    main.add_command(module.command)
