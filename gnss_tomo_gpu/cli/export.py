"""gnss-tomo export"""

from pathlib import Path

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing, compile_notice
from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.files import RESULT_SUFFIXES

_OF_DELAYS = "terrain", "time", "azimuth", "elevation", "backend"


@click.command("export", cls=options.Command)
@click.argument("result")
@options.at_option("The places.")
@click.option(
    "--kind",
    type=click.Choice(["water", "profiles", "delays"]),
    default="water",
    show_default=True,
    help="Precipitable water, a row for each height, or slant wet delays (SWD).",
)
@options.out_option("The CSV file to write; or, with --terrain, the .nc map.")
@click.option("--terrain", metavar="GRID.nc", help="delays: in place of --at, every node of this elevation grid.")
@click.option("--time", metavar="TIME[,...]", help="delays: any times in the result's span.  [default: its epochs]")
@click.option("--azimuth", type=float, help="delays: of the satellite from the ground, clockwise from north.")
@click.option("--elevation", type=float, help="delays: 90 less the angle of incidence.  [default: the zenith]")
@options.setting_options("backend")
def command(result: str, at: tuple[str, ...], kind: str, out: Path, **flags: options.Flag) -> None:
    """Save the precipitable water (PWV; IWV in kg/m²), the profiles or the wet delays of RESULT at some places.

    For delays, a table of places may have its own time, azimuth_deg and elevation_deg. With --terrain they make a map,
    as InSAR needs.
    """
    if kind != "delays" and (given := [name for name in _OF_DELAYS if flags[name] is not None]):
        raise InputError(f"--{given[0]} needs --kind delays")
    if bool(at) == bool(flags["terrain"]):
        raise InputError("give either --at, for a table of places; or --kind delays --terrain, for a map")
    if flags["terrain"] and out.suffix.lower() not in RESULT_SUFFIXES:
        raise InputError.in_file(out, "a map's name must end in .nc; gdal_translate converts it to other formats")
    options.check_output(out, result, [path for path in (*at, flags["terrain"] or "") if Path(path).is_file()])
    if kind != "delays":
        _columns(result, at, kind, out)
        return
    with compile_notice():
        _delays(result, at, out, flags)


def _columns(result: str, at: tuple[str, ...], kind: str, out: Path) -> None:
    import pandas as pd

    from gnss_tomo_gpu.io.results.stored_run import StoredRun
    from gnss_tomo_gpu.io.tables.csv_output import write_csv
    from gnss_tomo_gpu.products.columns import precipitable_water_at, profiles_at
    from gnss_tomo_gpu.products.places import find_places

    run = StoredRun(result)
    places = find_places(run.outline, at)
    table_at = precipitable_water_at if kind == "water" else profiles_at
    table = pd.concat([table_at(part, places) for part in run.parts()]).sort_values("time", kind="stable")
    with announcing(out, f"{len(table):,} rows"):
        write_csv(table, out)


def _delays(result: str, at: tuple[str, ...], out: Path, flags: dict[str, options.Flag]) -> None:
    from gnss_tomo_gpu.io.results.netcdf import write_result
    from gnss_tomo_gpu.io.tables.csv_output import write_csv
    from gnss_tomo_gpu.io.tables.place_table import checked_direction
    from gnss_tomo_gpu.products.delay_exports import delays_at, predict_delay_map

    times, backend = None if flags["time"] is None else flags["time"].split(","), flags["backend"] or "auto"
    angles_deg = flags["azimuth"], flags["elevation"]
    if flags["terrain"]:
        delay_map = predict_delay_map(result, flags["terrain"], times, *angles_deg, backend=backend)
        with announcing(out, "{time} maps of {latitude} by {longitude} nodes".format_map(delay_map.sizes)):
            write_result(delay_map, out)
        return
    table = delays_at(result, at, times, checked_direction(*angles_deg), backend)
    with announcing(out, f"{len(table):,} rows"):
        write_csv(table, out)
