"""Times as people write them in tables."""

import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from gnss_tomo_gpu.errors import InputError

_CLOCK = re.compile(
    r"""(?:T|,?\s+(?:at\s+)?|_) (?P<hour>\d\d?) : (?P<minute>[0-5]\d) (?: : (?P<second>[0-5]\d (?:[.,]\d+)?) )?
    \s* (?P<half>[ap])? (?(half)\.?m\.?)
    \s* (?:Z|UTC|GMT)? \s* (?: (?P<sign>[+-]) (?P<zone_hour>[01]?\d) (?: :? (?P<zone_minute>[0-5]\d) )? )? $""",
    re.VERBOSE | re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_PLAIN_FORMATS = ["%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%d %b %y"]
_DAY_FIRST_FORMATS = ["%d %m %Y", "%d %m %y"]
_MONTH_FIRST_FORMATS = ["%m %d %Y", "%m %d %y"]
_ADVICE = "write it as 2024-02-04T12:00:00Z"
_MAX_LENGTH = 64
_UNIX_ORIGIN, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)


def parse_times(texts: Sequence[str], fail: Callable[[int, str], InputError]) -> np.ndarray:
    """UTC datetime64[ns] of the times in one column. `fail` makes the error for a text's index and a cause.

    A time without a zone is UTC. The order of day and month must follow from the column as a whole.
    """
    readings = [_readings(text) for text in texts]
    for index, reading in enumerate(readings):
        if reading == (None, None):
            raise fail(index, f"time {texts[index]!r} is not a date and time: {_ADVICE}")
    day_first, month_first = [reading[0] for reading in readings], [reading[1] for reading in readings]
    if None in day_first and None in month_first:
        index = max(day_first.index(None), month_first.index(None))
        raise fail(index, f"time {texts[index]!r} has day and month in another order than earlier rows: {_ADVICE}")
    if None not in day_first and None not in month_first and day_first != month_first:
        index = next(index for index, (one, other) in enumerate(readings) if one != other)
        raise fail(index, f"time {texts[index]!r} is ambiguous, as day or month may come first: {_ADVICE}")
    times = filter(None, month_first if None in day_first else day_first)
    microseconds = [(time - _UNIX_ORIGIN) // _MICROSECOND for time in times]  # NumPy takes ten times as long
    return np.array(microseconds, "datetime64[us]").astype("datetime64[ns]")


@lru_cache(maxsize=4096)  # the stations' files of one day share their times
def _readings(text: str) -> tuple[datetime | None, datetime | None]:
    """The time if the day comes before the month, and if it comes after; None where that reading fails."""
    if len(text) > _MAX_LENGTH:
        return None, None
    if time := _iso_time(text):
        return time, time
    clock = _CLOCK.search(text)
    since_midnight = _since_midnight(clock) if clock else timedelta()
    if since_midnight is None:
        return None, None
    day_first, month_first = _dates(text[: clock.start()] if clock else text)
    return day_first and day_first + since_midnight, month_first and month_first + since_midnight


def _iso_time(text: str) -> datetime | None:
    if text.isdigit() and len(text) > 8:  # ISO 8601 without its T
        text = f"{text[:8]}T{text[8:]}"
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        return None
    if not _plausible(time):
        return None
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def _since_midnight(clock: re.Match[str]) -> timedelta | None:
    """The clock's time in UTC, counted from the midnight that starts its local date."""
    hour = int(clock["hour"])
    if hour > (12 if clock["half"] else 24):
        return None
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    second = float((clock["second"] or "0").replace(",", "."))
    local = timedelta(hours=hour, minutes=int(clock["minute"]), seconds=second)
    zone = timedelta(hours=int(clock["zone_hour"] or 0), minutes=int(clock["zone_minute"] or 0))
    return local + zone if clock["sign"] == "-" else local - zone


@lru_cache(maxsize=1024)
def _dates(text: str) -> tuple[datetime | None, datetime | None]:
    words = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", text))
    words = re.sub(r"[-/.,\s]+", " ", words).strip()
    if date := _first_match(words, _PLAIN_FORMATS):
        return date, date
    day_first = _first_match(words, _DAY_FIRST_FORMATS)
    if "." in text:  # nobody puts the month first in a dotted date
        return day_first, day_first
    return day_first, _first_match(words, _MONTH_FIRST_FORMATS)


def _first_match(words: str, formats: list[str]) -> datetime | None:
    for date_format in formats:
        try:
            date = datetime.strptime(words, date_format)
        except ValueError:
            continue
        if _plausible(date):
            return date
    return None


def _plausible(time: datetime) -> bool:
    return 1900 <= time.year < 2200
