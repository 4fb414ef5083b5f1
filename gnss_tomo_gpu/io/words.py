"""Lines of words with spaces between them, for the formats whose columns have no fixed width."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.records import require_few_lines
from gnss_tomo_gpu.io.schema import Origin

Line = tuple[int, str]
"""A line's number, counted from 1, and its text."""


def numbered_lines(file: TextFile) -> list[Line]:
    """Every line, blank or not."""
    require_few_lines(file)
    return list(enumerate(file.content.decode().split("\n"), start=1))


def word_table(file: TextFile, lines: Sequence[Line], names: Sequence[str]) -> pd.DataFrame:
    """Text cells, indexed by line number. Each line must have one word for each name."""
    rows = [text.split() for _, text in lines]
    for (number, _), row in zip(lines, rows, strict=True):
        if len(row) != len(names):
            raise file.error(f"expected {len(names)} values ({', '.join(names)}), but found {len(row)}", number)
    return pd.DataFrame(rows, [number for number, _ in lines], list(names), dtype=object)


def as_numbers(file: TextFile, words: pd.Series) -> pd.Series:
    """A column of text, indexed by line number, as finite floats. Empty text is NaN."""
    values = pd.to_numeric(words, errors="coerce").astype(float)
    Origin("", file).require((np.isfinite(values) | (words == "")).to_numpy(), words, "is not a number")
    return values


def year_day_times(file: TextFile, year: pd.Series, day: pd.Series, second: pd.Series) -> np.ndarray:
    """Times from the year, the day of the year and the second of the day. Years 00 to 50 are after 2000."""
    year = year + np.select([year <= 50, year < 100], [2000, 1900], 0)
    valid = year.between(1970, 2199) & day.between(1, 365 + (year % 4 == 0)) & second.between(0, 86400)
    if not (valid := valid & (year % 1 == 0) & (day % 1 == 0)).all():
        raise file.error("the date and time are not valid", int(valid.idxmin()))
    new_year = (year.to_numpy(np.int64) - 1970).astype("datetime64[Y]").astype("datetime64[ns]")
    return new_year + np.round(1e3 * ((day - 1) * 86400 + second).to_numpy()).astype("timedelta64[ms]")
