"""The output of GAMIT's metutil: one station's delays, in millimetres."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io import delay_table
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.words import as_numbers, numbered_lines, word_table, year_day_times
from gnss_tomo_gpu.physics.mapping import chen_herring_gradient
from gnss_tomo_gpu.physics.time import utc_from_gps

_STATION = re.compile(r"\* *Estimated atmospheric values for +(\w+)")
_HEADER = re.compile(r"^\* *Yr +Doy +Hr +Mn +Sec +Total Zen.*", re.MULTILINE)
_TITLE = re.compile(r"Total Zen|Wet Zen|Sig \w+|Grad \w+|\w+")
_GRADIENT_ELEVATION_DEG = 10.0  # GAMIT states a gradient as the delay that it causes at this elevation


def recognise(file: TextFile) -> bool:
    """Whether the file has metutil's column header."""
    return _HEADER.search(file.head) is not None


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_tropo` table. Files of several stations may be joined."""
    lines, stations, station, headers = [], [], None, set()
    for number, text in numbered_lines(file):
        if match := _STATION.match(text):
            station = match[1]
        elif _HEADER.match(text):
            headers.add(tuple(_TITLE.findall(re.sub(r"\(\w*\)", " ", text))))
        elif text.strip() and not text.startswith("*"):
            if station is None:
                raise file.error("no line 'Estimated atmospheric values for ...' names the station", number)
            lines.append((number, text))
            stations.append(station)
    titles = headers.pop()
    if headers or len(set(titles)) < len(titles) or "Total Zen" not in titles:
        raise file.error("the column headers differ, or repeat a title")
    if not lines:
        raise file.error("there is no data under the header")
    if not file.content.endswith(b"\n") and len(lines[-1][1]) < len(lines[0][1].rstrip()):
        raise file.error("the file is cut short", lines[-1][0])
    words = word_table(file, lines, titles)

    def column(title: str) -> pd.Series:
        return as_numbers(file, words[title]) if title in words else pd.Series(np.nan, words.index)

    seconds = 3600 * column("Hr") + 60 * column("Mn") + column("Sec")
    gradient_scale = 1e3 * float(chen_herring_gradient(_GRADIENT_ELEVATION_DEG))
    table = {
        "station": stations,
        "time": utc_from_gps(year_day_times(file, column("Yr"), column("Doy"), seconds)),
        "ztd_m": column("Total Zen") / 1e3,
        "zhd_m": column("ZHD") / 1e3,
        "zwd_m": column("Wet Zen") / 1e3,
        "ztd_sigma_m": column("Sig Zen") / 1e3,
        "gradient_north_m": column("Grad NS") / gradient_scale,
        "gradient_east_m": column("Grad EW") / gradient_scale,
        "pressure_hPa": column("Press"),
    }
    return delay_table.checked(pd.DataFrame(table), file)
