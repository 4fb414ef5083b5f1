"""gnss-tomo solve"""

from pathlib import Path
from typing import Any

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import progress_bar, summary
from gnss_tomo_gpu.errors import InputError


@click.command("solve", cls=options.Command)
@options.input_options()
@options.out_option("The NetCDF file to write.")
@options.span_options
@options.setting_options()
def command(out: Path, start: str | None, end: str | None, **flags: Any) -> None:
    """Reconstruct the field for every epoch.

    Give --tropo and --orbits, or --slants. A PATH is a file, a folder or a glob.
    """
    from gnss_tomo_gpu.io.netcdf import write_result
    from gnss_tomo_gpu.run.solve import solve

    settings, inputs = options.settings_from(flags), options.inputs_from(flags)
    options.check_output(out, *inputs.given().values())
    with progress_bar("Solving") as progress:
        result = solve(inputs, start=start, end=end, settings=settings, progress=progress)
    if not result["station_count"].any():
        raise InputError("no epoch has a usable ray; check that the delays, orbits, times and region overlap")
    write_result(result, out)
    click.echo(f"{summary(result)}\nWrote {out}")
