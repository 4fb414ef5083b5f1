"""The output of GAMIT's metutil: one station's delays, in millimetres."""

import re
from dataclasses import replace

import numpy as np

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.words import as_numbers, numbered_lines, word_table, year_day_times
from gnss_tomo_gpu.io.gradient_conventions import PRODUCER
from gnss_tomo_gpu.io.rows import Rows
from gnss_tomo_gpu.io.tables import delay_table
from gnss_tomo_gpu.io.tables.schema import Origin
from gnss_tomo_gpu.physics.time import utc_from_gps

_STATION = re.compile(r"\* *Estimated atmospheric values for +(\w+)")
_HEADER = re.compile(r"^\* *Yr +Doy +Hr +Mn +Sec +Total Zen.*", re.MULTILINE)
_TITLE = re.compile(r"Total Zen|Wet Zen|Sig \w+|Grad \w+|\w+")
_COLUMNS = tuple(  # its gradients are delays at 10° elevation, and so thirty times as large
    replace(column, limits=(-0.9, 0.9)) if column.name.startswith("gradient") else column
    for column in delay_table.COLUMNS
)


def recognise(file: TextFile) -> bool:
    """Whether the file has metutil's column header."""
    return _HEADER.search(file.head) is not None


def parse(file: TextFile) -> Rows:
    """The file's rows of the `read_tropo` table. Files of several stations may be joined."""
    lines, stations, station, headers = [], {}, None, set()
    for number, text in numbered_lines(file):
        if match := _STATION.match(text):
            station = match[1]
        elif _HEADER.match(text):
            headers.add(tuple(_TITLE.findall(re.sub(r"\(\w*\)", " ", text))))
        elif text.strip() and not text.startswith("*"):
            if station is None:
                raise file.error("no line 'Estimated atmospheric values for ...' names the station", number)
            lines.append((number, text))
            stations[number] = station
    titles = headers.pop()
    if headers or len(set(titles)) < len(titles) or "Total Zen" not in titles:
        raise file.error("the column headers differ, or repeat a title")
    if not lines:
        raise file.error("there is no data under the header")
    if not file.content.endswith(b"\n") and len(lines[-1][1]) < len(lines[0][1].rstrip()):
        raise file.error("the file is cut short", lines[-1][0])
    with counting_bad_rows(file, len(lines)) as bad_rows:
        origin = Origin("delay", file, bad_rows)
        table = _delays(word_table(origin, lines, titles), origin)
        return delay_table.checked(
            table.assign(station=np.array([stations[line] for line in table.index], object)), origin, _COLUMNS
        )


def _delays(words: Rows, origin: Origin) -> Rows:
    def column(title: str) -> np.ndarray:
        return as_numbers(origin, words.cells(title)) if title in words else words.get(title)

    seconds = 3600 * column("Hr") + 60 * column("Mn") + column("Sec")
    columns = {
        "time": utc_from_gps(year_day_times(origin, words.index, column("Yr"), column("Doy"), seconds)),
        "ztd_m": column("Total Zen") / 1e3,
        "zhd_m": column("ZHD") / 1e3,
        "zwd_m": column("Wet Zen") / 1e3,
        "ztd_sigma_m": column("Sig Zen") / 1e3,
        "gradient_north_m": column("Grad NS") / 1e3,
        "gradient_east_m": column("Grad EW") / 1e3,
        "pressure_hPa": column("Press"),
        PRODUCER: "GAMIT",
    }
    return Rows(words.index, columns)
