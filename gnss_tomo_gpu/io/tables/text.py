"""Delimited tables as people and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import NotDataError
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables.decimals import with_decimal_points
from gnss_tomo_gpu.io.tables.schema import Column, Origin, plain_name

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 100
_MIN_KNOWN_TITLES = 2
_SMALL_BYTES = 2**14
_TWO_WORDS = re.compile(r"[a-z][\W_]*[a-z].*[a-z][\W_]*[a-z]", re.IGNORECASE)
_MISSING_NUMBERS = ["", "NaN", "nan", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-"]


@dataclass(frozen=True)
class _Header:
    line: int
    delimiter: str
    titles: list[str]


def has_header(file: TextFile, columns: tuple[Column, ...], one_of: tuple[str, ...] = ()) -> bool:
    """Whether one of the file's opening lines names some of `columns`, and among them one of `one_of`, if given."""
    if (header := _find_header(file, columns)) is None:
        return False
    if _is_prose(header, columns):
        return False
    return not one_of or not set(map(plain_name, one_of)).isdisjoint(map(plain_name, header.titles))


def read_table(file: TextFile, columns: tuple[Column, ...]) -> Rows:
    """The cells under the header, indexed by line number and ready for `schema.conform`."""
    if (header := _find_header(file, columns)) is None:
        raise file.error(f"no header line names the columns {', '.join(column.name for column in columns)}")
    number_titles = {plain_name(column.name) for column in columns if column.kind == "number"}
    numbers = [index for index, title in enumerate(header.titles) if plain_name(title) in number_titles]

    if (plain := _read_small_and_plain(file, header, numbers)) is not None:
        return plain
    table = _read_cells(file, header, numbers)
    cells = _without_empty_rows(Rows.of(_read_untidy_cells(file, header) if table is None else table), numbers)
    if not len(cells):
        raise NotDataError.in_file(file.path, "there are no rows under the header", header.line)
    *values, spare = cells.columns.values()
    if (surplus := pd.notna(spare)).any():
        raise file.error(_too_many_cells(header), int(cells.index[surplus.argmax()]))
    if table is None:
        texts = [pd.Series(values[index], cells.index, object, header.titles[index]) for index in numbers]
        respelt = with_decimal_points([text.mask(text.isin(_MISSING_NUMBERS)) for text in texts], Origin("", file))
        for index, column in zip(numbers, respelt, strict=True):
            values[index] = column.to_numpy(object)
    return Rows.titled(cells.index, zip(header.titles, values, strict=True))


def _find_header(file: TextFile, columns: tuple[Column, ...]) -> _Header | None:
    """The line and delimiter that give the most known titles; the first of them if several do."""
    known = {plain_name(column.name) for column in columns}
    best, most = None, _MIN_KNOWN_TITLES - 1
    for number, line in _lines_with_words(file):
        for delimiter in (delimiter for delimiter in _DELIMITERS if delimiter in line):
            text = line.strip().removeprefix("#").strip() if delimiter == " " else line
            titles = [title.strip() for title in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
            if (count := len(known.intersection(map(plain_name, titles)))) > most:
                best, most = _Header(number, delimiter, titles), count
        if most == len(known):
            break
    return best


def _lines_with_words(file: TextFile) -> Iterator[tuple[int, str]]:
    """Of the opening lines, those that could be a header, which most rows of numbers could not."""
    for number, line in enumerate(file.head.split("\n", _MAX_TITLE_LINES)[:_MAX_TITLE_LINES], start=1):
        if _TWO_WORDS.search(line):
            yield number, line


def _is_prose(header: _Header, columns: tuple[Column, ...]) -> bool:
    """Whether the line is a sentence that happens to hold words such as "station" and "time"."""
    titles = set(map(plain_name, header.titles))
    known = [column for column in columns if plain_name(column.name) in titles]
    has_unit = any("_" in column.name for column in known)
    return header.delimiter == " " and not has_unit and 2 * len(known) < len(titles)


def _read_small_and_plain(file: TextFile, header: _Header, numbers: list[int]) -> Rows | None:
    """Such a file is read before pandas would have begun. None if it is large, quoted, ragged or has odd cells."""
    if len(file.content) > _SMALL_BYTES or b'"' in file.content:
        return None
    lines = file.content.decode().rstrip("\n").split("\n")[header.line :]
    rows = [line.split(None if header.delimiter == " " else header.delimiter) for line in lines]
    if set(map(len, rows)) != {len(header.titles)}:
        return None
    cells = np.array(rows, object).T
    try:
        values = np.asarray(pd.to_numeric(cells[numbers].ravel()), float).reshape(len(numbers), len(rows))
    except ValueError:
        return None
    if np.isnan(values).all(axis=0).any():  # perhaps an empty row
        return None
    columns = dict(enumerate(cells)) | dict(zip(numbers, values, strict=True))
    return Rows.titled(header.line + 1 + np.arange(len(rows)), zip(header.titles, columns.values(), strict=True))


def _read_cells(file: TextFile, header: _Header, numbers: list[int]) -> pd.DataFrame | None:
    """The cells, with one spare column for surplus ones; None if a column in `numbers` holds anything else."""
    indices = range(len(header.titles) + 1)
    # Starting on the header's line end gives a blank first row, without which pandas takes surplus cells for an index.
    body = io.BytesIO(file.content)
    for _ in range(header.line):
        line = body.readline()
    if not line.endswith(b"\n"):
        raise NotDataError.in_file(file.path, "there are no rows under the header", header.line)
    body.seek(-1, io.SEEK_CUR)
    try:
        cells = pd.read_csv(
            body,
            sep=r"\s+" if header.delimiter == " " else header.delimiter,
            header=None,
            names=indices,
            dtype={index: float if index in numbers else object for index in indices},
            keep_default_na=False,  # NA and NULL may be the names of stations
            na_values={index: _MISSING_NUMBERS if index in numbers else [""] for index in indices},
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if surplus := re.search(r"fields in line (\d+)", str(error)):
            raise file.error(_too_many_cells(header), header.line + int(surplus[1]) - 1) from error
        if unclosed := re.search(r"string starting at row (\d+)", str(error)):
            raise file.error("a quotation mark is never closed", header.line + int(unclosed[1])) from error
        raise file.error(f"not a readable table ({error})") from error
    except ValueError:
        return None
    cells.index += header.line
    return cells


def _read_untidy_cells(file: TextFile, header: _Header) -> pd.DataFrame:
    """The cells as trimmed text, without the repeated headers of joined files."""
    cells = _read_cells(file, header, numbers=[])
    if cells is None:
        raise file.error("not a readable table")
    cells = cells.fillna("").astype(str).apply(lambda column: column.str.strip())
    is_header = (cells.iloc[:, :-1] == header.titles).all(axis=1)
    cells = cells[~is_header].astype(object)
    return cells.mask(cells == "")


def _without_empty_rows(cells: Rows, numbers: list[int]) -> Rows:
    columns = list(cells.columns.values())
    empty = np.arange(len(cells))
    for index in [*numbers, *range(len(columns))]:  # looking for missing text is slow, so numbers go first
        empty = empty[pd.isna(columns[index][empty])]
    is_kept = np.ones(len(cells), bool)
    is_kept[empty] = False
    return cells[is_kept]


def _too_many_cells(header: _Header) -> str:
    hint = "; decimal commas need quotes, or semicolons between the cells" if header.delimiter == "," else ""
    return f"the row has more cells than the header's {len(header.titles)}{hint}"
