"""Bernese station coordinates (CRD)."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats import bernese
from gnss_tomo_gpu.physics.geodesy import geodetic_from_ecef

_HEADER = re.compile(r"^ *NUM +STATION NAME +X \(M\) +Y \(M\) +Z \(M\).*$", re.MULTILINE)
_NAME_TO_X = 16  # columns from the start of the name to the start of X
_XYZ_WIDTH = 47  # three of 15, and two to spare before the flag, since writers differ in their decimals


def recognise(file: TextFile) -> bool:
    """Whether the file has the column header of a CRD file."""
    return _HEADER.search(file.head) is not None


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_stations` table."""
    if (header := _HEADER.search(file.head)) is None:
        raise file.error("the column header is missing")
    records = bernese.records_under(file, header)
    start = header[0].index("STATION NAME") + _NAME_TO_X
    stop = start + _XYZ_WIDTH
    if not file.content.endswith(b"\n"):
        decimals = [len(word.partition(b".")[2]) for word in records[-1:].field(start, stop)[0].split()]
        records[-1:].require(np.array([len(decimals) == 3 and decimals[2] >= decimals[1]]), "the line is cut short")
    with counting_bad_rows(file, len(records)) as bad_rows:
        records = records.marking(bad_rows)
        xyz_m = np.column_stack(list(records.separated_numbers(list("XYZ"), start, stop).values()))
        placed = np.count_nonzero(xyz_m, axis=1) > 0
        if not placed.all():
            file.warn(f"left out {np.count_nonzero(~placed)} stations whose coordinates are zero")
        records = records[placed]
        latitude, longitude, height_m = geodetic_from_ecef(xyz_m[placed])
        records.require_between("the station's height (m)", height_m, -500, 9000)
        station = bernese.station_names(records, header[0])
        columns = {"station": station, "latitude": latitude, "longitude": longitude, "height_m": height_m}
        return bad_rows.dropped_from(pd.DataFrame(columns, records.line_numbers))
