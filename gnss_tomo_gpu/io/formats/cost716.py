"""COST-716 version 2, the format of E-GVAP: one section for each station."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import pairwise

import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.words import Line, as_numbers, numbered_lines
from gnss_tomo_gpu.io.gradient_conventions import PRODUCER
from gnss_tomo_gpu.io.tables import delay_table
from gnss_tomo_gpu.io.tables.schema import Origin

_HEADER_LINES = 9
_SAMPLE = re.compile(r" +([01]?\d|2[0-4]) +([0-5]?\d) +([0-5]?\d) [ 0-9A-Fa-f]{8}")
_COUNT = re.compile(r"\s*(-?\d{1,6})\s*$")
# The first character of each seven-character field, its units per unit of the column, and its missing value.
_FIELDS = {
    "ztd_m": (18, 1e3, -9.9),
    "ztd_sigma_m": (25, 1e3, -9.9),
    "zwd_m": (32, 1e3, -9.9),
    "pressure_hPa": (46, 1.0, -9.9),
    "gradient_north_m": (67, 1e3, 999.99),
    "gradient_east_m": (74, 1e3, 999.99),
}
_FIELD_WIDTH, _SAMPLE_WIDTH = 7, 81
_FLAGS = slice(10, 18)
_POOR_QUALITY, _FLAGS_UNKNOWN = 0x40, 0x8000_0000  # bits of a sample's confidence word
_POSITION = ["latitude", "longitude", "height_m"]


def recognise(file: TextFile) -> bool:
    """Whether a section opens."""
    return re.search(r"^COST-716 +V", file.head, re.MULTILINE) is not None


def parse_delays(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_tropo` table."""
    rows, slants = [], 0
    for section in _sections(file):
        site = _site(file, section)
        producer = "Ginan" if "GINAN" in section[5][1].upper() else None
        for (number, text), time, slant_count in _samples(file, section):
            rows.append((number, text, time, producer, *site))
            slants += slant_count
    if not rows:
        raise file.error("no station has any samples")
    if slants:
        file.warn(f"left out {slants} slant delays, as they are totals with no dry part")
    table = pd.DataFrame(rows, columns=["line", "text", "time", PRODUCER, "station", *_POSITION]).set_index("line")
    with counting_bad_rows(file, len(table)) as bad_rows:
        origin = Origin("delay", file, bad_rows)
        if (broken := table["time"].isna()).any():
            origin.reject(table.index[broken], "expected a whole sample: time, flags, delays, weather and gradients")
        table = origin.sound_rows(table)
        flags = table["text"].str[_FLAGS].rename("the flag")
        origin.require(~flags.map(_is_poor).to_numpy(bool), flags, "marks the delay as poor")
        for name, (start, scale, missing) in _FIELDS.items():
            values = as_numbers(origin, table["text"].str[start : start + _FIELD_WIDTH].str.strip().rename(name))
            table = table.assign(**{name: values.mask(values.isin([missing, -9.99, -99.9, -999.9])) / scale})
        return delay_table.checked(table, origin)


def _is_poor(flags: str) -> bool:
    return int(flags.replace(" ", "") or "0", 16) & (_POOR_QUALITY | _FLAGS_UNKNOWN) == _POOR_QUALITY


def parse_stations(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_stations` table."""
    sites = parse_delays(file)[["station", *_POSITION]].drop_duplicates()
    if unplaced := sites.isna().any(axis=1).sum():
        file.warn(f"left out {unplaced} stations with no position above the ellipsoid")
    return sites.dropna()


def _sections(file: TextFile) -> Iterator[list[Line]]:
    lines = numbered_lines(file)
    starts = [index for index, (_, text) in enumerate(lines) if text.startswith("COST-716")]
    for start, stop in pairwise([*starts, len(lines)]):
        if stop - start < _HEADER_LINES:
            raise file.error("the station's header is cut short", lines[start][0])
        yield lines[start:stop]


def _site(file: TextFile, section: list[Line]) -> tuple[str, float, float, float]:
    """The name and position. The fourth number of the position's line is above sea level, and is not used."""
    if not (names := section[1][1][:25].split()):
        raise file.error("the station has no name", section[1][0])
    try:
        latitude, longitude, height_m = map(float, section[3][1].split()[:3])
    except ValueError:
        raise file.error("expected the latitude, longitude and height", section[3][0]) from None
    return names[0], latitude, longitude, height_m if height_m > -999 else float("nan")


def _samples(file: TextFile, section: list[Line]) -> Iterator[tuple[Line, datetime | None, int]]:
    """Each sample's line, time and number of slants. A line that is not a whole sample has no time."""
    start, declared = _start(file, section[4]), _count(file, section[8], "samples")
    body = iter([line for line in section[_HEADER_LINES:] if line[1].strip(" -")])
    found = 0
    for number, text in body:
        slant_count = max(_count(file, next(body, (number, "")), "slants"), 0)
        if any(next(body, None) is None for _ in range(slant_count)):
            raise file.error("the sample's slants are cut short", number)
        found += 1
        yield (number, text), _sample_time(text, start), slant_count
    if declared >= 0 and found != declared:  # a negative count means that it was not known
        raise file.error(f"the station declares {declared} samples, but has {found}", section[8][0])


def _sample_time(text: str, start: datetime) -> datetime | None:
    clock = _SAMPLE.match(text)
    if not clock or len(text) < _SAMPLE_WIDTH:
        return None
    hour, minute, second = map(int, clock.groups())
    time = start.replace(hour=0, minute=minute, second=second) + timedelta(hours=hour)
    if time < start - timedelta(hours=1):  # samples carry no date, and may run past midnight
        time += timedelta(days=1)
    return time


def _start(file: TextFile, line: Line) -> datetime:
    try:
        start = datetime.strptime(line[1][:20], "%d-%b-%Y %H:%M:%S")
    except ValueError:
        start = datetime.min
    if not 1970 <= start.year < 2200:
        raise file.error("expected the first sample's time, such as 04-FEB-2024 12:00:00", line[0])
    return start


def _count(file: TextFile, line: Line, what: str) -> int:
    if not (match := _COUNT.match(line[1])):
        raise file.error(f"expected the number of {what}", line[0])
    return int(match[1])
