"""The rows of a producer's file that cannot be used. A few are left out and counted; too many refuse the file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.physics.time import format_time

LineNumbers: TypeAlias = Sequence[int] | np.ndarray | pd.Index
Table = TypeVar("Table", pd.DataFrame, Rows)

_FAR = np.timedelta64(300, "D")
_FEW = 0.01  # of a file's rows


class BadRows:
    """Use `counting_bad_rows`. Rows are known by their line numbers."""

    def __init__(self, file: TextFile, row_count: int) -> None:
        self._file = file
        self._row_count = row_count
        self._lines: set[int] = set()
        self._first_line = 0
        self._first_cause = ""

    def add(self, lines: LineNumbers, cause: str) -> None:
        """Mark some rows, giving the cause of the first. Raises InputError once over half of the rows are bad."""
        if not self._lines or lines[0] < self._first_line:
            self._first_line = int(lines[0])
            self._first_cause = cause
        self._lines.update(map(int, lines))
        if 2 * len(self._lines) > self._row_count:
            verdict = f"most of its {self._row_count:,} rows are bad"
            raise self._file.error(f"{self._first_cause}; {verdict}", self._first_line)

    def sound(self, lines: LineNumbers) -> np.ndarray:
        """Which of some rows have not been marked."""
        return ~np.isin(lines, list(self._lines))

    def dropped_from(self, table: Table) -> Table:
        """The sound rows of a table that is indexed by line number."""
        return table[self.sound(table.index)] if self._lines else table

    def report(self) -> None:
        """Warn, if any row was marked."""
        if self._lines:
            count = f"left out {len(self._lines):,} bad rows of {self._row_count:,}"
            self._file.warn(f"{count}; the first is line {self._first_line}: {self._first_cause}")


@contextmanager
def counting_bad_rows(file: TextFile, row_count: int) -> Iterator[BadRows]:
    """Collect the bad rows of a block of code, and report them when it ends."""
    bad_rows = BadRows(file, row_count)
    yield bad_rows
    bad_rows.report()


def without_far_times(file: TextFile, table: Rows) -> Rows:
    """Leave out, with a warning, the few rows that lie most of a year from all the rest: their year is wrong."""
    if np.ptp(table["time"]) < _FAR:
        return table
    times = pd.Series(table["time"])
    first, last = times.quantile(_FEW, interpolation="higher"), times.quantile(1 - _FEW, interpolation="lower")
    distinct = times.drop_duplicates().sort_values()
    spells = (distinct.diff() >= _FAR).cumsum()
    kept_spells = spells[distinct.between(first, last)]
    is_kept = times.isin(distinct[spells.isin(kept_spells)]).to_numpy()
    far = table[~is_kept]
    if not 0 < len(far) <= 2 * _FEW * len(table):
        return table
    example = f"{far['station'][0]} at {format_time(far['time'][0])}"
    file.warn(f"left out {len(far):,} rows whose time is far from all the others; the first is {example}")
    return table[is_kept]
