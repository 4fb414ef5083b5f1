"""Lines of words with spaces between them, for the formats whose columns have no fixed width."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.records import require_few_lines
from gnss_tomo_gpu.io.tables.schema import Origin

Line = tuple[int, str]
"""A line's number, counted from 1, and its text."""


def numbered_lines(file: TextFile) -> list[Line]:
    """Every line, blank or not."""
    require_few_lines(file)
    return list(enumerate(file.content.decode().split("\n"), start=1))


def word_table(origin: Origin, lines: Sequence[Line], names: Sequence[str]) -> pd.DataFrame:
    """Text cells, indexed by line number. A line without one word for each name is faulty."""
    rows = {number: text.split() for number, text in lines}
    if ragged := [number for number, row in rows.items() if len(row) != len(names)]:
        expected = f"expected {len(names)} values ({', '.join(names)})"
        origin.reject(pd.Index(ragged), f"{expected}, but found {len(rows[ragged[0]])}")
    whole = {number: row for number, row in rows.items() if len(row) == len(names)}
    return pd.DataFrame(list(whole.values()), list(whole), list(names), dtype=object)


def as_numbers(origin: Origin, words: pd.Series) -> pd.Series:
    """A column of text, indexed by line number, as finite floats. Empty text is NaN, and anything else faulty."""
    values = pd.to_numeric(words, errors="coerce").astype(float)
    is_number = np.isfinite(values)
    origin.require((is_number | (words == "")).to_numpy(), words, "is not a number")
    return values.where(is_number)


def year_day_times(origin: Origin, year: pd.Series, day: pd.Series, second: pd.Series) -> np.ndarray:
    """Times from the year, the day of the year and the second of the day. Years 00 to 50 are after 2000."""
    year = year + np.select([year <= 50, year < 100], [2000, 1900], 0)
    valid = year.between(1970, 2199) & day.between(1, 365 + (year % 4 == 0)) & second.between(0, 86400)
    valid &= (year % 1 == 0) & (day % 1 == 0)
    if not valid.all():
        origin.reject(valid.index[~valid], "the date and time are not valid")
    new_year = (year[valid].to_numpy(np.int64) - 1970).astype("datetime64[Y]").astype("datetime64[ns]")
    milliseconds = np.round(1e3 * ((day[valid] - 1) * 86400 + second[valid]).to_numpy())
    times = np.full(len(valid), np.datetime64("NaT", "ns"))
    times[valid] = new_year + milliseconds.astype("timedelta64[ms]")
    return times
