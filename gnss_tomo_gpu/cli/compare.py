"""gnss-tomo compare"""

import dataclasses
from pathlib import Path

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing, printable, progress_bar
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.config import read_config
from gnss_tomo_gpu.settings import METHOD_NAMES, Settings

_SHARED_SETTINGS = [field.name for field in dataclasses.fields(Settings) if field.name not in ("method", "fields")]


@click.command("compare", cls=options.Command)
@click.argument("results", nargs=-1)
@options.config_option
@options.input_options()
@options.out_option("The page, .html; or its table of scores, .csv.")
@click.option(
    "--method",
    "methods",
    type=click.Choice([*METHOD_NAMES, "all"]),
    multiple=True,
    metavar="NAME...",
    help=f"Those to solve by: {', '.join(METHOD_NAMES)}; or all.",
)
@click.option(
    "--scheme",
    "schemes",
    multiple=True,
    metavar="FILE...",
    help="Settings files. Each changes these flags for one scheme.",
)
@options.reference_options
@click.option(
    "--leave-out", type=int, metavar="K", help="Leave each K-th of the stations out in turn, and predict their delays."
)
@options.span_options
@options.setting_options(*_SHARED_SETTINGS)
def command(
    results: tuple[str, ...], methods: tuple[str, ...], schemes: tuple[str, ...], out: Path, **flags: options.Flag
) -> None:
    """Score several methods, settings or finished RESULTS on the same samples.

    \b
    gnss-tomo compare --tropo FILES --method optimal idw --leave-out 5 --out comparison.html
    gnss-tomo compare one.nc other.nc --soundings FILES --out comparison.html

    Differences are from the first: of the methods, then the schemes, then the results.
    """
    from gnss_tomo_gpu.report.comparison import check_comparison_name, write_comparison
    from gnss_tomo_gpu.run.inputs.given import Inputs
    from gnss_tomo_gpu.verification.comparison import compare

    configured = (click.get_current_context().default_map or {}).get("method")
    methods = (configured,) if configured and not (methods or schemes) else methods
    names = dict.fromkeys(name for method in methods for name in (METHOD_NAMES if method == "all" else [method]))
    if not (names or schemes or results):
        raise InputError("there is nothing to compare: give --method, --scheme, or finished results")
    if not (flags["soundings"] or flags["model"] or flags["leave_out"] is not None):
        raise InputError("give something to compare with: --soundings, --model or --leave-out")
    inputs = Inputs(**{name: flags[name] for name in options.INPUTS})
    check_comparison_name(out)
    of_schemes = (read_config(Path(path)).get(kind) for path in schemes for kind in options.INPUTS)
    options.check_output(out, inputs.paths(), flags["soundings"], *of_schemes)
    span = {name: flags[name] for name in ("start", "end") if flags[name] is not None}
    with progress_bar("Comparing") as progress:
        comparison = compare(
            inputs,
            [*names, *map(Path, (*schemes, *results))],
            soundings=flags["soundings"] or None,
            model=flags["model"] or None,
            leave_out=flags["leave_out"],
            quantity=flags["quantity"],
            progress=progress,
            **span | options.named_settings(flags | {"method": configured if schemes else None}),
        )
    click.echo(printable(repr(comparison)))
    with announcing(out):
        write_comparison(comparison, out)
