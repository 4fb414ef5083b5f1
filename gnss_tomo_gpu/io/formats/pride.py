"""The ztd, htg, res, pos and kin files of PRIDE PPP-AR 2 and 3. Its times are GPS time, and its lengths metres."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gnss_tomo_gpu.errors import NotDataError
from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.program_output import ProgramOutput, position_of
from gnss_tomo_gpu.io.formats.records import Records
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables import delay_table, residual_table
from gnss_tomo_gpu.io.tables.schema import STATION, TIME, Column, Origin, conform_rows
from gnss_tomo_gpu.physics.time import time_of_julian_day, utc_from_gps

_CLOCK = ["year", "month", "day", "hour", "minute", "second"]
_CLOCK_LIMITS = (1980, 2199), (1, 12), (1, 31), (0, 24), (0, 60), (0, 60)  # rounding is not always carried over
_XYZ = r" +(-?\d+\.\d+)" * 3
_STATIC = re.compile(rf"^ ?(\w{{4}})[ *] *(\d{{5}}\.\d+){_XYZ} +\S+E[-+]\d", re.MULTILINE)
_CORRECTED = re.compile(rf"%%% Position Correction.* (\d{{5}}\.\d+)\s+(\w{{4}}){_XYZ}\s+CORR{_XYZ}")
_KINEMATIC = re.compile(rf"^(\d{{5}}) +(\d+\.\d+)( ?\*)?{_XYZ}(?= |\n)", re.MULTILINE)
_FILE_NAME = re.compile(r"[a-z]{3}_\d{7}(?:-\d+)?_(\w{4})")
_GRADIENTS = STATION, TIME, Column("until", "time"), *delay_table.GRADIENTS
_PHASE_END, _WEIGHT, _ELEVATION, _AZIMUTH = 10, (20, 36), (55, 63), (63, 72)  # columns after the satellite's


class _Header(NamedTuple):
    """Each line's text, by its label. Those of one label are joined."""

    entries: dict[str, str]
    line_count: int

    @classmethod
    def of(cls, file: TextFile) -> "_Header":
        entries: dict[str, str] = {}
        for number, line in enumerate(file.head.split("\n"), start=1):
            label = line[60:].strip()
            if label == "END OF HEADER":
                return cls(entries, number)
            entries[label] = entries.get(label, "") + line[:60]
        raise file.error("its header has no end")

    def station(self, file: TextFile) -> str:
        """Version 3 has a label for it. Version 2 may have it in the title, or only in the file's name."""
        words = self.entries.get("STATION", self.entries.get("STATION LIST", "")).split()
        words = words or self.entries.get("COMMENT", "")[30:60].split()[-1:]
        if words and len(words[0]) == 4:
            return words[0]
        if match := _FILE_NAME.match(file.path.name):
            return match[1]
        raise file.error("neither its header nor its name gives the station")

    @property
    def antenna_height_m(self) -> float:
        match = re.fullmatch(_XYZ + r"\s*", self.entries.get("SITE ANTENNA E/N/H (meter)", ""))
        return float(match[3]) if match else 0.0

    def span(self, middle: np.ndarray) -> np.ndarray:
        """Of the observations, in GPS time; or else just their middle."""
        try:
            ends = [self.entries[f"OBS {end} EPOCH"].split() for end in ("FIRST", "LAST")]
            return np.array([pd.Timestamp(*map(int, words[:5])) for words in ends], "datetime64[ns]")
        except (KeyError, ValueError, TypeError, OverflowError):
            return middle


def recognise(file: TextFile) -> bool:
    """Whether it is one of the five."""
    return _parser_of(file) is not None


def parse(file: TextFile) -> ProgramOutput:
    """The one part that the file holds."""
    parser = _parser_of(file)
    assert parser is not None
    return parser(file)


def _parser_of(file: TextFile) -> Callable[[TextFile], ProgramOutput] | None:
    head = file.head
    if head.startswith("%%% Position Correction") or _STATIC.search(head):
        return _static_position
    if "END OF HEADER" not in head:
        return None
    if head.startswith("Residuals") and "SATELLITE LIST" in head:
        return _residuals
    if head.startswith("Zenith Tropospheric Delay") or "\nZWDini " in head:
        return _delays
    if head.startswith("Horizontal Troposphere Gradients") or "\nHTGCini " in head:
        return _gradients
    if head.startswith("Kinematic Trajectory") or ("\nSod " in head and "X COORDINATE" in head):
        return _trajectory
    return None


def _delays(file: TextFile) -> ProgramOutput:
    records, names = _rows(file), [*_CLOCK, "dry delay", "first wet delay", "wet correction"]
    with counting_bad_rows(file, len(records)) as bad_rows:
        records = records.marking(bad_rows)
        station, values = _named_numbers(records, names)
        columns = {
            "station": station,
            "time": _times(records, [values[name] for name in _CLOCK]),
            "zhd_m": values["dry delay"],
            "zwd_m": values["first wet delay"] + values["wet correction"],
            delay_table.MAPPING: "cotangent",
        }
        table = Rows(records.line_numbers, columns)
        return ProgramOutput(delays=delay_table.checked(table, Origin("delay", file, bad_rows)))


def _gradients(file: TextFile) -> ProgramOutput:
    records, ends = _rows(file), [f"last {name}" for name in _CLOCK]
    with counting_bad_rows(file, len(records)) as bad_rows:
        records = records.marking(bad_rows)
        station, values = _named_numbers(records, [*_CLOCK, *ends, "north", "north change", "east", "east change"])
        columns = {
            "station": station,
            "time": _times(records, [values[name] for name in _CLOCK]),
            "until": _times(records, [values[name] for name in ends]),
            "gradient_north_m": values["north"] + values["north change"],
            "gradient_east_m": values["east"] + values["east change"],
        }
        table = conform_rows(Rows(records.line_numbers, columns), _GRADIENTS, Origin("gradient", file, bad_rows))
        return ProgramOutput(gradients=table.assign(station=np.asarray(table["station"])))


