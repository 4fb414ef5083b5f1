"""The columns that a table must have, and the one check that tables from files and from memory both pass."""

import re
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.io.bad_rows import BadRows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.tables.dates import parse_times
from gnss_tomo_gpu.io.tables.formulas import unescaped
from gnss_tomo_gpu.physics.columns import require_columns
from gnss_tomo_gpu.physics.time import as_times

_FROM_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type ASCII


@dataclass(frozen=True)
class Column:
    """One column. `hint` says what a number outside `limits` usually means."""

    name: str
    kind: Literal["number", "name", "time"] = "number"
    limits: tuple[float, float] = (-np.inf, np.inf)
    hint: str = ""
    optional: bool = False
    blank: Literal["refuse", "drop row", "keep"] = "refuse"


TIME, STATION, SATELLITE = Column("time", "time"), Column("station", "name"), Column("satellite", "name")
LATITUDE = Column("latitude", limits=(-90, 90), hint="it must be in degrees")
LONGITUDE = Column("longitude", limits=(-180, 360), hint="it must be in degrees")


@dataclass(frozen=True)
class Origin:
    """Where a table came from, for messages. A file's table is indexed by line number.

    A faulty row raises InputError; or, with ``bad_rows``, is marked there.
    """

    what: str
    file: TextFile | None = None
    bad_rows: BadRows | None = None

    def error(self, cause: str, row: object = None) -> InputError:
        """The error for a fault in the table, or in the row with this index label."""
        if self.file is not None:
            return self.file.error(cause, None if row is None else int(str(row)))
        return InputError(f"the {self.what} table{'' if row is None else f', row {row}'}: {cause}")

    def warn(self, message: str) -> None:
        """Report something left out of the table."""
        warnings.warn(
            f"{self.file.path if self.file else f'the {self.what} table'}: {message}", DataWarning, stacklevel=2
        )

    def require(self, valid: np.ndarray, values: pd.Series, fault: str) -> None:
        """The rows of the `values` that are not `valid` are faulty."""
        if not valid.all():
            value = values.iloc[int(np.argmin(valid))]
            shown = f"{value:g}" if isinstance(value, float) else repr(str(value)[:40])
            self.reject(values.index[~valid], f"{values.name} {shown} {fault}")

    def reject(self, rows: pd.Index, cause: str) -> None:
        """These rows are faulty, the first for this cause."""
        if self.bad_rows is None:
            raise self.error(cause, rows[0])
        self.bad_rows.add(rows, cause)

    def sound_rows(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table without the rows that were marked."""
        return table if self.bad_rows is None else self.bad_rows.dropped_from(table)


@lru_cache(maxsize=1024)
def plain_name(title: object) -> str:
    """A column title without its case, spaces and punctuation: "Height (m)" and "height_m" are the same."""
    return re.sub(r"[\W_]+", "", str(title)).lower()


def conform(table: pd.DataFrame, columns: tuple[Column, ...], origin: Origin, *, copy: bool = True) -> pd.DataFrame:
    """A new table of just `columns`, checked: float64 numbers, categorical names and UTC times. The index is kept.

    Without ``copy`` it may share the given table's numbers, and must not be changed in place.
    """
    require_columns(table, [], origin.what)
    table = origin.sound_rows(table)
    converters: dict[str, Callable] = {"number": _numbers, "name": _names, "time": _times}
    converted = {}
    incomplete = np.zeros(len(table), dtype=bool)
    for column, given in _find_columns(table, columns, origin):
        values = converters[column.kind](given, column, origin)
        blank = np.asarray(pd.isna(values))
        if column.optional and blank.all():
            continue
        if column.blank == "refuse" and blank.any():
            origin.reject(table.index[blank], f"{column.name} is blank or NaN ({blank.sum()} rows in all)")
        if column.blank == "drop row":
            incomplete |= blank
        converted[column.name] = values

    if "longitude" in converted and (converted["longitude"] > 180).any():
        converted["longitude"] = converted["longitude"] - 360.0 * (converted["longitude"] > 180)
    result = pd.DataFrame(converted, index=table.index, copy=copy)
    if incomplete.any():
        needed = ", ".join(column.name for column in columns if column.blank == "drop row")
        if incomplete.all():
            raise origin.error(f"no row has all of {needed}")
        origin.warn(f"left out {incomplete.sum()} rows that lack one of {needed}")
        result = result[~incomplete]
    return origin.sound_rows(result)


def _find_columns(table: pd.DataFrame, columns: tuple[Column, ...], origin: Origin) -> list[tuple[Column, pd.Series]]:
    titles = [plain_name(title) for title in table.columns]
    found, missing = [], []
    for column in columns:
        title = plain_name(column.name)
        if titles.count(title) > 1:
            raise origin.error(f"there are {titles.count(title)} columns named {column.name}")
        if title in titles:
            given = table[table.columns[titles.index(title)]]
            found.append((column, given if given.name == column.name else given.rename(column.name)))
        elif not column.optional:
            missing.append(column.name)
    if missing:
        raise origin.error(f"no column {', '.join(missing)}; the columns are {', '.join(map(repr, table.columns))}")
    return found


def _numbers(given: pd.Series, column: Column, origin: Origin) -> np.ndarray:
    if given.dtype.kind in "fiu":
        numbers = given if given.dtype == np.float64 else given.astype(float)
    else:
        numbers = pd.to_numeric(given.astype(str), errors="coerce").astype(float)
        origin.require((numbers.notna() | given.isna()).to_numpy(), given, "is not a number")
    values = numbers.to_numpy()
    lowest, highest = column.limits
    if len(values) and lowest <= values.min() and values.max() <= highest and np.isfinite(column.limits).all():
        return values
    outside = (values < lowest) | (values > highest) | np.isinf(values)
    origin.require(~outside, numbers, f"is outside {lowest:g} to {highest:g}{': ' if column.hint else ''}{column.hint}")
    return values


def _names(given: pd.Series, column: Column, origin: Origin) -> pd.Categorical:
    codes, texts = _distinct_texts(given)
    numbers, names = _clean_names(tuple(map(unescaped, texts) if origin.file else texts))
    return pd.Categorical.from_codes(numbers[codes], dtype=names, validate=False)


@lru_cache(maxsize=16)  # real-time batches repeat the same names
def _clean_names(texts: tuple[str, ...]) -> tuple[np.ndarray, pd.CategoricalDtype]:
    """The sorted names, and each text's number among them: -1 for a blank, and for the missing value at the end."""
    # A numbered station that passed through a column of floats comes back as 12843.0.
    cleaned = [
        re.sub(r"^(\d+)\.0$", r"\1", unicodedata.normalize("NFC", text).translate(_FROM_FULL_WIDTH)) for text in texts
    ]
    number_of = {name: number for number, name in enumerate(sorted(set(cleaned) - {""}))}
    return np.array([*(number_of.get(text, -1) for text in cleaned), -1]), pd.CategoricalDtype(
        pd.Index(list(number_of), dtype=str)
    )


def _times(given: pd.Series, column: Column, origin: Origin) -> np.ndarray:
    if given.dtype.kind == "M":
        return as_times(given)
    codes, texts = _distinct_texts(given)
    times = parse_times(texts, lambda index, cause: origin.error(cause, given.index[np.argmax(codes == index)]))
    return np.append(times, np.datetime64("NaT", "ns"))[codes]


def _distinct_texts(given: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the distinct values, or -1 if it is missing. Long tables repeat a few values."""
    if isinstance(given.dtype, pd.CategoricalDtype):  # which has its codes already, but may have unused names
        coded = given.array
        is_used = np.bincount(coded.codes + np.intp(1), minlength=len(coded.categories) + 1)[1:] > 0
        codes, values = np.append(np.cumsum(is_used) - 1, -1)[coded.codes], coded.categories.to_numpy()[is_used]
    else:
        codes, values = pd.factorize(given)
    return codes, [str(value).strip() for value in values.tolist()]
