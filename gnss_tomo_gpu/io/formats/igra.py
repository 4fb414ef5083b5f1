"""Sounding data of NOAA's Integrated Global Radiosonde Archive, version 2."""

import re
from datetime import timedelta

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.records import Records, calendar_time
from gnss_tomo_gpu.io.tables import sounding_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.constants import ZERO_CELSIUS_K
from gnss_tomo_gpu.physics.refractivity import dewpoint_from_vapour_pressure, saturation_vapour_pressure

_HEADER = re.compile(r"\s*#\w{11} \d{4} \d\d \d\d \d\d [ \d]{4} [ \d]{4} .{8} .{8} [- \d]{7} [- \d]{8}")
_MISSING = (-9999, -8888)  # never measured, and removed by quality control
_DAY, _UNKNOWN = timedelta(days=1), 99


def recognise(file: TextFile) -> bool:
    """Whether the first line is the header of a sounding."""
    return _HEADER.match(file.head) is not None


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_soundings` table."""
    records = Records.of(file, width=72)
    is_header = records.starting_with(b"#")
    records[:1].require(is_header[:1], "expected the header of a sounding")
    headers, launch = records[is_header], np.cumsum(is_header)[~is_header] - 1
    times = _launch_times(headers)
    whole = np.bincount(launch, minlength=len(headers)) == headers.numbers("the number of levels", 32, 36)
    headers[:-1].require(whole[:-1], "the sounding does not have as many levels as it declares")
    if not whole[-1]:
        file.warn("left out the last sounding, which is cut short")
    if undated := np.isnat(times).sum():
        file.warn(f"left out {undated} soundings with no hour")
    usable = (whole & ~np.isnat(times))[launch]
    if not usable.any():
        raise file.error("it holds no whole sounding")
    levels, launch = records[~is_header][usable], launch[usable]

    names, name_index = headers.texts(1, 12)
    latitude, longitude = headers.numbers("LAT", 55, 62) / 1e4, headers.numbers("LON", 63, 71) / 1e4
    placed = np.abs(latitude) <= 90
    with counting_bad_rows(file, len(levels)) as bad_rows:
        levels = levels.marking(bad_rows)
        pressure_hpa = _values(levels, "PRESS", 9, 15) / 100
        temperature_k = _values(levels, "TEMP", 22, 27) / 10 + ZERO_CELSIUS_K
        too_low = (temperature_k < 100) | (pressure_hpa <= 0)
        levels.require(~too_low, "TEMP or PRESS is too low")
        pressure_hpa[too_low] = temperature_k[too_low] = np.nan
        table = {
            "station": np.array(names, dtype=object)[name_index][launch],
            "time": times[launch],
            "latitude": np.where(placed, latitude, np.nan)[launch],
            "longitude": np.where(placed, longitude, np.nan)[launch],
            "height_m": _values(levels, "GPH", 16, 21),
            "pressure_hPa": pressure_hpa,
            "temperature_K": temperature_k,
            "dewpoint_K": _dewpoints_k(levels, temperature_k),
        }
        return sounding_table.checked(pd.DataFrame(table, levels.line_numbers), Origin("sounding", file, bad_rows))


def _values(levels: Records, name: str, start: int, stop: int) -> np.ndarray:
    values = levels.numbers(name, start, stop)
    return np.where(np.isin(values, _MISSING), np.nan, values)


def _launch_times(headers: Records) -> np.ndarray:
    """The release time, or else the nominal hour. The date is the nominal one, so a release may be on its eve."""
    dates = [calendar_time(f"{text.decode(errors='replace')} 0 0 0") for text in headers.field(13, 23)]
    hours, releases = headers.numbers("HOUR", 24, 26), headers.numbers("RELTIME", 27, 31)
    headers.require(np.array([date is not None for date in dates]), "the date is not valid")
    headers.require(np.isin(hours, [*range(24), _UNKNOWN]), "HOUR is not valid")
    times = []
    for date, nominal_hour, release in zip(filter(None, dates), hours, releases, strict=True):
        hour, minute = divmod(release, 100)
        time = nominal = None if nominal_hour == _UNKNOWN else date + timedelta(hours=nominal_hour)
        if 0 <= hour < 24:
            time = date + timedelta(hours=hour, minutes=minute if minute < 60 else 0)
            time += round(((nominal or time) - time) / _DAY) * _DAY
        times.append(time)
    return np.array(times, dtype="datetime64[ns]")


def _dewpoints_k(levels: Records, temperature_k: np.ndarray) -> np.ndarray:
    """From the depression, or else from the relative humidity."""
    depression_k, humidity = _values(levels, "DPDP", 34, 39) / 10, _values(levels, "RH", 28, 33) / 1000
    vapour_hpa = np.where(humidity > 0, np.minimum(humidity, 1), np.nan) * saturation_vapour_pressure(temperature_k)
    return np.where(np.isnan(depression_k), dewpoint_from_vapour_pressure(vapour_hpa), temperature_k - depression_k)
