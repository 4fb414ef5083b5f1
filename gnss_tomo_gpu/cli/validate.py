"""gnss-tomo validate"""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from gnss_tomo_gpu.cli import options
from gnss_tomo_gpu.cli.terminal import announcing, printable

if TYPE_CHECKING:
    import pandas as pd


@click.command("validate", cls=options.Command)
@click.argument("result")
@options.reference_options
@options.setting_options("humidity_over")
@click.option("--out", "--csv", "out", type=click.Path(path_type=Path), help="Also write every score to this CSV file.")
def command(
    result: str,
    soundings: tuple[str, ...],
    model: tuple[str, ...],
    quantity: str,
    humidity_over: str | None,
    out: Path | None,
) -> None:
    """Score RESULT, a file or a folder, against --soundings or a --model, beside its first guess."""
    from gnss_tomo_gpu.io.results.netcdf import open_result
    from gnss_tomo_gpu.io.tables.csv_output import write_csv
    from gnss_tomo_gpu.verification.scores import validate

    if out:
        options.check_output(out, result, soundings, model)
    scores = validate(
        open_result(result), soundings or None, model or None, quantity=quantity, humidity_over=humidity_over or "auto"
    )
    click.echo(f"The solution covers {scores.attrs['coverage']:.1%} of the samples. First guess in brackets.")
    click.echo(printable(_table(scores)))
    if out:
        with announcing(out):
            write_csv(scores, out)


def _table(scores: "pd.DataFrame") -> str:
    solution, guess = (scores[scores["field"] == name].reset_index() for name in ("solution", "first guess"))
    shown = solution[["group", "part", "unit", "count"]].copy()
    columns = {"rmse": 2, "bias": 2, "sd": 2, "correlation": 3, "q1": 2, "median": 2, "q3": 2}
    columns |= {"outliers": 0, "relative_error_percent": 1}
    for name, digits in columns.items():
        cells = [
            f"{own:.{digits}f} ({first:.{digits}f})" for own, first in zip(solution[name], guess[name], strict=True)
        ]
        shown[name.replace("relative_error_percent", "relative %")] = cells
    return str(shown.to_string(index=False))
