"""gnss-tomo export"""

from pathlib import Path

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing


@click.command("export", cls=options.Command)
@click.argument("result")
@options.at_option("The places.", required=True)
@click.option(
    "--kind",
    type=click.Choice(["water", "profiles"]),
    default="water",
    show_default=True,
    help="Precipitable water, or a row for each height.",
)
@options.out_option("The CSV file to write.")
def command(result: str, at: tuple[str, ...], kind: str, out: Path) -> None:
    """Save the precipitable water (PWV; IWV in kg/m²) or the profiles of RESULT at some places, as a table."""
    import pandas as pd

    from gnss_tomo_gpu.io.results.stored_run import StoredRun
    from gnss_tomo_gpu.io.tables.csv_output import write_csv
    from gnss_tomo_gpu.products.columns import precipitable_water_at, profiles_at
    from gnss_tomo_gpu.products.places import find_places

    options.check_output(out, result, [place for place in at if Path(place).is_file()])
    run = StoredRun(result)
    places = find_places(run.outline, at)
    table_at = precipitable_water_at if kind == "water" else profiles_at
    table = pd.concat([table_at(part, places) for part in run.parts()]).sort_values("time", kind="stable")
    with announcing(out, f"{len(table):,} rows"):
        write_csv(table, out)
