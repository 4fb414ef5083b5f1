"""gnss-tomo solve"""

from pathlib import Path
from typing import Any

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import progress_bar, summary
from gnss_tomo_gpu.errors import InputError

_NO_RAYS = "no epoch has a usable ray; check that the delays, orbits, times and region overlap"


@click.command("solve", cls=options.Command)
@options.config_option
@options.input_options()
@options.out_option("A .nc file, or a folder for a file a day.")
@options.span_options
@options.overwrite_option
@click.option("--scheduler", metavar="ADDRESS", help="Solve the days of a folder on this Dask cluster.")
@click.option("--processes", type=int, help="Local processes for the days of a folder.  [default: one a core]")
@options.setting_options()
def command(
    out: Path, start: str | None, end: str | None, overwrite: bool, scheduler: str | None, **flags: Any
) -> None:
    """Reconstruct the field for every epoch.

    Give --tropo and --orbits, or --slants. A PATH is a file, a folder or a glob. A run into a folder needs little
    memory however long it is, and carries on where it stopped.
    """
    arguments = {"start": start, "end": end, "settings": options.settings_from(flags)}
    if out.is_dir() or out.suffix.lower() not in (".nc", ".nc4", ".netcdf"):
        if out.is_file():
            raise InputError.in_file(out, "is neither a folder nor a .nc file, so it will not be replaced")
        _into_folder(
            options.inputs_from(flags),
            out,
            overwrite=overwrite,
            client=scheduler,
            processes=flags["processes"],
            **arguments,
        )
    elif scheduler:
        raise InputError("--scheduler needs --out to be a folder")
    else:
        _into_file(options.inputs_from(flags), out, **arguments)


def _into_file(inputs: Any, out: Path, **arguments: Any) -> None:
    from gnss_tomo_gpu.io.netcdf import write_result
    from gnss_tomo_gpu.run.result import epoch_table
    from gnss_tomo_gpu.run.solve import solve

    options.check_output(out, *inputs.given().values())
    with progress_bar("Solving") as progress:
        result = solve(inputs, progress=progress, **arguments)
    if not result["station_count"].any():
        raise InputError(_NO_RAYS)
    write_result(result, out)
    click.echo(f"{summary(epoch_table(result), result.attrs['method'])}\nWrote {out}")


def _into_folder(inputs: Any, out: Path, **arguments: Any) -> None:
    from gnss_tomo_gpu.run.reanalysis import reanalyse

    with progress_bar("Solving") as progress:
        run = reanalyse(inputs, out, progress=progress, **arguments)
    if not run.skipped and not run.epochs["station_count"].any():
        raise InputError(_NO_RAYS)
    if run.written:
        click.echo(summary(run.epochs, arguments["settings"].method))
    click.echo(f"Wrote {len(run.written)} days to {out}, and skipped {len(run.skipped)} that were finished")
