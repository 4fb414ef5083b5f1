"""RINEX meteorological files, versions 2 to 4."""

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.records import Records, calendar_time
from gnss_tomo_gpu.physics.constants import ZERO_CELSIUS_K
from gnss_tomo_gpu.physics.time import utc_from_gps

# column, and the limits of a real value
_OBSERVABLES = {
    "PR": ("pressure_hPa", 300, 1100),
    "TD": ("temperature_K", -90, 60),
    "HR": ("relative_humidity_percent", 0, 110),
}
_ON_FIRST_LINE, _ON_LATER_LINES, _WIDTH = 8, 10, 7


def recognise(file: TextFile) -> bool:
    """Whether the first line says so."""
    first = file.head.lstrip("\n").partition("\n")[0]
    return "RINEX VERSION / TYPE" in first and first[20:21] == "M"


def parse(file: TextFile) -> pd.DataFrame:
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

    types, start = declared[1:], 18 if version < 3 else 20
    lines_each = 1 + -(-max(len(types) - _ON_FIRST_LINE, 0) // _ON_LATER_LINES)
    body = lines[end + 1 :]
    body.require_whole_last_line(step=lines_each)
    firsts = body[::lines_each]
    times = np.array(
        [calendar_time(text.decode(errors="replace")) for text in firsts.field(0, start)], "datetime64[ns]"
    )
    firsts.require(~np.isnat(times), "the date and time are not valid")
    if len(body) % lines_each:
        raise file.error("the file is cut short inside its last record", int(body.line_numbers[-1]))

    table = pd.DataFrame({"station": marker[0], "time": utc_from_gps(times)})
    for code, (name, lowest, highest) in _OBSERVABLES.items():
        table[name] = np.nan
        if code in types:
            later, place = divmod(types.index(code) - _ON_FIRST_LINE, _ON_LATER_LINES)
            column = start + _WIDTH * types.index(code) if later < 0 else 4 + _WIDTH * place
            values = body[later + 1 :: lines_each].optional_numbers(code, column, column + _WIDTH)
            values[np.abs(values) >= 9999] = values[values <= -999] = np.nan
            if wrong := np.count_nonzero((values < lowest) | (values > highest)):
                file.warn(f"left out {wrong} values of {code} outside {lowest} to {highest}")
            table[name] = np.where((values >= lowest) & (values <= highest), values, np.nan)
    table["temperature_K"] += ZERO_CELSIUS_K
    sensors = entries(b"SENSOR POS XYZ/H")
    barometer = sensors[sensors.field(57, 59) == b"PR"]
    heights_m = barometer.optional_numbers("the barometer's height", 42, 56)
    return table.assign(height_m=heights_m[0] if heights_m.size and heights_m[0] != 0 else np.nan)
