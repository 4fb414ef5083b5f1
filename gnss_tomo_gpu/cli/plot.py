"""gnss-tomo plot"""

from pathlib import Path
from typing import Any

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing
from gnss_tomo_gpu.errors import InputError

_FLAGS_OF = {
    "slices": {"time", "variable", "height"},
    "sections": {"time", "variable", "latitude", "longitude"},
    "profile": {"time", "soundings", "quantity"},
    "rays": {"time", "slants"},
    "errors": {"soundings", "model", "quantity"},
}


@click.command("plot", cls=options.Command)
@click.argument("result")
@click.option("--kind", type=click.Choice(list(_FLAGS_OF)), default="slices", show_default=True)
@options.out_option("The picture: .png, .pdf, .svg or .jpg.")
@click.option("--time", metavar="TIME", help="The epoch.  [default: the first]")
@click.option("--variable", default="wet_refractivity", show_default=True, help="For slices and sections.")
@click.option("--height", type=float, multiple=True, metavar="METRES...", help="Of the slices.")
@click.option("--latitude", type=float, help="Of the west-east section.")
@click.option("--longitude", type=float, help="Of the south-north section.")
@click.option("--slants", multiple=True, metavar="PATH...", help="For rays.")
@options.reference_options
def command(result: str, kind: str, out: Path, time: str | None, **flags: Any) -> None:
    """Draw RESULT, a file or a folder.

    A profile needs --soundings, errors need --soundings or --model, and rays need --slants.
    """
    from gnss_tomo_gpu.evaluation import plots
    from gnss_tomo_gpu.io.netcdf import open_result
    from gnss_tomo_gpu.io.pictures import save_figure
    from gnss_tomo_gpu.io.readers import read_slants
    from gnss_tomo_gpu.run.unused import warn_unused

    for name in sorted({"time", *flags} - _FLAGS_OF[kind]):
        if click.get_current_context().get_parameter_source(name) == click.core.ParameterSource.COMMANDLINE:
            warn_unused(name, f"the kind of plot is {kind}")
    if (needed := {"profile": "soundings", "rays": "slants"}.get(kind)) and not flags[needed]:
        raise InputError(f"--kind {kind} needs --{needed}")
    data, soundings, model = open_result(result), flags["soundings"] or None, flags["model"] or None
    draw = {
        "slices": lambda: plots.plot_slices(data, time, flags["height"] or plots.SLICE_HEIGHTS_M, flags["variable"]),
        "sections": lambda: plots.plot_sections(data, time, flags["latitude"], flags["longitude"], flags["variable"]),
        "profile": lambda: plots.plot_profiles(data, soundings, time, flags["quantity"]),
        "rays": lambda: plots.plot_rays(data, read_slants(flags["slants"]), time),
        "errors": lambda: plots.plot_errors(data, soundings, model, flags["quantity"]),
    }
    with announcing(out):
        save_figure(draw[kind](), out)
