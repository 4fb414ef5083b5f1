"""RINEX meteorological files, versions 2 to 4."""

import re
from dataclasses import replace

import numpy as np

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.records import Records
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.physics.constants import ZERO_CELSIUS_K
from gnss_tomo_gpu.physics.station_names import MARKER, is_code
from gnss_tomo_gpu.physics.time import utc_from_gps

# column, and the limits of a real value
_OBSERVABLES = {
    "PR": ("pressure_hPa", 300, 1100),
    "TD": ("temperature_K", -90, 60),
    "HR": ("relative_humidity_percent", 0, 110),
}
_ON_FIRST_LINE, _ON_LATER_LINES, _WIDTH = 8, 10, 7
_FILE_NAME = re.compile(r"(\w{4})\d{3}[0a-x](?:\d\d)?\.\d\dm|(\w{4}\d\d[a-z]{3})_[rsu]_\d{11}_", re.IGNORECASE)


def recognise(file: TextFile) -> bool:
    """Whether the first line says so."""
    first = file.head.lstrip("\n").partition("\n")[0]
    return "RINEX VERSION / TYPE" in first and first[20:21] == "M"


def parse(file: TextFile) -> Rows:
    """The file's rows of the `read_met` table."""
    lines = Records.of(file, width=100)
    labels = np.strings.strip(lines.field(60))
    if b"END OF HEADER" not in labels:
        raise file.error("the header has no END OF HEADER")
    end = int(np.argmax(labels == b"END OF HEADER"))

    def entries(label: bytes) -> Records:
        return lines[:end][labels[:end] == label]

    version = lines[:1].separated_numbers(["version"], stop=20)["version"][0]
    lines[:1].require(np.array([2 <= version < 5]), "only RINEX 2 to 4 can be read")
    marker = b" ".join(entries(b"MARKER NAME").field(0, 60)[:1]).decode(errors="replace").split()
    declared = b" ".join(entries(b"# / TYPES OF OBSERV").field(0, 60)).decode(errors="replace").split()
    if not marker or not declared or declared[0] != str(len(declared) - 1):
        raise file.error("the header needs a MARKER NAME, and a # / TYPES OF OBSERV that lists as many as it counts")

    types, body = declared[1:], lines[end + 1 :]
    lines_each = 1 + -(-max(len(types) - _ON_FIRST_LINE, 0) // _ON_LATER_LINES)
    body.require_whole_last_line(step=lines_each)
    if len(body) % lines_each:
        raise file.error("the file is cut short inside its last record", int(body.line_numbers[-1]))
    with counting_bad_rows(file, len(body) // lines_each) as bad_rows:
        # A fault on any line of a record is put down to its first, so that the record counts once.
        body = replace(body, line_numbers=np.repeat(body.line_numbers[::lines_each], lines_each), bad_rows=bad_rows)
        station = _station(file, marker[0])
        table = bad_rows.dropped_from(_readings(body, station, types, lines_each))
    sensors = entries(b"SENSOR POS XYZ/H")
    barometer = sensors[sensors.field(57, 59) == b"PR"]
    heights_m = barometer.optional_numbers("the barometer's height", 42, 56)
    table = table.assign(height_m=heights_m[0] if heights_m.size and heights_m[0] != 0 else np.nan)
    return table if station == marker[0] else table.assign(**{MARKER: marker[0]})


def _station(file: TextFile, marker: str) -> str:
    """The marker's name is free text. Where it is not a station's code, a standard file name has that."""
    match = _FILE_NAME.match(file.path.name)
    return marker if match is None or is_code(marker) else (match[1] or match[2]).upper()


def _readings(body: Records, station: str, types: list[str], lines_each: int) -> Rows:
    firsts = body[::lines_each]
    # Years have two digits before RINEX 3.02, but writers do not all keep to that.
    long_years = np.strings.isdigit(firsts.field(1, 5))
    start = 20 if 2 * long_years.sum() > len(firsts) else 18
    times = firsts.times(0, start)
    firsts.require(~np.isnat(times), "the date and time are not valid")

    table = {"time": utc_from_gps(times)}
    for code, (name, lowest, highest) in _OBSERVABLES.items():
        table[name] = np.full(len(firsts), np.nan)
        if code in types:
            later, place = divmod(types.index(code) - _ON_FIRST_LINE, _ON_LATER_LINES)
            column = start + _WIDTH * types.index(code) if later < 0 else 4 + _WIDTH * place
            values = body[later + 1 :: lines_each].optional_numbers(code, column, column + _WIDTH)
            values[np.abs(values) >= 9999] = values[values <= -999] = np.nan
            if wrong := np.count_nonzero((values < lowest) | (values > highest)):
                body.file.warn(f"left out {wrong} values of {code} outside {lowest} to {highest}")
            table[name] = np.where((values >= lowest) & (values <= highest), values, np.nan)
    table["temperature_K"] += ZERO_CELSIUS_K
    return Rows(firsts.line_numbers, {"station": station, **table})
