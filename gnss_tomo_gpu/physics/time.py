"""Time scales. Every time in the package is a datetime64[ns] without a zone, in UTC unless its name says GPS."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gnss_tomo_gpu.errors import InputError

Time: TypeAlias = str | date | np.datetime64
"""ISO 8601 text or a date-time object. One with no zone is UTC."""
Times: TypeAlias = Time | Sequence[Time] | ArrayLike

SECOND = np.timedelta64(1, "s")
GPS_ORIGIN = np.datetime64("1980-01-06", "ns")
_DAY = np.timedelta64(1, "D")
_MODIFIED_JULIAN_ORIGIN = np.datetime64("1858-11-17", "us")

# UTC fell one more second behind GPS time at the start of each of these months (IERS Bulletin C).
_LEAP_SECONDS_UTC = np.array(
    [
        "1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01", "1992-07", "1993-07",
        "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01", "2012-07", "2015-07", "2017-01",
    ],
    dtype="datetime64[ns]",
)  # fmt: skip
_LEAP_SECONDS_GPS = _LEAP_SECONDS_UTC + np.arange(1, _LEAP_SECONDS_UTC.size + 1) * SECOND


def as_times(times: Times) -> np.ndarray:
    """Datetimes or ISO 8601 text, of any shape, as datetime64[ns]. Times with a zone are converted to UTC."""
    if isinstance(getattr(times, "dtype", None), pd.DatetimeTZDtype):
        times = pd.DatetimeIndex(times).tz_convert(None)
    values = np.asarray(times)
    if values.dtype.kind == "M":
        return values.astype("datetime64[ns]", copy=False)
    if values.size and values.dtype.kind not in "OU":
        raise InputError(f"times must be datetimes or ISO 8601 text, not {values.dtype}")
    try:
        parsed = pd.to_datetime(values.ravel(), utc=True, format="ISO8601").tz_convert(None).as_unit("ns")
    except (ValueError, TypeError) as error:
        raise InputError("times must be datetimes or ISO 8601 text, such as 2024-02-04T12:00") from error
    return parsed.to_numpy().reshape(values.shape)


def gps_from_utc(times: Times) -> np.ndarray:
    """The GPS times of UTC times: 18 s later since 2017."""
    utc = as_times(times)
    return utc + np.searchsorted(_LEAP_SECONDS_UTC, utc, side="right") * SECOND


def utc_from_gps(times: Times) -> np.ndarray:
    """The UTC times of GPS times. A leap second itself, 23:59:60, reads as the second after it."""
    gps = as_times(times)
    return gps - np.searchsorted(_LEAP_SECONDS_GPS, gps, side="right") * SECOND


def modified_julian_date(times: Times) -> np.ndarray:
    """Days since 1858-11-17 00:00, with their fraction."""
    return (as_times(times).astype("datetime64[us]") - _MODIFIED_JULIAN_ORIGIN) / _DAY


def time_of_julian_day(days: np.ndarray) -> np.ndarray:
    """The reverse of `modified_julian_date`, to the second."""
    return as_times(_MODIFIED_JULIAN_ORIGIN + np.round(86400 * days).astype("timedelta64[s]"))


def day_of_year(times: Times) -> np.ndarray:
    """The day of the year with its fraction: 1.0 at the start of 1 January."""
    values = as_times(times)
    return (values - values.astype("datetime64[Y]")) / _DAY + 1.0


def utc_time(name: str, value: object) -> np.datetime64:
    """A time in UTC, from ISO 8601 text or a date-time object. One with no zone is UTC already."""
    try:
        time = pd.to_datetime(value, format="ISO8601", utc=True) if isinstance(value, str) else pd.Timestamp(value)
        if pd.isna(time) or isinstance(value, int | float):
            raise ValueError(value)
        return (time.tz_convert(None) if time.tzinfo else time).as_unit("ns").to_datetime64()
    except (ValueError, TypeError):
        raise InputError(f"{name} must be a time such as 2024-02-04T12:00, not {value!r}") from None


def listed_times(name: str, given: Time | Iterable[Time]) -> np.ndarray:
    """One time or several, as `utc_time` takes them: rising, and each once."""
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not (times := [utc_time(name, time) for time in listed]):
        raise InputError(f"{name} is empty")
    return np.unique(times)


def format_time(time: np.datetime64 | date) -> str:
    """To the second."""
    return str(np.datetime_as_string(np.datetime64(time), "s"))
