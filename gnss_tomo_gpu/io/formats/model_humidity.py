"""Whether a weather model's relative humidity is over water, or over ice in cold air. No file says; the model tells."""

import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

# NCEP's generating processes (its Office Note 388, table A): HRRR, NAM, RUC, NMM and RAP.
_NCEP_REGIONAL_PROCESSES = {83, 84, 86, 89, 105}
_NCEP_REGIONAL = re.compile(r"(?<![a-z])(nam|rap|ruc|hrrr|rapid refresh)(?![a-z])")
_NCEP = re.compile(r"(?<![a-z])(kwbc|ncep|nmc|gfs|gdas|gefs)(?![a-z])|national cent(er|re)s for environmental pred")
_ECMWF = re.compile(r"(?<![a-z])(ecmw?f|era-?5)|european centre for medium")
_OF_THE_MAKER = re.compile(r"institution|title|source|cent(er|re)|generating_process", re.IGNORECASE)


class Saturation(NamedTuple):
    """What a relative humidity is a share of, and how that is known."""

    over: str  # "water", or "ice" in cold air
    reason: str


def saturation_of(attributes: Mapping[Hashable, object]) -> Saturation:
    """From the attributes of a file and of its field, in GRIB or NetCDF.

    Converters keep the centre and lose the model, whose name may then be only in the file's history.
    """
    maker = " ".join(str(value) for name, value in attributes.items() if _OF_THE_MAKER.search(str(name))).lower()
    history = str(attributes.get("history", "")).lower()
    process = attributes.get("GRIB_generatingProcessIdentifier")
    if _NCEP.search(maker):
        is_regional = process in _NCEP_REGIONAL_PROCESSES if process else _NCEP_REGIONAL.search(f"{maker} {history}")
        if is_regional:
            return Saturation("water", "it is from one of NCEP's regional models")
        return Saturation("ice", "it is from NCEP, and names none of its regional models")
    if _ECMWF.search(maker) or "grib_to_netcdf" in history:  # its older files tell only by the program that made them
        return Saturation("ice", "it is from ECMWF")
    return Saturation("water", "it names neither ECMWF nor NCEP")
