"""Lines of words with spaces between them, for the formats whose columns have no fixed width."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.records import require_few_lines
from gnss_tomo_gpu.io.rows import Cells, Rows
from gnss_tomo_gpu.io.tables.schema import Origin

Line = tuple[int, str]
"""A line's number, counted from 1, and its text."""


def numbered_lines(file: TextFile) -> list[Line]:
    """Every line, blank or not."""
    require_few_lines(file)
    return list(enumerate(file.content.decode().split("\n"), start=1))


def word_table(origin: Origin, lines: Sequence[Line], names: Sequence[str]) -> Rows:
    """Text cells, indexed by line number. A line without one word for each name is faulty."""
    rows = {number: text.split() for number, text in lines}
    if ragged := [number for number, row in rows.items() if len(row) != len(names)]:
        expected = f"expected {len(names)} values ({', '.join(names)})"
        origin.reject(ragged, f"{expected}, but found {len(rows[ragged[0]])}")
    whole = {number: row for number, row in rows.items() if len(row) == len(names)}
    words = np.array(list(whole.values()), object).reshape(-1, len(names))
    return Rows.titled(np.array(list(whole), np.int64), zip(names, words.T, strict=True))


def as_numbers(origin: Origin, words: pd.Series | Cells) -> np.ndarray:
    """A column of text, indexed by line number, as finite floats. Empty text is NaN, and anything else faulty."""
    texts = np.asarray(words.values, object)
    try:
        values = texts.astype(float)
    except ValueError:
        values = np.array(pd.to_numeric(texts, errors="coerce"), float)
    if not (is_number := np.isfinite(values)).all():
        origin.require(is_number | (texts == ""), words, "is not a number")
        values[~is_number] = np.nan
    return values


def year_day_times(
    origin: Origin, lines: np.ndarray, year: np.ndarray, day: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """Times from the year, the day of the year and the second of the day. Years 00 to 50 are after 2000."""
    year = year + 1900 * (year < 100) + 100 * (year <= 50)
    valid = (year >= 1970) & (year <= 2199) & (day >= 1) & (day <= 365 + (year % 4 == 0))
    valid &= (second >= 0) & (second <= 86400) & (year % 1 == 0) & (day % 1 == 0)
    if not valid.all():
        origin.reject(lines[~valid], "the date and time are not valid")
    new_year = (year[valid].astype(np.int64) - 1970).astype("datetime64[Y]").astype("datetime64[ns]")
    milliseconds = np.round(1e3 * ((day[valid] - 1) * 86400 + second[valid]))
    times = np.full(len(valid), np.datetime64("NaT", "ns"))
    times[valid] = new_year + milliseconds.astype("timedelta64[ms]")
    return times
