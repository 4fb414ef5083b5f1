"""gnss-tomo solve"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing, progress_bar
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import RESULT_SUFFIXES

if TYPE_CHECKING:
    from gnss_tomo_gpu.run.inputs.given import Inputs
    from gnss_tomo_gpu.run.results.overview import Overview


@click.command("solve", cls=options.Command)
@options.config_option
@options.input_options()
@options.out_option("A .nc file, or a folder for a file a day.")
@options.span_options
@options.overwrite_option
@options.include_option
@click.option("--scheduler", metavar="ADDRESS", help="Solve the days of a folder on this Dask cluster.")
@click.option("--processes", type=int, help="Local processes for the days of a folder.  [default: one a core]")
@options.setting_options()
def command(
    out: Path, start: str | None, end: str | None, overwrite: bool, scheduler: str | None, **flags: options.Flag
) -> None:
    """Reconstruct wet refractivity, vapour density and precipitable water (PWV, IWV) for every epoch.

    The least that it needs is: gnss-tomo solve --tropo FILES --out field.nc

    A PATH is a file, a folder or a glob. A run into a folder needs little
    memory however long it is, and carries on where it stopped.
    """
    options.settings_from(flags)  # a bad setting is refused before any file is looked at
    arguments = {"start": start, "end": end, **options.named_settings(flags)}
    if out.is_dir() or out.suffix.lower() not in RESULT_SUFFIXES:
        if out.is_file():
            raise InputError.in_file(out, "is neither a folder nor a .nc file, so it will not be replaced")
        arguments |= {
            "overwrite": overwrite,
            "client": scheduler,
            "processes": flags["processes"],
            "include": flags["include"],
        }
        _into_folder(options.inputs_from(flags), out, arguments)
        return
    if scheduler:
        raise InputError("--scheduler needs --out to be a folder")
    from gnss_tomo_gpu.io.read_ahead import jobs_of, reading_ahead

    with reading_ahead(jobs_of(flags)):  # the other cores read while this one imports the libraries
        from gnss_tomo_gpu.run.inputs.unused import warn_unused

        for name in ("processes", "include"):
            if flags[name] not in (None, ()):
                warn_unused(name, "it needs --out to be a folder")
        _into_file(options.inputs_from(flags), out, arguments)


def _into_file(inputs: "Inputs", out: Path, arguments: dict[str, options.Flag]) -> None:
    from gnss_tomo_gpu.cli.summary import summary
    from gnss_tomo_gpu.io.results.netcdf import write_result
    from gnss_tomo_gpu.run.results.overview import Overview
    from gnss_tomo_gpu.run.solve import solve

    options.check_output(out, inputs.paths(), list(options.settings_from(arguments).grid_files.values()))
    with progress_bar("Solving") as progress:
        result = solve(inputs, progress=progress, **arguments)
    overview = Overview.of(result)
    _require_rays(overview, inputs)
    click.echo(summary(overview))
    with announcing(out):
        write_result(result, out)


def _into_folder(inputs: "Inputs", out: Path, arguments: dict[str, options.Flag]) -> None:
    from gnss_tomo_gpu.cli.summary import summary
    from gnss_tomo_gpu.run.folders.reanalysis import reanalyse

    with progress_bar("Solving") as progress:
        run = reanalyse(inputs, out, progress=progress, **arguments)
    if run.overview:
        if not run.skipped and not run.kept:
            _require_rays(run.overview, inputs)
        click.echo(summary(run.overview))
    if run.kept:
        click.echo(f"Kept {len(run.kept):,} finished epochs that were made from more input than there is now")
    click.echo(f"Wrote {len(run.written)} days to {out}, and skipped {len(run.skipped)} that were finished")


def _require_rays(overview: "Overview", inputs: "Inputs") -> None:
    from gnss_tomo_gpu.run.folders.catalog import describe_spans

    epochs = overview.epochs
    if not epochs["station_count"].any():
        span = f"from {epochs.index[0]:%Y-%m-%dT%H:%M:%S} to {epochs.index[-1]:%Y-%m-%dT%H:%M:%S}"
        lost = epochs["rays_outside"].sum() + epochs["rays_below_cutoff"].sum()
        cause = f"All {lost:,} are outside the region or below the cut-off" if lost else describe_spans(inputs)
        raise InputError(f"no epoch has a usable ray {span}. {cause}")
