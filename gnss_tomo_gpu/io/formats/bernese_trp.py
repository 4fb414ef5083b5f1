"""Bernese troposphere estimates (TRP)."""

import re

import numpy as np
import pandas as pd

from gnss_tomo_gpu.io.bad_rows import counting_bad_rows
from gnss_tomo_gpu.io.files import TextFile
from gnss_tomo_gpu.io.formats import bernese
from gnss_tomo_gpu.io.formats.records import Records
from gnss_tomo_gpu.physics.time import utc_from_gps

_TIME_TITLE = "YYYY MM DD HH MM SS"
_HEADER = re.compile(rf"^ *STATION NAME +FLG +{_TIME_TITLE}.* CORR_U .*$", re.MULTILINE)
_A_PRIORI_MODEL = re.compile(r"A PRIORI MODEL: *(-?\d{1,4})\s")
_NO_GRADIENTS = re.compile(r"GRADIENT MODEL: *0\s")
_REQUIRED = ["MOD_U", "CORR_U", "SIGMA_U", "TOTAL_U"]
_SUM_TOLERANCE_M = 0.001  # far above the rounding of the printed values
_MAX_GRADIENT_M = 0.1


def recognise(file: TextFile) -> bool:
    """Whether the file has the column header of a TRP file."""
    return _HEADER.search(file.head) is not None


def parse(file: TextFile) -> pd.DataFrame:
    """The file's rows of the `read_tropo` table."""
    header, model = _HEADER.search(file.head), _A_PRIORI_MODEL.search(file.head)
    if header is None or model is None:
        raise file.error("the header gives no A PRIORI MODEL")
    records = bernese.records_under(file, header)
    records.require_whole_last_line()
    # A negative model is hydrostatic. Any other holds part of the wet delay, so only the total means anything.
    hydrostatic = int(model[1]) < 0
    has_gradients = not _NO_GRADIENTS.search(file.head)
    with counting_bad_rows(file, len(records)) as bad_rows:
        records = records.marking(bad_rows)
        values = _values(records, header[0], has_gradients)
        if hydrostatic:
            records.require((values["CORR_U"] != 0) | (values["SIGMA_U"] > 0), "CORR_U and SIGMA_U are zero")
        columns = {
            "station": bernese.station_names(records, header[0]),
            "time": utc_from_gps(_times(records, header[0])),
            "ztd_m": values["TOTAL_U"],
            "zhd_m": values["MOD_U"] if hydrostatic else np.nan,
            "zwd_m": values["CORR_U"] if hydrostatic else np.nan,
            "ztd_sigma_m": np.where(values["SIGMA_U"] > 0, values["SIGMA_U"], np.nan),
            "gradient_north_m": values.get("CORR_N", np.nan) if has_gradients else np.nan,
            "gradient_east_m": values.get("CORR_E", np.nan) if has_gradients else np.nan,
        }
        return bad_rows.dropped_from(pd.DataFrame(columns, records.line_numbers))


def _values(records: Records, header: str, has_gradients: bool) -> dict[str, np.ndarray]:
    start = header.rindex(_TIME_TITLE) + len(_TIME_TITLE)
    names = header[start:].split()
    if missing := [name for name in _REQUIRED if name not in names]:
        raise records.file.error(f"the header has no column {', '.join(missing)}")
    if not has_gradients and np.median([len(text.split()) for text in records.field(start)]) < len(names):
        names = [name for name in names if name in _REQUIRED]  # the header names gradients that the rows lack
    values = records.separated_numbers(names, start)
    records.require_between("TOTAL_U (m)", values["TOTAL_U"], 0.5, 3.5)
    records.require_between("SIGMA_U (m)", values["SIGMA_U"], 0, 1)
    mismatch_m = np.abs(values["MOD_U"] + values["CORR_U"] - values["TOTAL_U"])
    records.require(mismatch_m < _SUM_TOLERANCE_M, "MOD_U and CORR_U do not add up to TOTAL_U")
    for name in ("CORR_N", "CORR_E"):
        if name in values:
            records.require_between(f"{name} (m)", values[name], -_MAX_GRADIENT_M, _MAX_GRADIENT_M)
    return values


def _times(records: Records, header: str) -> np.ndarray:
    """Each line's epoch, or the middle of its interval when it has two."""
    columns = header.index(_TIME_TITLE), header.rindex(_TIME_TITLE)
    first, last = (records.times(start, start + len(_TIME_TITLE)) for start in columns)
    records.require(~np.isnat(first), "the date and time are missing")
    return np.where(np.isnat(last), first, first + (last - first) / 2)
