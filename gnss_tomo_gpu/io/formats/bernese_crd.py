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
_COORDINATE_WIDTH = 15


def recognise(file: TextFile) -> bool:
    """Whether the file has the column header of a CRD file."""
    return _HEADER.search(file.head) is not None


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_stations` table."""
    if (header := _HEADER.search(file.head)) is None:
        raise file.error("the column header is missing")
    records = bernese.records_under(file, header)
    first_start = header[0].index("STATION NAME") + _NAME_TO_X
    starts = [first_start + _COORDINATE_WIDTH * axis for axis in range(3)]
    if not file.content.endswith(b"\n"):
        records[-1:].numbers("Z", starts[-1], starts[-1] + _COORDINATE_WIDTH)  # refuses a file that is cut short
    with counting_bad_rows(file, len(records)) as bad_rows:
        records = records.marking(bad_rows)
        fields = zip("XYZ", starts, strict=True)
        xyz_m = np.column_stack([records.numbers(name, start, start + _COORDINATE_WIDTH) for name, start in fields])
        placed = np.count_nonzero(xyz_m, axis=1) > 0
        if not placed.all():
            file.warn(f"left out {np.count_nonzero(~placed)} stations whose coordinates are zero")
        records = records[placed]
        latitude, longitude, height_m = geodetic_from_ecef(xyz_m[placed])
        records.require_between("the station's height (m)", height_m, -500, 9000)
        station = bernese.station_names(records, header[0])
        columns = {"station": station, "latitude": latitude, "longitude": longitude, "height_m": height_m}
        return bad_rows.dropped_from(pd.DataFrame(columns, records.line_numbers))
