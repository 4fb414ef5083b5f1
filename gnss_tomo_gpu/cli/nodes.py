"""gnss-tomo nodes"""

from pathlib import Path

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing


@click.command("nodes")
@click.argument("result")
@options.out_option("The CSV file to write.")
def command(result: str, out: Path) -> None:
    """Save the nodes or voxels of RESULT, with their values, as a table."""
    from gnss_tomo_gpu.io.results.netcdf import open_result
    from gnss_tomo_gpu.io.tables.csv_output import write_csv
    from gnss_tomo_gpu.products.sampling import nodes_table

    options.check_output(out, result)
    table = nodes_table(open_result(result))
    with announcing(out, f"{len(table):,} nodes"):
        write_csv(table, out)
