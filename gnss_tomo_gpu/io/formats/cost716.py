"""COST-716 version 2, the format of E-GVAP: one section for each station."""

import re
from collections import deque
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import NotDataError
from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.words import Line, as_numbers, numbered_lines
from gnss_tomo_gpu.io.gradient_conventions import PRODUCER
from gnss_tomo_gpu.io.rows import Cells, Rows
from gnss_tomo_gpu.io.tables import delay_table, slant_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.total_slants import TOTAL_COLUMNS, rough_wet_delays_m

SLANT_ADVICE = "give the file as --slants to use them"
_HEADER_LINES = 9
_SAMPLE = re.compile(r" +([01]?\d|2[0-4]) +([0-5]?\d) +([0-5]?\d) [ 0-9A-Fa-f]{8}")
_PADDED_SATELLITE = re.compile(r"^([A-Z])0(\d\d)$")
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
_SLANT_FIELDS = {"the slant delay": 4, "its error": 11, "azimuth_deg": 18, "elevation_deg": 25}
_SLANT_WIDTH, _LEAST_SIGMA_MM = 32, 1.0
_FLAGS = slice(10, 18)
_POOR_QUALITY, _FLAGS_UNKNOWN = 0x40, 0x8000_0000  # bits of a sample's confidence word
_POSITION = ["latitude", "longitude", "height_m"]


def recognise(file: TextFile) -> bool:
    """Whether a section opens."""
    return re.search(r"^COST-716 +V", file.head, re.MULTILINE) is not None


def parse_delays(file: TextFile) -> Rows:
    """The file's rows of the `read_tropo` table."""
    delays, slants = _delays_and_slants(file)
    if count := sum(map(len, slants.values())):
        file.warn(f"left out {count} slant delays; {SLANT_ADVICE}")
    return delays


def parse_slants(file: TextFile) -> Rows:
    """The file's slants, with the `TOTAL_COLUMNS` from which their hydrostatic part is made."""
    delays, slants = _delays_and_slants(file)
    lines = [(number, text, place) for place, sample in enumerate(delays.index) for number, text in slants[sample]]
    if not lines:
        raise NotDataError.in_file(file.path, "it has no slant delays; give its zenith delays as --tropo")
    numbers, texts, places = zip(*lines, strict=True)
    table = Rows(numbers, delays[np.array(places)].columns | {"text": np.array(texts, object)})
    with counting_bad_rows(file, len(table)) as bad_rows:
        origin = Origin("slant", file, bad_rows)
        origin.require(np.array([len(text) >= _SLANT_WIDTH for text in texts]), table.cells("text"), "is cut short")
        total, sigma, azimuth, elevation = (_field(origin, table, *field) for field in _SLANT_FIELDS.items())
        origin.require(total.values > 0, total, "is missing")
        origin.require((elevation.values >= 1) & (elevation.values <= 90), elevation, "is outside 1 to 90")
        sigma_mm = np.hypot(np.maximum(sigma.values, _LEAST_SIGMA_MM), _rounding_mm(total.values, elevation.values))
        table = table.assign(
            satellite=np.array([_PADDED_SATELLITE.sub(r"\1\2", text[:4].strip()) for text in texts], object),
            azimuth_deg=azimuth.values,
            elevation_deg=elevation.values,
            std_m=total.values / 1000,
            sigma_m=sigma_mm / 1000,
        )
        table = origin.sound_rows(table)
        checked = slant_table.checked(table.assign(swd_m=rough_wet_delays_m(table.frame()).to_numpy()), origin)
        return checked.assign(**origin.sound_rows(table).only(TOTAL_COLUMNS).columns)


def _field(origin: Origin, lines: Rows, name: str, start: int) -> Cells:
    words = np.array([text[start : start + _FIELD_WIDTH].strip() for text in lines["text"]], object)
    return Cells(name, lines.index, as_numbers(origin, Cells(name, lines.index, words)))


def _rounding_mm(total_mm: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """The hydrostatic part is taken off at an elevation that has one decimal."""
    return total_mm * np.radians(0.1 / np.sqrt(12)) / np.tan(np.radians(elevation_deg.clip(1, 90)))


def _delays_and_slants(file: TextFile) -> tuple[Rows, dict[int, list[Line]]]:
    """The slants are listed by the number of their sample's line."""
    rows, slants = [], {}
    for section in _sections(file):
        site = _site(file, section)
        producer = "Ginan" if "GINAN" in section[5][1].upper() else None
        for (number, text), time, lines in _samples(file, section):
            rows.append((number, text, time, producer, *site))
            slants[number] = lines
    if not rows:
        raise file.error("no station has any samples")
    numbers, *columns = (np.array(column, object) for column in zip(*rows, strict=True))
    table = Rows(
        numbers.astype(int), dict(zip(["text", "time", PRODUCER, "station", *_POSITION], columns, strict=True))
    )
    table = table.assign(
        time=table["time"].astype("datetime64[s]"), **{name: table[name].astype(float) for name in _POSITION}
    )
    with counting_bad_rows(file, len(table)) as bad_rows:
        origin = Origin("delay", file, bad_rows)
        if (broken := np.isnat(table["time"])).any():
            origin.reject(table.index[broken], "expected a whole sample: time, flags, delays, weather and gradients")
        table = origin.sound_rows(table)
        flags = Cells("the flag", table.index, np.array([text[_FLAGS] for text in table["text"]], object))
        origin.require(~np.array(list(map(_is_poor, flags.values)), bool), flags, "marks the delay as poor")
        for name, (start, scale, missing) in _FIELDS.items():
            values = _field(origin, table, name, start).values
            values[(values[:, None] == [missing, -9.99, -99.9, -999.9]).any(axis=1)] = np.nan
            table = table.assign(**{name: values / scale})
        return delay_table.checked(table, origin), slants


def _is_poor(flags: str) -> bool:
    return int(flags.replace(" ", "") or "0", 16) & (_POOR_QUALITY | _FLAGS_UNKNOWN) == _POOR_QUALITY


def parse_stations(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_stations` table."""
    sites = _delays_and_slants(file)[0].only(["station", *_POSITION]).frame().drop_duplicates()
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


def _samples(file: TextFile, section: list[Line]) -> Iterator[tuple[Line, datetime | None, list[Line]]]:
    """Each sample's line, time and slants. A line that is not a whole sample has no time."""
    start, declared = _start(file, section[4]), _count(file, section[8], "samples")
    body = deque(line for line in section[_HEADER_LINES:] if line[1].strip(" -"))
    is_closed = any(text.startswith("-----") for _, text in section[_HEADER_LINES:])
    found = 0
    while body:
        number, text = body.popleft()
        slant_count, slants = _count(file, body.popleft() if body else (number, ""), "slants"), list[Line]()
        while body and len(slants) < slant_count and not _SAMPLE.match(body[0][1]):  # Ginan may count more
            slants.append(body.popleft())
        if len(slants) < slant_count and not body and not is_closed:
            raise file.error("the sample's slants are cut short", number)
        found += 1
        yield (number, text), _sample_time(text, start), slants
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
