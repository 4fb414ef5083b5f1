"""The columns that a table must have, and the one check that tables from files and from memory both pass."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import InputError
from gnss_tomo_gpu.io.bad_rows import BadRows, LineNumbers, Table
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.rows import Cells, Rows, Values
from gnss_tomo_gpu.io.tables.dates import parse_times
from gnss_tomo_gpu.io.tables.formulas import unescaped
from gnss_tomo_gpu.notices import warn
from gnss_tomo_gpu.physics.columns import require_columns
from gnss_tomo_gpu.physics.time import as_times

_LARGEST = float(np.finfo(float).max)
_OTHER_UNITS = {
    "deg": ("", "rad"),
    "m": ("mm", "cm", "km", "ft"),
    "K": ("C", "degC", "F"),
    "hPa": ("Pa", "kPa", "mb", "mbar"),
}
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
        warn(f"{self.file.path if self.file else f'the {self.what} table'}: {message}")

    def require(self, valid: np.ndarray, cells: pd.Series | Cells, fault: str) -> None:
        """The rows of the `cells` that are not `valid` are faulty."""
        if not valid.all():
            value = cells.values[int(np.argmin(valid))]
            shown = f"{value:g}" if isinstance(value, float) else repr(str(value)[:40])
            self.reject(cells.index[~valid], f"{cells.name} {shown} {fault}")

    def reject(self, rows: LineNumbers, cause: str) -> None:
        """These rows are faulty, the first for this cause."""
        if self.bad_rows is None:
            raise self.error(cause, rows[0])
        self.bad_rows.add(rows, cause)

    def sound_rows(self, table: Table) -> Table:
        """The table without the rows that were marked."""
        return table if self.bad_rows is None else self.bad_rows.dropped_from(table)


@lru_cache(maxsize=1024)
def plain_name(title: object) -> str:
    """A column title without its case, spaces and punctuation: "Height (m)" and "height_m" are the same."""
    return re.sub(r"[\W_]+", "", str(title)).lower()


def conform(
    table: pd.DataFrame | Rows, columns: tuple[Column, ...], origin: Origin, *, copy: bool = True
) -> pd.DataFrame:
    """`conform_rows`, as a DataFrame. Without ``copy`` it may share the given table's numbers."""
    return conform_rows(table, columns, origin).frame(copy=copy)


def as_rows(table: pd.DataFrame | Rows, origin: Origin) -> Rows:
    """Raises InputError for what is no table."""
    if not isinstance(table, Rows):
        require_columns(table, [], origin.what)
    return Rows.of(table)


def conform_rows(given_table: pd.DataFrame | Rows, columns: tuple[Column, ...], origin: Origin) -> Rows:
    """Just the `columns` of a table, checked: float64 numbers, categorical names and UTC times. The index is kept."""
    table = origin.sound_rows(as_rows(given_table, origin))
    converters: dict[str, Callable] = {"number": _numbers, "name": _names, "time": _times}
    converted = {}
    incomplete = np.zeros(len(table), dtype=bool)
    for column, given in _find_columns(table, columns, origin):
        values = converters[column.kind](given, column, origin)
        blank = values.codes < 0 if column.kind == "name" else np.isnan(values)
        if column.optional and blank.all():
            continue
        if column.blank == "refuse" and blank.any():
            origin.reject(table.index[blank], f"{column.name} is blank or NaN ({blank.sum()} rows in all)")
        if column.blank == "drop row":
            incomplete |= blank
        converted[column.name] = values

    if "longitude" in converted and (converted["longitude"] > 180).any():
        converted["longitude"] = converted["longitude"] - 360.0 * (converted["longitude"] > 180)
    result = Rows(table.index, converted)
    if incomplete.any():
        needed = ", ".join(column.name for column in columns if column.blank == "drop row")
        if incomplete.all():
            raise origin.error(f"no row has all of {needed}")
        origin.warn(f"left out {incomplete.sum()} rows that lack one of {needed}")
        result = result[~incomplete]
    return origin.sound_rows(result)


def _find_columns(table: Rows, columns: tuple[Column, ...], origin: Origin) -> list[tuple[Column, Cells]]:
    titles, given = list(map(plain_name, table.columns)), list(table.columns.values())
    found, missing = [], []
    for column in columns:
        title = plain_name(column.name)
        if titles.count(title) > 1:
            raise origin.error(f"there are {titles.count(title)} columns named {column.name}")
        if title in titles:
            found.append((column, Cells(column.name, table.index, given[titles.index(title)])))
        elif not column.optional:
            missing.append(column.name)
        elif others := [name for name in table.columns if plain_name(name) in _in_other_units(column.name)]:
            origin.warn(f"the column {others[0]!r} is not used: convert it, and name it {column.name}")
    if missing:
        raise origin.error(f"no column {', '.join(missing)}; the columns are {', '.join(map(repr, table.columns))}")
    return found


@lru_cache
def _in_other_units(name: str) -> set[str]:
    """The plain names of a column's quantity in the units that are not read."""
    quantity, _, unit = name.rpartition("_")
    return {plain_name(quantity + other) for other in _OTHER_UNITS.get(unit, ())}


def _numbers(given: Cells, column: Column, origin: Origin) -> np.ndarray:
    values = given.values
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "fiu":
        cells = pd.Series(values)
        numbers = cells if cells.dtype.kind in "fiu" else pd.to_numeric(cells.astype(str), errors="coerce")
        origin.require((numbers.notna() | cells.isna()).to_numpy(), given, "is not a number")
        values = numbers.astype(float).to_numpy()
    values = values.astype(float, copy=False)
    lowest, highest = max(column.limits[0], -_LARGEST), min(column.limits[1], _LARGEST)
    if not (len(values) and lowest <= values.min() and values.max() <= highest):
        fault = "is outside {:g} to {:g}".format(*column.limits) + (f": {column.hint}" if column.hint else "")
        origin.require(~((values < lowest) | (values > highest)), given._replace(values=values), fault)
    return values


def _names(given: Cells, column: Column, origin: Origin) -> pd.Categorical:
    codes, texts = _distinct_texts(given.values)
    numbers, names = _clean_names(tuple(map(unescaped, texts) if origin.file else texts))
    return pd.Categorical.from_codes(numbers[codes], dtype=names, validate=False)


@lru_cache(maxsize=256)  # real-time batches, and the files of a station, repeat the same names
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


def _times(given: Cells, column: Column, origin: Origin) -> np.ndarray:
    if given.values.dtype.kind == "M":
        return as_times(given.values)
    codes, texts = _distinct_texts(given.values)
    times = parse_times(texts, lambda index, cause: origin.error(cause, given.index[np.argmax(codes == index)]))
    return np.append(times, np.datetime64("NaT", "ns"))[codes]


def _distinct_texts(given: Values) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the distinct values, or -1 if it is missing. Long tables repeat a few values."""
    if isinstance(given, pd.Categorical):  # which has its codes already, but may have unused names
        is_used = np.bincount(given.codes + np.intp(1), minlength=len(given.categories) + 1)[1:] > 0
        codes, values = np.append(np.cumsum(is_used) - 1, -1)[given.codes], given.categories.to_numpy()[is_used]
    else:
        codes, values = pd.factorize(given)
    return codes, [str(value).strip() for value in values.tolist()]
