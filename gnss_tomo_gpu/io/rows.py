"""A table as plain arrays. A step on a DataFrame takes as long as parsing a small file should, so parsers use these."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, overload

import numpy as np
import pandas as pd

from gnss_tomo_gpu.physics.time import as_times

Values: TypeAlias = np.ndarray
"""A column: a NumPy array; or an array of pandas, such as a Categorical, which is indexed alike."""
_ARRAYS = np.ndarray, pd.api.extensions.ExtensionArray


class Cells(NamedTuple):
    """One column, with what a message says of it. A Series has the same fields."""

    name: str
    index: np.ndarray  # type: ignore[assignment]
    values: Values


class Rows:
    """Columns of one length. The ``index`` labels the rows; in a file's table, by their line numbers."""

    def __init__(self, index: Sequence[int] | np.ndarray, columns: Mapping[str, object]) -> None:
        self.index = index if isinstance(index, np.ndarray | pd.Index) else np.array(index, np.int64)
        self.columns: dict[str, Values] = {
            name: values if isinstance(values, _ARRAYS) else _repeated(values, len(index))
            for name, values in columns.items()
        }

    @classmethod
    def of(cls, table: "pd.DataFrame | Rows") -> "Rows":
        """It shares the table's values. A title that comes again gets a space after it."""
        if isinstance(table, Rows):
            return table
        return cls.titled(table.index, ((title, _values_of(column)) for title, column in table.items()))

    @classmethod
    def titled(cls, index: np.ndarray, pairs: Iterable[tuple[object, Values]]) -> "Rows":
        """From titles and their columns."""
        columns: dict[str, Values] = {}
        for title, values in pairs:
            name = str(title)
            while name in columns:
                name += " "
            columns[name] = values
        return cls(index, columns)

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """One after another, and numbered from 0. A column that some lack is NaN there."""
        names = dict.fromkeys(name for part in parts for name in part.columns)
        columns = {name: _joined([part.get(name) for part in parts]) for name in names}
        return cls(pd.RangeIndex(sum(map(len, parts))), columns)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @overload
    def __getitem__(self, key: str) -> Values: ...
    @overload
    def __getitem__(self, key: np.ndarray) -> "Rows": ...
    def __getitem__(self, key: str | np.ndarray) -> "Values | Rows":
        """A column by its name; or some rows, by a mask or their places."""
        if isinstance(key, str):
            return self.columns[key]
        if key.dtype == bool and key.all():
            return self
        return Rows(self.index[key], {name: values[key] for name, values in self.columns.items()})

    def get(self, name: str) -> Values:
        """A column, or NaN if there is none."""
        return self.columns[name] if name in self.columns else np.full(len(self), np.nan)

    def cells(self, name: str) -> Cells:
        return Cells(name, self.index, self.columns[name])

    def assign(self, **columns: object) -> "Rows":
        """With columns added or replaced. A single value serves every row."""
        return Rows(self.index, self.columns | columns)

    def only(self, names: Iterable[str]) -> "Rows":
        """These columns, in this order, as `get` gives them."""
        return Rows(self.index, {name: self.get(name) for name in names})

    def without(self, *names: str) -> "Rows":
        return self.only(name for name in self.columns if name not in names)

    def frame(self, *, copy: bool = False) -> pd.DataFrame:
        return pd.DataFrame(self.columns, self.index, copy=copy)


def comes_again(*keys: Values) -> np.ndarray:
    """A mask of the rows whose keys a later row has too. NaN equals NaN."""
    if keys[0].dtype.kind == "M" and (keys[0][1:] > keys[0][:-1]).all():  # as in most files of one station
        return np.zeros(len(keys[0]), bool)
    numbers = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key)
        numbers, combinations = pd.factorize(numbers * (len(distinct) + 1) + codes)
        if len(combinations) == len(numbers):
            return np.zeros(len(numbers), bool)
    last = np.empty(len(combinations), np.int64)
    last[numbers] = np.arange(len(numbers))
    return last[numbers] != np.arange(len(numbers))


def looked_up(keys: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The float value of each key: that of the last equal one among the known; or NaN."""
    order = known.argsort(kind="stable")
    places = known[order].searchsorted(keys, "right") - 1
    found = np.full(len(keys), np.nan)
    is_known = places >= 0
    is_known[is_known] = known[order[places[is_known]]] == keys[is_known]
    found[is_known] = values[order[places[is_known]]]
    return found


def _repeated(value: object, length: int) -> Values:
    return np.full(length, value, object if value is None or isinstance(value, str) else None)


def _values_of(column: pd.Series) -> Values:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return as_times(column)
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _joined(parts: list[Values]) -> Values:
    if len(parts) == 1:
        return parts[0]
    coded = [part for part in parts if isinstance(part, pd.Categorical)]
    if len(coded) < len(parts):
        return np.concatenate([np.asarray(part) for part in parts])
    kinds = {id(part.dtype): part.categories.tolist() for part in coded}  # files of one network share theirs
    names = sorted({name for categories in kinds.values() for name in categories})
    number_of = {name: number for number, name in enumerate(names)}
    numbers = {kind: np.array([*map(number_of.get, own), -1], np.int32) for kind, own in kinds.items()}
    codes = np.concatenate([numbers[id(part.dtype)][part.codes] for part in coded])
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=str), validate=False)