def _rows(file: TextFile) -> Records:
    records = Records.of(file, width=160, after_line=_Header.of(file).line_count)
    records = records[~records.starting_with(b"*")]
    if not len(records):
        raise file.error("there is no data under the header")
    records.require_whole_last_line()
    return records


def _named_numbers(records: Records, names: list[str]) -> tuple[str | np.ndarray, dict[str, np.ndarray]]:
    """Version 2.0 starts each row with the station."""
    if 2 * records.starting_with(b" ").sum() > len(records):
        return _Header.of(records.file).station(records.file), records.separated_numbers(names)
    stations, numbers = records.texts(0, 4)
    return np.array(stations, object)[numbers], records.separated_numbers(names, start=4)


def _times(records: Records, clock: list[np.ndarray]) -> np.ndarray:
    """In UTC, from the columns of `_CLOCK`."""
    valid = np.all([(low <= part) & (part <= high) for part, (low, high) in zip(clock, _CLOCK_LIMITS, strict=True)], 0)
    year, month, day, hour, minute, second = np.where(valid, clock, np.array(_CLOCK_LIMITS)[:, :1])
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    days = months + (day - 1).astype("timedelta64[D]")
    valid &= days.astype("datetime64[M]") == months
    records.require(valid, "the date and time are not valid")
    milliseconds = np.round(1000 * (3600 * hour + 60 * minute + second)).astype("timedelta64[ms]")
    return np.where(valid, utc_from_gps(days + milliseconds), np.datetime64("NaT", "ns"))


def _residuals(file: TextFile) -> ProgramOutput:
    header = _Header.of(file)
    records = Records.of(file, width=80, after_line=header.line_count)
    records = records[~records.starting_with(b"CST", b"*")]  # ambiguity constraints, and comments
    is_time = records.starting_with(b"TIM")
    epochs, rows = records[is_time], records[~is_time]
    if not len(rows) or not is_time[0]:
        raise file.error("expected a TIM line and its residuals under the header")
    clock = epochs.separated_numbers([*_CLOCK, "day number", "second of the day"], start=3)
    times = _times(epochs, [clock[name] for name in _CLOCK])[np.cumsum(is_time)[~is_time] - 1]

    start = int(np.median(np.strings.find(rows.lines, b"."))) - 5  # the first number has three or four decimals
    start = 6 if start > 4 else 3  # version 2.0 numbers the station too
    is_deleted = np.strings.startswith(np.strings.strip(rows.field(*np.add(_WEIGHT, start))), b"0.00000000")
    if is_deleted.any():
        file.warn_of_routine(is_deleted.sum(), "residuals that PRIDE has deleted")
    rows, times = rows[~is_deleted], times[~is_deleted]
    if not len(rows):
        return ProgramOutput()
    with counting_bad_rows(file, len(rows)) as bad_rows:
        rows = rows.marking(bad_rows)
        columns = {
            "time": times,
            "station": header.station(file),
            "satellite": _satellites(rows, start, header),
            "residual_m": rows.numbers("the phase residual", start, start + _PHASE_END),
            "elevation_deg": rows.numbers("the elevation", *np.add(_ELEVATION, start)),
            "azimuth_deg": rows.numbers("the azimuth", *np.add(_AZIMUTH, start)),
        }
        table = Rows(rows.line_numbers, columns)
        return ProgramOutput(residuals=residual_table.checked(table, Origin("residual", file, bad_rows)))


def _satellites(rows: Records, end: int, header: _Header) -> np.ndarray:
    """A row has a satellite's name, or its place in the header's list."""
    listed = [name.replace(" ", "0") for name in re.findall(r"[A-Z][ \d]\d", header.entries.get("SATELLITE LIST", ""))]
    by_text = {str(place): name for place, name in enumerate(listed, start=1)}
    texts, numbers = rows.texts(end - 3, end)
    names = [text if re.fullmatch(r"[A-Z]\d\d", text) else by_text.get(text) for text in texts]
    rows.require(np.array(list(map(bool, names)))[numbers], "the satellite is not in the header's list")
    return np.array(names, object)[numbers]


def _static_position(file: TextFile) -> ProgramOutput:
    header = _Header.of(file) if "END OF HEADER" in file.head else _Header({}, 0)
    if match := _CORRECTED.search(file.head):
        day, station, *numbers = match.groups()
    elif match := _STATIC.search(file.head):
        station, day, *numbers = match.groups()
    else:  # as after a kinematic run
        raise NotDataError.in_file(file.path, "it is PRIDE's file of a position, but holds none")
    xyz_m = np.array(numbers, float).reshape(-1, 3).sum(axis=0, keepdims=True)
    span = utc_from_gps(header.span(time_of_julian_day(np.array([float(day)]))))
    return ProgramOutput(positions=position_of(file, station, span, xyz_m, header.antenna_height_m))


def _trajectory(file: TextFile) -> ProgramOutput:
    """A star marks an epoch with few satellites."""
    header, rows = _Header.of(file), _KINEMATIC.findall(file.content.decode())
    if not rows:
        raise NotDataError.in_file(file.path, "it is PRIDE's file of a trajectory, but holds none")
    rows = [row for row in rows if not row[2]] or rows
    values = np.array([row[:2] + row[3:] for row in rows], float)
    times = utc_from_gps(time_of_julian_day(values[:, 0] + np.minimum(values[:, 1] / 86400, 1)))
    position = position_of(file, header.station(file), times, values[:, 2:], header.antenna_height_m)
    return ProgramOutput(positions=position)
