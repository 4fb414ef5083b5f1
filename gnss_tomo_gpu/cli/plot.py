"""gnss-tomo plot"""

from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing
from gnss_tomo_gpu.errors import InputError

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from gnss_tomo_gpu.io.results.stored_run import StoredRun


class _Kind(NamedTuple):
    """A kind of picture. ``takes`` has each flag that it uses, with the argument of its function that this gives."""

    function: str
    takes: dict[str, str]
    needs_one_of: tuple[str, ...] = ()


def _same(*names: str) -> dict[str, str]:
    return {name: name for name in names}


_KINDS = {
    "slices": _Kind("plot_slices", _same("time", "variable", "limits") | {"height": "heights"}),
    "sections": _Kind("plot_sections", _same("time", "variable", "limits", "latitude", "longitude") | {"at": "line"}),
    "profile": _Kind("plot_profiles", _same("time", "soundings", "quantity", "at", "limits"), ("soundings", "at")),
    "series": _Kind("plot_series", _same("at", "variable", "height", "limits"), ("at",)),
    "time-height": _Kind("plot_time_height", _same("at", "variable", "limits"), ("at",)),
    "residuals": _Kind("plot_residuals", {"at": "stations", "limits": "limits"}),
    "rays": _Kind("plot_rays", _same("time", "slants"), ("slants",)),
    "errors": _Kind("plot_errors", _same("soundings", "model", "quantity"), ("soundings", "model")),
}


@click.command("plot", cls=options.Command)
@click.argument("result")
@click.option("--kind", type=click.Choice(list(_KINDS)), default="slices", show_default=True)
@options.out_option("The picture: .png, .pdf, .svg or .jpg.")
@click.option("--time", metavar="TIME[,...]", help="The epoch; or, for slices, several.  [default: the first]")
@click.option(
    "--variable",
    help="A field of the result, such as precipitable_water; or relative_humidity, departure (from the first guess) "
    "or anomaly (from the mean profile).  [default: wet_refractivity; for a series, precipitable_water]",
)
@click.option(
    "--height",
    type=float,
    multiple=True,
    metavar="METRES...",
    help="Above sea level, of slices or a series.  [default: above the stations]",
)
@options.at_option("The places of a profile, series or time-height; a section's line; or the stations of residuals.")
@click.option("--limits", type=float, nargs=2, metavar="LOW HIGH", help="Fix the scale.")
@click.option("--latitude", type=float, help="Of the west-east section.")
@click.option("--longitude", type=float, help="Of the south-north section.")
@click.option("--slants", multiple=True, metavar="PATH...", help="For rays.")
@options.reference_options
def command(result: str, kind: str, out: Path, **flags: object) -> None:
    """Draw RESULT, a file or a folder.

    \b
    slices       maps at some heights, or of precipitable water
    sections     vertical sections, west-east and south-north, or along the line --at
    profile      profiles with their sigma, --at places or against --soundings
    series       a time series --at places
    time-height  a time-height section --at places
    residuals    each station's residuals over time
    rays         the --slants of an epoch, with its mesh
    errors       the error by height, against --soundings or a --model
    """
    from gnss_tomo_gpu.io.pictures import check_picture_name, save_figure
    from gnss_tomo_gpu.run.inputs.unused import warn_unused

    context, chosen = click.get_current_context(), _KINDS[kind]
    given = {name for name in flags if context.get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE}
    for name in sorted(given - chosen.takes.keys()):
        warn_unused(name, f"the kind of plot is {kind}")
    if chosen.needs_one_of and not given.intersection(chosen.needs_one_of):
        raise InputError(f"--kind {kind} needs {' or '.join(f'--{name}' for name in chosen.needs_one_of)}")
    check_picture_name(out)
    figure = _drawn(result, kind, {chosen.takes[name]: flags[name] for name in given & chosen.takes.keys()})
    with announcing(out):
        save_figure(figure, out)


def _drawn(result: str, kind: str, arguments: dict[str, object]) -> "Figure":
    import gnss_tomo_gpu as gt
    from gnss_tomo_gpu.io.results.stored_run import StoredRun
    from gnss_tomo_gpu.products.places import find_places

    match kind, arguments:
        case "slices", {"time": str(times)}:
            arguments["time"] = times.split(",")
        case "series", {"height": [height]}:
            arguments["height"] = height
            arguments.setdefault("variable", "wet_refractivity")
        case "series", {"height": _}:
            raise InputError("a series is at one height; --kind time-height shows them all")
        case "rays", {"slants": tuple(paths)}:
            arguments["slants"] = gt.read_slants(paths)
    draw = getattr(gt, _KINDS[kind].function)
    if kind in ("series", "time-height", "errors") or "soundings" in arguments:
        return draw(gt.open_result(result), **arguments)

    run = StoredRun(result)  # a long run may be larger than the memory, and these need little of it
    if kind == "residuals":
        return draw(run.outline, **arguments)
    for name in arguments.keys() & {"at", "line"}:  # the epoch may lack a station that joined later
        arguments[name] = find_places(run.outline, cast(tuple[str, ...], arguments[name]))
    return draw(_epochs_of(run, cast(str | list[str] | None, arguments.get("time"))), **arguments)


def _epochs_of(run: "StoredRun", asked: str | list[str] | None) -> "xr.Dataset":
    import numpy as np

    from gnss_tomo_gpu.io.results.netcdf import join_results
    from gnss_tomo_gpu.products.sampling import select_epoch

    listed = asked if isinstance(asked, list) else [asked]
    times = np.array([select_epoch(run.outline, time)["time"].to_numpy() for time in listed])
    return join_results(list(run.parts(times)))
