"""The rows of a producer's file that cannot be used. A few are left out and counted; too many refuse the file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile

LineNumbers: TypeAlias = Sequence[int] | np.ndarray | pd.Index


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

    def dropped_from(self, table: pd.DataFrame) -> pd.DataFrame:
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
