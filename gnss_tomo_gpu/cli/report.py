"""gnss-tomo report"""

from pathlib import Path

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing


@click.command("report", cls=options.Command)
@click.argument("result")
@options.out_option("The HTML file to write.")
@click.option("--soundings", multiple=True, metavar="PATH...", help="Soundings to score the result against.")
def command(result: str, out: Path, soundings: tuple[str, ...]) -> None:
    """Make one web page of RESULT, a file or a folder: maps with a time slider, epochs, stations and warnings.

    The page needs no network, and stays small however long the run.
    """
    from gnss_tomo_gpu.report.page import write_report

    with announcing(out):
        write_report(result, out, soundings or None)
