"""The University of Wyoming's text list of soundings, saved as a web page or as plain text."""

import re
from datetime import datetime
from itertools import pairwise, takewhile

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.words import Line, as_numbers, numbered_lines
from gnss_tomo_gpu.io.tables import sounding_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.constants import ZERO_CELSIUS_K

_WHEN = r"at (?P<hour>\d\d) ?(?:Z|UTC) (?P<date>\d\d? \w{3} \d{4})"
_TITLES = (
    re.compile(rf"\s*(?P<station>\w+) .*Observations {_WHEN}"),
    re.compile(rf"\s*Observations for Station (?P<station>\w+) .*{_WHEN}"),
)
_HEADER = re.compile(r"^ {3}PRES {3}HGHT {3}TEMP {3}DWPT", re.MULTILINE)
_REFUSAL = re.compile(r"(Can't get|Unable to retrieve the data|Sorry, the server is too busy)[^\n<]{0,120}")
_COLUMNS = ("pressure_hPa", "height_m", "temperature_K", "dewpoint_K")
_WIDTH = 7


def recognise(file: TextFile) -> bool:
    """Whether the file has the list's column header, or is the server's error page."""
    return bool(_HEADER.search(file.head) or _REFUSAL.search(file.head))


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_soundings` table. A page may hold several soundings."""
    lines = [(number, re.sub(r"<[^<>]*>", "", text)) for number, text in numbered_lines(file)]
    refusals = [(number, match[0]) for number, text in lines if (match := _REFUSAL.search(text))]
    headers = [index for index, (_, text) in enumerate(lines) if _HEADER.match(text)]
    if refusals and not headers:
        number, message = refusals[0]
        raise file.error(f"it is Wyoming's error page, with no data: {message!r}", number)
    if refusals:
        file.warn(f"the server had no data for {len(refusals)} soundings")
    if file.content.upper().count(b"<PRE>") > file.content.upper().count(b"</PRE>"):
        raise file.error("the page is cut short")
    starts = [index for index, (_, text) in enumerate(lines) if _title(text) and not _REFUSAL.search(text)]
    if not starts or len(starts) != len(headers):
        raise file.error("each list needs a title such as '12843 Budapest Observations at 12Z 04 Feb 2024'")
    table = pd.concat([_sounding(file, lines[start:stop]) for start, stop in pairwise([*starts, len(lines)])])
    with counting_bad_rows(file, len(table)) as bad_rows:
        origin = Origin("sounding", file, bad_rows)
        for name in _COLUMNS:
            table[name] = as_numbers(origin, table[name]) + (ZERO_CELSIUS_K if name.endswith("_K") else 0.0)
        return sounding_table.checked(table, origin)


def _title(text: str) -> re.Match[str] | None:
    return next((match for title in _TITLES if (match := title.match(text[:200]))), None)


def _sounding(file: TextFile, lines: list[Line]) -> pd.DataFrame:
    """The levels, still as text, from a title up to the next."""
    title = _title(lines[0][1])
    assert title is not None
    try:
        time = pd.Timestamp(datetime.strptime(f"{title['date']} {title['hour']}", "%d %b %Y %H")).as_unit("ns")
    except ValueError:
        raise file.error("the date and time are not valid", lines[0][0]) from None
    header = next((index for index, (_, text) in enumerate(lines) if _HEADER.match(text)), len(lines))
    under_units = [line for line in lines[header + 2 :] if line[1].strip(" -")]
    levels = list(takewhile(lambda line: not re.search("[A-Za-z]{4}", line[1]), under_units))
    if not levels:
        raise file.error("the sounding has no levels", lines[0][0])
    for number, text in levels:
        if len(text[: _WIDTH * len(_COLUMNS)].rstrip()) % _WIDTH:
            raise file.error("the line is cut short, or its columns are out of place", number)
    cells = [[text[_WIDTH * place :][:_WIDTH].strip() for place in range(len(_COLUMNS))] for _, text in levels]
    latitude, longitude = _position("\n".join(text for _, text in lines))
    table = pd.DataFrame(cells, [number for number, _ in levels], list(_COLUMNS), dtype=object)
    return table.assign(station=title["station"], time=time, latitude=latitude, longitude=longitude)


def _position(text: str) -> tuple[float, float]:
    """NaN where the page has asterisks, or a latitude of -99.99."""
    latitude, longitude = (re.search(rf"(?i){name}: *(-?\d+\.\d+)", text) for name in ("latitude", "longitude"))
    if latitude and longitude and abs(float(latitude[1])) <= 90:
        return float(latitude[1]), float(longitude[1])
    return np.nan, np.nan
