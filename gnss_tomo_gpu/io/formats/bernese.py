"""What the files of the Bernese GNSS Software have in common."""

import re

import numpy as np

from gnss_tomo_gpu.errors import NotDataError
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats.records import Records

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_CREATED = re.compile(rf"(\d\d)-({'|'.join(_MONTHS)})-(\d\d) (\d\d:\d\d)")
_DOMES_NUMBER = re.compile(r"\s+\d{5}[MS]\d{3}$")
_NAME_WIDTH = 16
_LINE_WIDTH = 160


def issued(file: TextFile) -> str:
    """The creation time in the title line, as text that sorts by time; empty if there is none."""
    if not (match := _CREATED.search(file.head.lstrip().partition("\n")[0])):
        return ""
    day, month, year, clock = match.groups()
    return f"{'19' if year >= '80' else '20'}{year}-{_MONTHS.index(month) + 1:02d}-{day} {clock}"


def records_under(file: TextFile, header: re.Match[str]) -> Records:
    """The lines that follow the column header."""
    records = Records.of(file, _LINE_WIDTH, after_line=file.head.count("\n", 0, header.start()) + 1)
    if not len(records):
        raise NotDataError.in_file(file.path, "there is no data under the header")
    return records


def station_names(records: Records, header: str) -> np.ndarray:
    """Each line's station, without the DOMES number that some files add and others do not."""
    start = header.index("STATION NAME")
    texts, index = records.texts(start, start + _NAME_WIDTH)
    names = np.array([_DOMES_NUMBER.sub("", text) for text in texts], dtype=object)[index]
    records.require(names != "", "the station has no name")
    return names
