"""Vectorised parsing of the fixed-width formats, with errors that name the line."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import BadRows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.aligned_numbers import parse_aligned

MAX_LINES = 10_000_000
_LARGEST = 1e100  # a faulty row is carried through its parser's arithmetic, which must not overflow


@dataclass(frozen=True)
class Records:
    """Some of a file's lines, as an array of bytes, with their line numbers. Columns count from 0.

    A faulty line raises InputError; or, with ``bad_rows``, is marked there and gives NaN where it has no value.
    """

    file: TextFile
    lines: np.ndarray
    line_numbers: np.ndarray
    bad_rows: BadRows | None = None

    @classmethod
    def of(cls, file: TextFile, width: int, after_line: int = 0) -> "Records":
        """The lines that follow line number `after_line` and are not blank, cut to `width` characters."""
        require_few_lines(file)
        lines = np.array(file.content.rstrip(b"\n").split(b"\n")[after_line:], dtype=f"S{width}")
        records = cls(file, lines, np.arange(lines.size) + after_line + 1)
        return records[(lines != b"") & ~np.strings.isspace(lines)]

    def __len__(self) -> int:
        return self.lines.size

    def __getitem__(self, chosen: np.ndarray | slice) -> "Records":
        if isinstance(chosen, np.ndarray) and chosen.all():
            return self
        return replace(self, lines=self.lines[chosen], line_numbers=self.line_numbers[chosen])

    def marking(self, bad_rows: BadRows) -> "Records":
        """The same lines, whose faults are marked instead of raised."""
        return replace(self, bad_rows=bad_rows)

    def starting_with(self, *prefixes: bytes) -> np.ndarray:
        """Which lines start with one of the prefixes."""
        return np.logical_or.reduce([self.field(0, len(prefix)) == prefix for prefix in prefixes])

    def field(self, start: int, stop: int | None = None) -> np.ndarray:
        """Each line's bytes from `start` up to `stop`."""
        characters = np.ascontiguousarray(self.lines).view("S1").reshape(-1, self.lines.itemsize)[:, start:stop]
        if not characters.shape[1]:
            raise self.file.error(f"its columns reach past character {self.lines.itemsize}")
        return np.ascontiguousarray(characters).view(f"S{characters.shape[1]}").ravel()

    def texts(self, start: int, stop: int) -> tuple[list[str], np.ndarray]:
        """The distinct values of a field, without their padding, and each line's index into them."""
        field = self.field(start, stop)
        if field.itemsize <= 8:  # as integers, short texts need no sorting
            index, distinct = pd.factorize(field.astype("S8").view(np.uint64))
            values = distinct.view("S8")
        else:
            values, index = np.unique(field, return_inverse=True)
        return [value.decode(errors="replace").strip() for value in values], index

    def numbers(self, name: str, start: int, stop: int) -> np.ndarray:
        """A field that holds one number, right-aligned."""
        self.require(np.strings.str_len(self.lines) >= stop, f"the line is cut short in or before {name}")
        field = self.field(start, stop)
        if (aligned := parse_aligned(field)) is not None and aligned.shape[1] == 1:
            return aligned[:, 0]
        try:
            values = field.astype(float)
        except ValueError:
            values = np.array([_number_or_nan(text) for text in field])
        return self._finite(name, values)

    def optional_numbers(self, name: str, start: int, stop: int) -> np.ndarray:
        """As `numbers`, but NaN where the field is blank."""
        values, present = np.full(len(self), np.nan), np.strings.strip(self.field(start, stop)) != b""
        values[present] = self[present].numbers(name, start, stop)
        return values

    def separated_numbers(self, names: list[str], start: int = 0, stop: int | None = None) -> dict[str, np.ndarray]:
        """Each line from `start` up to `stop`: one number for each name, with spaces between them."""
        field = self.field(start, stop)
        if (aligned := parse_aligned(field)) is not None and aligned.shape[1] == len(names):
            return dict(zip(names, aligned.T, strict=True))
        texts = field.tolist()
        try:
            values = np.loadtxt([b"0 " * len(names), *texts], comments=None, ndmin=2)[1:]
        except ValueError:
            values = np.empty((0, len(names)))
        if len(values) != len(texts):  # the fast parser refused a line, or skipped a blank one
            rows = [[_number_or_nan(word) for word in text.split()] for text in texts]
            self.require(np.array([len(row) == len(names) for row in rows]), f"expected values of {', '.join(names)}")
            values = np.array([row if len(row) == len(names) else [np.nan] * len(names) for row in rows])
        return {name: self._finite(name, column) for name, column in zip(names, values.T, strict=True)}

    def times(self, start: int, stop: int) -> np.ndarray:
        """A field of year, month, day, hour, minute and second; NaT where it is blank."""
        texts, index = self.texts(start, stop)
        times = np.array([calendar_time(text) for text in texts], dtype="datetime64[ns]")
        blank = np.array([not text for text in texts], dtype=bool)
        self.require((blank | ~np.isnat(times))[index], "the date and time are not valid")
        return times[index]

    def require(self, valid: np.ndarray, cause: str) -> None:
        """The lines that are not `valid` are faulty."""
        if valid.all():
            return
        first = int(np.argmin(valid))
        if self.bad_rows is None:
            raise self.file.error(self._quoting(first, cause), int(self.line_numbers[first]))
        self.bad_rows.add(self.line_numbers[~valid], self._quoting(first, cause))

    def require_between(self, name: str, values: np.ndarray, lowest: float, highest: float) -> None:
        """The lines whose values lie outside the limits are faulty."""
        self.require((values >= lowest) & (values <= highest), f"{name} is outside {lowest:g} to {highest:g}")

    def require_whole_last_line(self, step: int = 1) -> None:
        """Refuse a file that stops inside its last number, which would still parse. A record has `step` lines."""
        if len(self) > step and not self.file.content.endswith(b"\n"):
            previous, last = (len(line.rstrip()) for line in self.lines[[-1 - step, -1]])
            if last < previous:
                raise self.file.error(self._quoting(-1, "the file is cut short"), int(self.line_numbers[-1]))

    def _finite(self, name: str, values: np.ndarray) -> np.ndarray:
        is_number = np.abs(values) < _LARGEST
        self.require(is_number, f"{name} is not a number")
        return np.where(is_number, values, np.nan)

    def _quoting(self, index: int, cause: str) -> str:
        line = " ".join(self.lines[index].decode(errors="replace").split())
        return f"{cause}: {line!r}"


def require_few_lines(file: TextFile) -> None:
    """Refuse a file whose lines would not fit in memory once they are split."""
    if file.content.count(b"\n") > MAX_LINES:
        raise file.error(f"it has over {MAX_LINES:,} lines: split it into several files")


def calendar_time(text: str) -> datetime | None:
    """The time written as year, month, day, hour, minute and second; None if the text is anything else."""
    try:
        year, month, day, hour, minute, second = text.split()
        century = 0 if len(year) > 2 else 1900 if int(year) >= 80 else 2000
        start = datetime(century + int(year), int(month), int(day), int(hour), int(minute))
        valid = 1900 <= start.year < 2200 and 0 <= float(second) <= 60
    except (ValueError, OverflowError):
        return None
    return start + timedelta(seconds=float(second)) if valid else None


def _number_or_nan(text: bytes) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
