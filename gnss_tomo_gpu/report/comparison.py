"""A comparison as a web page, or as a table."""

import json
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.atomic import atomic_path, check_writable
from gnss_tomo_gpu.io.tables.csv_output import write_csv
from gnss_tomo_gpu.plots.comparisons import kinds_against, plot_comparison
from gnss_tomo_gpu.report.templates import embedded_png, template
from gnss_tomo_gpu.verification.comparison import Comparison
from gnss_tomo_gpu.verification.differences import SOLUTION
from gnss_tomo_gpu.version import __version__

FEW_DAYS = 7  # below this a bootstrap's intervals are too narrow


class _Section(NamedTuple):
    """Of one reference."""

    against: str
    parts: list[pd.DataFrame]  # a row for each scheme, with its first guess's ``guess_rmse``
    days: int
    pictures: dict[str, str]


def write_comparison(comparison: Comparison, out: str | PathLike[str]) -> None:
    """Write what `compare` found: as one web page that needs no network; or, to a ``.csv``, its table of scores."""
    if not isinstance(comparison, Comparison):
        raise InputError(f"a comparison is what compare gives, not a {type(comparison).__name__}")
    if not isinstance(out, str | PathLike):
        raise InputError(f"out must be the path of a file, not {out!r}")
    path = Path(out)
    check_comparison_name(path)
    if path.suffix.lower() == ".csv":
        write_csv(comparison.scores, path)
        return
    page = template("comparison.html").render(
        comparison=comparison,
        sections=[_section(comparison, against) for against in comparison.samples],
        own_settings=_own_settings(comparison),
        few_days=FEW_DAYS,
        version=__version__,
    )
    with atomic_path(path) as temporary:
        temporary.write_text(page, "utf-8", errors="replace")


def check_comparison_name(path: Path) -> None:
    """Refuse, before any work is done, a file that cannot be written."""
    if path.suffix.lower() not in (".html", ".htm", ".csv"):
        raise InputError.in_file(path, "a comparison's name must end in .html, or in .csv for its table")
    check_writable(path)


def _section(comparison: Comparison, against: str) -> _Section:
    scores = comparison.scores[comparison.scores["against"] == against]
    is_solution, keys = scores["field"] == SOLUTION, ["part", "scheme"]
    guesses = scores.loc[~is_solution, [*keys, "rmse"]].rename(columns={"rmse": "guess_rmse"})
    table = scores[is_solution].merge(guesses, "left", keys)
    return _Section(
        against,
        parts=[rows for _, rows in table.groupby("part", sort=False)],
        days=int(comparison.differences.loc[comparison.differences["against"] == against, "days"].max()),
        pictures={kind: embedded_png(plot_comparison(comparison, kind, against)) for kind in kinds_against(against)},
    )


def _own_settings(comparison: Comparison) -> dict[str, str]:
    """For each scheme, those in which it differs from the first; but for what follows from the method."""
    settings = {name: json.loads(result.attrs["settings"]) for name, result in comparison.results.items()}
    first = next(iter(settings.values()))
    return {
        name: ", ".join(
            f"{key} = {round(value, 2) if isinstance(value, float) else value}"
            for key, value in own.items()
            if key not in ("method", "heights") and value != first.get(key, value)
        )
        for name, own in settings.items()
    }
